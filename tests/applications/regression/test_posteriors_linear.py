"""Linear regression on default settings, with scales 10⁶ apart and a correlation of 0.999."""

import numpy as np
import pytest
import torch
from torch.distributions import InverseGamma, Normal

import wpcg
from tests.applications import exact

NOISE_SD, NOISE_PRIOR, PRIOR_SD = 0.5, (2.0, 1.0), 1e4


def ill_conditioned(seed, rows=100):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, 3))
    a, b, c = (np.linalg.qr(z - z.mean(0))[0] * np.sqrt(rows)).T
    X = np.column_stack([1e-3 * (a + 2), 1e3 * (0.999 * a + np.sqrt(1 - 0.999**2) * b - 1), c])
    assert np.corrcoef(X.T)[0, 1] == pytest.approx(0.999)
    return X, 1 + X @ [800, -2e-3, 0.3] + NOISE_SD * rng.normal(size=rows)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def stated_solution(X, y, known):
    noise = {"noise_sd": NOISE_SD} if known else {"noise_prior": NOISE_PRIOR}
    return exact.linear(with_ones(X), y, np.zeros(4), np.full(4, PRIOR_SD), **noise)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_default_priors(standardize, known, seed):
    X, y = ill_conditioned(seed)
    noise_sd = NOISE_SD if known else None
    problem = wpcg.glm(X, y, "linear", standardize=standardize, noise_sd=noise_sd)
    result = wpcg.minimize(problem)
    fitted = with_ones((X - X.mean(0)) / X.std(0) if standardize else X)
    priors = problem.priors
    expected = exact.linear(fitted, y, priors.loc, priors.scale, noise_sd, problem.noise_prior)
    assert result.status == "converged"
    assert exact.error(result, expected) < 0.002


@pytest.mark.parametrize("known", [True, False])
def test_stated_priors(known):
    X, y = ill_conditioned(3)
    noise = {"noise_sd": NOISE_SD} if known else {"noise_prior": NOISE_PRIOR}
    result = wpcg.minimize(wpcg.glm(X, y, "linear", PRIOR_SD, False, **noise))
    assert result.status == "converged"
    assert exact.error(result, stated_solution(X, y, known)) < 0.002


@pytest.mark.parametrize("known", [True, False])
def test_as_a_log_density(known):
    def log_density(beta, X, y, sigma=NOISE_SD):
        total = Normal(X @ beta, sigma).log_prob(y).sum() + Normal(0, PRIOR_SD).log_prob(beta).sum()
        if known:
            return total
        return total + InverseGamma(*NOISE_PRIOR).log_prob(sigma**2) + (2 * sigma).log()

    X, y = ill_conditioned(4)
    parameters = {"beta": {"shape": 4}} | ({} if known else {"sigma": {"bounds": (0, None)}})
    result = wpcg.minimize(wpcg.model(log_density, parameters, data={"X": with_ones(X), "y": y}))
    assert result.status == "converged"
    assert exact.error(result, stated_solution(X, y, known)) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 6])
def test_as_a_bare_potential_from_the_default_start(seed):
    X, y = ill_conditioned(seed)
    design, target, (shape, scale) = torch.tensor(with_ones(X)), torch.tensor(y), NOISE_PRIOR

    def potential(*blocks):
        beta, sigma = torch.cat(blocks[:-1], -1), blocks[-1][..., 0]
        squares = ((target - beta @ design.T) ** 2).sum(-1)
        prior = ((beta / PRIOR_SD) ** 2).sum(-1) / 2
        return (squares / 2 + scale) / sigma**2 + (len(y) + 2 * shape + 1) * sigma.log() + prior

    blocks = [*(wpcg.Block(f"b{j}") for j in range(4)), wpcg.Block("sigma", bounds=(0, None))]
    result = wpcg.minimize(wpcg.Problem(blocks, potential))
    assert result.status == "converged"
    assert exact.error(result, stated_solution(X, y, known=False)) < 0.002


def test_the_correction_restores_the_covariance_and_the_warning_says_why():
    X, y = ill_conditioned(7)
    result = wpcg.minimize(wpcg.glm(X, y, "linear", PRIOR_SD, False, noise_sd=NOISE_SD))
    covariance = exact.ridge(with_ones(X), y, np.zeros(4), np.full(4, PRIOR_SD), NOISE_SD)[1]
    summary, sd = result.summary(), np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(summary.corrected_sd, sd, rtol=0.002)
    np.testing.assert_allclose(
        result.uncertainty.covariance / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.004
    )
    assert summary.sd["x1"] < 0.05 * sd[1]
    assert any("narrow" in warning for warning in result.uncertainty.warnings)


@pytest.mark.slow
def test_a_joint_block_keeps_the_correlations():
    def log_density(beta, X, y):
        return (
            Normal(X @ beta, NOISE_SD).log_prob(y).sum() + Normal(0, PRIOR_SD).log_prob(beta).sum()
        )

    X, y = ill_conditioned(8)
    data = {"X": with_ones(X), "y": y}
    result = wpcg.minimize(wpcg.model(log_density, {"beta": {"shape": 4}}, data=data, joint="beta"))
    mean, covariance = exact.ridge(with_ones(X), y, np.zeros(4), np.full(4, PRIOR_SD), NOISE_SD)
    assert result.status == "converged", result.message
    beta, root = result.marginals["beta"], np.linalg.inv(np.linalg.cholesky(covariance))
    np.testing.assert_allclose(root @ (beta.mean.numpy() - mean), 0, atol=0.01)
    np.testing.assert_allclose(root @ beta.cov.numpy() @ root.T, np.eye(4), atol=0.01)
