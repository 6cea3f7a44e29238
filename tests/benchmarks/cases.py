"""The posteriors that are timed, each with two answers that share no code with wpcg."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import expit, softmax

from tests.applications import exact
from tests.closed_forms import LEVELS, REFERENCE, normal_quantiles

PRIOR_SD = 2.0
TARGET = 0.05  # the error at which a method is timed
SIZES = {
    "1e5x20": (10**5, 20),
    "1e6x20": (10**6, 20),
    "1e4x100": (10**4, 100),
    "1e4x1000": (10**4, 1000),
}
NAMES = ["pima", "pima_raw", "separable", *SIZES, "schools_8", "schools_40"]


@dataclass(frozen=True)
class Case:
    """A logistic regression on ``X`` and an intercept; without ``X``, the schools model."""

    name: str
    y: np.ndarray
    X: np.ndarray | None = None
    sigma: np.ndarray | None = None

    def natural(self, points):
        """From unconstrained points (..., D): the schools' second coordinate is log τ."""
        points = np.array(points, float)
        if self.X is None:
            points[..., 1] = np.exp(points[..., 1].clip(max=300))
        return points


def load(name):
    rng = np.random.default_rng(0)
    if name in SIZES:
        n, m = SIZES[name]
        X = rng.normal(size=(n, m))
        X += 0.5 * rng.normal(size=(n, 1))  # every two predictors have correlation 0.2
        X /= 1.25**0.5
        return Case(name, 1.0 * (rng.random(n) < expit(X @ rng.normal(size=m) * 1.5 / m**0.5)), X)
    if name == "schools_8":  # Rubin (1981)
        y, sigma = [28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]
        return Case(name, np.array(y), sigma=np.array(sigma))
    if name == "schools_40":
        sigma = rng.uniform(3, 8, 40)
        return Case(name, rng.normal(4, np.hypot(6, sigma)), sigma=sigma)
    if name == "separable":
        table = np.loadtxt(REFERENCE / "separable.csv", delimiter=",", skiprows=1)
        return Case(name, table[:, -1], table[:, :-1])
    from wpcg.applications.paper.pima import pima

    problem = pima(test_size=0, standardize=name == "pima")
    return Case(name, problem.y.numpy(), np.ascontiguousarray(problem.X.numpy()[:, 1:]))


def answers(case, cache: Path):
    """Quantiles, a row a parameter, of the mean-field solution and of the posterior."""
    if not (path := cache / f"{case.name}.npz").exists():
        np.savez(path, mean_field=_mean_field(case), posterior=_posterior(case))
    return dict(np.load(path))


def _mean_field(case):
    if case.X is None:
        return exact.eight_schools(case.y, case.sigma, 5, 5)
    if case.name in SIZES:  # with so many rows, skewness is negligible
        return gaussian_mean_field(case, 1e-5)
    return np.array(json.loads((REFERENCE / f"{case.name}.json").read_text())["quantiles"])


def _posterior(case):
    """NaN where no answer good to a fifth of the target can be had in a minute."""
    rng = np.random.default_rng(1)
    if case.X is None:
        return quantiles(_schools_draws(case, rng, 2**19))
    if case.name == "1e4x1000":
        return np.full((1001, len(LEVELS)), np.nan)
    X, (mode, hessian) = design(case), laplace(case)
    covariance, p = np.linalg.inv(hessian), expit(X @ mode)
    # The first correction to Laplace's mean. The next is smaller by the number of rows.
    third = p * (1 - p) * (1 - 2 * p) * np.vecdot(X @ covariance, X)
    mean = mode - covariance @ (X.T @ third) / 2
    if len(X) >= 10**5:
        return normal_quantiles(mean, np.sqrt(covariance.diagonal()))
    proposal = stats.multivariate_t(mean, covariance, df=10 * len(mean), seed=rng)
    points = proposal.rvs(2**19 if len(X) < 1000 else 2**17)
    weights = softmax(log_density(case, points) - proposal.logpdf(points))
    assert 1 / (weights @ weights) > 30_000, "importance sampling is too noisy for a reference"
    return quantiles(points, weights)


