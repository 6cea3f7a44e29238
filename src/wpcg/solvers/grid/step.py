"""One proximal step of one block, on a lattice that follows the density."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wpcg.core.energies import Congestion
from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import EMPTY, GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.potential import Average
from wpcg.core.state import State
from wpcg.numerics.lattices.remap import remap
from wpcg.solvers.grid.fields import WALL, Fields, grids, mean, rise_across_cells
from wpcg.solvers.grid.frame import Frame, best_frame
from wpcg.solvers.grid.laws import Law
from wpcg.solvers.grid.local import shared_lattice
from wpcg.solvers.grid.newton import equilibrate
from wpcg.solvers.grid.obstacles import remap_by_room, rooms, with_room_masses
from wpcg.solvers.grid.response import Response, settle
from wpcg.solvers.grid.survey import leaks
from wpcg.solvers.grid.transport import Transport
from wpcg.solvers.grid.window import AdaptiveWindow

UNLIMITED = 1e30  # from this τ on, moving is free: a step is the block's exact minimiser
NEARLY_STILL = 0.01  # the first variation's sd, in pressures, below which the lattice stays
MOST_LATTICES = 120  # tried in one step; each may be several times as wide as the last
ESCAPE_CHECK = 12  # lattices after which a block that still spreads is tested for confinement
# The widest window and the narrowest cell, relative to the first window: float64's reach.
WIDEST, NARROWEST = 1e15, 1e-17
SELF_CONSISTENCY = 0.01  # left by a block's solve for its own field, as a share of its change
LONGEST_TAU = 1e7  # crossing times: a longer step is no different, and worse conditioned
# Picard iterations for the mobility halfway along a step, and the change in mass that ends them.
PICARD_STEPS, PICARD_TOLERANCE = 8, 0.02
NOISE = 1e-11  # of the largest mass: what a solve leaves in an empty cell
FULL = 1e-6  # below a hard limit, as a share of it, at which a cell counts as full
LEAST_RISE = 1e-9  # across a cell, for a hard limit in a field that is flat
# The least mobility, relative to the fullest cell's, is the sum of three terms:
GAUSSIAN_FLOOR = 0.1  # the height of a Gaussian about the block, for a step of one crossing time
UNIFORM_FLOOR_TIME = 300  # the crossing times from which a step may reach the whole window
DEFINITE_FLOOR = 1e-13  # keeps the matrix definite


class EscapeError(DivergenceError):
    """No window holds a block while the others stay as they are."""


def sweep(state: State, windows: Sequence[AdaptiveWindow]) -> State:
    """The state after each block in turn has gone to its minimiser, if it has one."""
    for j, window in enumerate(windows):
        with suppress(EscapeError):
            step = Step(state.memory.fields, state.average, j, window)
            state = state.moved({j: step(grids(state)[j], UNLIMITED)}).settled()
    return state


@dataclass(frozen=True)
class Step:
    """Block j under a fixed average of V."""

    fields: Fields
    average: Average
    j: int
    window: AdaptiveWindow

    def outer(self, lattice: Lattice) -> Array:
        return self.fields.outer(self.average, self.j, lattice)

    def felt(self, lattice: Lattice) -> Array:
        """V_j, and what the other blocks add to the local energy."""
        if (local := self.fields.local) is None:
            return self.outer(lattice)
        return self.outer(lattice) + local.cross_field(self._everyone, self.j, lattice)

    @property
    def _everyone(self) -> list[GridMarginal]:
        return [m for m in self.average.marginals if isinstance(m, GridMarginal)]

    def law(self, near: GridMarginal, lattice: Lattice) -> Law:
        """The block's law, with any jump of the density spread over about one cell."""
        fields, j = self.fields, self.j
        if not fields.fronts:
            return fields.laws[j]
        near = remap(near, lattice, rough=True)
        field = self.outer(lattice) + fields.own_field(j, near)
        rise = mean(rise_across_cells(field, lattice, fields.boxes[j].periodic), near)
        return fields.laws[j].softened(max(rise, LEAST_RISE))

    def variation_variance(self, marginal: GridMarginal) -> float:
        """Var of δF/δρ_j under ρ_j. Where a hard limit binds, its pressure counts."""
        lattice, internal = marginal.lattice, self.fields.blocks[self.j].internal
        density = marginal.mass / lattice.volumes
        variation = self.felt(lattice) + self.fields.own_field(self.j, marginal)
        variation = variation + self.fields.laws[self.j].potential(density)
        if isinstance(internal, Congestion):
            full = density >= internal.limit * (1 - FULL)
            edge = marginal.mass * ~full
            level = np.vdot(edge, variation) / edge.sum() if edge.any() else variation[full].max()
            variation = np.where(full, np.maximum(variation, level), variation)
        return mean((variation - mean(variation, marginal)) ** 2, marginal)

    def slope(self, marginal: GridMarginal) -> float:
        """‖∇ δF/δρ_j‖ in L²(ρ_j), from differences across the faces that mass can cross."""
        lattice, mass = marginal.lattice, marginal.mass
        density = np.maximum(mass, NOISE * mass.max()) / lattice.volumes  # log 0 is no gradient
        variation = self.felt(lattice) + self.fields.own_field(self.j, marginal)
        variation = variation + self.fields.laws[self.j].potential(density)
        total = 0.0
        for axis, way in enumerate(self._ways(lattice)):
            rise, beyond = np.roll(variation, -1, axis) - variation, np.roll(mass, -1, axis)
            # Mass flows downhill, so an empty cell above the support's edge adds nothing.
            moving = np.minimum((mass + beyond) / 2, 2 * np.where(rise > 0, beyond, mass))
            total += (moving * (rise / lattice.spacing[axis]) ** 2).sum(where=way & (moving > 0))
        return float(np.sqrt(total))

    def __call__(self, old: GridMarginal, tau: float) -> GridMarginal:
        fields, j = self.fields, self.j
        frame = Frame(old, np.zeros(old.dim), np.ones(old.dim))
        if fields.local is not None:  # a lattice that moved would no longer be the others'
            return self._proximal(frame, tau, shared_lattice(self._everyone, self.window))
        if tau >= UNLIMITED:
            return self.fit(old, self.minimiser, None)
        if np.sqrt(self.variation_variance(old)) > NEARLY_STILL * fields.total_pressure(j, old):
            frame = best_frame(fields, j, self.outer, old, tau)
        start = frame.marginal
        return self.fit(start, lambda _, lattice: self._proximal(frame, tau, lattice), start)

    def fit(
        self,
        marginal: GridMarginal,
        solve: Callable[[GridMarginal, Lattice], GridMarginal],
        also: GridMarginal | None,
    ) -> GridMarginal:
        """Solve again on a better lattice until the answer suits the one that it is on."""
        name, lattice = self.fields.blocks[self.j].name, marginal.lattice
        first, rounding = lattice.upper - lattice.lower, self.fields.rounding
        for count in range(MOST_LATTICES):
            scale, marginal = marginal.scale, solve(marginal, lattice)
            if not np.isfinite(marginal.mass).all():
                raise DivergenceError(f"the field on block {name!r} is NaN or overflowed")
            crowded = np.any(self.window.crowded(marginal))
            window = self.window
            if crowded and (marginal.scale > 2 * scale).any():  # escaping: more cells are wasted
                enough = max(lattice.size, int(2 * window.cells) ** lattice.dim)
                window = replace(window, most=min(window.most, enough))
                if count >= ESCAPE_CHECK and also is None and self._leaks(marginal):
                    break
            better = window.better(marginal, also)
            if better is None or (count == MOST_LATTICES - 1 and not crowded):
                return marginal
            lattice = better
            if (lattice.upper - lattice.lower > WIDEST * first).any():
                break
            reach = np.maximum(np.abs(lattice.lower), np.abs(lattice.upper))
            if (lattice.spacing < np.maximum(4 * rounding * reach, NARROWEST * first)).any():
                if crowded:
                    break
                raise DivergenceError(
                    f"block {name!r} collapses, or is too narrow for the precision of its position"
                )
        raise EscapeError(
            f"no window holds block {name!r}: nothing confines it, or its variance is infinite"
        )

    def _leaks(self, marginal: GridMarginal) -> bool:
        return leaks(self.fields, self.average, self.j, marginal)

    def minimiser(self, near: GridMarginal, lattice: Lattice) -> GridMarginal:
        """The block's minimiser on one lattice; where it has several, the one reached from near."""
        lattice = self.fields.cut(self.j, lattice)
        respond = partial(settle, self.law(near, lattice), lattice.volumes)
        return self._solve(respond, self.felt(lattice), near, lattice)

    def _proximal(self, frame: Frame, tau: float, lattice: Lattice) -> GridMarginal:
        """The step with the distance from the moved start linearised halfway along it."""
        lattice = self.fields.cut(self.j, lattice)
        start, ways = self._carried(frame.marginal, lattice), self._ways(lattice)
        outer, law = self.felt(lattice) + frame.cost(lattice) / tau, self.law(start, lattice)
        # τ in units of the time that diffusion takes to cross the block.
        drive = self.fields.total_pressure(self.j, start)
        if self.fields.fronts:  # or the field does, since there may be no diffusion
            drive += np.sqrt(mean((outer - mean(outer, start)) ** 2, start))
        crossing = (frame.stretch * drive / start.scale**2).min()
        tau = min(tau, LONGEST_TAU / crossing)
        floor = _least_mobility(start, tau * crossing)
        transport, end = Transport(law, lattice.volumes, start.mass, []), start
        for _ in range(PICARD_STEPS):
            halfway = (start.mass + end.mass) / 2 + floor
            transport.conductances = [
                (halfway + np.roll(halfway, -1, axis)) / 2 * rate * ways[axis]
                for axis, rate in enumerate(tau * frame.stretch / lattice.spacing**2)
            ]
            before, end = end, self._solve(transport, outer, end, lattice)
            if np.abs(end.mass - before.mass).sum() < PICARD_TOLERANCE:
                break
        # What the solve leaves in the emptiest cells is noise, which the window would chase.
        noise = (start.mass < EMPTY) & (end.mass < NOISE * end.mass.max())
        mass = np.where(noise, 0.0, end.mass)
        if self.fields.passages(self.j, lattice) is not None:  # nor may its error pass a wall
            mass = with_room_masses(mass, start.mass, rooms(ways))
        return replace(end, mass=mass / mass.sum())

    def _ways(self, lattice: Lattice) -> list[Array]:
        """For each axis, whether mass can go from a cell to the next."""
        box, clear = self.fields.boxes[self.j], self.outer(lattice) < WALL
        passages, ways = self.fields.passages(self.j, lattice), []
        joined = lattice.upper - lattice.lower > box.periods - lattice.spacing / 2
        for axis in range(lattice.dim):
            way = clear & np.roll(clear, -1, axis) & (True if passages is None else passages[axis])
            np.moveaxis(way, axis, 0)[-1] &= box.periodic[axis] and joined[axis]
            ways.append(way)
        return ways

    def _carried(self, marginal: GridMarginal, lattice: Lattice) -> GridMarginal:
        """The marginal on this lattice, with nothing moved into an obstacle or across one."""
        blocked = self.outer(lattice) >= WALL
        if marginal.lattice != lattice and self.fields.passages(self.j, lattice) is not None:
            old, new = (rooms(self._ways(side)) for side in (marginal.lattice, lattice))
            marginal = remap_by_room(marginal, old, lattice, np.where(blocked, -1, new))
        mass = remap(marginal, lattice).mass
        if blocked.any() and mass[~blocked].any():
            mass = np.where(blocked, 0.0, mass) / mass[~blocked].sum()
        return replace(marginal, lattice=lattice, mass=mass)

    def _solve(
        self,
        respond: Callable[[Array], Response],
        outer: Array,
        near: GridMarginal,
        lattice: Lattice,
    ) -> GridMarginal:
        if outer.min() >= WALL:
            name = self.fields.blocks[self.j].name
            raise DivergenceError(f"the potential is NaN or infinite all over block {name!r}")
        if (own := self.fields.own(self.j, lattice)) is None:
            return replace(near, lattice=lattice, mass=respond(outer).mass)
        guess = self.fields.own_field(self.j, remap(near, lattice, rough=True))
        return replace(
            near, lattice=lattice, mass=equilibrate(respond, outer, own, guess, SELF_CONSISTENCY)
        )


def _least_mobility(start: GridMarginal, reach: float) -> Array:
    """Mobility for empty cells, which a long step can jump and a linearised one could not cross.

    It is of second order in τ, and covers the whole window only when the step is very long.
    """
    scores = (start.lattice.points - start.moments[0]) / start.scale
    gaussian = np.exp(-np.minimum(np.square(scores).sum(1) / 2, 50)).reshape(start.mass.shape)
    share = (
        GAUSSIAN_FLOOR * min(reach, 1.0) ** 2 * gaussian
        + min(reach / UNIFORM_FLOOR_TIME, 1.0) ** 4
        + DEFINITE_FLOOR
    )
    return np.asarray(share * start.mass.max())
