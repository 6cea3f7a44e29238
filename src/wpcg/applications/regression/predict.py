"""Predictions, and coefficients on the predictors' original scale.

From a posterior they are summaries of its draws. From a mean-field result they need more: both are
linear combinations of the coefficients, whose spread depends on correlations that mean field
leaves out. So they use the linear-response covariance Σ, and give x·β the variance xᵀΣx.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from wpcg.applications.posteriors.inference.infer import infer
from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression import predictive
from wpcg.applications.regression.families.linear import LinearGLM
from wpcg.applications.regression.formulas.design import CHUNK
from wpcg.applications.regression.potential.canonical import (
    CanonicalAverage,
    CanonicalFamily,
    CanonicalGLM,
)
from wpcg.applications.regression.potential.model import GLM
from wpcg.applications.regression.predictive import prediction_frame, tail_levels
from wpcg.applications.regression.specification import Rows, Specification
from wpcg.core.errors import InputError, warn
from wpcg.core.marginals import Array
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.problem import Problem
from wpcg.core.sampling import seeded
from wpcg.driver.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 4000  # from a mean-field result, for a family whose intervals have no formula
OWN_SHAPE = 0.5, 0.7  # a marginal this skewed, with this share of the variance, sets the interval
SKEW_ROWS = 2000  # the most that enter the sum for a skewness
MOST_SKEW = 2.0  # an exponential's, which no log-concave law exceeds


def predict(
    problem: Problem, spec: Specification, fit: Result | Posterior, rows: Rows, level: float
) -> pd.DataFrame:
    """See ``Regression.predict``."""
    tails, model, matrix = tail_levels(level), spec.model, rows.X
    fit = _usable(problem, spec, fit)
    if isinstance(fit, Posterior) or not isinstance(model, LinearGLM | CanonicalGLM):
        theta, own = _draws(problem, spec, fit, DRAWS)
        size = max(1, 4 * CHUNK * model.design.m // theta.size)
        parts = (slice(start, start + size) for start in range(0, len(matrix), size))
        return pd.concat(
            prediction_frame(
                spec.family,
                _eta(theta, matrix[part], rows.offset[part]),
                own,
                level,
                rows.labels[part],
                spec.classes,
            )
            for part in parts
        )
    mean, covariance = _moments(problem, spec, fit)
    center = matrix @ mean + rows.offset
    variance = np.vecdot(matrix @ covariance, matrix).clip(min=0)
    if isinstance(family := model.family, CanonicalFamily):
        skew = skewness(problem, fit, covariance, matrix)
        columns = _mean_outcome(family.mean, center, np.sqrt(variance), skew, tails)
        columns += family.outcome_interval(np.array(columns[1:]), variance, tails)
    else:
        scores = stats.t.ppf(tails, _degrees(model, covariance))
        spread = np.sqrt(variance + _noise_variance(model, fit))
        columns = [center, *(center + scores * np.sqrt(variance)), *(center + scores * spread)]
    names = ("mean", "mean_lower", "mean_upper", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns, strict=False)), index=rows.labels)


def coefficients(
    problem: Problem, spec: Specification, fit: Result | Posterior, level: float
) -> pd.DataFrame:
    """See ``Regression.coefficients``."""
    tails, model, fit = tail_levels(level), spec.model, _usable(problem, spec, fit)
    if isinstance(fit, Posterior):
        draws = _columns(problem, fit)[:, : model.size]
        mean, sd = draws.mean(0), draws.std(0, ddof=1)
        lower, upper = np.quantile(draws, tails[:, 0], axis=0)
    else:
        mean, covariance = _moments(problem, spec, fit)
        directions = spec.original(np.eye(model.size)).T  # row j gives coefficient j
        mean, variance = spec.original(mean), spec.original(spec.original(covariance).T).diagonal()
        sd = np.sqrt(variance.clip(min=0))
        skew = skewness(problem, fit, covariance, directions)
        scores = skewed(special.ndtri(tails), skew)
        for j, name in enumerate(spec.names):
            marginal = fit.marginals[name]
            _, own, third, _ = cumulants(marginal)
            # A heavy-tailed prior, or a wall in the likelihood, shows only in the marginal itself.
            lopsided = abs(third) > OWN_SHAPE[0] * own**1.5
            lopsided &= own * directions[j, j] ** 2 > OWN_SHAPE[1] * variance[j]
            if lopsided or (not model.priors.normal and np.count_nonzero(directions[j]) == 1):
                scores[:, j] = (
                    (marginal.quantile(tails[:, 0]) - marginal.mean) / marginal.sd
                ).tolist()
        heavier = stats.t.ppf(tails, _degrees(model, covariance)) / special.ndtri(tails)
        lower, upper = mean + sd * scores * heavier
    return pd.DataFrame(
        {"mean": mean, "corrected_sd": sd, "lower": lower, "upper": upper},
        index=pd.Index(spec.names, name="parameter"),
    )


def check_figure(problem: Problem, spec: Specification, fit: Result | Posterior) -> "Figure":
    """The posterior predictive check."""
    theta, own = _draws(problem, spec, _usable(problem, spec, fit), predictive.REPLICATES)
    offset = np.zeros(len(spec.y)) if spec.offset is None else spec.offset
    return predictive.predictive_figure(
        spec, lambda rows: _eta(theta, spec.X[rows], offset[rows]), own
    )


def _usable(problem: Problem, spec: Specification, fit: Result | Posterior) -> Result | Posterior:
    """A very wide table's Σ is too large to form, while its posterior is cheap to draw from."""
    if not (isinstance(fit, Result) and spec.model.flat and list(fit.marginals) == problem.names):
        return fit
    return fit.posterior or infer(problem)


