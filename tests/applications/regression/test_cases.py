"""Made-up tables that are easy to fit wrongly.

``cases/expected.json`` holds maximum likelihood estimates with their standard errors, from NumPy
and SciPy, which a weak prior leaves almost unchanged. For ``rare_flag`` it holds the 95% interval
from a grid.
"""

import json
import warnings
from pathlib import Path

import pytest

import wpcg
from tests.applications.regression import hard_tables

FOLDER = Path(__file__).with_name("cases")
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))
MODELS = {
    "year_squared": ("visits ~ year + year2", {}),
    "age_squared": ("employed ~ age + age2", {}),
    "overdispersed": ("days ~ dose", {}),
    "codes": ("claims ~ C(code)", {}),
    "grades": ("absences ~ grade", {}),
    "counted_rows": ("ill ~ level", {"weights": "n"}),
    "successes": ("p(dead, n) ~ dose", {}),
    "zero_exposure": ("faults ~ x", {"exposure": "months"}),
    "rownames": ("count ~ .", {}),
    "remarks": ("count ~ .", {}),
    "r_write_table": ("count ~ .", {}),
}


def build(name, *target, **options):
    """The problem, and all that it warned of."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        problem = wpcg.glm(wpcg.read_table(FOLDER / f"{name}.csv"), *target, **options)
    return problem, " ".join(str(warning.message) for warning in seen)


def assert_right(name, problem):
    posterior = wpcg.infer(problem)
    summary = posterior.summary()
    assert posterior.reliable
    for parameter, (estimate, error) in EXPECTED[name]["right"].items():
        assert summary["mean"][parameter] == pytest.approx(estimate, abs=0.25 * error)
        assert summary["sd"][parameter] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_a_formula_fits_at_the_first_try(name):
    formula, options = MODELS[name]
    problem, warned = build(name, formula=formula, **options)
    assert (problem.family, warned) == (EXPECTED[name]["family"], "")
    assert_right(name, problem)


@pytest.mark.parametrize(
    ("name", "target", "options", "note"),
    [
        ("codes", "claims", {"categorical": ["code"]}, "'02134'"),
        ("grades", "absences", {}, "'A'"),
        ("counted_rows", "ill", {"weights": "n", "prior_sd": 10}, ""),
        ("zero_exposure", "faults", {"exposure": "months"}, "exposure"),
        ("rownames", "count", {}, "'rownames'"),
        ("remarks", "count", {}, "'remarks'"),
        ("r_write_table", "count", {}, ""),
    ],
)
def test_so_does_a_target(name, target, options, note):
    problem, _ = build(name, target, family=EXPECTED[name]["family"], **options)
    assert note in " ".join(problem.notes)
    assert_right(name, problem)


@pytest.mark.parametrize(
    ("name", "target"), [("year_squared", "visits"), ("age_squared", "employed")]
)
def test_a_prior_that_overrules_the_data_is_named_with_a_remedy_that_works(name, target):
    family = EXPECTED[name]["family"]
    _, warned = build(name, target, family=family)
    assert "The prior fights the data" in warned
    prior_sd = float(warned.partition("prior_sd=")[2].partition(",")[0])
    problem, warned = build(name, target, family=family, prior_sd=prior_sd)
    assert "fights" not in warned
    estimate, error = EXPECTED[name]["right"][square := name.replace("_squared", "2")]
    assert wpcg.infer(problem).summary()["mean"][square] == pytest.approx(estimate, abs=error)


def test_a_rare_flag_does_not_look_protective():
    problem, _ = build("rare_flag", "event", prior_sd=10, standardize=False)
    row = wpcg.infer(problem).summary().loc["flag"]
    lower, upper = EXPECTED["rare_flag"]["right"]["flag"]
    assert row["lower"] == pytest.approx(lower, abs=0.7)
    assert row["upper"] == pytest.approx(upper, abs=0.3)


def test_overdispersion_names_the_family_to_use():
    assert "negative_binomial" in build("overdispersed", "days", family="poisson")[1]


@pytest.mark.parametrize("model", [{"y": "count"}, {"formula": "count ~ ."}])
def test_the_dummy_trap_names_its_columns(model):
    warned = build("dummy_trap", family="poisson", **model)[1]
    assert all(word in warned for word in ("north", "east", "south", "intercept"))
    assert "'x'" not in warned


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
@pytest.mark.parametrize("name", hard_tables.CASES)
def test_hard_tables_converge(name):
    result = wpcg.minimize(wpcg.glm(**hard_tables.CASES[name]()), diagnostics=0)
    assert result.status == "converged" and result.iterations < 50
