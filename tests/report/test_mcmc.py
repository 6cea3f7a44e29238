import numpy as np
import pytest

from wpcg.report.mcmc import logistic_nuts


@pytest.mark.slow
def test_nuts_matches_quadrature():
    pytest.importorskip("numpyro")
    X = np.array([[1, -2.0], [1, -1], [1, 0.5], [1, 1], [1, 2]])
    y = np.array([0.0, 1, 0, 1, 1])
    axis = np.linspace(-12, 12, 401)
    theta = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    eta = theta @ X.T
    weights = np.exp((y * eta - np.logaddexp(0, eta)).sum(1) - (theta**2).sum(1) / (2 * 1.5**2))
    mean = np.average(theta, 0, weights)
    sd = np.average((theta - mean) ** 2, 0, weights) ** 0.5

    chains = logistic_nuts(X, y, 1.5)

    assert chains.r_hat < 1.01 and chains.ess > 1000 and chains.divergences == 0
    assert (abs(chains.draws.mean(0) - mean) < 4 * sd / chains.ess**0.5).all()
    assert chains.draws.std(0) == pytest.approx(sd, rel=0.06)
