"""The posteriors that are timed, each with a solution that shares no code with wpcg."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import expit

from tests.closed_forms import REFERENCE, normal_quantiles
from tests.problems import exact

PRIOR_SD = 2.0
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

    @property
    def targets(self):
        """The errors that wpcg and its peers must reach."""
        return (0.001, 0.03) if self.name == "pima" else (0.05, 0.05)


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
    from wpcg.problems.paper.pima import pima

    problem = pima(test_size=0, standardize=name == "pima")
    return Case(name, problem.y.numpy(), np.ascontiguousarray(problem.X.numpy()[:, 1:]))


def solution(case, cache: Path):
    """Quantiles, a row a parameter."""
    if case.X is None:
        return exact.eight_schools(case.y, case.sigma, 5, 5)
    if case.name not in SIZES:
        return np.array(json.loads((REFERENCE / f"{case.name}.json").read_text())["quantiles"])
    if not (path := cache / f"{case.name}.npy").exists():
        np.save(path, _gaussian_fit(np.column_stack([np.ones(len(case.y)), case.X]), case.y))
    return np.load(path)


def _gaussian_fit(X, y):
    """The best independent Gaussians, by quadrature. With so many rows, skewness is negligible."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    weights, squares = weights / weights.sum(), X * X
    mean, variance = np.zeros((2, X.shape[1]))
    for _ in range(50):
        p = expit((X @ mean)[:, None] + np.sqrt(squares @ variance)[:, None] * nodes)
        hessian = (X.T * (p * (1 - p) @ weights)) @ X + np.eye(len(mean)) / PRIOR_SD**2
        step = np.linalg.solve(hessian, X.T @ (y - p @ weights) - mean / PRIOR_SD**2)
        mean, variance = mean + step, 1 / hessian.diagonal()
        if np.abs(step / np.sqrt(variance)).max() < 1e-5:
            return normal_quantiles(mean, np.sqrt(variance))
    raise RuntimeError("The reference did not converge.")


def error(found, expected):
    gap = np.max(np.sqrt(np.mean((found - expected) ** 2, 1)) / np.std(expected, 1))
    return float(gap) if np.isfinite(gap) else float("inf")


def guide_quantiles(case, loc, scale):
    """Of a Gaussian guide; the schools' second parameter is log τ."""
    found = normal_quantiles(np.asarray(loc, float), np.asarray(scale, float))
    if case.X is None:
        found[1] = np.exp(found[1].clip(max=300))
    return found
