"""How far a state is from the minimiser, and whether the maps can vouch for it."""

import math

import numpy as np
import torch

from wpcg.core.energies import Entropy
from wpcg.core.problem import Block
from wpcg.core.solver import Verdict
from wpcg.core.state import State
from wpcg.solvers.transport import acceleration
from wpcg.solvers.transport.newton import direction
from wpcg.solvers.transport.system import System
from wpcg.solvers.transport.wells import missed_well

# Of the misfit, and of the spread error. A Gaussian whose mean is δ sds off has δ for both.
NOTABLE = (0.1, 0.04)
DOUBTFUL = (0.3, 0.1)
ADVICE = "try more particles and a larger map, or the quantile, grid or sde solver"

CLOSE = 0.1  # sds


def folding(block: Block) -> str:
    return (
        f"The map of block {block.name!r} folded between its particles, so its densities may be "
        "wrong. Use more particles or a smaller map."
    )


def with_gain(before: System, after: System, whole: bool) -> State:
    """The state after an automatic step, with what that did to F if it moved every block."""
    gain = math.inf
    if whole and not after.smoothed:
        rounding = 4 * torch.finfo(after.dtype).eps * abs(after.energy())
        gain = abs(before.energy() - after.energy()) + rounding
    return after.state.remembering({"gain": np.array(gain)})


def distance(system: System) -> float:
    """The longest Newton step on F itself, in sds: of one block's map, or of all means at once.

    Where V has kinks, or only the sample prefers one of two maps with the same density, Newton's
    step never vanishes. Then what an automatic step, which minimises F in each block, last gained
    stands in for the nonlinear part of the step.
    """
    sizes, gain = [], float(system.state.memory.get("gain", math.inf))
    for j in system.indices:
        local = system.local(j)
        step = direction(local, system.map(j).basis, swirl=1.0)
        size = local.size(step)
        if size < CLOSE and local.unit > 0:
            dim, bend = len(local.root), math.sqrt(gain / local.unit / step.numel())
            size = min(size, max(bend, local.size(step[: 1 + dim]) / dim))
        sizes.append(size)
    if len(sizes) > 1:
        sizes.append(acceleration.shift_size(system, acceleration.translation(system).newton()))
    return float(torch.tensor(sizes).max())


def spread_error(system: System, j: int) -> float:
    """How far reweighting by the first variation moves the mean or an sd of an entropic block.

    The weights turn the block's density into the one that its field calls for. The result is in
    sds, and does not fade with the dimension as ``misfit`` does.
    """
    local, latent = system.local(j), system.map(j).placement.latent
    if not isinstance(local.objective.internal, Entropy):
        return 0.0
    weights = (-system.first_variation(j) / local.temperature).softmax(0)
    scores = (latent - latent.mean(0)) / latent.std(0, correction=0)
    mean = weights @ scores
    sd = (weights @ (scores - mean).square()).sqrt()
    return float(torch.cat([mean, sd - 1]).abs().max())


def misfit(system: System, j: int) -> float:
    """How far block j is from stationary among all distributions, not just its map's.

    With diffusion, the sd of the first variation over the temperature, per coordinate. Without,
    the particles' own Newton steps over the cloud's spread.
    """
    local = system.local(j)
    if local.objective.internal is not None:
        spread = float(system.first_variation(j).std(correction=0))
        return float(spread / local.temperature / len(local.root) ** 0.5)
    inverse = torch.linalg.pinv(local.forces.convex.hessian.mean(0), hermitian=True)
    return float(local.size(local.forces.gradient @ inverse) / len(local.pull) ** 0.5)


def certify(system: System, tolerance: float) -> Verdict:
    """Refuse a saddle, a fold, or a map that is the best of its kind and still far off."""
    if (escape := _off_the_saddle(system)) is not None:
        return Verdict(resume=escape.state)
    warnings = []
    for j, block in enumerate(system.state.problem.blocks):
        if block.internal is not None and system.map(j).folds_between_particles():
            return Verdict(doubt=f"the map of block {block.name!r} folds between its particles")
        if system.smoothed and not isinstance(block.internal, Entropy | None):
            return Verdict(
                doubt=f"the kernel density estimate biases block {block.name!r}, although its "
                "particles have settled (density='jacobian' has no such bias)"
            )
        if (well := missed_well(system, j)) is not None:
            return Verdict(
                doubt=f"block {block.name!r} has another well, near "
                f"{np.array2string(well.cpu().numpy(), precision=3, threshold=8)}, that its "
                "particles have not reached; start there, or use the quantile or grid solver"
            )
        if system.smoothed:
            continue
        errors = misfit(system, j), spread_error(system, j)
        if _exceeds(errors, DOUBTFUL, tolerance):
            return Verdict(
                doubt=f"the map of block {block.name!r} cannot take the minimiser's shape (its "
                f"first variation is uneven by {max(errors):.2g}); {ADVICE}"
            )
        if _exceeds(errors, NOTABLE, tolerance):
            warnings.append(
                f"The shape of block {block.name!r} is only roughly fitted, and its sds may be "
                f"several per cent off; {ADVICE}."
            )
    return Verdict(warnings=tuple(warnings))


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
