"""Predictions and original-scale coefficients, against least squares and importance sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import wpcg
from wpcg.applications.regression.table import table

TAILS = np.array([[0.05], [0.95]])
NEW = pd.DataFrame(
    {"site": ["a", "C", "b"], "Weight": [60.0, 75, 110], "height": [1.9, 1.7, 1.6], "years": 3.0},
    index=["p", "q", "r"],
)


def people(rows):
    """Correlated predictors, so that mean field's own variances would give wrong intervals."""
    rng = np.random.default_rng(rows)
    height = rng.normal(1.7, 0.1, rows)
    weight = 70 + 100 * (height - 1.7) + rng.normal(0, 6, rows)
    frame = pd.DataFrame({"height": height, "weight": weight, "site": list("abc") * (rows // 3)})
    return frame, 0.05 * (weight - 70) - 2 * (height - 1.7) + 0.5 * (frame.site == "b"), rng


def matrix(frame):
    frame = frame.rename(columns=str.lower)
    sites = [frame.site.str.lower() == level for level in "bc"]
    return np.column_stack([np.ones(len(frame)), frame.height, frame.weight, *sites])


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("noise_sd", [None, 0.3])
def test_linear_intervals_are_the_classical_ones(noise_sd, standardize):
    frame, signal, rng = people(15)
    y = signal.to_numpy() + rng.normal(0, 0.3, 15)
    problem = wpcg.glm(frame, y, "linear", standardize=standardize, noise_sd=noise_sd)
    result = wpcg.minimize(problem)
    X, new = matrix(frame), matrix(NEW)
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    variance = noise_sd**2 if noise_sd else squares / 10
    covariance = variance * np.linalg.inv(X.T @ X)
    scores = (stats.norm if noise_sd else stats.t(10)).ppf(TAILS)

    found, se = problem.coefficients(result, 0.9), np.sqrt(covariance.diagonal())
    assert list(found.index) == ["intercept", "height", "weight", "site[b]", "site[c]"]
    gaps = found[["mean", "lower", "upper"]].to_numpy().T - [beta, *(beta + scores * se)]
    assert np.abs(gaps / se).max() < 0.005

    found, spread = problem.predict(result, NEW, level=0.9), np.diag(new @ covariance @ new.T)
    assert list(found.index) == list(NEW.index)
    halves = [np.zeros(3), *(scores * spread**0.5), *(scores * (spread + variance) ** 0.5)]
    assert np.abs((found.to_numpy().T - new @ beta - halves) / spread**0.5).max() < 0.005


def posterior_draws(problem, partition):
    """Importance resampling from a Student-t at the mode, on the scale that was fitted."""
    X, y, priors = problem.X.numpy(), problem.y.numpy(), problem.priors
    offset = 0 if problem.offset is None else problem.offset.numpy()

    def energy(theta):
        eta, prior = theta @ X.T + offset, ((theta - priors.loc) / priors.scale) ** 2 / 2
        return (partition(eta) - y * eta).sum(-1) + prior.sum(-1)

    mode, rng = optimize.minimize(energy, priors.loc), np.random.default_rng(0)
    proposal = stats.multivariate_t(mode.x, 1.3 * mode.hess_inv, df=8)
    draws = proposal.rvs(60_000, rng)
    weights = special.softmax(-energy(draws) - proposal.logpdf(draws))
    assert 1 / (weights @ weights) > 10_000
    return rng.choice(draws, 200_000, p=weights)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_intervals_match_the_full_posterior(family):
    frame, signal, rng = people(240)
    X = matrix(frame)[:, 1:]
    new = np.column_stack([np.ones(3), (matrix(NEW)[:, 1:] - X.mean(0)) / X.std(0)])
    if family == "logistic":
        problem = wpcg.glm(frame, rng.random(240) < special.expit(signal))
        means = special.expit(posterior_draws(problem, lambda e: np.logaddexp(0, e)) @ new.T)
    else:
        frame["years"] = rng.uniform(1, 4, 240)
        counts = rng.poisson(frame.years * np.exp(signal))
        problem = wpcg.glm(frame, counts, family, exposure="years")
        means = 3 * np.exp(posterior_draws(problem, np.exp) @ new.T)
    found = problem.predict(wpcg.minimize(problem), NEW, level=0.9).to_numpy().T
    expected = [means.mean(0), *np.quantile(means, TAILS[:, 0], axis=0)]
    assert np.abs((found[:3] - expected) / means.std(0)).max() < 0.1
    if family == "poisson":
        assert np.abs(found[3:] - np.quantile(rng.poisson(means), TAILS[:, 0], axis=0)).max() <= 1


@pytest.fixture(scope="module")
def fit():
    frame, signal, rng = people(30)
    problem = wpcg.glm(frame, signal + rng.normal(size=30), "linear")
    return problem, wpcg.minimize(problem)


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (NEW.drop(columns="height"), {}, "predictor 'height' is not a column"),
        (NEW.assign(site="d"), {}, "'d' in the row with index p, a level that the fit did not see"),
        (NEW.assign(height=[1, None, 2]), {}, "'height' has a missing value in .* index q"),
        (np.ones((2, 5)), {}, r"shape \(rows, 3\)"),
        (NEW, {"level": 95}, "between 0 and 1"),
        (NEW, {"offset": [1, 2, 3]}, "fitted without an offset"),
    ],
)
def test_bad_new_rows(new, options, message, fit):
    with pytest.raises(wpcg.InputError, match=message):
        fit[0].predict(fit[1], new, **options)


@pytest.mark.parametrize("row", [NEW.iloc[0], dict(NEW.iloc[0]), NEW[:1].to_dict("records")])
def test_one_new_row_may_be_a_series_or_a_dict(row, fit):
    problem, result = fit
    np.testing.assert_allclose(problem.predict(result, row), problem.predict(result, NEW)[:1])


def test_an_unfinished_fit_warns(fit):
    with pytest.warns(wpcg.WpcgWarning, match="max_iterations, not converged"):
        fit[0].predict(wpcg.minimize(fit[0], step=1e-4, iterations=1), NEW)


def test_a_new_file_may_be_saved_another_way(fit, tmp_path):
    problem, result = fit
    people(30)[0].assign(y=problem.y).to_parquet(tmp_path / "old")
    NEW.rename_axis("mean").to_csv(tmp_path / "new", sep=";", decimal=",", encoding="utf-16")
    from_files = table(str(tmp_path / "old"), "y", "linear", predict=str(tmp_path / "new"))
    found = from_files.artifacts(wpcg.minimize(from_files))["predictions.csv"]
    expected = problem.predict(result, NEW)
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-6)
    assert list(found.row) == [2, 3, 4] and list(found.mean_) == ["p", "q", "r"]
