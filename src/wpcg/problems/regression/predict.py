"""Predictions, and coefficients on the predictors' original scale.

Both are linear combinations of the coefficients, whose spread depends on correlations that mean
field leaves out: it can be far too narrow or far too wide. So both use the linear-response
covariance Σ, and give x·β the mean x·E[β] and the variance xᵀΣx.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from wpcg.core.errors import InputError, WpcgWarning
from wpcg.core.marginals import Array
from wpcg.data.sample import as_matrix, is_labelled, total_offset
from wpcg.data.select import select_new
from wpcg.data.table import as_table
from wpcg.driver.result import Result
from wpcg.problems.regression.problem import Regression
from wpcg.problems.regression.skew import skewed, skewness


def new_rows(problem: Regression, X: Any, given: Mapping[str, Any]) -> tuple[Any, Array, Array]:
    """The index, design matrix and offsets of new rows."""
    terms, names = problem.design.terms, None
    if isinstance(X, str | PathLike):
        raise InputError(f"X must hold data: read the file with wpcg.read_table({str(X)!r}).")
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
    if extras and not problem.offset_columns:
        raise InputError(f"The model was fitted without an {next(iter(extras))}.")
    for role, column in problem.offset_columns.items():
        if extras.setdefault(role, column) is None:
            raise InputError(f"The model was fitted with an {role}: give one for the new rows.")
    table = as_table(X, names)
    values, numbers = select_new(table, terms, extras)
    rows, offset = len(table.frame), total_offset(numbers, table.where)
    matrix = problem.design.matrix(values or np.empty((rows, 0)))
    return table.frame.index, matrix, np.zeros(rows) if offset is None else offset


def _is_one_row(X: Any, names: list[str]) -> bool:
    if isinstance(X, pd.Series):
        return not set(names).isdisjoint(X.index)
    return isinstance(X, Mapping) and not any(map(pd.api.types.is_list_like, X.values()))


def predict(
    problem: Regression, result: Result, X: Any, level: float, given: Mapping[str, Any]
) -> pd.DataFrame:
    """See ``Regression.predict``."""
    tails = tail_levels(level)
    mean, covariance = _moments(problem, result)
    index, matrix, offset = new_rows(problem, X, given)
    center = matrix @ mean + offset
    variance = np.einsum("ij,ij->i", matrix @ covariance, matrix).clip(min=0)
    if problem.family != "linear":
        skew = skewness(problem, result, covariance, matrix)
        inverse_link = np.exp if problem.family == "poisson" else special.expit
        columns = _mean_outcome(inverse_link, center, np.sqrt(variance), skew, tails)
        if problem.family == "poisson":
            columns += [*_counts(np.array(columns[1:]), variance, tails)]
    else:
        scores = stats.t.ppf(tails, _degrees(problem, covariance))
        spread = np.sqrt(variance + _noise_variance(problem, result))
        columns = [center, *(center + scores * np.sqrt(variance)), *(center + scores * spread)]
    names = ("mean", "mean_lower", "mean_upper", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns, strict=False)), index=index)


def coefficients(problem: Regression, result: Result, level: float) -> pd.DataFrame:
    """See ``Regression.coefficients``."""
    tails, design = tail_levels(level), problem.design
    mean, covariance = _moments(problem, result)
    df = _degrees(problem, covariance)
    directions = np.diag(1 / design.scale)  # row j gives coefficient j on the original scale
    directions[0] -= design.center / design.scale
    mean = directions @ mean
    sd = np.sqrt(np.vecdot(directions @ covariance, directions).clip(min=0))
    scores = skewed(special.ndtri(tails), skewness(problem, result, covariance, directions))
    if not problem.priors.normal:  # the prior's shape shows only in the marginals themselves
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


def _moments(problem: Regression, result: Result) -> tuple[Array, Array]:
    if not isinstance(result, Result) or list(result.marginals) != problem.names:
        raise InputError("result must be what wpcg.minimize returned for this problem.")
    if result.status != "converged":
        message = f"These figures come from a fit that ended {result.status}, not converged."
        warnings.warn(message, WpcgWarning, stacklevel=4)
    marginals = [result.marginals[name] for name in problem.design.names]
    mean, m = np.array([float(marginal.mean) for marginal in marginals]), len(marginals)
    if result.uncertainty is not None and result.uncertainty.covariance is not None:
        return mean, result.uncertainty.covariance[:m, :m]
    message = "There is no corrected covariance, so intervals are left empty."
    warnings.warn(message, WpcgWarning, stacklevel=4)
    return mean, np.full((m, m), np.nan)


def _noise_variance(problem: Regression, result: Result) -> float:
    """1 / E[σ⁻²], which under a flat prior is the classical estimate RSS / (n − m)."""
    if problem.noise_sd is not None:
        return problem.noise_sd**2
    points, weights = result.marginals["noise_sd"].nodes()
    return 1 / float(weights @ points[:, 0] ** -2)


def _degrees(problem: Regression, covariance: Array) -> float:
    """Of the Student-t that unknown noise gives: the rows, less the coefficients they determine."""
    if problem.noise_prior is None:
        return math.inf
    fitted = np.sum((1 - covariance.diagonal() / problem.priors.scale**2).clip(0, 1))
    return max(float(len(problem.y) - fitted + 2 * problem.noise_prior[0]), 1.0)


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


def _counts(rates: Array, variance: Array, tails: Array) -> Array:
    """Negative binomial quantiles, from gamma rates whose own quantiles are ``rates``."""
    known = np.nan_to_num(variance).clip(1e-10, 100)
    shape = np.broadcast_to(0.5 + 1 / known, rates.shape)  # about that variance of the log
    scale = rates / special.gammaincinv(shape, tails)
    # Counts add nothing to the spread of a huge rate, and their quantiles are slow to find.
    counts, small = np.round(rates), rates < 1e9
    levels = np.broadcast_to(tails, rates.shape)[small]
    counts[small] = stats.nbinom.ppf(levels, shape[small], 1 / (1 + scale[small]))
    return counts
