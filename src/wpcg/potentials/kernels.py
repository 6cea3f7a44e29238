"""Interaction kernels K(x − y), and the fields K ∗ ρ that they make."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wpcg.core.fields import TILE, Field, FunctionField, pair_field
from wpcg.core.marginals import Array, Marginal

CACHED_PAIRS = TILE // 4  # a tile this small stays in the processor's cache


class EvenKernel:
    """K(y) = K(−y), a torch function from differences (..., dim) to (...)."""

    curvature: float | None = None  # a bound on the norm of its Hessian, if one is known

    def __init__(self, function: Callable[[Tensor], Tensor], dim: int) -> None:
        self.function, self.dim = function, dim
        # K = strength · shape. Kernels of one shape share their tables on a lattice.
        self.shape, self.strength = function, 1.0

    @cached_property
    def _at_origin(self) -> float | None:
        """What a point contributes to itself if K is singular there, as |y| and log|y| are."""
        origin = torch.zeros(1, self.dim, dtype=torch.float64)
        try:
            value, gradient = FunctionField(self.function).derivatives(origin, 1)
        except RuntimeError:  # its own tensors live elsewhere, or in another dtype
            return None
        if value.isfinite().all() and gradient.isfinite().all():
            return None
        return float(value.nan_to_num(0.0, 0.0, 0.0))

    def __call__(self, y: Tensor) -> Tensor:
        if self._at_origin is None:
            return self.function(y)
        same = (y == 0).all(-1)
        return torch.where(same, self._at_origin, self.function(y + same[..., None]))

    def sum(self, points: Tensor, weights: Tensor) -> Field:
        """x ↦ Σ_b weights_b · K(x − points_b), a tile at a time."""
        return pair_field(lambda x, y: self(x - y), points, weights)

    def times(self, factor: float) -> "EvenKernel":
        """factor · K."""
        scaled = EvenKernel(lambda y: factor * self.function(y), self.dim)
        scaled.shape, scaled.strength = self.shape, factor * self.strength
        return scaled


def periodic(function: Callable[[Tensor], Tensor], periods: Array) -> Callable[[Tensor], Tensor]:
    """K of the shortest difference on a torus; an axis of period 0 is not periodic."""
    lengths = torch.tensor(periods)

    def wrapped(y: Tensor) -> Tensor:
        length = lengths.to(y)
        return function(y - length * (y / (length + (length == 0))).round())

    return wrapped


def _half_arctan(y: Tensor) -> Tensor:
    return y.square().sum(-1).atan() / 2


class Arctan(EvenKernel):
    """K(y) = (strength/2)·arctan‖y‖², the kernel of section 5.2 with strength Q_i·Q_j."""

    def __init__(self, strength: float, dim: int) -> None:
        super().__init__(lambda y: strength * _half_arctan(y), dim)
        self.shape, self.strength, self.curvature = _half_arctan, strength, abs(strength)

    def __call__(self, y: Tensor) -> Tensor:
        return self.function(y)

    def sum(self, points: Tensor, weights: Tensor) -> Field:
        return _ArctanSum(points.detach(), self.strength * weights)

    def times(self, factor: float) -> EvenKernel:
        return Arctan(factor * self.strength, self.dim)


class _ArctanSum(Field):
    """With y = x − point and s = ‖y‖²: gradient y/(1+s²), Hessian I/(1+s²) − 4s·yyᵀ/(1+s²)².

    Expanding y turns each sum over the points into a matrix product.
    """

    def __init__(self, points: Tensor, weights: Tensor) -> None:
        self.centre = points.mean(0)  # keeps the expansion from cancelling far from the origin
        y = points - self.centre
        ones = y.new_ones(len(y), 1)
        self.lifted = torch.cat([-2 * y, y.square().sum(1, keepdim=True), ones], 1)
        self.moments = weights[:, None] * torch.cat([ones, y], 1)
        self.points, self.weights = y, weights

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        return self._evaluate(x, order, value=True)

    def gradient(self, x: Tensor) -> Tensor:
        return self._evaluate(x, 1, value=False)[1]

    def _evaluate(self, x: Tensor, order: int, value: bool) -> list[Tensor]:
        x = x.detach() - self.centre
        n, dim = x.shape
        lifted = torch.cat([x, x.new_ones(n, 1), x.square().sum(1, keepdim=True)], 1)
        values, first = x.new_zeros(n), x.new_zeros(n, 1 + dim)
        second = x.new_zeros(n, (1 + dim) ** 2 if order > 1 else 0)
        one = x.new_ones(())
        for start in range(0, len(self.points), CACHED_PAIRS):
            columns = slice(start, start + CACHED_PAIRS)
            sources, moments = self.lifted[columns].T.contiguous(), self.moments[columns]
            thin = moments.T.contiguous()  # BLAS is slow on a tall matrix times a thin one
            if order > 1:
                powers = torch.cat([one.expand(len(moments), 1), self.points[columns]], 1)
                products = (moments[:, :, None] * powers[:, None]).flatten(1)
            height = CACHED_PAIRS // len(moments)
            for top in range(0, n, height):
                rows = slice(top, top + height)
                s = lifted[rows] @ sources
                if value:
                    values[rows] += s.atan() @ self.weights[columns]
                if order > 0:
                    slope = torch.addcmul(one, s, s).reciprocal_()
                    first[rows] += (thin @ slope.T).T
                if order > 1:
                    second[rows] += slope.square_().mul_(s) @ products
        out = [values / 2]
        if order > 0:
            out.append(x * first[:, :1] - first[:, 1:])
        if order > 1:
            identity = torch.eye(dim).to(x)
            expand = torch.cat([x[:, :, None], -identity.expand(n, -1, -1)], 2)  # y from (1, point)
            outer = expand @ second.view(n, 1 + dim, 1 + dim) @ expand.mT
            out.append(first[:, :1, None] * identity - 4 * outer)
        return out


@dataclass(frozen=True, eq=False)
class Attraction(Field):
    """x ↦ −(K ∗ ρ)(x), the potential that a point feels from the distribution ``source``."""

    kernel: EvenKernel
    source: Marginal

    @cached_property
    def _sum(self) -> Field:
        points, weights = self.source.nodes()
        return self.kernel.sum(points, -weights)

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        return self._sum.derivatives(x, order)

    def gradient(self, x: Tensor) -> Tensor:
        return self._sum.gradient(x)


@dataclass(frozen=True)
class SelfInteraction:
    """W(x, x') = −K(x − x')/2: the sign and factor that give the aggregation equation."""

    kernel: EvenKernel

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.kernel(x - y) / 2

    def first_variation(self, points: Tensor, weights: Tensor) -> Field:
        """The same field as ``fields.interaction_field``, from half as many pairs."""
        return self.kernel.sum(points, -weights)
