"""The ways in which particles at rest can still be a wrong answer."""

from dataclasses import dataclass

import numpy as np

from wpcg.core.solver import Checks, Verdict
from wpcg.core.state import State
from wpcg.solvers.particles.acceleration import TRANSFERS, equilibrium
from wpcg.solvers.particles.step import NO_SLIDING
from wpcg.solvers.particles.swarm import Swarm, SwarmMemory
from wpcg.solvers.particles.terms import values
from wpcg.solvers.particles.transfer import transferred

# The share of the error that doubling the particles is taken to leave: what was seen, within
# these limits. The first is that of first order, and the second that of order one quarter.
LEFT = (0.5, 0.84)
MOST_ON_A_MESH, MOST = 4096, 2048  # particles that it doubles to by itself: up to a minute's work
NUDGE = 1e-3  # in sds: the step downhill with which particles are seen to press on an obstacle


@dataclass(frozen=True)
class ParticlesChecks(Checks):
    accuracy: float
    particles: int | None  # in a block, if the user has set them

    @np.errstate(all="ignore")
    def verdict(self, state: State[SwarmMemory], tolerance: float) -> Verdict:
        swarm, memory = Swarm.of(state), state.memory
        if _blocked(swarm):
            return Verdict(doubt=f"V is infinite just downhill; {NO_SLIDING}")
        if (lower := transferred(swarm, self.accuracy)) is not None:
            resume = lower.into(state).remembering(transfers=memory.transfers + 1)
            return Verdict(
                doubt="this is a local minimum: F falls if some mass jumps to another place",
                lower=resume if memory.transfers < TRANSFERS else None,
            )
        coarser = list(memory.coarser) or _coarser(swarm, self.accuracy)
        error = _error(swarm, coarser)
        if error <= max(self.accuracy, tolerance):
            return Verdict()
        meshed = swarm.points[0].shape[1] <= 2 and not swarm.energy.periodic
        if self.particles or swarm.size >= (MOST_ON_A_MESH if meshed else MOST):
            return Verdict(
                doubt=f"with {swarm.size:,} particles the estimated error is {error:.2g} sd, above "
                f"the accuracy {self.accuracy:g}; use more particles, unless F has no minimiser"
            )
        finer = swarm.resized(2 * swarm.size).into(state)
        summaries = np.array([*coarser, swarm.summary])
        return Verdict(resume=finer.remembering(coarser=summaries, transfers=0))


def _coarser(swarm: Swarm, accuracy: float) -> list[np.ndarray]:
    """The summaries at a quarter and at half the particles, for a run that did not pass them."""
    half = equilibrium(swarm.resized(max(1, swarm.size // 2)), accuracy)
    return [equilibrium(half.resized(max(1, half.size // 2)), accuracy).summary, half.summary]


def _error(swarm: Swarm, coarser: list[np.ndarray]) -> float:
    """What further doublings would still change, as a geometric series."""
    last = swarm.distance(coarser[-1])
    before = swarm.distance(*coarser[-2:]) if len(coarser) > 1 else 0.0
    left = float(np.clip(last / before, *LEFT)) if before else LEFT[1]
    # Two counts can agree by chance, so the change before counts too, as if of second order.
    return max(last * left / (1 - left), before / 4)


def _blocked(swarm: Swarm) -> bool:
    energy = swarm.energy
    for j, (x, gradient) in enumerate(zip(swarm.points, energy(swarm.points)[1], strict=True)):
        if (well := energy.terms.wells[j]) is not None:
            step = NUDGE * swarm.units[j] * gradient / (np.abs(gradient).max() + 1e-300)
            if not np.isfinite(values(well, energy.boxes[j].clip(x - step))).all():
                return True
    return False
