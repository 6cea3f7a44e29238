"""The skew of a linear combination of a logistic or Poisson regression's coefficients.

To first order, the third cumulant of x·β is −Σ_i E A‴(η_i)·Cov(η_i, x·β)³, where A is the
family's log partition function. With few events it visibly moves an interval's ends.
"""

import numpy as np

from wpcg.core.marginals import Array
from wpcg.data.design import CHUNK
from wpcg.driver.result import Result
from wpcg.potentials.regression.average import GLMAverage
from wpcg.problems.regression.problem import Regression

ROWS = 2000  # the most that enter the sum
MOST = 2.0  # an exponential's skewness, which no log-concave law exceeds


def skewness(problem: Regression, result: Result, covariance: Array, directions: Array) -> Array:
    """Of x·β for each row x of ``directions``; zero for a linear model."""
    found = np.zeros(len(directions))
    if problem.family == "linear" or np.isnan(covariance).any():
        return found
    potential = (result.problem or problem).potential  # on the marginals' device
    average = potential.average(problem.blocks, list(result.marginals.values()))
    assert isinstance(average, GLMAverage)
    third = average.potential.likelihood.expected(average.law, 3)[3].double().cpu().numpy()
    X = problem.X.numpy()
    if len(X) > ROWS:  # a systematic sample, in proportion to the most that a row can add
        parts = np.array_split(X, X.size // CHUNK + 1)
        size = np.concatenate([np.vecdot(part @ covariance, part) for part in parts])
        size = np.abs(third) * np.abs(size) ** 1.5 + 1e-300
        share = size.sum() / ROWS
        rows = size.cumsum().searchsorted((np.arange(ROWS) + 0.5) * share)
        X, third = X[rows], third[rows] * share / size[rows]
    for part in np.array_split(np.arange(len(found)), len(found) * len(X) // CHUNK + 1):
        response = directions[part] @ covariance
        sd = np.sqrt(np.vecdot(response, directions[part]).clip(min=1e-300))
        shared = response @ X.T / sd[:, None]
        found[part] = -(shared * shared * shared) @ third
    return found.clip(-MOST, MOST)


def skewed(scores: Array, skew: Array) -> Array:
    """Normal scores, bent to this skewness by the cube of Wilson and Hilferty."""
    centred = scores - skew / 6
    bend = skew * centred / 6
    return centred * (1 + bend + bend**2 / 3)
