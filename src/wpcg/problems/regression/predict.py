"""Predictions, and coefficients on the predictors' original scale.

Both are linear combinations of the coefficients, whose spread depends on correlations that mean
field leaves out: it can be far too narrow or far too wide. So both use the linear-response
covariance Σ, and give x·β the mean x·E[β] and the variance xᵀΣx.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from wpcg.core.errors import InputError, WpcgWarning
from wpcg.core.marginals import Array
from wpcg.core.problem import Problem
from wpcg.data.design import CHUNK, Design
from wpcg.data.sample import as_matrix, is_labelled, total_offset
from wpcg.data.select import select_new
from wpcg.data.table import as_table
from wpcg.driver.result import Result
from wpcg.potentials.regression.canonical import CanonicalAverage, CanonicalFamily
from wpcg.potentials.regression.model import GLM

SKEW_ROWS = 2000  # the most that enter the sum for a skewness
MOST_SKEW = 2.0  # an exponential's, which no log-concave law exceeds
Rows = tuple[Any, Array, Array]  # an index, a design matrix and offsets


def new_rows(design: Design, fitted: Mapping[str, Any], X: Any, given: Mapping[str, Any]) -> Rows:
    """New rows, coded as in a fit whose offsets came from the columns ``fitted``."""
    terms, names = design.terms, None
    if _is_one_row(X, [term.name for term in terms]):
        X = [dict(X)]
    if isinstance(X, list) and X and isinstance(X[0], Mapping):
        X = pd.DataFrame(X)
    if not is_labelled(X):
        X, names = as_matrix(X), [term.name for term in terms]
        if X.shape[1] != len(terms):
            raise InputError(
                f"X must have shape (rows, {len(terms)}), a column a predictor, not {X.shape}."
            )
    extras = {role: value for role, value in given.items() if value is not None}
    if extras and not fitted:
        raise InputError(f"The model was fitted without an {next(iter(extras))}.")
    for role, column in fitted.items():
        if extras.setdefault(role, column) is None:
            raise InputError(f"The model was fitted with an {role}: give one for the new rows.")
    table = as_table(X, names)
    values, numbers = select_new(table, terms, extras)
    rows, offset = len(table.frame), total_offset(numbers, table.where)
    matrix = design.matrix(values or np.empty((rows, 0)))
    return table.frame.index, matrix, np.zeros(rows) if offset is None else offset


def _is_one_row(X: Any, names: list[str]) -> bool:
    if isinstance(X, pd.Series):
        return not set(names).isdisjoint(X.index)
    return isinstance(X, Mapping) and not any(map(pd.api.types.is_list_like, X.values()))


def predict(
    problem: Problem, design: Design, result: Result, rows: Rows, level: float
) -> pd.DataFrame:
    """See ``Regression.predict``."""
    tails, model, (index, matrix, offset) = tail_levels(level), _model(problem), rows
    mean, covariance = _moments(problem, design, result)
    center = matrix @ mean + offset
    variance = np.einsum("ij,ij->i", matrix @ covariance, matrix).clip(min=0)
    if isinstance(family := model.family, CanonicalFamily):
        skew = skewness(problem, result, covariance, matrix)
        columns = _mean_outcome(family.inverse_link, center, np.sqrt(variance), skew, tails)
        columns += family.outcome_interval(np.array(columns[1:]), variance, tails)
    else:
        scores = stats.t.ppf(tails, _degrees(model, covariance))
        spread = np.sqrt(variance + _noise_variance(model, result))
        columns = [center, *(center + scores * np.sqrt(variance)), *(center + scores * spread)]
    names = ("mean", "mean_lower", "mean_upper", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns, strict=False)), index=index)


def coefficients(problem: Problem, design: Design, result: Result, level: float) -> pd.DataFrame:
    """See ``Regression.coefficients``."""
    tails, model = tail_levels(level), _model(problem)
    mean, covariance = _moments(problem, design, result)
    df = _degrees(model, covariance)
    directions = np.diag(1 / design.scale)  # row j gives coefficient j on the original scale
    directions[0] -= design.center / design.scale
    mean = directions @ mean
    sd = np.sqrt(np.vecdot(directions @ covariance, directions).clip(min=0))
    scores = skewed(special.ndtri(tails), skewness(problem, result, covariance, directions))
    if not model.priors.normal:  # the prior's shape shows only in the marginals themselves
        for j in range(int(design.center.any()), len(mean)):
            marginal = result.marginals[design.names[j]]
            scores[:, j] = ((marginal.quantile(tails[:, 0]) - marginal.mean) / marginal.sd).tolist()
    lower, upper = mean + sd * scores * stats.t.ppf(tails, df) / special.ndtri(tails)
    return pd.DataFrame(
        {"mean": mean, "corrected_sd": sd, "lower": lower, "upper": upper},
        index=pd.Index(design.names, name="parameter"),
    )


def tail_levels(level: float) -> Array:
    """The levels (2, 1) of a central interval's ends."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return np.array([[0.5 - level / 2], [0.5 + level / 2]])


def _model(problem: Problem) -> GLM:
    assert isinstance(problem.potential, GLM)
    return problem.potential


def _moments(problem: Problem, design: Design, result: Result) -> tuple[Array, Array]:
    if not isinstance(result, Result) or list(result.marginals) != problem.names:
        raise InputError("result must be what wpcg.minimize returned for this problem.")
    if result.status != "converged":
        message = f"These figures come from a fit that ended {result.status}, not converged."
        warnings.warn(message, WpcgWarning, stacklevel=4)
    marginals = [result.marginals[name] for name in design.names]
    mean, m = np.array([float(marginal.mean) for marginal in marginals]), len(marginals)
    if result.uncertainty is not None and result.uncertainty.covariance is not None:
        return mean, result.uncertainty.covariance[:m, :m]
    message = "There is no corrected covariance, so intervals are left empty."
    warnings.warn(message, WpcgWarning, stacklevel=4)
    return mean, np.full((m, m), np.nan)


def _noise_variance(model: GLM, result: Result) -> float:
    """1 / E[σ⁻²], which under a flat prior is the classical estimate RSS / (n − m)."""
    if model.noise_sd is not None:
        return model.noise_sd**2
    points, weights = result.marginals["noise_sd"].nodes()
    return 1 / float(weights @ points[:, 0] ** -2)


def _degrees(model: GLM, covariance: Array) -> float:
    """Of the Student-t that unknown noise gives: the rows, less the coefficients they determine."""
    if model.noise_sd is not None or isinstance(model.family, CanonicalFamily):
        return math.inf
    fitted = np.sum((1 - covariance.diagonal() / model.priors.scale**2).clip(0, 1))
    return max(float(len(model.y) - fitted + 2 * model.noise_prior[0]), 1.0)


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
    """Of x·β for each row x of ``directions``; zero for a linear model.

    To first order its third cumulant is −Σ_i E A‴(η_i)·Cov(η_i, x·β)³, which few events make large.
    """
    found = np.zeros(len(directions))
    potential = (result.problem or problem).potential  # on the marginals' device
    average = potential.average(problem.blocks, list(result.marginals.values()))
    if not isinstance(average, CanonicalAverage) or np.isnan(covariance).any():
        return found
    third = average.potential.family.expected(average.law, 3)[3].double().cpu().numpy()
    X = _model(problem).design.columns.T.numpy()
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
