"""Default priors of a regression."""

import math
from typing import Any

import numpy as np

from wpcg.applications.regression.collinearity import Collinearity
from wpcg.applications.regression.potential.family import Family
from wpcg.applications.regression.potential.priors import Priors
from wpcg.core.errors import InputError, check_positive
from wpcg.core.marginals import Array

# Inverse-gamma on σ², in variances of the target, where the data cannot tell noise from signal.
WIDE_NOISE = (2.0, 0.25)


def fixed_priors(m: int, sd: float, df: float | None = None) -> Priors:
    """The same prior, centred on zero, for ``m`` coefficients."""
    check_positive("prior_sd", sd)
    return Priors(np.zeros(m), np.full(m, float(sd)), _degrees(df))


def choose_priors(
    columns: Collinearity,
    y: Array,
    family: Family,
    offset: Array | None,
    weights: Array | None,
    sd: float | None,
    df: float | None,
    weak: bool,
    wide: bool,
) -> tuple[Priors, str]:
    """The priors of one predictor's coefficients, and a sentence that states them.

    A ``weak`` default is as many standard errors wide for every coefficient, however the columns
    are correlated. In a ``wide`` table the slopes instead share one prior for their total effect.
    """
    design = columns.design
    shape = "normal" if math.isinf(_degrees(df)) else f"Student-t ({df:g} degrees of freedom)"
    weak = weak or family.prior_scale is None
    base = family.weak_scale if weak or family.prior_scale is None else family.prior_scale
    if sd is not None or (family.fixed_prior and not weak):
        priors = fixed_priors(len(design.sd), base if sd is None else sd, df)
        return priors, f"Priors: {shape} with centre 0 and scale {sd or base:g}."
    level, natural = family.level(y, offset, weights), family.unit(y, offset, weights)
    unit = family.prior_unit(base, natural, 0.0 if design.intercept else level)
    size = np.where(design.sd > 0, design.sd, np.abs(design.mean))
    loc, scale, detail = np.zeros(len(size)), unit / size, ""
    if wide and (weak or family.outcome == "real"):
        share = (1 / base if family.outcome == "real" else 1) / math.sqrt(len(size))
        scale[design.intercept :] *= share
        unit, detail = unit * share, ", so that all of them together can just explain the target"
    elif weak:
        scale = unit * _room(columns)
        detail = ", widened where predictors are correlated"
    note = f"Priors: {shape} with centre 0 and scale {unit:.3g} per sd of each predictor{detail}"
    if design.intercept:
        # Uncentred predictors move the intercept by their means times their slopes.
        loc[0], scale[0] = level, float(np.linalg.norm(design.mean * scale))
        note += f"; for the intercept, centre {level:.3g} and scale {scale[0]:.3g}"
    return Priors(loc, scale, _degrees(df)), note + "."


def _room(columns: Collinearity) -> Array:
    """One over the sd that each column has left once the others are known.

    An indicator's coefficient is a contrast, no larger for being rare or for having a rare
    baseline. So it counts as balanced, and only its ties to columns of numbers widen it.
    """
    design, X = columns.design, columns.X
    low, high = X.min(0), X.max(0)
    two = np.array(
        [((x == a) | (x == b)).all() for x, a, b in zip(X.T, low, high, strict=True)], bool
    )
    size = np.concatenate([np.ones(columns.first), columns.size])
    size = np.where(two & (design.sd > 0), (high - low) / 2, size)
    return np.asarray(
        np.sqrt(columns.inflation(two | True) / columns.inflation(two)).clip(1) / size
    )


def choose_noise_prior(given: Any, unit: float, wide: bool = False) -> tuple[float, float]:
    """The inverse-gamma (shape, scale) on σ². The default is nearly 1/σ², in any units."""
    if given is None:
        shape, scale = WIDE_NOISE
        return (shape, scale * unit**2) if wide else (1e-3, 1e-3 * (1e-5 * unit) ** 2)
    try:
        shape, scale = given
    except (TypeError, ValueError):
        raise InputError(f"noise_prior must be a pair (shape, scale), not {given!r}.") from None
    check_positive("The shape in noise_prior", shape)
    check_positive("The scale in noise_prior", scale)
    return float(shape), float(scale)


def _degrees(df: float | None) -> float:
    if df is None or df == math.inf:
        return math.inf
    check_positive("prior_df", df)
    return float(df)
