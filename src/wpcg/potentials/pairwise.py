"""The potential of a multi-species system (Example 2 of the paper)."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.fields import Field, FunctionField, SumField
from wpcg.core.marginals import Marginal
from wpcg.core.potential import Average, Lipschitz, Potential
from wpcg.potentials.kernels import Attraction, EvenKernel

External = Callable[[Tensor], Tensor]


class Pairwise(Potential):
    """V(x) = Σ_j V_j(x_j) − Σ_{i<j} K_ij(x_i − x_j).

    Args:
        externals: V_j for each block, or None.
        kernels: K_ij by (i, j) with i < j; a pair left out does not interact.
    """

    externals: Sequence[FunctionField | None]

    def __init__(
        self, externals: Sequence[External | None], kernels: Mapping[tuple[int, int], EvenKernel]
    ) -> None:
        self.externals = [None if v is None else FunctionField(v) for v in externals]
        self.kernels = dict(kernels)

    def __call__(self, *xs: Tensor) -> Tensor:
        total = 0 * xs[0].sum(-1)
        for external, x in zip(self.externals, xs, strict=True):
            if external is not None:
                total = total + external.function(x)
        for (i, j), kernel in self.kernels.items():
            total = total - kernel(xs[i] - xs[j])
        return total

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return PairwiseAverage(self, blocks, marginals, level)

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        """L = max_j (Σ_i sup‖∇²K_ij‖²)^½, with a supremum that is not known found by sampling."""
        squares = [0.0] * len(marginals)
        for (i, j), kernel in self.kernels.items():
            curvature = kernel.curvature
            if curvature is None:
                curvature = _sampled_curvature(kernel, marginals[i], marginals[j])
            squares[i] += curvature**2
            squares[j] += curvature**2
        estimated = any(kernel.curvature is None for kernel in self.kernels.values())
        return Lipschitz(math.sqrt(max(squares)), estimated)


def _sampled_curvature(kernel: EvenKernel, a: Marginal, b: Marginal) -> float:
    """The largest Hessian at differences between the two, and on the way to a zero difference."""
    generator = torch.Generator().manual_seed(0)
    gaps = a.sample(64, generator) - b.sample(64, generator)
    gaps = torch.cat([gaps * shrink for shrink in (1, 0.3, 0.1, 0.01)])
    hessians = FunctionField(kernel).derivatives(gaps, 2)[2].nan_to_num(0.0, 0.0, 0.0)
    return float(torch.linalg.matrix_norm(hessians, 2).max())


class _Total(SumField):
    """A sum whose gradient does not pay for the values."""

    def gradient(self, x: Tensor) -> Tensor:
        return sum((term.gradient(x) for term in self.terms), torch.zeros_like(x))


class PairwiseAverage(Average):
    """Exact sums over the marginals' nodes, pair by pair."""

    potential: Pairwise

    def energy(self) -> float:
        total = 0.0
        for j, marginal in enumerate(self.marginals):
            total += sum(_mean(term, marginal) for term in self._terms(j, below=j))
        return total

    def field(self, j: int) -> Field:
        return _Total(self._terms(j, below=len(self.marginals)))

    def _terms(self, j: int, below: int) -> list[Field]:
        external = self.potential.externals[j]
        terms: list[Field] = [] if external is None else [external]
        partners = self.potential.partners(j).items()
        return terms + [Attraction(k, self.marginals[i]) for i, k in partners if i < below]


def _mean(field: Field, marginal: Marginal) -> float:
    points, weights = marginal.nodes()
    return float(weights @ field(points))
