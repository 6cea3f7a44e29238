"""A potential given as a plain torch function."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from wpcg.core.fields import Field, pair_field
from wpcg.core.marginals import Marginal
from wpcg.core.potential import Average, Potential
from wpcg.core.problem import Block


class BlackBox(Potential):
    """V as a function of one tensor (..., dim) a block; None is V = 0."""

    def __init__(self, function: Callable[..., Tensor] | None) -> None:
        self.function = function

    def __call__(self, *xs: Tensor) -> Tensor:
        return 0 * xs[0].sum(-1) if self.function is None else self.function(*xs)

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return BlackBoxAverage(self, blocks, marginals, level)


class BlackBoxAverage(Average):
    """Monte Carlo over the other blocks."""

    def energy(self) -> float:
        points, weights = self.marginals[0].nodes()
        return float(weights @ self.field(0)(points))

    def field(self, j: int) -> Field:
        dims = [m.dim for m in self.marginals]
        points, weights = self.joint_nodes()
        points = points - points.mean(0) + torch.cat([m.mean for m in self.marginals])
        if len(dims) == 1:
            return self.potential.joint(dims)

        def kernel(x: Tensor, joint: Tensor) -> Tensor:
            parts = list(joint.split(dims, -1))
            parts[j] = x
            return self.potential(*parts)

        return pair_field(kernel, points, weights)
