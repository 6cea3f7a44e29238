"""The ways in which maps that have settled can still be a wrong answer."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from wpcg.core.block import Block
from wpcg.core.energies import Entropy
from wpcg.core.solver import Checks, Verdict
from wpcg.core.state import State
from wpcg.solvers import checks as shared
from wpcg.solvers.transport import measures, resolution, translation
from wpcg.solvers.transport.memory import Maps
from wpcg.solvers.transport.system import System
from wpcg.solvers.transport.wells import missed_well

# Of the misfit, and of the spread error. A Gaussian whose mean is δ sds off has δ for both.
NOTABLE = (0.1, 0.04)
DOUBTFUL = (0.3, 0.1)
ADVICE = "try more particles and a larger map, or the particles, quantile, grid or sde solver"

QUADRATURE = 0.01  # sds; a finer rule for integrating V that changes less is not taken up
FINEST_QUADRATURE = 0.05  # sds that the finest rule may still change: about the sampling error
SADDLE = -1e-3  # a curvature, relative to the diagonal's, that is negative beyond sampling error
ESCAPES = (1.0, -1.0, 0.2, -0.2)  # sds; the shifts off a saddle that are tried


def folding(block: Block) -> str:
    return (
        f"The map of block {block.name!r} folded between its particles, so its densities may be "
        "wrong. Use more particles or a smaller map."
    )


@dataclass(frozen=True)
class TransportChecks(Checks):
    system: Callable[[State], System]
    accuracy: float

    def verdict(self, state: State[Maps], tolerance: float) -> Verdict:
        system = self.system(state)
        if doubt := shared.improper(state):
            return Verdict(doubt=doubt)
        if escape := _off_the_saddle(system):
            return shared.saddle(escape.state)
        if state.average.finer() is not None:
            finer = self.system(state.at_level(state.level + 1))
            if not (change := measures.disagreement(system, finer)) <= max(QUADRATURE, tolerance):
                return Verdict(resume=finer.state.remembering(quadrature=change))
        elif not state.memory.quadrature <= max(FINEST_QUADRATURE, tolerance):
            return shared.rough_quadrature(state.memory.quadrature)
        verdicts = [_of_block(system, j, tolerance) for j in system.indices]
        if doubts := [verdict for verdict in verdicts if verdict.doubt]:
            return doubts[0]
        carried = system.carried() if system.smoothed else system
        for j, block in enumerate(state.problem.blocks):
            if not (error := resolution.error(carried, j)) <= max(self.accuracy, tolerance):
                return Verdict(
                    doubt=f"a finer solve puts the error of block {block.name!r} at {error:.2g} "
                    f"sd, above the accuracy {self.accuracy:g}; {ADVICE}"
                )
        warnings = [warning for verdict in verdicts for warning in verdict.warnings]
        return Verdict(warnings=(*warnings, *shared.narrowness(state)))


def _of_block(system: System, j: int, tolerance: float) -> Verdict:
    block = system.state.problem.blocks[j]
    if block.internal is not None and system.map(j).folds_between_particles():
        return Verdict(doubt=f"the map of block {block.name!r} folds between its particles")
    if system.smoothed and not isinstance(block.internal, Entropy | None):
        return Verdict(
            doubt=f"the kernel density estimate biases block {block.name!r}, although its "
            "particles have settled (density='jacobian' has no such bias)"
        )
    if (well := missed_well(system, j)) is not None:
        rounded = well.where(well.abs() > 1e-4 * well.abs().max(), 0.0)
        where = ", ".join(f"{x:.4g}" for x in rounded[:8].tolist()) + ", ..." * (block.dim > 8)
        return Verdict(
            doubt=f"block {block.name!r} should have mass near ({where}), in a well or a tail "
            "that its particles have not reached; use the quantile or grid solver, or sde from a "
            "wide init"
        )
    # With entropy an estimated density drops out of the steps, so judge the carried one.
    system = system.carried() if system.smoothed else system
    errors = measures.misfit(system, j), measures.spread_error(system, j)
    if _exceeds(errors, DOUBTFUL, tolerance):
        return Verdict(
            doubt=f"the map of block {block.name!r} cannot take the minimiser's shape (its first "
            f"variation is uneven by {max(errors):.2g}); {ADVICE}"
        )
    if _exceeds(errors, NOTABLE, tolerance):
        rough = (
            f"The shape of block {block.name!r} is only roughly fitted, and its sds may be "
            f"several per cent off; {ADVICE}."
        )
        return Verdict(warnings=(rough,))
    return Verdict()


def _exceeds(errors: tuple[float, float], limits: tuple[float, float], tolerance: float) -> bool:
    return not all(e <= max(limit, tolerance) for e, limit in zip(errors, limits, strict=True))


def _off_the_saddle(system: System) -> System | None:
    """A lower state along the means' direction of most negative curvature, if there is one."""
    model = translation.linearized(system)
    unit = model.diagonal.rsqrt()
    values, vectors = torch.linalg.eigh(model.hessian * unit * unit[:, None])
    if values[0] > SADDLE:
        return None
    shifts = list((unit * vectors[:, 0]).split(model.dims))
    size = translation.shift_size(system, shifts)
    trials = (translation.shifted(system, shifts, s / size) for s in ESCAPES)
    return next((trial for trial in trials if trial.energy() < system.energy()), None)
