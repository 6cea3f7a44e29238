"""How far a state is from the best of its maps, and that from the minimiser."""

import math

import torch
from torch import Tensor

from wpcg.core.energies import Entropy
from wpcg.solvers.transport import translation
from wpcg.solvers.transport.newton import direction
from wpcg.solvers.transport.system import System

CLOSE = 0.1  # sds; only a shorter Newton step may be put down to the sample or to kinks


def _step(system: System, j: int) -> Tensor:
    return system.state.cached(
        ("newton", j), lambda: direction(system.local(j), system.map(j).basis, swirl=1.0)
    )


def distance(system: System) -> float:
    """The longest Newton step on F itself, in sds: of one block's map, or of all means at once.

    Newton's step need not vanish at the minimiser, so two kinds of step count for less. One
    slides the particles round their own density, which only the sample rewards. The other crosses
    kinks of V; there, what an automatic step last gained stands in for its nonlinear part.
    """
    sizes, gain = [], system.state.memory.gain
    for j in system.indices:
        local, step = system.local(j), _step(system, j)
        size, dim = local.size(step), len(local.root)
        if size < CLOSE and local.unit > 0:
            bend = math.sqrt(gain / local.unit / step.numel())
            if bend < size:
                affine = direction(local, system.map(j).affine_basis, swirl=1.0)
                excess = local.size(affine) / math.sqrt(dim) - _jitter(system, j)
                size = min(size, max(bend, excess))
            if local.objective.internal is not None:
                size = min(size, max(_effect(system, j, step), local.size(step[:1])))
        sizes.append(size)
    if len(sizes) > 1:
        shifts = translation.linearized(system).newton()
        sizes += [system.local(j).size(s) - _jitter(system, j) for j, s in enumerate(shifts)]
    return float(torch.tensor(sizes).max())


def _jitter(system: System, j: int) -> float:
    """The noise in an affine step, in sds: each function of a map pins a particle to a kink."""
    if not system.local(j).forces.kinked:
        return 0.0
    (n, k), dim = system.map(j).basis.values.shape, system.map(j).block.dim
    return 2 * math.sqrt(k * (dim + 1)) / n


def _effect(system: System, j: int, step: Tensor) -> float:
    """The change that a short step makes to h'(ρ) at fixed places, over the temperature.

    Near the minimiser the field's gradient is −∇h'(ρ). Shifting a Gaussian by δ sds gives δ.
    """
    local, now = system.local(j), system.map(j)
    new = now.placement.moved(now.basis, step)
    swell = new.log_stretch(now.link) - now.placement.log_stretch(now.link)
    work = (local.forces.gradient * (now.link(new.latent) - now.points)).sum(1)
    change = (work - (local.pressures[0] + local.pressures[1]) * swell).nan_to_num(math.inf)
    return float(change.square().mean().sqrt()) / local.temperature


def disagreement(system: System, other: System) -> float:
    """How far apart, in sds, the Newton steps of two views of the same maps are."""
    sizes = [system.local(j).size(_step(other, j) - _step(system, j)) for j in system.indices]
    these, those = (translation.linearized(s).newton() for s in (system, other))
    shifts = [a - b for a, b in zip(these, those, strict=True)]
    return max(*sizes, translation.shift_size(system, shifts))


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
