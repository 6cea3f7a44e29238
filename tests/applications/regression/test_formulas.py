"""Formulas give the design that R's would, run no Python, and code new rows as the fit's."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": RNG.uniform(1, 3, 60),
        "body mass": RNG.normal(size=60),
        "g": list("abc") * 20,
        "k": [1, 2] * 30,
    }
).assign(y=lambda t: t.x**2 + (t.g == "b") + 0.1 * RNG.normal(size=60))
X, MASS, ONE = TABLE.x, TABLE["body mass"], np.ones(60)
A, B, C, K = *(TABLE.g == level for level in "abc"), TABLE.k == 2


def least_squares(*columns):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), TABLE.y)[0]


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("x + body mass", {"intercept": ONE, "x": X, "body mass": MASS}),
        ("`body mass` - 1", {"body mass": MASS}),
        ("log(x) + I(x**2)", {"intercept": ONE, "log(x)": np.log(X), "I(x**2)": X**2}),
        ("0 + g", {"g[a]": A, "g[b]": B, "g[c]": C}),
        ("C(k) * x", {"intercept": ONE, "k[2]": K, "x": X, "k[2]:x": K * X}),
        ("x:g", {"intercept": ONE, "x:g[a]": X * A, "x:g[b]": X * B, "x:g[c]": X * C}),
        (". - g - k", {"intercept": ONE, "x": X, "body mass": MASS}),
    ],
)
def test_the_posterior_is_centred_on_least_squares(right, columns):
    summary = wpcg.infer(wpcg.glm(TABLE, formula=f"y ~ {right}")).summary().drop("noise_sd")
    assert list(summary.index) == list(columns)
    assert (abs(summary["mean"] - least_squares(*columns.values())) < 0.1 * summary["sd"]).all()


def test_an_offset_is_taken_off_the_outcome():
    row = wpcg.infer(wpcg.glm(TABLE, formula="y ~ offset(x**2)")).summary().loc["intercept"]
    assert row["mean"] == pytest.approx((TABLE.y - X**2).mean(), abs=0.1 * row["sd"])


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 2)", "bs(x, df=4)", "center(x) * g"])
def test_predictions_reuse_the_fits_transformations(term):
    problem = wpcg.glm(TABLE, formula=f"y ~ {term}")
    posterior = wpcg.infer(problem, 500)
    few, every = (problem.predict(posterior, rows)["mean"] for rows in (TABLE[:2], TABLE))
    assert few.tolist() == pytest.approx(every[:2].tolist())
    assert np.corrcoef(every, TABLE.y)[0, 1] > 0.95


@pytest.mark.parametrize(
    "call",
    [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "np.save('made', x)",
        "{x.to_csv('made')}",
        'C(x, eval(\'open("made", "w")\'))',
    ],
)
def test_a_formula_runs_no_python(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(wpcg.InputError):
        wpcg.glm(TABLE, formula=f"y ~ {call}")
    assert not list(tmp_path.iterdir())


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"xgk+-*:/|()01.,^~`", "log(", "C(", "**", "||"]), max_size=8))
def test_any_text_gives_a_model_or_a_plain_refusal(words):
    try:
        problem = wpcg.glm(TABLE, formula=f"y ~ {' '.join(words)}", family="linear")
    except wpcg.InputError as error:
        assert str(error)
    else:
        assert "noise_sd" in problem.names


@settings(max_examples=10)
@given(st.integers(-6, 6), st.integers(0, 2000))
def test_the_default_prior_is_weak_in_any_units(power, origin):
    u = (X + origin) * 10.0**power
    problem = wpcg.glm(TABLE.assign(u=u), formula="y ~ u + I(u**2)")
    row = wpcg.infer(problem, 1000).summary().loc["I(u**2)"] * 100.0**power
    assert row["mean"] == pytest.approx(least_squares(ONE, X, X**2)[2], abs=0.15 * row["sd"])


def test_all_of_a_files_faults_come_at_once_with_a_command_that_works(
    tmp_path, monkeypatch, capsys
):
    import shlex

    from wpcg.cli.main import main

    monkeypatch.chdir(tmp_path)
    table = TABLE.assign(
        wordy=X.astype(str).mask(X.index == 7, "n.d."), gappy=np.where(K & A, 1.5 * MASS, np.nan)
    )
    table.loc[3, "body mass"] = np.nan
    table.to_csv("my table.csv", index=False)
    quiet = ["tracking.enabled=false", "figures=false"]
    assert main(["fit", "my table.csv", "y ~ .", *quiet]) == 2
    message = capsys.readouterr().err
    assert all(name in message for name in ("wordy", "gappy", "body mass"))
    assert main([*shlex.split(message.splitlines()[-1])[1:], *quiet]) == 0


def test_a_minus_sign_beside_plus_signs_is_a_level():
    problem = wpcg.glm(TABLE.assign(test=np.where(B, "+", "-")), formula="y ~ test", missing="drop")
    assert len(problem.y) == len(TABLE) and len(problem.names) == 3
    found = problem.predict(wpcg.infer(problem), {"test": ["-"]})["mean"]
    assert found[0] == pytest.approx(TABLE.y[~B].mean(), abs=0.05)


def test_mean_field_converges_on_nearly_collinear_spectra():
    table = wpcg.read_table("example:meatspec")
    result = wpcg.minimize(wpcg.glm(table, formula="fat ~ ."), diagnostics=0)
    assert result.status == "converged" and result.iterations < 30
