"""The shift and stretch within a proximal step, which the lattice makes exactly by moving."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wpcg.core.domain import Box
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.numerics.lattices.window import hull
from wpcg.numerics.newton import Search, backtrack
from wpcg.solvers.grid.fields import WALL, Fields, mean

NEWTON_STEPS = 60
BACKTRACKS = 15  # of a step that does not lower the proximal objective
LEAST_STRETCH = 0.1  # in one step, which must not turn the lattice inside out
TOLERANCE = 0.02  # sds: the finite-volume step does the rest


def moved(marginal: GridMarginal, shift: Array, stretch: Array | float = 1.0) -> GridMarginal:
    """The marginal stretched along each axis about its mean, then shifted."""
    old, centre = marginal.lattice, marginal.moments[0]
    lower = old.lower + shift + (stretch - 1) * (old.lower - centre)
    return replace(marginal, lattice=Lattice(lower, old.spacing * stretch, old.shape))


def shifted(marginal: GridMarginal, shift: Array, box: Box) -> GridMarginal:
    """The marginal shifted as far as the walls allow, and by whole cells along a periodic axis."""
    lattice, mass = marginal.lattice, marginal.mass
    for axis in np.flatnonzero(box.periodic).tolist():
        mass = np.roll(mass, round(shift[axis] / lattice.spacing[axis]), axis)
    allowed = shift.clip(
        np.minimum(box.lower - lattice.lower, 0), np.maximum(box.upper - lattice.upper, 0)
    )
    if not (allowed * clear(lattice, box)).any():
        return marginal if mass is marginal.mass else replace(marginal, mass=mass)
    return moved(replace(marginal, mass=mass), allowed * clear(lattice, box))


def clear(lattice: Lattice, box: Box) -> Array:
    """For each axis, whether the window keeps clear of the walls, and so is free to move."""
    room = lattice.spacing / 4
    return np.asarray((lattice.lower - room > box.lower) & (lattice.upper + room < box.upper))


@dataclass(frozen=True)
class Frame:
    """``origin`` after the map A, a ``stretch`` about its mean and then a ``shift``.

    For every ρ, W2²(ρ, origin)/2 = ∫ψ dρ + W²(ρ, A origin)/2 + a constant, where ψ is quadratic
    and W is the distance with each axis's squared length divided by its stretch.
    """

    origin: GridMarginal
    shift: Array
    stretch: Array

    @property
    def marginal(self) -> GridMarginal:
        still = not self.shift.any() and (self.stretch == 1).all()
        return self.origin if still else moved(self.origin, self.shift, self.stretch)

    def cost(self, lattice: Lattice) -> Array:
        """ψ and, outside the moved window, the least that it costs to get there."""
        window, total = self.marginal.lattice, np.zeros(lattice.shape)
        for axis, x in enumerate(np.ix_(*lattice.axes)):
            shift, stretch = self.shift[axis], self.stretch[axis]
            offset = x - self.origin.moments[0][axis] - shift
            beyond = x - x.clip(window.lower[axis], window.upper[axis])
            total += shift * offset + ((stretch - 1) * offset**2 + beyond**2) / (2 * stretch)
        return total


@dataclass(frozen=True)
class _Trial:
    frame: Frame
    marginal: GridMarginal
    value: float  # the proximal objective


def best_frame(
    fields: Fields, j: int, outer: Callable[[Lattice], Array], origin: GridMarginal, tau: float
) -> Frame:
    """Minimise the proximal objective over shifts and stretches, roughly, by Newton's method."""
    dim, box = origin.dim, fields.boxes[j]
    free = np.r_[clear(origin.lattice, box), clear(origin.lattice, box) & (not fields.fronts)]
    variance = origin.moments[1].diagonal()

    def visit(frame: Frame) -> _Trial:
        marginal = frame.marginal
        if (free[:dim] & ~clear(marginal.lattice, box)).any():
            return _Trial(frame, marginal, np.inf)
        field = outer(marginal.lattice) + fields.own_field(j, marginal) / 2
        distance = frame.shift @ frame.shift + variance @ (frame.stretch - 1) ** 2
        value = fields.internal(j, marginal) + mean(field, marginal) + distance / (2 * tau)
        return _Trial(frame, marginal, value)

    still = Frame(origin, np.zeros(dim), np.ones(dim))
    if not free.any():
        return still
    best = visit(still)
    for _ in range(NEWTON_STEPS):
        frame, marginal = best.frame, best.marginal
        if not best.value < np.inf or (field := outer(marginal.lattice)).max() >= WALL:
            break
        gradient, hessian = _derivatives(marginal, field, fields.own_field(j, marginal))
        pressure, scale = fields.total_pressure(j, marginal), marginal.scale
        pull = np.r_[scale * frame.shift, variance * frame.stretch * (frame.stretch - 1)] / tau
        gradient += pull - np.r_[np.zeros(dim), np.full(dim, pressure)]
        hessian += np.diag(np.r_[scale**2 / tau, scale**2 / tau + pressure])
        if not np.isfinite(hessian).all():
            break
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        step, sizes = np.zeros(2 * dim), np.abs(values) + 1e-12 * np.abs(values).max()
        step[free] = -vectors @ (gradient[free] @ vectors / sizes)
        if not (search := _descend(visit, best, step)).accepted:
            break
        best = search.point
        if search.length * np.abs(step).max() < TOLERANCE:
            break
    swept = hull([origin.lattice, best.marginal.lattice], 4 * origin.lattice.size)
    return best.frame if fields.passages(j, swept) is None else still  # else mass could jump a wall


def _descend(visit: Callable[[Frame], _Trial], start: _Trial, step: Array) -> Search[_Trial]:
    """A line search along a step that holds the shifts, in sds, and then the relative stretches."""
    frame, (shift, stretch) = start.frame, step.reshape(2, -1)

    def trial(length: float) -> _Trial:
        offset = length * shift * start.marginal.scale
        factor = (1 + length * stretch).clip(LEAST_STRETCH)
        return visit(Frame(frame.origin, frame.shift + offset, frame.stretch * factor))

    return backtrack(trial, lambda found, _: found.value < start.value, tries=BACKTRACKS)


def _derivatives(marginal: GridMarginal, outer: Array, own: Array) -> tuple[Array, Array]:
    """Of the potential energy, in each axis's shift (in sds) and then in its relative stretch."""
    dim, mass, scale = marginal.dim, marginal.mass, marginal.scale
    steps = marginal.lattice.spacing / scale
    axes = zip(np.ix_(*marginal.lattice.axes), marginal.moments[0], scale, strict=True)
    motions = [1.0] * dim + [(x - centre) / sd for x, centre, sd in axes]

    def slope(values: Array, k: int) -> Array:
        return np.asarray(np.gradient(values, steps[k % dim], axis=k % dim))

    forces = [(slope(outer, a), slope(outer + own, a)) for a in range(dim)]
    gradient, hessian = np.empty(2 * dim), np.empty((2 * dim, 2 * dim))
    for a, motion in enumerate(motions):
        gradient[a] = np.vdot(mass, motion * forces[a % dim][1])
        for b in range(a + 1):  # a block's own field moves with it, and resists only a stretch
            bend = slope(forces[a % dim][b >= dim], b)
            hessian[a, b] = hessian[b, a] = np.vdot(mass, motion * motions[b] * bend)
    return gradient, hessian
