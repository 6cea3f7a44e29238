"""The minimiser on fixed lattices when densities may jump: under a hard limit or a local energy.

There a cell's response to its field is a step, on which Newton's method for the fields has nothing
to hold. This is a primal-dual interior-point method for the densities themselves (chapter 19 of
Nocedal and Wright, Numerical Optimization). Barriers keep 0 < ρ < limit, and fade as it goes.

A cell that a front crosses is part full, and its mass lies on the side where the field is lower.
Counting that gain places the front within the cell, so that the error is of second order.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from wpcg.core.energies import Congestion
from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.core.state import State
from wpcg.numerics.newton import backtrack
from wpcg.solvers.grid.fields import WALL, flat, grids, mean, rise_across_cells, split, with_masses
from wpcg.solvers.grid.laws import law_of
from wpcg.solvers.grid.local import diffusion
from wpcg.solvers.grid.newton import newton_step
from wpcg.solvers.grid.response import Linear, keeping_mass
from wpcg.solvers.grid.symmetry import distances, gauge, symmetries

# The barriers' total weight, as a share of the energy that the field has to offer:
COLD, WARM = 0.05, 0.003  # at a start, and near the answer; the same share of mass is spread out
ROUGH_BARRIER = 2e-7  # where a rough solve ends
FINAL_BARRIER = 1e-10  # at the end, where the mass that they keep in empty cells is negligible
BARRIER_DECAY = 0.1  # the factor by which they fade after a good step
GOOD_STEP = 0.4  # the share of Newton's step that counts as one
SCALE_QUANTILE = 0.9  # of a field, that sets its scale: on the support it may be quite level
MOST_STEPS = 150
STEP_TOLERANCE = 1e-7  # sds: the length of Newton's step at which to stop
TO_BOUNDARY = 0.99  # the most of the way to a bound that a step may go
ARMIJO, BACKTRACKS = 1e-4, 20  # the share of its promised gain that a step must make; the tries
FORCING = 0.01  # the share of its residual that a step's conjugate gradients leave
REGULARISATION = 1e-7  # added to each cell's curvature, so that a flat direction has an inverse
KERNEL_REGULARISATION = 0.01  # likewise, relative to a species' own field: more, cheaper steps
VACUUM = 1e-3  # a cell is empty if more than this share of the field's scale pushes mass out of it
FLAT = 1e-6  # a relative curvature of the local energy at which two species no longer mix
ROOM = 1e-9  # the least share by which a limit exceeds the mean density, to leave an interior
SHUT, NOTHING = 1e150, 1e-100  # the curvature and the density of a cell that an obstacle blocks


def interior_point(state: State, barrier: float, rough: bool = False) -> State:
    """The minimiser near ``state`` on its lattices; ``memory.remaining`` is its last step.

    A ``rough`` one is good enough to choose a window by, or to compare F with another.
    """
    path = _Path(state, barrier)
    for _ in range(MOST_STEPS):
        path.advance()
        if path.remaining < STEP_TOLERANCE or (rough and path.barrier < ROUGH_BARRIER):
            break
    return path.cleaned().remembering(remaining=path.remaining)


class _Front(NamedTuple):
    """Two species whose local energy depends on a·ρ_i + b·ρ_j alone, so that they do not mix."""

    i: int
    j: int
    a: float
    b: float


class _Path:
    """The iterate: flat vectors of densities, and of the multipliers of their two bounds."""

    def __init__(self, state: State, barrier: float) -> None:
        self.state, self.fields, self.marginals = state, state.memory.fields, grids(state)
        fields, blocks, self.remaining = self.fields, state.problem.blocks, np.inf
        self.laws = [law_of(h) if (h := diffusion(b.internal)) else None for b in blocks]
        densities, volumes, limits, self.scales = [], [], [], []
        for j, marginal in enumerate(self.marginals):
            total, internal = fields.total(state, j), blocks[j].internal
            volumes.append(marginal.lattice.volumes * (total < WALL / 2))
            limit = internal.limit if isinstance(internal, Congestion) else np.inf
            if not limit * volumes[-1].sum() > 1 - ROOM:
                raise DivergenceError(
                    f"the obstacles leave block {blocks[j].name!r} too little room"
                )
            limits.append(max(limit, (1 + ROOM) / volumes[-1].sum()))
            densities.append(_inside(marginal.mass, volumes[-1], limits[-1], barrier))
            heights = total[volumes[-1] > 0] - total.min()
            scale = np.quantile(heights, SCALE_QUANTILE) + fields.total_pressure(j, marginal)
            self.scales.append(scale if scale > NOTHING**0.5 else heights.max() or 1.0)
        self.density, self.volume = flat(densities), flat(volumes)
        self.open, self.limit = self.volume > 0, self._each(limits)
        self.unit = self._each([s / v.sum() for s, v in zip(self.scales, volumes, strict=True)])
        self.ridge = self._each(
            [self._regularisation(j) / d.max() for j, d in enumerate(densities)]
        )
        self.ridge[~self.open], self.unit[~self.open] = SHUT, 0.0
        self.barrier, self.fronts = barrier, self._fronts([d.max() for d in densities])
        self.below = barrier * self.unit / self.density
        self.above = barrier * self.unit / (self.limit - self.density)
        self._symmetries, self.state = symmetries(state), self._state(self.density)
        self._anchor()

    def _regularisation(self, j: int) -> float:
        """Below its limit a repulsive species has no curvature but its kernel's, of every size."""
        own, marginal = self.fields.own_field(j, self.marginals[j]), self.marginals[j]
        liquid = self.laws[j] is None and self.fields.local is None
        spread = np.quantile(own, SCALE_QUANTILE) - mean(own, marginal)
        return float(REGULARISATION * self.scales[j] + liquid * KERNEL_REGULARISATION * abs(spread))

    def _each(self, values: list[float]) -> Array:
        return np.repeat(values, [m.mass.size for m in self.marginals])

    def _split(self, vector: Array) -> list[Array]:
        return split(vector, self.marginals)

    def _state(self, density: Array) -> State:
        return with_masses(self.state, self._split(density * self.volume))

    def _fronts(self, typical: list[float]) -> list[_Front]:
        if (local := self.fields.local) is None:
            return []
        point = np.array(typical)[:, None] / len(typical)
        hessian = local.derivatives(point, 2)[2][..., 0]
        for j, law in enumerate(self.laws):
            if law is not None:
                hessian[j, j] += law.curvature(point[j])[0]
        roots = np.sqrt(np.abs(hessian.diagonal()))
        return [
            _Front(i, j, roots[i], roots[j])
            for i, j in combinations(range(len(roots)), 2)
            if hessian[i, j] >= (1 - FLAT) * roots[i] * roots[j] > 0
        ]

    def _rises(self, totals: list[Array]) -> tuple[Array, list[Array]]:
        """How much the field changes within a cell: at a hard limit, and across each front."""

        def rise(values: Array, j: int) -> Array:
            return rise_across_cells(
                values, self.marginals[j].lattice, self.fields.boxes[j].periodic
            )

        hard = [law is None and self.fields.local is None for law in self.laws]
        own = flat([rise(t, j) if hard[j] else 0 * t for j, t in enumerate(totals)])
        between = []
        for front in self.fronts:
            shut = np.maximum(totals[front.i], totals[front.j]) >= WALL / 2
            gap = totals[front.i] / front.a - totals[front.j] / front.b
            between.append(rise(np.where(shut, WALL, gap), front.i).ravel())
        return own, between

    def _cells(self, density: Array, rises: tuple[Array, list[Array]], order: int) -> list[Array]:
        """The energy of each cell per volume; if ``order`` is 2, its gradient and its Hessian too.

        The Hessian is flat without a local energy, and otherwise of shape (blocks, blocks, cells).
        """
        fill = density / self.limit
        out = [rises[0] * density * (fill - 1) / 2]
        if order:
            out += [rises[0] * (fill - 0.5), rises[0] / self.limit]
        for law, own, *parts in zip(self.laws, *map(self._split, (density, *out)), strict=True):
            if law is not None:
                parts[0] += law.energy(own)
                if order:
                    parts[1] += law.potential(own)
                    parts[2] += np.minimum(law.curvature(own), SHUT)
        if (local := self.fields.local) is None:
            return out
        m = len(self.laws)
        rows, shared = density.reshape(m, -1), local.derivatives(density.reshape(m, -1), order)
        for (i, j, a, b), rise in zip(self.fronts, rises[1], strict=True):
            both = a * rows[i] + b * rows[j]
            shares = a * rows[i] / both, b * rows[j] / both
            shared[0] = shared[0] - rise * both * shares[0] * shares[1] / 2
            if order:
                shared[1][[i, j]] -= rise / 2 * np.array([a * shares[1] ** 2, b * shares[0] ** 2])
                swap = np.array([a * shares[1], -b * shares[0]])
                shared[2][np.ix_([i, j], [i, j])] += rise / both * swap * swap[:, None]
        opened = self.open.reshape(m, -1)
        out[0] += (shared[0] * opened / opened.sum(0).clip(1)).ravel()
        if order:
            out[1] += shared[1].ravel()
            shared[2][range(m), range(m)] += out[2].reshape(m, -1)
            out[2] = shared[2]
        return out

    def _loss(self, hessian: Array, added: Array) -> Linear:
        """The mass that each cell loses under a small rise of the fields, each block's sum held."""
        if hessian.ndim == 1:
            losses = list(map(keeping_mass, self._split(self.volume / (hessian + added))))
            return lambda rise: flat([f(x) for f, x in zip(losses, self._split(rise), strict=True)])
        m = len(hessian)
        slopes = _inverse(hessian, added.reshape(m, -1)) * self.volume.reshape(m, 1, -1)
        levels = np.linalg.inv(slopes.sum(2))

        def loss(rise: Array) -> Array:
            rows = rise.reshape(m, -1)
            rows = rows - (levels @ np.einsum("ijn,jn->i", slopes, rows))[:, None]
            return np.asarray(np.einsum("ijn,jn->in", slopes, rows).ravel())

        return loss

    def _interact(self, change: Array) -> Array:
        return flat(self.fields.interact(self.state, self._split(change))) + self._spring(change)

    def _anchor(self) -> None:
        """Tie the state to its place along each symmetry of F, where only graininess pushes it."""
        gauges = [gauge(self.state, motion) for motion in self._symmetries]
        self._gauges = np.reshape(gauges, (-1, len(self.density)))
        self._anchored = self.density

    def _spring(self, change: Array) -> Array:
        return np.asarray(sum(self.scales) * (self._gauges @ change) @ self._gauges)

    def advance(self) -> None:
        """One Newton step."""
        density, gap, weight = self.density, self.limit - self.density, self.barrier * self.unit
        totals = [self.fields.total(self.state, j) for j in range(len(self.laws))]
        field, rises = flat([t - t.min() for t in totals]) * self.open, self._rises(totals)
        field += self._spring((density - self._anchored) * self.volume)
        energy, slope, hessian = self._cells(density, rises, 2)
        gradient = (field + slope - weight / density + weight / gap) * self.open
        if not np.isfinite(gradient).all():
            raise DivergenceError("a field or the local energy is NaN or overflowed")
        loss = self._loss(hessian, self.below / density + self.above / gap + self.ridge)
        rise = newton_step(gradient, loss, self._interact, FORCING)
        change = -loss(rise)
        step = np.divide(change, self.volume, out=np.zeros_like(change), where=self.open)
        bend, promised = np.vdot(change, self._interact(change)), np.vdot(change, gradient)

        def gain(length: float) -> float:
            moved = length * step
            cells = self._cells(density + moved, rises, 0)[0] - energy
            cells -= weight * (np.log1p(moved / density) + np.log1p(-moved / gap))
            fields = length * (np.vdot(change, field) + length * bend / 2)
            return float(np.vdot(cells, self.volume) + fields)

        length = backtrack(
            gain,
            lambda found, length: found <= ARMIJO * length * promised + 1e-13 * sum(self.scales),
            min(1.0, _to_boundary(step, density, gap)),
            BACKTRACKS,
        ).length
        self.density = density + length * step
        self.below = _multiplier(self.below, weight, density, step, length)
        self.above = _multiplier(self.above, weight, gap, -step, length)
        before, self.state = self.state, self._state(self.density)
        if self.barrier <= FINAL_BARRIER:
            self.remaining = float(distances(before, self.state, self._symmetries).max() / length)
            return
        self._anchor()
        if length > GOOD_STEP:
            self.barrier = max(BARRIER_DECAY * self.barrier, FINAL_BARRIER)

    def cleaned(self) -> State:
        """The state without the traces that the barrier keeps in empty cells."""
        masses, pushed = [], self.below > VACUUM * self._each(self.scales)
        parts = map(self._split, (self.density * ~pushed, self.limit, self.volume))
        for density, limit, volume in zip(*parts, strict=True):
            mass, room = density * volume, np.minimum(density, limit - density) * volume
            if (missing := 1 - mass.sum()) < room.sum():
                mass = mass + missing * room / room.sum()
            masses.append(mass)
        return with_masses(self.state, masses) if self.barrier < ROUGH_BARRIER else self.state


