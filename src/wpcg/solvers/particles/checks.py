"""The ways in which particles at rest can still be a wrong answer."""

from dataclasses import dataclass

import numpy as np

from wpcg.core.solver import Checks, Verdict
from wpcg.core.state import State
from wpcg.numerics.extrapolation import refinement_error
from wpcg.solvers.particles.acceleration import TRANSFERS, equilibrium
from wpcg.solvers.particles.step import NO_SLIDING
from wpcg.solvers.particles.swarm import Swarm, SwarmMemory
from wpcg.solvers.particles.terms import values
from wpcg.solvers.particles.transfer import transferred

# Particles that it doubles to by itself (up to a minute's work): by dimension, and with no mesh.
MOST_ON_A_MESH, MOST = {1: 8192, 2: 8192, 3: 4096}, 2048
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
        coarser = list(memory.coarser)
        coarser = coarser if len(coarser) > 1 else _coarser(swarm, self.accuracy)
        error = _error(swarm, coarser)
        if error <= max(self.accuracy, tolerance):
            return Verdict()
        most = MOST if swarm.energy.periodic else MOST_ON_A_MESH.get(swarm.points[0].shape[1], MOST)
        if self.particles or swarm.size >= most:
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
    """What further doublings would still change in F, the means and the sds.

    The error falls as N^−p. For p, 1/3 is the particles' spacing in three dimensions, and a pole
    ‖y‖^−s allows no more than 1 − s/dim.
    """
    scaled = (np.array([*coarser, swarm.summary]) / swarm.summary_units)[:, swarm.promised]
    if not np.isfinite(scaled).all():
        return np.inf
    kernels = swarm.energy.terms.interactions.values()
    slowest = min([1 / 3, *(1 - kernel.pole[1] / kernel.dim for kernel in kernels)])
    return float(refinement_error(scaled, slowest, 2.0).max())


def _blocked(swarm: Swarm) -> bool:
    energy = swarm.energy
    for j, (x, gradient) in enumerate(zip(swarm.points, energy(swarm.points)[1], strict=True)):
        if (well := energy.terms.wells[j]) is not None:
            step = NUDGE * swarm.units[j] * gradient / (np.abs(gradient).max() + 1e-300)
            if not np.isfinite(values(well, energy.boxes[j].clip(x - step))).all():
                return True
    return False