def _schools_draws(case, rng, count):
    """Exact draws: τ from its marginal on a fine grid, then μ and η, which are normal given τ."""

    def given(tau):
        weight = 1 / (case.sigma**2 + tau[:, None] ** 2)
        precision = weight.sum(1) + 5.0**-2
        return weight, weight @ case.y / precision, precision

    grid = (np.arange(100_000) + 0.5) / 500
    weight, centre, precision = given(grid)
    logs = np.log(weight).sum(1) - np.log(precision) - weight @ case.y**2 + precision * centre**2
    tau = rng.choice(grid, count, p=softmax(logs / 2 - np.log1p((grid / 5) ** 2)))
    weight, centre, precision = given(tau)
    mu = rng.normal(centre, precision**-0.5)
    eta = rng.normal(tau[:, None] * weight * (case.y - mu[:, None]), case.sigma * weight**0.5)
    return np.column_stack([mu, tau, eta])


def design(case):
    return np.column_stack([np.ones(len(case.y)), case.X])


def log_density(case, points):
    """Of a regression, at points (n, D)."""
    signed, values = design(case).T * (2 * case.y - 1), []
    for chunk in np.array_split(points, min(len(points), 1 + len(points) * len(case.y) // 2**17)):
        margin = chunk @ signed
        values.append((np.minimum(margin, 0) - np.log1p(np.exp(-np.abs(margin)))).sum(1))
    return np.concatenate(values) - np.vecdot(points, points) / (2 * PRIOR_SD**2)


def _newton(X, y, point, fitted, slope):
    weighted = X * np.sqrt(slope)[:, None]
    hessian = weighted.T @ weighted + np.eye(len(point)) / PRIOR_SD**2
    return np.linalg.solve(hessian, X.T @ (y - fitted) - point / PRIOR_SD**2), hessian


def laplace(case):
    """A regression's mode and the Hessian there, by Newton's method."""
    X, mode = design(case), np.zeros(case.X.shape[1] + 1)
    for _ in range(50):
        p = expit(X @ mode)
        step, hessian = _newton(X, case.y, mode, p, p * (1 - p))
        mode = mode + step
        if step @ hessian @ step < 0.01:  # the next step would be of the square of that size
            return mode, hessian
    raise RuntimeError("Newton's method did not converge.")


def gaussian_mean_field(case, tolerance):
    """The best independent Gaussians for a regression, by quadrature, from Laplace's start."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    X, (mean, hessian) = design(case), laplace(case)
    weights, squares = weights / weights.sum(), X * X
    for _ in range(200):
        p = expit(
            (X @ mean)[:, None] + np.sqrt(squares @ (1 / hessian.diagonal()))[:, None] * nodes
        )
        step, hessian = _newton(X, case.y, mean, p @ weights, p * (1 - p) @ weights)
        mean = mean + step
        if np.abs(step * np.sqrt(hessian.diagonal())).max() < tolerance:
            return normal_quantiles(mean, hessian.diagonal() ** -0.5)
    raise RuntimeError("The Gaussian fit did not converge.")


def quantiles(points, weights=None):
    """Of draws (n, D), a row a parameter."""
    if weights is None:
        return np.quantile(points, LEVELS, axis=0).T
    return np.array(
        [np.quantile(x, LEVELS, weights=weights, method="inverted_cdf") for x in points.T]
    )


def error(found, expected):
    """The largest root mean square gap between quantiles, in sds; NaN without an answer."""
    gaps = np.nan_to_num(found, nan=np.inf, posinf=np.inf) - expected
    return float(np.max(np.sqrt(np.mean(gaps**2, 1)) / np.std(expected, 1)))