def _inside(mass: Array, volumes: Array, limit: float, share: float) -> Array:
    """A density near these masses that keeps clear of 0 and of the limit."""
    even = 1 / volumes.sum()
    density = np.divide(mass, volumes, out=np.zeros_like(mass), where=volumes > 0) + share * even
    top = limit - share * (limit - even) if limit < np.inf else np.inf

    def excess(log_factor: float) -> float:
        return float(np.vdot(np.minimum(np.exp(log_factor) * density, top), volumes) - 1)

    factor = np.exp(scipy.optimize.brentq(excess, -1.0, np.log(2 / share), xtol=1e-14))
    return np.where(volumes > 0, np.minimum(factor * density, top), NOTHING)


def _to_boundary(step: Array, below: Array, above: Array) -> float:
    """The length at which a step has gone ``TO_BOUNDARY`` of the way to the nearest bound."""
    return float(TO_BOUNDARY / max((-step / below).max(), (step / above).max(), NOTHING))


def _multiplier(old: Array, weight: Array, distance: Array, step: Array, length: float) -> Array:
    """Newton's update for multiplier · distance = weight, kept positive."""
    new = old + length * ((weight - old * step) / distance - old)
    return np.asarray(np.maximum(new, (1 - TO_BOUNDARY) * old))


def _inverse(hessian: Array, added: Array) -> Array:
    """Of each cell's Hessian plus a positive diagonal, made definite, by Gauss-Jordan sweeps."""
    m, matrix = len(hessian), hessian.copy()
    matrix[range(m), range(m)] += added
    for k in range(m):
        pivot = np.maximum(np.abs(matrix[k, k]), added[k])
        column = matrix[k] / pivot
        matrix -= column[:, None] * matrix[k]
        matrix[k] = matrix[:, k] = column
        matrix[k, k] = -1 / pivot
    return -matrix
