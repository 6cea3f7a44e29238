"""What plain and mixed regressions must do alike."""

import warnings
from dataclasses import replace
from typing import get_type_hints

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from wpcg.applications.regression.formulas.design import Term, fit_design
from wpcg.applications.regression.table import table

PLAIN, MIXED = "y ~ x", "y ~ x + (1 | g)"
NEW = pd.DataFrame({"x": [0.0, 7.0], "g": ["a", "b"]})
USES = {
    "predict": lambda problem, answer: problem.predict(answer, NEW),
    "coefficients": lambda problem, answer: problem.coefficients(answer),
    "tables": lambda problem, answer: problem.tables(answer),
    "figures": lambda problem, answer: problem.figures(answer),
}


@pytest.fixture(scope="module")
def rows():
    rng, g = np.random.default_rng(0), np.arange(60) % 6
    x = rng.normal(5, 2, 60)
    y = 1 + 2 * x + rng.normal(size=6)[g] + rng.normal(size=60)
    return pd.DataFrame({"y": y, "x": x, "g": np.array(list("abcdef"))[g]})


@pytest.fixture(scope="module", params=[PLAIN, MIXED])
def fit(rows, request):
    problem = wpcg.glm(rows, formula=request.param)
    return problem, wpcg.infer(problem, draws=500)


def test_glm_returns_what_it_declares(fit):
    assert isinstance(fit[0], get_type_hints(wpcg.glm)["return"])


@pytest.mark.parametrize("use", USES)
def test_only_an_unreliable_posterior_is_warned_of(fit, use):
    problem, posterior = fit
    with warnings.catch_warnings():
        warnings.simplefilter("error", wpcg.WpcgWarning)
        USES[use](problem, posterior)
    with pytest.warns(wpcg.WpcgWarning, match="failed its checks"):
        USES[use](problem, replace(posterior, warnings=["The chains have not mixed."]))


@pytest.mark.parametrize("use", USES)
def test_what_is_no_answer_to_this_problem_is_refused(fit, use):
    problem, posterior = fit
    fewer = {name: value for name, value in posterior.draws.items() if name != "x"}
    for answer in (replace(posterior, draws=fewer), posterior.summary()):
        with pytest.raises(wpcg.InputError, match="for this problem"):
            USES[use](problem, answer)


def test_predictions_are_the_draws_own_lines(fit):
    problem, posterior = fit
    draws = {name: value.numpy() for name, value in posterior.draws.items()}
    lines = draws["intercept"][:, None] + draws["x"][:, None] * NEW.x.to_numpy()
    lines += draws.get("intercept|g", np.zeros((1, 2)))[:, :2]
    expected = [lines.mean(0), *np.quantile(lines, [0.1, 0.9], axis=0)]
    found = problem.predict(posterior, NEW, level=0.8)[["mean", "mean_lower", "mean_upper"]]
    np.testing.assert_allclose(found.T, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["answer", "result", "fit"])
def test_the_answer_may_be_passed_by_any_of_its_names(fit, name):
    problem, posterior = fit
    assert problem.predict(**{name: posterior}, X=NEW).equals(problem.predict(posterior, NEW))
    assert problem.coefficients(**{name: posterior}).equals(problem.coefficients(posterior))


@pytest.mark.parametrize("formula", [PLAIN, MIXED])
def test_a_run_stores_predictions_beside_their_rows(rows, formula, tmp_path):
    rows.to_csv(tmp_path / "old.csv", index=False)
    NEW.to_csv(tmp_path / "new.csv", index=False)
    problem = table(str(tmp_path / "old.csv"), formula=formula, predict=str(tmp_path / "new.csv"))
    stored = problem.tables(wpcg.infer(problem, draws=500))
    assert ("group_effects.csv" in stored) == (formula == MIXED) and "coefficients.csv" in stored
    assert list(stored["predictions.csv"].g) == ["a", "b"]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_fitted_coefficients_give_the_original_predictor(seed, intercept, standardize):
    rng = np.random.default_rng(seed)
    values, beta = rng.normal(3, 5, (9, 2)), rng.normal(size=2 + intercept)
    design, X = fit_design([Term("a"), Term("b")], values, intercept, standardize)
    expected = values @ beta[-2:] + intercept * beta[0]
    np.testing.assert_allclose(X @ design.fitted(beta), expected, atol=1e-10)
