"""What ``step=auto`` adds: a start refined from few particles, and joint descent on all blocks."""

import math
from dataclasses import dataclass

import numpy as np

from wpcg.core.errors import DivergenceError
from wpcg.core.solver import Acceleration, Move, Solver, Update
from wpcg.core.state import State
from wpcg.solvers.particles.swarm import Swarm, SwarmMemory
from wpcg.solvers.particles.transfer import transferred

COARSEST = 48  # the fewest particles of the first stage
AT_REST = 0.1  # of the accuracy: the motion in a round at which a stage ends
ROUNDS = 12  # the most of one descent
TRANSFERS = 12  # the most of one stage


def equilibrium(swarm: Swarm, accuracy: float) -> Swarm:
    """Descent and transfers of mass in turn, until neither helps."""
    swarm = swarm.settled(AT_REST * accuracy, ROUNDS)
    for _ in range(TRANSFERS):
        if (lower := transferred(swarm, accuracy)) is None:
            break
        swarm = lower.settled(AT_REST * accuracy, ROUNDS)
    return swarm


@dataclass(frozen=True)
class ParticlesAcceleration(Acceleration):
    batched = True

    accuracy: float

    def taus(self, state: State, simultaneous: bool) -> list[float]:
        return [math.inf] * len(state.marginals)

    @np.errstate(all="ignore")
    def start(self, state: State[SwarmMemory]) -> State:
        swarm = Swarm.of(state)
        for (i, _), kernel in swarm.energy.terms.interactions.items():
            if kernel.pole[0] < 0:
                raise DivergenceError(
                    f"block {state.problem.names[i]!r} collapses: its attraction is singular and "
                    "no diffusion resists it, so F has no lower bound"
                )
        sizes, summaries = [swarm.size], []
        while sizes[0] >= 2 * COARSEST:
            sizes.insert(0, -(-sizes[0] // 2))
        for size in sizes[:-1]:
            swarm = equilibrium(swarm.resized(size), self.accuracy)
            summaries.append(swarm.summary)
        return swarm.resized(sizes[-1]).into(state).remembering(coarser=np.array(summaries))

    def step(self, solver: Solver, state: State, move: Move) -> list[Update]:
        """Nothing: the joint descent that follows does all that single blocks could."""
        return [Update(state.marginals[j]) for j in move.blocks]

    @np.errstate(all="ignore")
    def improve(self, before: State, after: State, simultaneous: bool) -> State:
        return Swarm.of(before).relaxed.into(after)
