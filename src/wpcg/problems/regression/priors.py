"""Default priors of a regression, and a check that a given prior does not fight the data."""

import math
from typing import Any

import numpy as np

from wpcg.core.errors import InputError, check_positive
from wpcg.core.marginals import Array
from wpcg.data.design import Design
from wpcg.potentials.regression import Priors

LOGISTIC_SD = 2.0
POISSON_SD = 2.5  # of the log rate, per sd of a predictor
LINEAR_SD = 100.0  # in sds of the outcome per sd of a predictor; collinear slopes can be large
CONFLICT = 5.0  # prior sds


def fixed_priors(m: int, sd: float, df: float | None = None) -> Priors:
    """The same prior, centred on zero, for ``m`` coefficients."""
    check_positive("prior_sd", sd)
    return Priors(np.zeros(m), np.full(m, float(sd)), _degrees(df))


def choose_priors(
    design: Design, y: Array, family: str, offset: Array | None, sd: float | None, df: float | None
) -> tuple[Priors, str]:
    """The priors and a sentence that states them."""
    shape = "normal" if math.isinf(_degrees(df)) else f"Student-t ({df:g} degrees of freedom)"
    if sd is not None or family == "logistic":
        priors = fixed_priors(len(design.sd), LOGISTIC_SD if sd is None else sd, df)
        return priors, f"Priors: {shape} with centre 0 and scale {priors.scale[0]:g}."
    level = _level(y, family, offset)
    unit = POISSON_SD
    if family == "linear":
        spread = _spread(y, offset)
        unit = LINEAR_SD * (spread if design.intercept else math.hypot(spread, level))
    size = np.where(design.sd > 0, design.sd, np.abs(design.mean))
    if family == "poisson" and not design.intercept:
        unit += abs(level)  # the slopes alone have to reach the mean rate
    loc, scale = np.zeros(len(size)), unit / size
    note = f"Priors: {shape} with centre 0 and scale {unit:.3g} per sd of each predictor"
    if design.intercept:
        # Uncentred predictors move the intercept by their means times their slopes.
        loc[0], scale[0] = level, float(np.linalg.norm(design.mean * scale))
        note += f"; for the intercept, centre {level:.3g} and scale {scale[0]:.3g}"
    return Priors(loc, scale, _degrees(df)), note + "."


def choose_noise_prior(given: Any, y: Array, offset: Array | None) -> tuple[float, float]:
    """The inverse-gamma (shape, scale) on σ². The default is nearly 1/σ², in any units."""
    if given is None:
        return 1e-3, 1e-3 * (1e-5 * _spread(y, offset)) ** 2
    try:
        shape, scale = given
    except (TypeError, ValueError):
        raise InputError(f"noise_prior must be a pair (shape, scale), not {given!r}.") from None
    check_positive("The shape in noise_prior", shape)
    check_positive("The scale in noise_prior", scale)
    return float(shape), float(scale)


def prior_conflict(
    design: Design, X: Array, y: Array, family: str, offset: Array | None, priors: Priors
) -> str | None:
    """A warning if the mean outcome or a one-predictor slope lies far outside a normal prior."""
    if not math.isinf(priors.df):
        return None  # heavy tails give way to the data
    level = _level(y, family, offset)
    if family == "linear":
        residual = y - level - (0.0 if offset is None else offset)
        weight = 1.0
    else:
        mean = float(y.sum()) / len(y)
        expected = mean if offset is None or family == "logistic" else np.exp(offset + level)
        residual = y - expected
        weight = mean * (1 - mean) if family == "logistic" else mean
    advice = "Give a larger prior_sd" + ("." if family == "logistic" else ", or leave it out.")
    reach = math.hypot(*(design.mean * priors.scale).tolist())
    if design.intercept and abs(level - design.mean @ priors.loc) > CONFLICT * reach:
        return (
            f"The prior fights the data: the linear predictor must average about {level:.3g}, but "
            f"the prior gives it an sd of {reach:.3g}, so estimates are pulled towards 0. {advice}"
        )
    if weight <= 0:
        return None
    sd = np.where(design.sd > 0, design.sd, np.inf)
    information = len(y) * weight * sd
    slopes, errors = residual @ X / (information * sd), math.sqrt(residual @ residual) / information
    excess = (np.abs(slopes) - 3 * errors) / priors.scale
    if excess[j := int(excess.argmax())] > CONFLICT:
        return (
            f"The prior fights the data: by itself {design.names[j]!r} has a slope of about "
            f"{slopes[j]:.3g}, but its prior sd is {priors.scale[j]:.3g}, so it is pulled towards "
            f"0. {advice}"
        )
    return None


def _degrees(df: float | None) -> float:
    if df is None or df == math.inf:
        return math.inf
    check_positive("prior_df", df)
    return float(df)


def _level(y: Array, family: str, offset: Array | None) -> float:
    """The intercept of a model without predictors."""
    total, n = float(y.sum()), len(y)
    shift = 0.0 if offset is None else float(offset.mean())
    if family == "linear":
        return total / n - shift
    if family == "logistic":
        return math.log((total + 0.5) / (n - total + 0.5)) - shift
    return math.log(total + 0.5) - (math.log(n) if offset is None else np.logaddexp.reduce(offset))


def _spread(y: Array, offset: Array | None) -> float:
    values = y if offset is None else y - offset
    return float(values.std()) or abs(float(values[0])) or 1.0
