"""What ``step=auto`` adds: each block's exact minimiser, then Newton's step for all at once.

Where densities may jump, one block cannot move through another, and ``fronts`` does it all.
Weakly coupled species are solved before the first step, by ``weak``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wpcg.core.energies import Entropy
from wpcg.core.solver import Acceleration, Move, Solver, Update
from wpcg.core.state import State
from wpcg.solvers.grid import fronts, weak
from wpcg.solvers.grid.fields import objective, solution
from wpcg.solvers.grid.joint import joint
from wpcg.solvers.grid.step import UNLIMITED, EscapeError, sweep
from wpcg.solvers.grid.window import AdaptiveWindow

# Iterations in which a block that nothing holds stays put: it may be held by another's field once
# that one has gathered.
ESCAPE_DELAY = 2
EDGE_REFINEMENT = 4 / 3  # for a support with an edge, which would soon ask for it anyway
ROUNDING = 1e-9  # a relative rise of F that is no overshoot


@dataclass(frozen=True)
class GridAcceleration(Acceleration):
    batched = True

    windows: Callable[[State], Sequence[AdaptiveWindow]]
    tolerance: float

    def taus(self, state: State, simultaneous: bool) -> list[float]:
        return [UNLIMITED] * len(state.marginals)

    @np.errstate(all="ignore")
    def start(self, state: State) -> State:
        smooth = [isinstance(block.internal, Entropy) for block in state.problem.blocks]
        state = state.remembering(refinement=np.where(smooth, 1.0, EDGE_REFINEMENT))
        if state.memory.fields.fronts:
            return fronts.perturbed(state)
        if state.memory.fields.weak:
            return weak.solve(state, self.windows(state), self.tolerance)
        return state

    def step(self, solver: Solver, state: State, move: Move) -> list[Update]:
        if state.memory.fields.fronts or (move.iteration == 1 and solution(state)):
            return [Update(state.marginals[j]) for j in move.blocks]
        updates = []
        for j in move.blocks:
            try:
                updates += solver.step(state, replace(move, blocks=(j,), taus=(UNLIMITED,)))
            except EscapeError:  # the others may hold it once they have settled
                if len(state.marginals) == 1 or move.iteration > ESCAPE_DELAY:
                    raise
                updates.append(Update(state.marginals[j]))
        return updates

    @np.errstate(all="ignore")
    def improve(self, before: State, after: State, simultaneous: bool) -> State:
        if after.memory.fields.fronts:
            return fronts.improved(after, self.windows(after))
        if solution(after):
            return after
        value = objective(before)
        if simultaneous and not objective(after) <= value + ROUNDING * abs(value):
            after = sweep(before, self.windows(before))  # together they overshot: move in turn
        return joint(after).improved()
