"""Default priors of a regression, and a check that a given prior does not fight the data."""

import math
from typing import Any

import numpy as np
import torch

from wpcg.core.errors import InputError, check_positive
from wpcg.core.marginals import Array
from wpcg.data.design import Design
from wpcg.potentials.regression.family import Family
from wpcg.potentials.regression.priors import Priors

CONFLICT = 5.0  # prior sds


def fixed_priors(m: int, sd: float, df: float | None = None) -> Priors:
    """The same prior, centred on zero, for ``m`` coefficients."""
    check_positive("prior_sd", sd)
    return Priors(np.zeros(m), np.full(m, float(sd)), _degrees(df))


def choose_priors(
    design: Design,
    y: Array,
    family: Family,
    offset: Array | None,
    sd: float | None,
    df: float | None,
) -> tuple[Priors, str]:
    """The priors and a sentence that states them."""
    shape = "normal" if math.isinf(_degrees(df)) else f"Student-t ({df:g} degrees of freedom)"
    if sd is not None or family.fixed_prior:
        priors = fixed_priors(len(design.sd), family.prior_scale if sd is None else sd, df)
        return priors, f"Priors: {shape} with centre 0 and scale {priors.scale[0]:g}."
    level, unit = family.level(y, offset), family.prior_unit(y, offset, design.intercept)
    size = np.where(design.sd > 0, design.sd, np.abs(design.mean))
    loc, scale = np.zeros(len(size)), unit / size
    note = f"Priors: {shape} with centre 0 and scale {unit:.3g} per sd of each predictor"
    if design.intercept:
        # Uncentred predictors move the intercept by their means times their slopes.
        loc[0], scale[0] = level, float(np.linalg.norm(design.mean * scale))
        note += f"; for the intercept, centre {level:.3g} and scale {scale[0]:.3g}"
    return Priors(loc, scale, _degrees(df)), note + "."


def choose_noise_prior(given: Any, unit: float) -> tuple[float, float]:
    """The inverse-gamma (shape, scale) on σ². The default is nearly 1/σ², in any units."""
    if given is None:
        return 1e-3, 1e-3 * (1e-5 * unit) ** 2
    try:
        shape, scale = given
    except (TypeError, ValueError):
        raise InputError(f"noise_prior must be a pair (shape, scale), not {given!r}.") from None
    check_positive("The shape in noise_prior", shape)
    check_positive("The scale in noise_prior", scale)
    return float(shape), float(scale)


def prior_conflict(
    design: Design, X: Array, y: Array, family: Family, offset: Array | None, priors: Priors
) -> str | None:
    """A warning if the mean outcome or a one-predictor slope lies far outside a normal prior."""
    if not math.isinf(priors.df):
        return None  # heavy tails give way to the data
    level = family.level(y, offset)
    eta = torch.from_numpy(level + (np.zeros(len(y)) if offset is None else offset))
    slope, bend = family.derivatives(eta, torch.from_numpy(y), [eta.new_ones(())])
    residual, weight = -slope.numpy(), float(bend.mean())
    advice = "Give a larger prior_sd" + ("." if family.fixed_prior else ", or leave it out.")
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
