"""Mixed models as a user meets them: names, group effects, predictions and messages."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import wpcg
from tests.reference import mixed

GROUPS, SIZE = 30, 8


@pytest.fixture(scope="module")
def table():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(GROUPS), SIZE)
    x, effects = rng.normal(2, 1, len(g)), rng.normal(size=(2, GROUPS))[:, g]
    y = 1 + 2 * effects[0] + (0.5 + effects[1]) * x + 0.5 * rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "site $": [f"${k:02}$" for k in g], "row": range(len(g))})


@pytest.fixture(scope="module")
def fit(table):
    problem = wpcg.glm(table, formula="y ~ x + (x | `site $`)")
    return problem, wpcg.infer(problem, draws=2000)


def test_the_summary_has_the_parameters_and_the_draws_have_the_effects_too(fit):
    posterior = fit[1]
    spreads = ["sd(intercept|site $)", "sd(x|site $)", "cor(intercept,x|site $)"]
    assert list(posterior.summary().index) == ["intercept", "x", *spreads, "noise_sd"]
    assert posterior.draws["x|site $"].shape == (2000, GROUPS)
    assert posterior.summary(names=["x|site $"]).index[3] == "x|site $[$03$]"
    assert posterior.reliable and not posterior.notes


@pytest.mark.parametrize("draws", [1, 333])
def test_a_seed_fixes_any_number_of_draws(table, draws):
    problem = wpcg.glm(table, formula="y ~ x + (1 | `site $`)")
    first, second = (wpcg.infer(problem, draws=draws, seed=3).draws for _ in range(2))
    assert all(len(v) == draws and torch.equal(v, second[name]) for name, v in first.items())


def test_group_effects_are_near_hendersons(table, fit):
    problem, posterior = fit
    b0, b1, s0, s1, rho, noise = posterior.summary()["mean"]
    precision = np.linalg.inv([[s0**2, rho * s0 * s1], [rho * s0 * s1, s1**2]])
    effects = problem.group_effects(posterior).set_index(["group", "effect"])
    for site, rows in table.groupby("site $"):
        Z = np.column_stack([np.ones(SIZE), rows.x])
        exact = np.linalg.solve(Z.T @ Z + noise**2 * precision, Z.T @ (rows.y - b0 - b1 * rows.x))
        found = effects.loc[[(site, "intercept"), (site, "x")]]
        assert (abs(found["mean"] - exact) < 0.2 * found["sd"]).all()
    assert (effects["rows"] == SIZE).all()


def test_predictions_for_a_seen_and_a_new_group(table, fit):
    problem, posterior = fit
    new = pd.DataFrame({"x": 3.0, "site $": ["$04$", "elsewhere", "nowhere"]})
    seen, fresh, other = (row for _, row in problem.predict(posterior, new, level=0.9).iterrows())
    rows = table[table["site $"] == "$04$"]
    assert seen["mean"] == pytest.approx(np.polyval(np.polyfit(rows.x, rows.y, 1), 3), abs=0.2)
    b0, b1, s0, s1, rho, noise = posterior.summary()["mean"]
    between = (s0**2 + 6 * rho * s0 * s1 + 9 * s1**2) * (1 + 1 / GROUPS)
    half = stats.norm.ppf(0.95) * np.sqrt(between + noise**2)
    assert fresh["mean"] == pytest.approx(b0 + 3 * b1, abs=0.1)
    assert (fresh.upper - fresh.lower) / 2 == pytest.approx(half, rel=0.08)
    assert seen.upper - seen.lower < half / 2
    assert (seen.new_group, fresh.new_group) == (False, True)
    assert other.mean_lower == pytest.approx(fresh.mean_lower)


def test_minimize_is_near_the_posterior_and_says_what_it_is(fit):
    problem, posterior = fit
    result, exact = wpcg.minimize(problem), posterior.summary()
    found = result.summary().loc[exact.index[2:]]
    assert result.status == "converged" and "integrated out" in " ".join(result.notes)
    assert ((found["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.4
    assert problem.tables(result) == problem.figures(result) == {}


@pytest.mark.parametrize(("spelling", "first"), [("{}", 0), ("{:03}", "000")])
def test_stored_groups_match_the_table(table, spelling, first):
    problem = wpcg.glm(table.assign(g=(table.row % 9).map(spelling.format)), formula="y ~ (1 | g)")
    assert problem.tables(wpcg.infer(problem, draws=10))["group_effects.csv"]["group"][0] == first


def test_the_example_in_the_manual_runs():
    page, scope = Path(__file__).parents[4] / "docs/regression/mixed-models.md", {}
    exec(re.search(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)[1], scope)
    # In a balanced design, a contrast is the difference of the treatments' means: 89 and 84.
    assert scope["posterior"].summary()["mean"]["treat[C]"] == pytest.approx(5, abs=0.3)


def test_the_caterpillar_orders_and_names_the_groups(fit):
    problem, posterior = fit
    slopes = problem.group_effects(posterior).query("effect == 'x'").sort_values("mean")
    panel = problem.caterpillar(posterior).axes[1]
    names = [label.get_text().replace("\\", "") for label in panel.get_yticklabels()]
    assert names == list(slopes["group"])
    assert panel.lines[-1].get_xdata() == pytest.approx(slopes["mean"].to_numpy())


def test_the_default_priors_do_not_depend_on_units(table, fit):
    scaled = table.assign(x=table.x * 1e4, y=table.y * 1e-3 + 1e5)
    found = wpcg.infer(wpcg.glm(scaled, formula="y ~ x + (x | `site $`)"), draws=2000).summary()
    found.loc["intercept", "mean"] -= 1e5
    found = found.mul([1e3, 1e7, 1e3, 1e7, 1, 1e3], axis=0)
    assert max(mixed.errors(found, fit[1].summary())) < 0.15


def test_a_slope_in_years_gives_the_same_lines(table, fit):
    years, formula = table.assign(x=table.x + 2000), "y ~ x + (x | `site $`)"
    problem = wpcg.glm(years, formula=formula)
    posterior = wpcg.infer(problem, draws=2000)
    same = fit[1].summary().loc[["x", "sd(x|site $)", "noise_sd"]]
    assert posterior.reliable and max(mixed.errors(posterior.summary(), same)) < 0.2
    new = pd.DataFrame({"x": 3.0, "site $": ["$04$", "new"]})
    found, expected = problem.predict(posterior, new.assign(x=2003)), fit[0].predict(fit[1], new)
    gaps = (found - expected.astype(float)).div(expected.upper - expected.lower, axis=0)
    assert gaps.abs().max(axis=None) < 0.05
    with pytest.warns(wpcg.WpcgWarning) as said:
        given = wpcg.infer(wpcg.glm(years, formula=formula, group_prior_sd=1e4), effort=0.01)
    assert not given.reliable and any("second mode" in str(w.message) for w in said)


def test_an_outcome_that_is_constant_within_groups_is_refused(table):
    with pytest.raises(wpcg.InputError, match="all but exactly"):
        wpcg.glm(table.assign(y=np.sin(table.row // SIZE)), formula="y ~ x + (1 | `site $`)")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | row)", {}, "'row' has one row.*told from the noise"),
        ("y ~ x + (1 | `site $`) + (x | `site $`)", {}, "two effects for 'intercept'"),
        ("y ~ x + (1 | `site $`)", {"family": "student_t"}, "Group terms need the 'linear'"),
    ],
)
def test_refusals(table, formula, options, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.glm(table, formula=formula, **options)


def test_a_posterior_of_another_problem_is_refused(table, fit):
    other = wpcg.glm(table[SIZE:], formula="y ~ x + (x | `site $`)")
    with pytest.raises(wpcg.InputError, match="for this problem"):
        other.group_effects(fit[1])


def test_sds_that_the_data_cannot_tell_are_warned_of(table):
    with pytest.warns(wpcg.WpcgWarning, match="make the same groups"):
        wpcg.glm(table.assign(g=table.row // SIZE), formula="y ~ (1 | g) + (1 | `site $`)")
    with pytest.warns(wpcg.WpcgWarning, match="one binary outcome"):
        wpcg.glm(table.assign(y=table.y > 2), formula="y ~ x + (1 | row)")


def test_a_group_prior_that_fights_the_data_is_warned_of(table):
    problem = wpcg.glm(table, formula="y ~ x + (1 | `site $`)", group_prior_sd=0.2)
    with pytest.warns(wpcg.WpcgWarning, match=r"lowered 'sd\(intercept\|site \$\)'"):
        wpcg.infer(problem, draws=500)


@pytest.mark.parametrize("law", ["poisson", "negative_binomial"])
def test_overdispersion_is_judged_given_the_groups(law, recwarn):
    rng, g = np.random.default_rng(0), np.arange(240) // 4
    counts = pd.DataFrame({"g": g, "y": mixed.outcomes(law, 1 + rng.normal(size=60)[g], rng)})
    wpcg.infer(wpcg.glm(counts, formula="y ~ (1 | g)", family="poisson"), draws=500)
    said = [str(warning.message) for warning in recwarn if warning.category is wpcg.WpcgWarning]
    assert ["negative_binomial" in text for text in said] == [True] * (law != "poisson")
