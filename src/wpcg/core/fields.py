"""Functions of one block's position, such as the potential that it feels from the others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Kernel = Callable[[Tensor, Tensor], Tensor]

TILE = 2**18  # the most pairs held at once


class Field(ABC):
    """A real function on R^dim with its first two derivatives, such as V_j(x) = ∫ V dρ_−j."""

    @abstractmethod
    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        """Value (n,), gradient (n, dim) and Hessian (n, dim, dim) at x (n, dim), up to ``order``.

        The results carry no autograd graph.
        """

    def __call__(self, x: Tensor) -> Tensor:
        return self.derivatives(x, 0)[0]

    def gradient(self, x: Tensor) -> Tensor:
        return self.derivatives(x, 1)[1]

    def probe(self, x: Tensor) -> Tensor:
        """Values at a few scattered points, for fields whose usual path expects a compact range."""
        return self(x)


def row_gradient(values: Tensor, x: Tensor, *, again: bool = False) -> Tensor:
    """The gradient of each value in its own row of x; zero where it does not depend on x."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        values.sum(), x, create_graph=again, retain_graph=True, materialize_grads=True
    )[0]


@dataclass(frozen=True)
class FunctionField(Field):
    """A torch function (n, dim) → (n,), differentiated by autograd, ``chunk`` rows at a time."""

    function: Callable[[Tensor], Tensor]
    chunk: int = TILE

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        parts = [self._part(rows, order) for rows in x.detach().split(max(1, self.chunk))]
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    def _part(self, x: Tensor, order: int) -> list[Tensor]:
        with torch.set_grad_enabled(order > 0):
            x = x.detach().requires_grad_(order > 0)
            out = [self.function(x)]
            if order > 0:
                out.append(row_gradient(out[0], x, again=order > 1))
            if order > 1:
                out.append(torch.stack([row_gradient(g, x) for g in out[1].unbind(1)], 1))
        return [part.detach() for part in out]


@dataclass(frozen=True)
class SumField(Field):
    """A sum of fields."""

    terms: Sequence[Field]

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        total = [x.new_zeros(len(x), *[x.shape[1]] * k) for k in range(order + 1)]
        for term in self.terms:
            total = [a + b for a, b in zip(total, term.derivatives(x, order), strict=True)]
        return total

    def probe(self, x: Tensor) -> Tensor:
        return sum((term.probe(x) for term in self.terms), x.new_zeros(len(x)))


def pair_field(kernel: Kernel, points: Tensor, weights: Tensor) -> Field:
    """x ↦ Σ_b weights_b · kernel(x, points_b), never holding more than ``TILE`` pairs."""

    def against(y: Tensor, w: Tensor) -> Field:
        def mean(x: Tensor) -> Tensor:
            return kernel(x[:, None].expand(-1, len(y), -1), y.expand(len(x), -1, -1)) @ w

        return FunctionField(mean, TILE // len(y))

    terms = [against(y, w) for y, w in zip(points.split(TILE), weights.split(TILE), strict=True)]
    return terms[0] if len(terms) == 1 else SumField(terms)


def interaction_field(kernel: Kernel, points: Tensor, weights: Tensor) -> Field:
    """The first variation ∫ W(x, y) + W(y, x) dρ(y) of a self-interaction; its mean is 2·W(ρ)."""
    if hasattr(kernel, "first_variation"):  # a structured kernel knows a faster way
        field: Field = kernel.first_variation(points, weights)
        return field
    return pair_field(lambda x, y: kernel(x, y) + kernel(y, x), points, weights)
