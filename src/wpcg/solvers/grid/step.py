"""One proximal step of one block, on a lattice that follows the density."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice, faces
from wpcg.core.potential import Average
from wpcg.core.state import State
from wpcg.solvers.grid.fields import WALL, Fields, grids, mean
from wpcg.solvers.grid.frame import Frame, best_frame
from wpcg.solvers.grid.newton import equilibrate
from wpcg.solvers.grid.response import Response, settle
from wpcg.solvers.grid.survey import leaks
from wpcg.solvers.grid.transport import Transport
from wpcg.solvers.grid.window import Window, remap

UNLIMITED = 1e30  # from this τ on, moving is free: a step is the block's exact minimiser
NEARLY_STILL = (
    0.01  # the first variation's sd, in pressures, below which the lattice stays in place
)


class EscapeError(DivergenceError):
    """No window holds a block while the others stay as they are."""


def sweep(state: State, windows: Sequence[Window]) -> State:
    """The state after each block in turn has gone to its minimiser, if it has one."""
    for j, window in enumerate(windows):
        with suppress(EscapeError):
            step = Step(state.memory.fields, state.average, j, window)
            state = state.moved({j: step(grids(state)[j], UNLIMITED)}).settled()
    return state


def variation_variance(fields: Fields, j: int, marginal: GridMarginal, outer: Array) -> float:
    """Var of δF/δρ_j under ρ_j."""
    internal = fields.laws[j].potential(marginal.mass / marginal.lattice.volume)
    variation = outer + fields.own_field(j, marginal) + internal
    return mean((variation - mean(variation, marginal)) ** 2, marginal)


@dataclass(frozen=True)
class Step:
    """Block j under a fixed average of V."""

    fields: Fields
    average: Average
    j: int
    window: Window

    def outer(self, lattice: Lattice) -> Array:
        return self.fields.outer(self.average, self.j, lattice)

    def __call__(self, old: GridMarginal, tau: float) -> GridMarginal:
        if tau >= UNLIMITED:
            return self._fit(old, self.minimiser, None)
        fields, j = self.fields, self.j
        frame = Frame(old, np.zeros(old.dim), np.ones(old.dim))
        imbalance = np.sqrt(variation_variance(fields, j, old, self.outer(old.lattice)))
        if imbalance > NEARLY_STILL * fields.total_pressure(j, old):
            frame = best_frame(fields, j, self.outer, old, tau)
        start = frame.marginal
        return self._fit(start, lambda _, lattice: self._proximal(frame, tau, lattice), start)

    def _fit(
        self,
        marginal: GridMarginal,
        solve: Callable[[GridMarginal, Lattice], GridMarginal],
        also: GridMarginal | None,
    ) -> GridMarginal:
        """Solve again on a better lattice until the answer suits the one that it is on."""
        name, lattice = self.fields.blocks[self.j].name, marginal.lattice
        first, rounding = lattice.upper - lattice.lower, self.fields.rounding
        for count in range(120):
            scale, marginal = marginal.scale, solve(marginal, lattice)
            if not np.isfinite(marginal.mass).all():
                raise DivergenceError(f"the field on block {name!r} is NaN or overflowed")
            crowded = np.any(self.window.crowded(marginal))
            window = self.window
            if crowded and (marginal.scale > 2 * scale).any():  # escaping: more cells are wasted
                enough = max(lattice.size, int(2 * window.cells) ** lattice.dim)
                window = replace(window, most=min(window.most, enough))
                if count >= 12 and also is None and self._leaks(marginal):
                    break
            better = window.better(marginal, also)
            if better is None or (count > 60 and not crowded):
                return marginal
            lattice = better
            if (lattice.upper - lattice.lower > 1e15 * first).any():
                break
            reach = np.maximum(np.abs(lattice.lower), np.abs(lattice.upper))
            if (lattice.spacing < np.maximum(4 * rounding * reach, 1e-17 * first)).any():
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
        respond = partial(settle, self.fields.laws[self.j], lattice.volume)
        # A convex F has a weak self-interaction, which the joint Newton step that follows settles.
        rough = self.fields.convex
        return self._solve(respond, self.outer(lattice), near, lattice, 1.0 if rough else 1e-2)

    def _proximal(self, frame: Frame, tau: float, lattice: Lattice) -> GridMarginal:
        """The step with the distance from the moved start linearised halfway along it."""
        start, law = remap(frame.marginal, lattice), self.fields.laws[self.j]
        outer = self.outer(lattice) + frame.cost(lattice) / tau
        # τ in units of the time that diffusion takes to cross the block.
        crossing = frame.stretch * self.fields.total_pressure(self.j, start) / start.scale**2
        tau = min(tau, 1e7 / crossing.min())
        floor = _floor(start, tau * crossing.min())
        transport, end = Transport(law, lattice.volume, start.mass, []), start
        for _ in range(8):
            halfway = (start.mass + end.mass) / 2 + floor
            transport.conductances = [
                (halfway[faces(axis, 0)] + halfway[faces(axis, 1)]) / 2 * rate
                for axis, rate in enumerate(tau * frame.stretch / lattice.spacing**2)
            ]
            before, end = end, self._solve(transport, outer, end, lattice, 1e-2)
            if np.abs(end.mass - before.mass).sum() < 0.02:
                break
        # What the solve leaves in the emptiest cells is noise, which the window would chase.
        noise = (start.mass < 1e-14) & (end.mass < 1e-11 * end.mass.max())
        mass = np.where(noise, 0.0, end.mass)
        return replace(end, mass=mass / mass.sum())

    def _solve(
        self,
        respond: Callable[[Array], Response],
        outer: Array,
        near: GridMarginal,
        lattice: Lattice,
        tolerance: float,
    ) -> GridMarginal:
        if outer.min() >= WALL:
            name = self.fields.blocks[self.j].name
            raise DivergenceError(f"the potential is NaN or infinite all over block {name!r}")
        if (own := self.fields.own(self.j, lattice)) is None:
            return replace(near, lattice=lattice, mass=respond(outer).mass)
        guess = self.fields.own_field(self.j, remap(near, lattice, rough=True))
        return replace(
            near, lattice=lattice, mass=equilibrate(respond, outer, own, guess, tolerance)
        )


def _floor(start: GridMarginal, reach: float) -> Array:
    """Mobility for empty cells, which a long step can jump and a linearised one could not cross.

    It is of second order in τ, and covers the whole window only when the step is very long.
    """
    scores = (start.lattice.points - start.moments[0]) / start.scale
    bell = np.exp(-np.minimum(np.square(scores).sum(1) / 2, 50)).reshape(start.mass.shape)
    share = 0.1 * min(reach, 1.0) ** 2 * bell + min(reach / 300, 1.0) ** 4 + 1e-13
    return np.asarray(share * start.mass.max())
