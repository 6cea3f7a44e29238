"""What ``step=auto`` adds: each block's exact minimiser, then Newton's step for all at once.

Where densities may jump, one block cannot move through another, and ``fronts`` does it all.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from wpcg.core.energies import Entropy
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.solver import Acceleration, Move, Solver, Update
from wpcg.core.state import State
from wpcg.solvers.grid import fronts
from wpcg.solvers.grid.fields import grids, objective
from wpcg.solvers.grid.joint import joint
from wpcg.solvers.grid.response import settle
from wpcg.solvers.grid.step import UNLIMITED, EscapeError, Step, sweep
from wpcg.solvers.grid.window import Window

GRACE = 2  # iterations for which a block that nothing holds waits for the others
KINKED = 4 / 3  # the refinement that the edge of a support would soon ask for anyway
NEAR = 1e-3  # sds; this close, another sweep would only stir up the softest modes
POLISHES = 4  # further Newton steps in its place
ROUNDING = 1e-9  # a relative rise of F that is no overshoot


@dataclass(frozen=True)
class GridAcceleration(Acceleration):
    windows: Callable[[State], Sequence[Window]]
    tolerance: float

    def taus(self, state: State, simultaneous: bool) -> list[float]:
        return [UNLIMITED] * len(state.marginals)

    def start(self, state: State) -> State:
        smooth = [isinstance(block.internal, Entropy) for block in state.problem.blocks]
        state = state.remembering(refinement=np.where(smooth, 1.0, KINKED))
        if state.memory.fields.fronts:
            return fronts.nudged(state)
        return self._in_their_wells(state) if state.memory.fields.weak else state

    @np.errstate(all="ignore")
    def _in_their_wells(self, state: State) -> State:
        """Each block as if alone, which finds its window without a single convolution."""
        fields, placed = state.memory.fields, {}
        for j, window in enumerate(self.windows(state)):

            def alone(near: GridMarginal, lattice: Lattice, j: int = j) -> GridMarginal:
                mass = settle(fields.laws[j], lattice.volume, fields.external(j, lattice)).mass
                return replace(near, lattice=lattice, mass=mass)

            with suppress(EscapeError):
                placed[j] = Step(fields, state.average, j, window).fit(grids(state)[j], alone, None)
        return state.moved(placed)

    def step(self, solver: Solver, state: State, move: Move) -> list[Update]:
        if state.memory.fields.fronts:
            return [Update(state.marginals[j]) for j in move.blocks]
        updates = []
        for j in move.blocks:
            try:
                updates += solver.step(state, replace(move, blocks=(j,), taus=(UNLIMITED,)))
            except EscapeError:  # the others may hold it once they have settled
                if len(state.marginals) == 1 or move.iteration > GRACE:
                    raise
                updates.append(Update(state.marginals[j]))
        return updates

    @np.errstate(all="ignore")
    def improve(self, before: State, after: State, simultaneous: bool) -> State:
        if after.memory.fields.fronts:
            return fronts.improved(after, self.windows(after))
        value = objective(before)
        if simultaneous and not objective(after) <= value + ROUNDING * abs(value):
            after = sweep(before, self.windows(before))  # together they overshot: move in turn
        after = joint(after).improved()
        for _ in range(POLISHES):
            if self.tolerance < joint(after).remaining < NEAR:
                after = joint(after).improved()
        return after
