"""V(x) = ½ (x − μ)ᵀ A (x − μ), whose averages need only means and covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from wpcg.core.fields import Field
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average, Lipschitz, Potential, coupling_norm
from wpcg.core.problem import Block


@dataclass(frozen=True)
class QuadraticField(Field):
    """slope·(x − centre) + ½ (x − centre)ᵀ curvature (x − centre)."""

    centre: Tensor
    slope: Tensor
    curvature: Tensor

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        offset = x - self.centre
        pull = offset @ self.curvature
        value = (offset * (self.slope + pull / 2)).sum(-1)
        return [value, self.slope + pull, self.curvature.expand(len(x), -1, -1)][: order + 1]


@dataclass(frozen=True, eq=False)
class Quadratic(Potential):
    """A positive semi-definite ``matrix`` (D, D) and a ``centre`` (D,), D the joint dimension."""

    convex = True

    matrix: Tensor
    centre: Tensor

    def __call__(self, *xs: Tensor) -> Tensor:
        offset = torch.cat(xs, -1) - self.centre
        return (offset @ self.matrix * offset).sum(-1) / 2

    def to(self, device: torch.device, dtype: torch.dtype) -> "Quadratic":
        return Quadratic(self.matrix.to(device, dtype), self.centre.to(device, dtype))

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return QuadraticAverage(self, blocks, marginals, level)

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        return Lipschitz(coupling_norm(self.matrix, [m.dim for m in marginals]))


class QuadraticAverage(Average):
    potential: Quadratic

    @cached_property
    def _slices(self) -> list[slice]:
        ends = accumulate(block.dim for block in self.blocks)
        return [slice(end - block.dim, end) for end, block in zip(ends, self.blocks, strict=True)]

    @cached_property
    def _offset(self) -> Tensor:
        return torch.cat([m.mean for m in self.marginals]) - self.potential.centre

    def energy(self) -> float:
        matrix = self.potential.matrix
        spread = sum(
            (matrix[s, s] * m.cov).sum() for s, m in zip(self._slices, self.marginals, strict=True)
        )
        return float(self._offset @ matrix @ self._offset + spread) / 2

    def field(self, j: int) -> Field:
        rows = self.potential.matrix[self._slices[j]]
        return QuadraticField(self.marginals[j].mean, rows @ self._offset, rows[:, self._slices[j]])

    def profile_slopes(self, indices: Sequence[int], grid: Array) -> Array:
        at = [self._slices[j].start for j in indices]
        means = (self._offset + self.potential.centre).double().cpu().numpy()[at, None]
        return self.gradient()[at, None] + self.hessian[at, at][:, None] * (grid - means)

    def gradient(self) -> Array:
        return (self.potential.matrix @ self._offset).double().cpu().numpy()

    @cached_property
    def hessian(self) -> Array:
        return self.potential.matrix.double().cpu().numpy()
