"""Checks of a model against its data: the prior's pull, separation and overdispersion.

All start from the posterior's mode, which the fit needs anyway.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from wpcg.applications.regression.collinearity import MOST_COLUMNS
from wpcg.applications.regression.formulas.sample import Sample
from wpcg.applications.regression.potential.model import GLM
from wpcg.applications.regression.specification import Specification
from wpcg.core.marginals import Array
from wpcg.core.translation import solve_shift
from wpcg.numerics.newton import Direction, damped_newton
from wpcg.tables.words import joined

SPARE_ROWS = 8  # beyond the coefficients; with fewer, a Student-t's sd is over 15% above its scale
SHORT_STEP = 0.1  # a Newton step that moves no η further has all but reached the maximum
LEAST_GAIN = 1e-4  # gain in log likelihood, below which a step that still moves η leads to infinity


class Findings(NamedTuple):
    """The warnings, and whether one says that the prior, not the data, sets an effect."""

    warnings: list[str]
    prior_flagged: bool


def check_model(spec: Specification, sample: Sample) -> Findings:
    """With group terms, only what concerns the fixed part."""
    model, found = spec.model, []
    rows = len(spec.y) if spec.frequencies is None else float(spec.frequencies.sum())
    if spec.noise_prior and 0 < rows - model.size < SPARE_ROWS:
        found.append(
            f"With {rows:,g} rows for {model.size:,} coefficients the noise is poorly determined, "
            "and even corrected_sd is too small. Use fewer predictors, or give noise_sd."
        )
    if spec.X.shape[1] + bool(spec.noise_prior) > rows:
        what = "the noise comes from the priors alone, and " * bool(spec.noise_prior)
        wide = (
            f"With {rows:,g} rows for {spec.X.shape[1]:,} coefficients {what}the answer depends "
            "on the prior's scale. Try other values of prior_sd, or use fewer predictors."
        )
        return Findings([wide], False)
    of_prior, misfit = _empty_levels(spec, sample), None
    if 0 < model.size <= MOST_COLUMNS:
        maximum = _Maximum.of(model, model.mode[0])
        of_prior = _set_by_prior(spec, maximum, of_prior)
        if not spec.groups and not spec.classes:
            eta = model.eta(torch.from_numpy(maximum.theta)).numpy()
            misfit = spec.family.misfit(spec.y, eta, spec.weights, spec.trials, model.size)
    return Findings(found + of_prior + ([misfit] if misfit else []), bool(of_prior))


def _set_by_prior(spec: Specification, maximum: "_Maximum", levels: list[str]) -> list[str]:
    """Warnings of separation, unless those of ``levels`` name it, and of the prior's pull."""
    model, found = spec.model, list(levels)
    spread = np.resize(spec.design.sd * spec.design.scale, model.size)
    spread = np.where(spread > 0, spread, 1e-3)  # the intercept is named only if it runs off alone
    runs = np.abs(spec.original(maximum.escape)) * spread
    runs = runs > 0.01 * runs.max()
    if runs.any() and not levels:
        found.append(
            f"Separation: {joined([spec.names[j] for j in runs.nonzero()[0]])} can predict some "
            "outcomes without error, so the data set no limit to the effect, and its size comes "
            "from the prior. Set prior_sd to what is plausible, or remove or merge predictors."
        )
    if not maximum.escape.any() or (levels and not spec.classes):
        exempt = runs | (maximum.escape != 0) & (spread == 1e-3)
        found += _prior_pull(spec, model.mode[0][: model.size], maximum, exempt)
    return found


@dataclass(frozen=True)
class _Maximum:
    """The likelihood's maximum, or the direction ``escape`` in which it rises for ever."""

    theta: Array
    escape: Array
    information: Array  # the likelihood's curvature at the posterior's mode

    @classmethod
    def of(cls, model: GLM, mode: Array) -> "_Maximum":
        """By Newton's steps from the mode, with the auxiliary parameters held there."""
        family, first = model.family, None
        own = model.own(model.natural(torch.from_numpy(mode[model.size :])))
        zero = model.eta(torch.zeros(model.size, dtype=torch.float64))

        def evaluate(theta: Array) -> tuple[float, torch.Tensor]:
            eta = model.eta(torch.from_numpy(theta))
            return float(family.total(eta.clone(), model.y, model.weights, own)), eta

        def arrives(step: Array) -> bool:
            if family.outcome == "real":
                return True
            return bool((model.eta(torch.from_numpy(step)) - zero).abs().max() < SHORT_STEP)

        def direction(theta: Array, eta: torch.Tensor) -> Direction[None]:
            nonlocal first
            slopes, bends = family.derivatives(eta, model.y, own)
            gradient, information = model.pull(slopes).numpy(), model.information(bends[None])
            first = information if first is None else first
            step = np.nan_to_num(solve_shift(information, gradient).step)
            return Direction(step, 0.0 if arrives(step) else -gradient @ step, None)

        start = mode[: model.size]
        theta, last, converged = damped_newton(
            evaluate, direction, start, LEAST_GAIN, extrapolate=True
        )
        assert first is not None
        if converged and arrives(last.step):
            return cls(theta + last.step, 0 * theta, first)
        return cls(theta, last.step if converged else 0 * theta, first)


def _prior_pull(spec: Specification, mode: Array, maximum: _Maximum, exempt: Array) -> list[str]:
    """A warning if the mode is over a posterior sd from where the data alone would put it."""
    hessian = maximum.information + np.diag(np.abs(spec.priors.derivatives(mode)[2]))
    unit = np.abs(hessian.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(hessian * unit * unit[:, None])
    root = spec.original(vectors.T * unit / np.sqrt(np.abs(values).clip(1e-16))[:, None])
    free, held = spec.original(maximum.theta), spec.original(mode)
    moves = np.abs(free - held) / np.linalg.norm(root, axis=0) * ~exempt
    (moved,) = (moves > 1).nonzero()
    if not len(moved):
        return []
    # A slope says more than the intercept, which follows it.
    j, *others = sorted(moved, key=lambda j: (spec.names[j].startswith("intercept"), -moves[j]))
    also = f", and it has moved {joined([spec.names[k] for k in others])} too" if others else ""
    needed = float(f"{5 * np.abs(maximum.theta[moved]).max():.1g}")
    return [
        f"The prior fights the data: it has moved {spec.names[j]!r} by {moves[j]:.3g} posterior "
        f"sds, from about {free[j]:.3g} to {held[j]:.3g}{also}. Unless that is meant, set "
        f"prior_sd={needed:g}, or give a formula and no prior_sd, for a prior that adapts to the "
        "columns."
    ]


def _empty_levels(spec: Specification, sample: Sample) -> list[str]:
    """The commonest separation, which can be named exactly: a level with one kind of outcome."""
    found = []
    if spec.family.outcome in ("real", "classes") or isinstance(sample.values, np.ndarray):
        return []
    counts = spec.family.outcome == "count"
    for term, codes in zip(sample.terms, sample.values, strict=True):
        if term.levels is None:
            continue
        share = np.bincount(codes, spec.y) / np.bincount(codes)
        if pure := [
            term.levels[k] for k in ((share == 0) | (share == 1) & (not counts)).nonzero()[0]
        ]:
            found.append(
                f"Separation: the target is {'0' if counts else 'the same'} in every row where "
                f"{term.name!r} is {joined(pure, last='or')}, so only the prior limits that "
                "level's effect. Consider merging it with another."
            )
    return found
