"""The potential V and its averages over a product of marginals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.fields import Field, FunctionField, row_gradient
from wpcg.core.marginals import Array, Marginal
from wpcg.core.sampling import seeded
from wpcg.core.translation import Factored, Shift, solve_shift


@dataclass(frozen=True)
class Lipschitz:
    """The L of Assumption B: how strongly one block's gradient feels the others."""

    value: float
    estimated: bool = False  # False: exact, or a proven upper bound


class Potential(ABC):
    """The function V(x_1, ..., x_m) in the term ∫ V dρ_1 ... dρ_m of F (equation 1 of the paper).

    Only ``__call__`` is required; V is then averaged by cubature. Override ``average`` if the
    structure of V gives its averages faster.

    Attributes:
        convex: V is smooth and has one mode, so solvers need not search for others.
        externals: If V = Σ_j V_j(x_j) − Σ_{i<j} K_ij(x_i − x_j), each V_j or None. Else empty.
        kernels: Those K_ij by (i, j); a pair that is left out does not interact.
    """

    convex: bool = False
    externals: Sequence[Field | None] = ()
    kernels: Mapping[tuple[int, int], Any] = {}

    @property
    def pairwise(self) -> bool:
        """Whether ``externals`` and ``kernels`` are the whole of V."""
        return bool(self.externals)

    def partners(self, j: int) -> dict[int, Any]:
        """K_ij by i, for the blocks that interact with block j."""
        return {sum(pair) - j: kernel for pair, kernel in self.kernels.items() if j in pair}

    @property
    def cost(self) -> int:
        """Roughly how many terms one evaluation sums, for sizing optional work."""
        return 1

    @property
    def batch_share(self) -> float:
        """The share of its data in a minibatch; below 1 it asks for stochastic WPCG."""
        return 1.0

    def minibatch(
        self, anchor: "Average", generator: torch.Generator, damping: float
    ) -> "Potential":
        """An estimate of V that is exact at ``anchor``, with mean forces scaled by ``damping``."""
        return self

    def unbatched(self) -> Self:
        """The same V, asking for no minibatches."""
        return self

    @abstractmethod
    def __call__(self, *xs: Tensor) -> Tensor:
        """V at one tensor (..., dim) a block; shape (...)."""

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> "Average":
        """V under the product of ``marginals``. A higher ``level`` asks for finer integration."""
        raise NotImplementedError("minimize supplies the averages of a V that has none of its own")

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """This potential with its own tensors on ``device`` in ``dtype``."""
        return self

    def laplace(self) -> tuple[Array, Array] | None:
        """Means and sds of Gaussians near the minimiser, in link coordinates, if cheap."""
        return None

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        """Estimate L as the largest off-diagonal Hessian row at the mean and at a few draws."""
        generator = seeded(0)
        points = torch.cat(
            [torch.cat([m.mean[None], m.sample(16, generator)]) for m in marginals], 1
        )
        dims = [m.dim for m in marginals]
        hessians = self.joint(dims).derivatives(points, 2)[2].nan_to_num(0.0, 0.0, 0.0)
        return Lipschitz(coupling_norm(hessians, dims), estimated=True)

    def joint(self, dims: Sequence[int], chunk: int = 4096) -> Field:
        """V as a field on the joint space."""
        return FunctionField(lambda x: self(*x.split(list(dims), -1)), chunk)


class Function(Potential):
    """A user's plain function of one tensor (..., dim) a block; None is V = 0."""

    def __init__(self, function: Callable[..., Tensor] | None) -> None:
        self.function = function

    def __call__(self, *xs: Tensor) -> Tensor:
        return 0 * xs[0].sum(-1) if self.function is None else self.function(*xs)

    @property
    def cost(self) -> int:
        return getattr(self.function, "largest", 1)


def coupling_norm(hessians: Tensor, dims: Sequence[int]) -> float:
    """The largest operator norm of a block row of Hessians (..., D, D) without its diagonal."""
    owner = torch.repeat_interleave(torch.tensor(dims)).to(hessians.device)
    off = hessians * (owner[:, None] != owner)
    return max(float(torch.linalg.matrix_norm(rows, 2).max()) for rows in off.split(list(dims), -2))


