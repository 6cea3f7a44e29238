"""What ``step=auto`` adds: a Gaussian start, damping, and a joint Newton shift of all means."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wpcg.core.marginals import Array
from wpcg.core.sampling import seeded
from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.newton import solve_absolute
from wpcg.solvers.transport.system import System

SLACK = 1e-5  # a rise of F, in units of the temperature, that integration error could explain
TRUSTED = 0.05  # sds; F cannot resolve the effect of a shorter shift


@dataclass(frozen=True)
class Translation:
    """F to second order when every block is shifted (before its link)."""

    gradient: Tensor
    hessian: Tensor
    diagonal: Tensor  # a positive size for each entry of the Hessian's diagonal
    dims: list[int]

    def newton(self) -> list[Tensor]:
        return list(solve_absolute(self.hessian, -self.gradient, self.diagonal).split(self.dims))


def translation(system: System) -> Translation:
    def compute() -> Translation:
        locals_ = [system.local(j) for j in system.indices]
        slope = torch.cat([local.link_terms[0].mean(0) for local in locals_])
        hessian = torch.tensor(system.state.average.hessian).to(slope).nan_to_num(0.0, 0.0, 0.0)
        hessian = (hessian + hessian.T) / 2 * slope * slope[:, None]
        gradients, floors, first = [], [], 0
        for j, local in enumerate(locals_):
            rows = slice(first, first := first + len(local.root))
            stiffness, collective = local.stiffness(convex=False)
            own = stiffness.mean(0) + collective * slope[rows] ** 2
            # The potential's own block is consistent with its couplings, which matters when
            # they nearly cancel; but it knows nothing of links, kinks and self-interaction.
            block = system.state.problem.blocks[j]
            kinked = (own.diagonal() > 1.3 * hessian[rows, rows].diagonal()).any()
            if block.bounds is not None or block.interaction is not None or kinked:
                hessian[rows, rows] = own
            link_slope, bend, _ = local.link_terms
            gradients.append((link_slope * local.pull - local.pressures[0][:, None] * bend).mean(0))
            diffusion = local.temperature * local.unroot.square().sum(0)
            floors.append(diffusion + collective.diagonal().abs() + 1e-100)
        diagonal = hessian.diagonal().abs() + torch.cat(floors)
        return Translation(torch.cat(gradients), hessian, diagonal, [len(g) for g in gradients])

    return system.state.cached("translation", compute)


def shift_size(system: System, shifts: list[Tensor]) -> float:
    """The largest shift of a block, in its own sds."""
    return float(torch.tensor([system.local(j).size(s) for j, s in enumerate(shifts)]).max())


def shifted(system: System, shifts: list[Tensor], share: float) -> System:
    return system.moved({j: system.map(j).shifted(share * s) for j, s in enumerate(shifts)})


def translated(system: System) -> System:
    """Move all means at once, which coordinate steps do slowly when they are strongly coupled."""
    if len(system.indices) == 1:
        return system
    shifts = translation(system).newton()
    size = shift_size(system, shifts)
    if not 1e-6 < size < math.inf:
        return system
    if size < TRUSTED:
        return shifted(system, shifts, 1.0)
    for halvings in range(0, 24, 2):
        if (trial := shifted(system, shifts, 0.5**halvings)).energy() < system.energy():
            return trial
    return system


def damped(before: System, after: System) -> System:
    """Shorten a parallel iteration until F does not rise; 1/m of it is safe when F is convex."""
    if after.smoothed:  # then F is not the function that the steps lower
        return after
    heat = sum(before.local(j).temperature for j in before.indices)
    highest = before.energy() + SLACK * heat + 1e-14 * abs(before.energy())
    trial, share = after, 1.0
    while not trial.energy() <= highest and share > 1 / (4 * len(after.indices)):
        share /= 2
        maps = {}
        for j in after.indices:
            old, new = before.map(j), after.map(j)
            blend = replace(
                new,
                weights=old.weights.lerp(new.weights, share),
                coefficients=old.coefficients.lerp(new.coefficients, share),
            )
            maps[j] = blend if after.objective(j).allows(blend.placement) else old
        trial = after.moved(maps)
    return trial


def warm_start(system: System) -> System:
    """Gaussians in place of other starts, at the potential's mode if it knows one.

    A normal base has evenly spread points and smooth tails, which makes the fit more accurate.
    """
    generator, maps = seeded(0), {}
    memory: dict[str, Array] = {}
    for j in system.indices:
        old = system.map(j)
        if not old.base.normal and old.block.internal is not None:
            (n, dim), count = old.base.points.shape, 1 + system.features.learns
            bases = [Base.standard(n, dim, generator) for _ in range(count)]
            maps[j], stored = system.affine_map(j, bases, old.coefficients[: 1 + dim], generator)
            memory |= stored
    if maps and math.isfinite((trial := system.moved(maps, memory)).energy()):
        system = trial
    if (laplace := system.state.problem.potential.laplace()) is not None:
        mode = laplace[0]
        dims = [block.dim for block in system.state.problem.blocks]
        shifts = [
            system.map(j).link.inverse(part) - system.map(j).placement.latent.mean(0)
            for j, part in enumerate(torch.tensor(mode, device=system.device).double().split(dims))
        ]
        if (trial := shifted(system, shifts, 1.0)).energy() < system.energy():
            system = trial
    return _narrowed(system)


def _narrowed(system: System) -> System:
    """Shrink a start that is far too wide, since V's tails say little about its minimum."""
    diffusing = [j for j in system.indices if system.map(j).block.internal is not None]
    for _ in range(12 if diffusing else 0):
        maps = {}
        for j in diffusing:
            old = system.map(j)
            maps[j] = old.with_coefficients(
                torch.cat([old.coefficients[:1], old.coefficients[1:] / 4])
            )
        trial = system.moved(maps)
        if math.isfinite(system.energy()) and not trial.energy() < system.energy():
            break
        system = trial
    return system
