"""A local energy of several densities, on the cells of a lattice that the blocks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wpcg.core.energies import Congestion, CustomEnergy, InternalEnergy
from wpcg.core.errors import InputError
from wpcg.core.fields import row_gradient
from wpcg.core.local import NEARLY_EMPTY
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.problem import Problem
from wpcg.numerics.lattices.remap import remap
from wpcg.numerics.lattices.window import hull
from wpcg.solvers.grid.laws import Law, law_of
from wpcg.solvers.grid.window import AdaptiveWindow

MOST_CELLS = 2**20  # of a lattice that only adds up the energy of blocks that lie far apart


@dataclass(frozen=True)
class Local:
    """``Problem.local`` on arrays of densities (blocks, cells)."""

    function: Callable[..., Tensor]
    device: torch.device

    def derivatives(self, densities: Array, order: int) -> list[Array]:
        """The value (cells,), the gradient (blocks, cells) and the Hessian, up to ``order``."""
        with torch.set_grad_enabled(order > 0):
            x = torch.from_numpy(np.maximum(densities, NEARLY_EMPTY)).to(self.device)
            out = [self.function(*x.requires_grad_(order > 0))]
            if order > 0:
                out.append(row_gradient(out[0], x, again=order > 1))
            if order > 1:
                out.append(torch.stack([row_gradient(slope, x) for slope in out[1]]))
        return [part.detach().cpu().numpy() for part in out]

    def cross_energy(self, marginals: Sequence[GridMarginal]) -> float:
        """What the local energy adds to that of each block alone."""
        lattice = marginals[0].lattice
        if any(m.lattice != lattice for m in marginals):
            lattice = hull([m.lattice for m in marginals], MOST_CELLS)
        densities = stacked(marginals, lattice)
        alone = sum(
            self.derivatives(densities * row[:, None], 0)[0] for row in np.eye(len(densities))
        )
        return float(
            ((self.derivatives(densities, 0)[0] - alone) * np.ravel(lattice.volumes)).sum()
        )

    def cross_field(self, marginals: Sequence[GridMarginal], j: int, lattice: Lattice) -> Array:
        """The first variation of ``cross_energy`` in block j."""
        densities = stacked(marginals, lattice)
        alone = densities * np.eye(len(densities))[j, :, None]
        together, apart = (self.derivatives(d, 1)[1][j] for d in (densities, alone))
        return np.asarray(together - apart).reshape(lattice.shape)


def stacked(marginals: Sequence[GridMarginal], lattice: Lattice) -> Array:
    """The densities on one lattice, shape (blocks, cells)."""
    return np.stack(
        [(remap(m, lattice, rough=True).mass / lattice.volumes).ravel() for m in marginals]
    )


def pooled(marginals: Sequence[GridMarginal], lattice: Lattice) -> GridMarginal:
    """The mean of the blocks on one lattice, for choosing a window that holds them all."""
    mass = sum(remap(m, lattice, rough=True).mass for m in marginals) / len(marginals)
    return replace(marginals[0], lattice=lattice, mass=np.asarray(mass))


def shared_lattice(marginals: Sequence[GridMarginal], window: AdaptiveWindow) -> Lattice:
    """A lattice that suits the blocks together: one of their own, if one does."""
    lattices = list(dict.fromkeys(m.lattice for m in marginals))
    whole = lattices[0] if len(lattices) == 1 else hull(lattices, window.most)
    everyone = pooled(marginals, whole)
    low, high = window.occupied(everyone)
    for lattice in lattices:
        holds = (lattice.lower < low + whole.spacing) & (lattice.upper > high - whole.spacing)
        if holds.all() and window.better(pooled(marginals, lattice)) is None:
            return lattice
    return window.better(everyone) or whole


def diffusion(internal: InternalEnergy | None) -> InternalEnergy | None:
    """The internal energy without any hard limit."""
    return internal.diffusion if isinstance(internal, Congestion) else internal


def law_alone(problem: Problem, j: int) -> Law:
    """The law of block j where no other block is: its h and its part of the local energy."""
    block, local, m = problem.blocks[j], problem.local, len(problem.blocks)
    assert local is not None
    own = diffusion(block.internal)

    def part(density: Tensor) -> Tensor:
        others = torch.full_like(density, NEARLY_EMPTY)
        return local(*(density if i == j else others for i in range(m)))

    probes = torch.logspace(-3, 3, 7, dtype=torch.float64)
    if block.internal is not None and (part(probes).abs() < NEARLY_EMPTY**0.5).all():
        return law_of(block.internal)
    try:
        energy: InternalEnergy = CustomEnergy(part if own is None else lambda r: own(r) + part(r))
        if isinstance(block.internal, Congestion):
            energy = Congestion(block.internal.limit, energy)
        return law_of(energy)
    except InputError:
        raise InputError(
            f"Where {block.name!r} is alone, its internal energy plus local must be strictly "
            "convex in its density, or nothing keeps it from collapsing."
        ) from None
