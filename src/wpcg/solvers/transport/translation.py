"""Newton's model of F under a shift of every block at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.solvers.transport.newton import solve_absolute
from wpcg.solvers.transport.system import System

KINK = 1.3  # a block this much stiffer than the mean of V's Hessian has a kink or a wall


@dataclass(frozen=True)
class Translation:
    """F to second order when every block is shifted (before its link)."""

    gradient: Tensor
    hessian: Tensor
    diagonal: Tensor  # a positive size for each entry of the Hessian's diagonal
    dims: list[int]

    def newton(self) -> list[Tensor]:
        return list(solve_absolute(self.hessian, -self.gradient, self.diagonal).split(self.dims))


def linearized(system: System) -> Translation:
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
            kinked = (own.diagonal() > KINK * hessian[rows, rows].diagonal()).any()
            if block.domain.bounded or block.interaction is not None or kinked:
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