def _eta(theta: Array, X: Array, offset: Array) -> Array:
    several = theta.shape[1] > X.shape[1]
    return (theta.reshape(len(theta), -1, X.shape[1]) if several else theta) @ X.T + offset


def _columns(problem: Problem, posterior: Posterior) -> Array:
    if list(posterior.draws) != problem.names:
        raise InputError("The posterior must be what wpcg.infer returned for this problem.")
    if not posterior.reliable:
        warn("These figures come from a posterior that failed its checks; see its warnings.")
    return np.column_stack([draws.numpy() for draws in posterior.draws.values()])


def _draws(
    problem: Problem, spec: Specification, fit: Result | Posterior, most: int
) -> tuple[Array, list[Array]]:
    """Of the coefficients as fitted (draws, size), and of each auxiliary parameter (draws, 1)."""
    design, size = spec.design, spec.model.size
    if isinstance(fit, Posterior):
        draws = _columns(problem, fit)
        draws = draws[np.random.default_rng(0).permutation(len(draws))[:most]]
        sets = draws[:, :size].reshape(len(draws), -1, len(design.scale))
        theta, unknown = sets * design.scale, list(draws.T[size:, :, None])
        theta[..., 0] += sets @ design.center
    else:
        mean, covariance = _moments(problem, spec, fit)
        if np.isnan(covariance).any():
            raise InputError("This fit has no corrected covariance to draw from: use wpcg.infer.")
        unit, generator = np.sqrt(covariance.diagonal()), seeded(0)
        values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
        scores = np.random.default_rng(0).standard_normal((most // 2, size))
        theta = mean + unit * (np.vstack([scores, -scores]) * np.sqrt(values.clip(0))).dot(
            vectors.T
        )
        marginals = list(fit.marginals.values())[size:]
        unknown = [m.sample(most, generator).double().cpu().numpy() for m in marginals]
    known = [] if spec.noise_sd is None else [np.array([[spec.noise_sd]])]
    return theta.reshape(len(theta), size), known + unknown


def _moments(problem: Problem, spec: Specification, result: Any) -> tuple[Array, Array]:
    if not isinstance(result, Result) or list(result.marginals) != problem.names:
        raise InputError("result must be what wpcg.minimize or wpcg.infer gave for this problem.")
    if result.status != "converged":
        warn(f"These figures come from a fit that ended {result.status}, not converged.")
    marginals = [result.marginals[name] for name in spec.names]
    mean, m = np.array([float(marginal.mean) for marginal in marginals]), len(marginals)
    if result.uncertainty is not None and result.uncertainty.covariance is not None:
        return mean, result.uncertainty.covariance[:m, :m]
    warn("There is no corrected covariance, so intervals are left empty.")
    return mean, np.full((m, m), np.nan)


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
    if not isinstance(average, CanonicalAverage) or np.isnan(covariance).any():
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
