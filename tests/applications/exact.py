"""Mean-field solutions by closed forms and plain coordinate ascent. Shares no code with wpcg.

Each function returns quantiles at ``LEVELS``, a row a block.
"""

import numpy as np
from scipy import integrate, special, stats

LEVELS = (np.arange(200) + 0.5) / 200


def error(result, quantiles):
    """The largest root mean square gap between quantiles, over the expected marginal's sd."""
    found = np.array([marginal.quantile(LEVELS).numpy() for marginal in result.marginals.values()])
    assert found.shape == np.shape(quantiles)
    return np.max(np.sqrt(np.mean((found - quantiles) ** 2, 1)) / np.std(quantiles, 1))


def ridge(X, y, loc, scale, noise_sd):
    """The posterior's mean and covariance, by QR: the normal equations would lose digits."""
    Q, R = np.linalg.qr(np.vstack([X / noise_sd, np.diag(1 / scale)]))
    root = np.linalg.inv(R)
    return root @ (Q.T @ np.r_[y / noise_sd, loc / scale]), root @ root.T


def linear(X, y, loc, scale, noise_sd=None, noise_prior=None):
    """Normal priors; σ is known, or is the last block, with σ² ~ inverse gamma (shape, scale)."""
    norms, sigma, noise = (X**2).sum(0), noise_sd or y.std(), []
    for _ in range(1 if noise_sd else 200):
        mean = ridge(X, y, loc, scale, sigma)[0]
        variance = 1 / (norms / sigma**2 + scale**-2.0)
        if not noise_sd:
            squares = ((y - X @ mean) ** 2).sum() + norms @ variance
            shape, rate = noise_prior[0] + len(y) / 2, noise_prior[1] + squares / 2
            sigma = np.sqrt(rate / shape)  # E[σ⁻²]^(−1/2)
            noise = [np.sqrt(stats.invgamma.ppf(LEVELS, shape, scale=rate))]
    return np.vstack([mean[:, None] + np.sqrt(variance)[:, None] * special.ndtri(LEVELS), *noise])


def poisson(X, y, offset, log_prior, windows, points=801):
    """Coordinate ascent on a grid over each of ``windows``, where E exp(η) factorises."""
    grids = [np.linspace(*window, points) for window in windows]
    powers = [np.exp(np.outer(x, grid)) for x, grid in zip(X.T, grids, strict=True)]
    factors = np.array([power[:, points // 2] for power in powers])
    for _ in range(100_000):
        before, logs = factors.copy(), []
        for j, grid in enumerate(grids):
            others = np.exp(offset) * np.delete(factors, j, 0).prod(0)
            logs.append(log_prior(grid) + grid * (y @ X[:, j]) - others @ powers[j])
            factors[j] = powers[j] @ special.softmax(logs[j])
        if np.allclose(factors, before, rtol=1e-11, atol=0):
            assert all(max(log[0], log[-1]) < log.max() - 14 for log in logs), "widen the windows"
            return np.array(list(map(grid_quantiles, grids, logs)))
    raise AssertionError("Coordinate ascent did not settle.")


def eight_schools(y, sigma, mu_sd, tau_scale):
    """Blocks μ, τ, η_1, ...: y ~ N(μ + τη, σ²), η ~ N(0, 1), μ normal and τ half-Cauchy."""
    weight, taus = sigma**-2.0, np.linspace(0, 60, 30_001)
    mu, tau, tau_square = 0.0, 1.0, 1.0
    for _ in range(300):
        eta_variance = 1 / (1 + weight * tau_square)
        eta = eta_variance * weight * tau * (y - mu)
        mu_variance = 1 / (weight.sum() + mu_sd**-2)
        mu = mu_variance * weight @ (y - tau * eta)
        pull, stiffness = weight @ (eta * (y - mu)), weight @ (eta**2 + eta_variance)
        log = pull * taus - stiffness * taus**2 / 2 - np.log1p((taus / tau_scale) ** 2)
        mass, first, second = (np.trapezoid(np.exp(log) * taus**k) for k in range(3))
        tau, tau_square = first / mass, second / mass
    scores = special.ndtri(LEVELS)
    etas = eta[:, None] + np.sqrt(eta_variance)[:, None] * scores
    return np.vstack([mu + np.sqrt(mu_variance) * scores, grid_quantiles(taus, log), etas])


def grid_quantiles(grid, log_density):
    mass = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return np.interp(LEVELS, mass / mass[-1], grid)
