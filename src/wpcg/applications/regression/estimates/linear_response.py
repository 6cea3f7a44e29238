"""Coefficients and predictions from a mean-field result.

Both are linear combinations of the coefficients, whose spread depends on correlations that mean
field leaves out. So they use the linear-response covariance Σ, and give x·β the variance xᵀΣx.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

from wpcg.applications.regression.estimates.draws import Draws
from wpcg.applications.regression.estimates.frames import (
    coefficient_frame,
    prediction_frame,
    tail_levels,
)
from wpcg.applications.regression.families.linear import LinearGLM
from wpcg.applications.regression.formulas.design import CHUNK
from wpcg.applications.regression.potential.canonical import CanonicalFamily, CanonicalGLM
from wpcg.applications.regression.potential.cumulant import CumulantAverage
from wpcg.applications.regression.potential.model import GLM
from wpcg.applications.regression.specification import CodedRows, Specification
from wpcg.core.errors import InputError, warn
from wpcg.core.marginals import Array
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.problem import Problem
from wpcg.core.sampling import seeded
from wpcg.driver.result import Result

DRAWS = 4000  # for a family whose intervals have no formula
OWN_SHAPE = 0.5, 0.7  # a marginal this skewed, with this share of the variance, sets the interval
SKEW_ROWS = 2000  # the most that enter the sum for a skewness
MOST_SKEW = 2.0  # an exponential's, which no log-concave law exceeds


class LinearResponse:
    """The ``Estimate`` that a result of ``minimize`` gives."""

    def __init__(self, spec: Specification, problem: Problem, result: Result) -> None:
        self.spec, self.problem, self.result = spec, problem, result
        if result.status != "converged":
            warn(f"These figures come from a fit that ended {result.status}, not converged.")
        self.mean = np.array([float(result.marginals[name].mean) for name in spec.names])
        size = len(self.mean)
        if result.uncertainty is not None and result.uncertainty.covariance is not None:
            self.covariance = result.uncertainty.covariance[:size, :size]
        else:
            warn("There is no corrected covariance, so intervals are left empty.")
            self.covariance = np.full((size, size), np.nan)

    def coefficients(self, level: float) -> pd.DataFrame:
        spec, covariance = self.spec, self.covariance
        tails, model = tail_levels(level), spec.model
        directions = spec.original(np.eye(model.size)).T  # row j gives coefficient j
        variance = spec.original(spec.original(covariance).T).diagonal()
        mean, sd = spec.original(self.mean), np.sqrt(variance.clip(min=0))
        skew = skewness(self.problem, self.result, covariance, directions)
        scores = skewed(special.ndtri(tails), skew)
        for j, name in enumerate(spec.names):
            marginal = self.result.marginals[name]
            _, own, third, _ = cumulants(marginal)
            # A heavy-tailed prior, or a wall in the likelihood, shows only in the marginal itself.
            lopsided = abs(third) > OWN_SHAPE[0] * own**1.5
            lopsided &= own * directions[j, j] ** 2 > OWN_SHAPE[1] * variance[j]
            if lopsided or (not model.priors.normal and np.count_nonzero(directions[j]) == 1):
                ends = marginal.quantile(tails[:, 0])
                scores[:, j] = ((ends - marginal.mean) / marginal.sd).tolist()
        heavier = stats.t.ppf(tails, _degrees(model, covariance)) / special.ndtri(tails)
        return coefficient_frame(spec.names, mean, sd, *(mean + sd * scores * heavier))

    def predict(self, rows: CodedRows, level: float) -> pd.DataFrame:
        tails, model, covariance = tail_levels(level), self.spec.model, self.covariance
        if not isinstance(model, LinearGLM | CanonicalGLM):
            return self.draws(DRAWS).predict_from_all(rows, level)
        center = rows.X @ self.mean + rows.offset
        variance = np.vecdot(rows.X @ covariance, rows.X).clip(min=0)
        if isinstance(family := model.family, CanonicalFamily):
            skew = skewness(self.problem, self.result, covariance, rows.X)
            columns = _mean_outcome(family.mean, center, np.sqrt(variance), skew, tails)
            columns += family.outcome_interval(np.array(columns[1:]), variance, tails)
        else:
            scores = stats.t.ppf(tails, _degrees(model, covariance))
            sd, spread = np.sqrt(variance), np.sqrt(variance + _noise_variance(model, self.result))
            columns = [center, *(center + scores * sd), *(center + scores * spread)]
        return prediction_frame(rows.labels, columns)

    def draws(self, most: int) -> Draws:
        """Antithetic normal coefficients, and the auxiliary parameters from their marginals."""
        spec, covariance = self.spec, self.covariance
        if np.isnan(covariance).any():
            raise InputError("This fit has no corrected covariance to draw from: use wpcg.infer.")
        unit, generator = np.sqrt(covariance.diagonal()), seeded(0)
        variances, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
        scores = np.random.default_rng(0).standard_normal((most // 2, len(unit)))
        scores = np.vstack([scores, -scores]) * np.sqrt(variances.clip(0))
        theta = spec.original(self.mean + unit * (scores @ vectors.T))
        values = dict(zip(spec.names, theta.T, strict=True))
        for name in spec.auxiliary_names:
            sample = self.result.marginals[name].sample(len(theta), generator)
            values[name] = sample[:, 0].double().cpu().numpy()
        return Draws(spec, values)


def _noise_variance(model: GLM, result: Result) -> float:
    """1 / E[σ⁻²], which under a flat prior is the classical estimate RSS / (n − m)."""
    if model.noise_sd is not None:
        return model.noise_sd**2
    points, weights = result.marginals["noise_sd"].nodes()
    return 1 / float(weights @ points[:, 0] ** -2)


def _degrees(model: GLM, covariance: Array) -> float:
    """Of the Student-t that unknown noise gives: the rows, less the coefficients they determine."""
    if model.noise_sd is not None or model.family.outcome != "real":
        return math.inf
    fitted = np.sum((1 - covariance.diagonal() / model.priors.scale**2).clip(0, 1))
    return max(float(model.count - fitted + 2 * model.noise_prior[0]), 1.0)


def _mean_outcome(
    inverse_link: Callable[[Array], Array], center: Array, sd: Array, skew: Array, tails: Array
) -> list[Array]:
    """Its expectation and the ends of its interval, from three moments of η."""
    scores = np.linspace(-7, 7, 141)
    mean, known = np.zeros(len(center)), np.nan_to_num(sd)
    with np.errstate(over="ignore"):
        for score, weight in zip(scores, special.softmax(-(scores**2) / 2), strict=True):
            mean += weight * inverse_link(center + known * skewed(score, skew))
        return [mean, *inverse_link(center + sd * skewed(special.ndtri(tails), skew))]


def skewness(problem: Problem, result: Result, covariance: Array, directions: Array) -> Array:
    """Of x·β for each row x of ``directions``; zero unless the family is canonical.

    To first order its third cumulant is −Σ_i E A‴(η_i)·Cov(η_i, x·β)³, which few events make large.
    """
    found = np.zeros(len(directions))
    potential = (result.problem or problem).potential  # on the marginals' device
    average = potential.average(problem.blocks, list(result.marginals.values()))
    if not isinstance(average, CumulantAverage) or np.isnan(covariance).any():
        return found
    model = average.potential
    third = model.weighted(model.family.expected(average.law, 3)[3]).double().cpu().numpy()
    X = model.design.columns.T.cpu().numpy()
    if len(X) > SKEW_ROWS:  # a systematic sample, in proportion to the most that a row can add
        parts = np.array_split(X, X.size // CHUNK + 1)
        size = np.concatenate([np.vecdot(part @ covariance, part) for part in parts])
        size = np.abs(third) * np.abs(size) ** 1.5 + 1e-300
        share = size.sum() / SKEW_ROWS
        rows = size.cumsum().searchsorted((np.arange(SKEW_ROWS) + 0.5) * share)
        X, third = X[rows], third[rows] * share / size[rows]
    for part in np.array_split(np.arange(len(found)), len(found) * len(X) // CHUNK + 1):
        response = directions[part] @ covariance
        sd = np.sqrt(np.vecdot(response, directions[part]).clip(min=1e-300))
        shared = response @ X.T / sd[:, None]
        found[part] = -(shared * shared * shared) @ third
    return found.clip(-MOST_SKEW, MOST_SKEW)


def skewed(scores: Array, skew: Array) -> Array:
    """Normal scores, bent to this skewness by the cube of Wilson and Hilferty."""
    centred = scores - skew / 6
    bend = skew * centred / 6
    return centred * (1 + bend + bend**2 / 3)
