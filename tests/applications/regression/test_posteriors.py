"""Posteriors that are not Gaussian, on default settings, against independent solutions."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import HalfCauchy, Normal

import wpcg
from tests.applications import exact
from wpcg.applications.paper.pima import pima

NUTS = json.loads((Path(__file__).parents[2] / "reference" / "pima_nuts.json").read_text())
# Coaching effects and their standard errors in eight schools (Rubin 1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def solved(problem):
    result = wpcg.minimize(problem)
    assert result.status == "converged", result.message
    return result


def counts(rows, intercept):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=rows)
    X = np.column_stack([np.ones(rows), x, 0.6 * x + rng.normal(size=rows), rng.random(rows) < 0.3])
    exposure, truth = rng.uniform(0.5, 3, rows), np.array([intercept, 0.5, -0.3, 0.4])
    return X, rng.poisson(exposure * np.exp(X @ truth)), exposure, truth


@pytest.mark.parametrize(
    ("rows", "intercept", "reach", "df"),
    [(200, 0.5, 1, None), (15, -1.5, 12, None), (50, 8, 0.04, None), (30, -0.5, 12, 3)],
    ids=["usual", "few events", "large counts", "Student-t"],
)
def test_poisson(rows, intercept, reach, df):
    X, y, exposure, truth = counts(rows, intercept)
    prior = stats.norm(0, 2) if df is None else stats.t(df, 0, 2)
    windows = truth[:, None] + [-reach, reach]
    expected = exact.poisson(X, y, np.log(exposure), prior.logpdf, windows)
    problem = wpcg.glm(X[:, 1:], y, "poisson", 2.0, False, exposure=exposure, prior_df=df)
    assert exact.error(solved(problem), expected) < 0.02


def test_poisson_as_a_log_density():
    def log_density(beta, X, y, exposure):
        return (y * (X @ beta) - exposure * (X @ beta).exp()).sum() - (beta**2).sum() / 8

    X, y, exposure, truth = counts(15, -1.5)
    windows = truth[:, None] + [-12, 12]
    expected = exact.poisson(X, y, np.log(exposure), stats.norm(0, 2).logpdf, windows)
    data = {"X": X, "y": y, "exposure": exposure}
    problem = wpcg.model(log_density, {"beta": {"shape": 4}}, data=data)
    assert exact.error(solved(problem), expected) < 0.02


def test_eight_schools():
    def log_density(mu, tau, eta, y, sigma):
        prior = Normal(0, 5).log_prob(mu) + HalfCauchy(5).log_prob(tau)
        return (
            prior + (Normal(0, 1).log_prob(eta) + Normal(mu + tau * eta, sigma).log_prob(y)).sum()
        )

    parameters = {"tau": {"bounds": (0, None)}, "eta": {"shape": 8}}
    problem = wpcg.model(log_density, parameters, data={"y": EFFECTS, "sigma": ERRORS})
    assert exact.error(solved(problem), exact.eight_schools(EFFECTS, ERRORS, 5, 5)) < 0.02


@pytest.mark.slow
def test_eight_schools_in_pyro():
    pyro, dist = pytest.importorskip("pyro"), pytest.importorskip("pyro.distributions")

    def model(y, sigma):
        mu, tau = pyro.sample("mu", dist.Normal(0, 10)), pyro.sample("tau", dist.HalfCauchy(25))
        with pyro.plate("schools", 8):
            eta = pyro.sample("eta", dist.Normal(0, 1))
            pyro.sample("y", dist.Normal(mu + tau * eta, sigma), obs=y)

    result = solved(wpcg.from_pyro(model, EFFECTS, ERRORS))
    assert exact.error(result, exact.eight_schools(EFFECTS, ERRORS, 10, 25)) < 0.02


@pytest.mark.parametrize(
    "mixtures",  # for each block: the first mode's weight, the two centres and the two sds
    [
        [(0.3, (-2, 2), (0.5, 0.7)), (0.6, (-3, 1.5), (1, 0.4))],
        [(0.2, (-8, 6), (0.5, 1)), (0.9, (0, 12), (1, 0.5)), (0.5, (20, 30), (1, 1))],
    ],
    ids=["near", "far"],
)
def test_a_product_of_mixtures_keeps_both_modes_and_their_weights(mixtures):
    first, centres, sds = (torch.tensor(part).double() for part in zip(*mixtures, strict=True))
    log_weights = torch.stack([first, 1 - first], 1).log()

    def log_density(x):
        return (Normal(centres, sds).log_prob(x[:, None]) + log_weights).logsumexp(1).sum()

    result = solved(wpcg.model(log_density, {"x": {"shape": len(mixtures)}}))
    assert result.objective == pytest.approx(0, abs=2e-3)  # the density is normalised
    grid, expected = np.linspace(-40, 40, 80_001), []
    for marginal, (weight, centre, sd) in zip(result.marginals.values(), mixtures, strict=True):
        modes, weights = stats.norm(centre, sd), [weight, 1 - weight]
        below = marginal.quantile(np.arange(0.5, 10**4) / 10**4).numpy() < np.mean(centre)
        assert below.mean() == pytest.approx(modes.cdf(np.mean(centre)) @ weights, abs=0.002)
        log = np.logaddexp.reduce(modes.logpdf(grid[:, None]) + np.log(weights), 1)
        expected.append(exact.grid_quantiles(grid, log))
    assert exact.error(result, expected) < 0.02


@pytest.mark.parametrize("scale", ["standardised", "raw"])
def test_corrected_sds_on_pima_are_those_of_nuts(scale):
    summary = solved(pima(test_size=0, standardize=scale == "standardised")).summary()
    sd = np.array(NUTS[scale]["sd"])
    np.testing.assert_allclose(summary.corrected_sd, sd, rtol=0.03)
    assert (summary.sd / sd).min() < 0.85  # so the correction had something to do
    assert (np.abs(summary["mean"] - NUTS[scale]["mean"]) < 0.05 * sd).all()


@pytest.mark.parametrize(
    ("log_density", "parameters"),
    [
        (lambda a, b: -((a + b - 1) ** 2), None),
        (lambda slope: torch.nn.functional.logsigmoid(slope), None),
        (lambda x: -(1 + x**2).log() / 2, None),
        (lambda mu, s: -(mu**2) - s.log() - s, {"s": {"bounds": (0, None)}}),
        (lambda mu, s: Normal(mu, s).log_prob(torch.ones(())), {"s": {"bounds": (0, None)}}),
        (
            lambda s, z: Normal(0, s).log_prob(z).sum() - ((z - 3) ** 2).sum() / 2 - s.log(),
            {"s": {"bounds": (0, None)}, "z": {"shape": 2}},
        ),
    ],
    ids=["ridge", "separable", "slow tails", "pole", "one observation", "funnel"],
)
def test_an_improper_posterior_does_not_converge(log_density, parameters):
    assert wpcg.minimize(wpcg.model(log_density, parameters)).status != "converged"
