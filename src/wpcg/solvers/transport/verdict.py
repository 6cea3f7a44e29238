"""How far a state is from the minimiser, and whether the maps can vouch for it."""

import torch

from wpcg.core.energies import Entropy
from wpcg.core.problem import Block
from wpcg.core.solver import Verdict
from wpcg.solvers.transport import acceleration
from wpcg.solvers.transport.newton import direction
from wpcg.solvers.transport.system import System

# Of the misfit. A Gaussian that is δ sds off has the misfit δ.
NOTABLE = 0.15
DOUBTFUL = 0.4


def folding(block: Block) -> str:
    return (
        f"The map of block {block.name!r} folded between its particles, so its densities may be "
        "wrong. Use more particles or a smaller map."
    )


def distance(system: System) -> float:
    """The longest Newton step on F itself, in sds: of one block's map, or of all means at once."""
    sizes = []
    for j in system.indices:
        local = system.local(j)
        sizes.append(local.size(direction(local, system.map(j).basis, swirl=1.0)))
    if len(sizes) > 1:
        sizes.append(acceleration.shift_size(system, acceleration.translation(system).newton()))
    return float(torch.tensor(sizes).max())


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
        if system.smoothed:
            continue
        advice = "try more particles and a larger map, step=auto, or the quantile or grid solver"
        if not (value := misfit(system, j)) <= max(DOUBTFUL, tolerance):
            return Verdict(
                doubt=f"the map of block {block.name!r} cannot take the minimiser's shape (its "
                f"first variation is uneven by {value:.2g}); {advice}"
            )
        if value > max(NOTABLE, tolerance):
            warnings.append(f"The shape of block {block.name!r} is only roughly fitted; {advice}.")
    return Verdict(warnings=tuple(warnings))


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
