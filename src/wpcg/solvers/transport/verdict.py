"""The ways in which maps that have settled can still be a wrong answer."""

from dataclasses import replace

import numpy as np
import torch

from wpcg.core.energies import Entropy
from wpcg.core.problem import Block
from wpcg.core.solver import Verdict
from wpcg.core.state import State
from wpcg.diagnostics.improper import improper_blocks
from wpcg.diagnostics.narrowness import linear_response, narrowness_warning
from wpcg.solvers.transport import acceleration, measures
from wpcg.solvers.transport.system import System
from wpcg.solvers.transport.wells import missed_well

# Of the misfit, and of the spread error. A Gaussian whose mean is δ sds off has δ for both.
NOTABLE = (0.1, 0.04)
DOUBTFUL = (0.3, 0.1)
ADVICE = "try more particles and a larger map, or the quantile, grid or sde solver"

QUADRATURE = 0.01  # sds; a finer rule for integrating V that changes less is not taken up


def folding(block: Block) -> str:
    return (
        f"The map of block {block.name!r} folded between its particles, so its densities may be "
        "wrong. Use more particles or a smaller map."
    )


def certify(system: System, tolerance: float) -> Verdict:
    """Go on from a better state, give up, or accept."""
    state, problem = system.state, system.state.problem
    if problem.is_posterior and (names := improper_blocks(state)):
        return Verdict(
            doubt=f"the posterior is improper, since {', '.join(map(repr, names[:6]))} can move "
            "without changing it; add proper priors or remove the redundant parameter"
        )
    if (escape := _off_the_saddle(system)) is not None:
        if "gain" in state.memory:  # only step=auto may jump
            return Verdict(resume=escape.state)
        return Verdict(
            doubt="this is a saddle point of F; use step=auto, or an init off the symmetry"
        )
    change = float(state.memory.get("quadrature", 0.0))  # made by the last refinement
    if state.average.finer() is not None:
        finer = replace(system, state=state.at_level(state.level + 1))
        if not (change := measures.disagreement(system, finer)) <= max(QUADRATURE, tolerance):
            return Verdict(resume=finer.state.remembering({"quadrature": np.array(change)}))
    elif not change <= max(5 * QUADRATURE, tolerance):
        return Verdict(
            doubt=f"the finest rule for integrating V still moved the answer by {change:.2g} sd"
        )
    verdicts = [_of_block(system, j, tolerance) for j in system.indices]
    if doubts := [verdict for verdict in verdicts if verdict.doubt]:
        return doubts[0]
    return Verdict(warnings=(*(w for v in verdicts for w in v.warnings), *_narrowness(state)))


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
        rounded = well * (well.abs() > 1e-4 * well.abs().max())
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


def _narrowness(state: State) -> list[str]:
    blocks = state.problem.blocks
    if not state.problem.is_posterior or len(blocks) == 1:
        return []
    names = [b.name if b.dim == 1 else f"{b.name}[{i}]" for b in blocks for i in range(b.dim)]
    return narrowness_warning(names, linear_response(state.average))


def _exceeds(errors: tuple[float, float], limits: tuple[float, float], tolerance: float) -> bool:
    return not all(e <= max(limit, tolerance) for e, limit in zip(errors, limits, strict=True))


def _off_the_saddle(system: System) -> System | None:
    """A lower state along the means' direction of most negative curvature, if there is one."""
    model = acceleration.translation(system)
    unit = model.diagonal.rsqrt()
    values, vectors = torch.linalg.eigh(model.hessian * unit * unit[:, None])
    if values[0] > -1e-3:
        return None
    shifts = list((unit * vectors[:, 0]).split(model.dims))
    size = acceleration.shift_size(system, shifts)
    trials = (acceleration.shifted(system, shifts, s / size) for s in (1.0, -1.0, 0.2, -0.2))
    return next((trial for trial in trials if trial.energy() < system.energy()), None)