class Average(ABC):
    """V under one product ρ_1 ⊗ ... ⊗ ρ_m. Everything is computed on demand.

    ``energy`` and ``field`` are required. The rest follows from them, or from V by autograd.
    """

    incremental: bool = False  # built by updates in place of from scratch, so rounding differs
    chunk: int = 4096  # the most points at which V is evaluated at once

    def __init__(
        self,
        potential: Potential,
        blocks: Sequence[Block],
        marginals: Sequence[Marginal],
        level: int = 0,
    ) -> None:
        self.potential = potential
        self.blocks = blocks
        self.marginals = tuple(marginals)
        self.level = level

    @abstractmethod
    def energy(self) -> float:
        """∫ V dρ_1 ... dρ_m."""

    @abstractmethod
    def field(self, j: int) -> Field:
        """V_j(x) = ∫ V(x, x_−j) dρ_−j, up to an additive constant."""

    def kept_field(self, j: int) -> Field:
        """``field``, built only once."""
        kept: dict[int, Field] = vars(self).setdefault("_kept", {})
        if j not in kept:
            kept[j] = self.field(j)
        return kept[j]

    def replace(self, updates: Mapping[int, Marginal]) -> "Average":
        """The average after some blocks have moved."""
        marginals = [updates.get(j, old) for j, old in enumerate(self.marginals)]
        return self.potential.average(self.blocks, marginals, self.level)

    def finer(self) -> "Average | None":
        """The same average by a more accurate rule; None if this one is exact or the finest."""
        return None

    def profiles(self, indices: Sequence[int], grid: Array) -> Array:
        """V_j of several 1-D blocks, each on its own row of ``grid``."""
        rows = torch.from_numpy(grid).to(self.marginals[0].mean)[..., None]
        values = [self.field(j)(x) for j, x in zip(indices, rows, strict=True)]
        return torch.stack(values).double().cpu().numpy()

    def profile_slopes(self, indices: Sequence[int], grid: Array) -> Array:
        """The derivatives of ``profiles``."""
        rows = torch.from_numpy(grid).to(self.marginals[0].mean)[..., None]
        slopes = [self.field(j).gradient(x)[:, 0] for j, x in zip(indices, rows, strict=True)]
        return torch.stack(slopes).double().cpu().numpy()

    def far_values(self, j: int, x: Tensor) -> Tensor | None:
        """Rough values of V_j far and wide, to look for other wells; None if it can have none."""
        return None if self.potential.convex else self.field(j).probe(x)

    def joint_nodes(self) -> tuple[Tensor, Tensor]:
        """Points (n, D) and weights (n,) for the whole product, D the sum of the dimensions."""
        generator = seeded(0)
        points = torch.cat([m.sample(256, generator) for m in self.marginals], 1)
        return points, points.new_full((256,), 1 / 256)

    def gradient(self) -> Array:
        """E ∇V, shape (D,): the gradient of F when every block is translated."""
        parts = []
        for j, marginal in enumerate(self.marginals):
            points, weights = marginal.nodes()
            parts.append(weights @ self.field(j).gradient(points))
        return torch.cat(parts).double().cpu().numpy()

    def shift(self, gradient: Array) -> Shift:
        """Newton's step for a joint translation."""
        return solve_shift(self.hessian, gradient)

    def joint_step(self, plain: Array) -> Array | None:
        """Newton's step in the centres and then the log spreads of 1-D blocks, from the change
        ``plain`` that their best responses make to them. None where ``shift`` is enough."""
        return None

    @cached_property
    def hessian(self) -> Array:
        """E ∇²V, shape (D, D): the Hessian of F when every block is translated."""
        return self._curvature(linked=False)

    @cached_property
    def linked_hessian(self) -> Array:
        """``hessian`` for translations of each bounded block's unbounded coordinate (``Link``).

        A bounded block's diagonal entry leaves out the link's own curvature.
        """
        bounded = any(block.domain.bounded for block in self.blocks)
        return self._curvature(linked=True) if bounded else self.hessian

    @cached_property
    def factored(self) -> Factored | None:
        """``linked_hessian`` in a cheaper form, if it has one and is too large to be formed."""
        return None

    def _curvature(self, linked: bool) -> Array:
        points, weights = self.joint_nodes()
        dims = [m.dim for m in self.marginals]
        slopes = torch.ones_like(points)
        for block, x, out in zip(
            self.blocks, points.split(dims, 1), slopes.split(dims, 1), strict=True
        ):
            if linked and block.domain.bounded:
                out.copy_(block.domain.link.slope_at(x))
        size = sum(dims)
        total = points.new_zeros(size, size)
        # Each point is repeated once for each row of its Hessian, so one pass gives them all.
        for tasks in torch.arange(len(points) * size, device=points.device).split(self.chunk):
            point, row = tasks // size, tasks % size
            with torch.enable_grad():
                x, slope = points[point].requires_grad_(), slopes[point]
                gradient = row_gradient(self.potential(*x.split(dims, -1)), x, again=True) * slope
                second = row_gradient(gradient.gather(1, row[:, None]), x) * slope
            total.index_add_(0, row, second * weights[point, None])
        return np.asarray(((total + total.T) / 2).double().cpu().numpy())
