"""The inner solve: damped Newton steps on a map's coefficients, with few evaluations of a field."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.core.errors import DivergenceError
from wpcg.numerics.newton import Search, backtrack
from wpcg.solvers.transport.forces import Expansion, Forces
from wpcg.solvers.transport.maps import Map
from wpcg.solvers.transport.newton import direction
from wpcg.solvers.transport.objective import Local
from wpcg.solvers.transport.placement import Basis

# Lengths of steps, in sds of the cloud.
FAR = 0.3  # beyond it, only a convex model of the fields is trusted
NEAR = 0.03  # within it, the fields' Hessians are kept
CRAWL = 1e-3  # within it, steps that have stopped shrinking are not worth taking
PRECISE = 1e-4  # the end of an inner solve: far below the sampling error

# A gain for each coordinate, in units of the temperature, that is below the sampling error of F.
# Steps that gain no more only slide the particles round their own density, to suit the sample.
FUTILE = 1e-5

SWIRL = 0.1  # see ``direction``; less turns the cloud sooner, and overshoots more
NEAR_FAILURES = 4  # of short steps, after which only rounding is left to gain
MODEL_STEPS = 25  # on the fields' quadratics, for each costly evaluation of the fields
REDUCTION, MODEL_REDUCTION = 100, 5  # of the first step, before a solve or a model's solve may end
SHRINKAGE = 1.5  # the most that a particle's log volume may fall in a step, beyond the mean's


@dataclass(frozen=True)
class Fit:
    """A map, and the objective there."""

    map: Map
    local: Local


def solve(fit: Fit, forces: Forces, iterations: int, tolerance: float | None) -> tuple[Fit, bool]:
    """Minimise until ‖η‖ ≤ ``tolerance``, or else until precise; also whether that was reached."""
    if not fit.local.value < math.inf:
        raise DivergenceError("the objective or its gradient is NaN or infinite at a particle")
    first = previous = gain = math.inf
    for done in range(iterations):
        basis, local = fit.map.basis, fit.local
        if tolerance is not None and done and local.residual(basis) <= tolerance:
            return fit, True
        change = direction(local, basis, SWIRL)
        size = local.size(change)
        first = first if done else size
        target = 0.0
        if tolerance is None:  # a small τ makes every step small, so precision is relative too
            target = min(PRECISE, first / REDUCTION) if size < previous / 2 else CRAWL
        if size <= max(target, 1e-10, 10 * torch.finfo(forces.dtype).eps):
            return fit, True
        if tolerance is None and size > previous / 2 and _futile(local, gain):
            return fit, True
        if size > FAR:
            # Far from the answer, bending the map would only jam it against a fold.
            affine = fit.map.affine_basis
            if local.size(direction(local, affine, SWIRL, convex=True)) > FAR:
                basis = affine
            change = _minimise_model(local, basis, None)
        elif size > CRAWL:
            change = _minimise_model(local, basis, change)
        if (better := _search(fit, forces, basis, change)) is None:
            return fit, tolerance is None and size < NEAR
        fit, previous, gain = better, size, local.value - better.local.value
    return fit, tolerance is not None and fit.local.residual(fit.map.basis) <= tolerance


def _futile(local: Local, gain: float) -> bool:
    return gain < FUTILE * len(local.root) * local.unit


def _minimise_model(local: Local, basis: Basis, change: Tensor | None) -> Tensor:
    """The change that minimises the objective with quadratics in place of the fields.

    Given Newton's ``change`` to start from, they are the true ones; otherwise convex ones.
    """
    objective, convex = local.objective, change is None
    if convex:
        local = Local(objective, local.placement, local.forces.convex)
    start, model = local, local.forces
    total = basis.values.new_zeros(basis.values.shape[1], len(local.root))
    for _ in range(MODEL_STEPS):
        if change is None:
            change = direction(local, basis, 1.0 if convex else SWIRL)
        size = local.size(change)
        trial, length, accepted = _search_model(local, model, basis, change)
        if not accepted:
            break
        gain = local.value - trial.value
        local, total, change = trial, total + length * change, None
        reach = start.size(total)
        if _futile(local, gain):
            break
        if (
            size < min(NEAR, reach / MODEL_REDUCTION)
            or size < CRAWL
            or (reach > FAR and not convex)
        ):
            break
    return total


def _search_model(local: Local, model: Expansion, basis: Basis, change: Tensor) -> Search[Local]:
    def trial(length: float) -> Local:
        placement = local.placement.moved(basis, length * change)
        return Local(local.objective, placement, model.at(local.objective.link(placement.latent)))

    return backtrack(trial, lambda new, _: _gentle(local, new) and new.value <= local.value)


def _gentle(before: Local, after: Local) -> bool:
    """No particle's volume may collapse in one step, since Newton's method recovers slowly."""
    if before.objective.internal is None:
        return True
    shrink = before.placement.log_volume - after.placement.log_volume
    limit = SHRINKAGE + float(shrink.mean().clamp(min=0))
    return before.objective.allows(after.placement) and float(shrink.max()) < limit


def _search(fit: Fit, forces: Forces, basis: Basis, change: Tensor) -> Fit | None:
    """The first of ever shorter steps along ``change`` that lowers the objective."""
    local, objective, failures = fit.local, fit.local.objective, 0
    size = local.size(change)

    def trial(length: float) -> Fit | None:
        nonlocal failures
        moved, near = fit.map.moved(basis, length * change), length * size < NEAR
        if not objective.allows(moved.placement):
            return None
        expansion = forces.near(moved.points, local.forces) if near else forces.at(moved.points)
        after = Local(objective, moved.placement, expansion)
        if after.value < local.value:
            return Fit(moved, after)
        if near and after.value < math.inf:
            # The values may differ by less than their rounding, but the slopes still tell.
            slopes = (local.gradient(basis) + after.gradient(basis)) * change
            if float(slopes.sum()) < 0:
                return Fit(moved, after)
        failures += near
        return None

    def done(better: Fit | None, _: float) -> bool:
        return better is not None or failures > NEAR_FAILURES

    # A step of many sds needs that many more halvings to reach the same precision.
    return backtrack(trial, done, tries=40 + max(0, math.frexp(size)[1])).point
