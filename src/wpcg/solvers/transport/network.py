"""A multilayer perceptron whose last hidden layer is a map's features."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.maps import Features, affordable

GAIN = 0.6  # of a layer at the start; a larger one gives sharper features, which fold sooner


def _tanh(x: Tensor) -> tuple[Tensor, Tensor]:
    value = x.tanh()
    return value, 1 - value * value


def _softplus(x: Tensor) -> tuple[Tensor, Tensor]:
    return torch.nn.functional.softplus(x), x.sigmoid()


def _relu(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.relu(), (x > 0).to(x)


# Each gives its value and its slope.
ACTIVATIONS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "tanh": _tanh,
    "softplus": _softplus,
    "relu": _relu,
}


@dataclass(frozen=True)
class Network(Features):
    """``depth`` hidden layers of ``width`` units. The weights are one flat vector."""

    resolution: ClassVar[float] = 1e-7  # fainter ones need huge weights, which training upsets
    learns: ClassVar[bool] = True

    width: int
    depth: int
    activation: str

    def directions(self, n: int, dim: int) -> int:
        return affordable(n, dim)

    def _inputs(self, dim: int) -> list[int]:
        return [dim] + [self.width] * (self.depth - 1)

    def weights(self, base: Base, generator: torch.Generator) -> Tensor:
        count = sum((inputs + 1) * self.width for inputs in self._inputs(base.points.shape[1]))
        return torch.randn(count, generator=generator, dtype=torch.float64)

    def __call__(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Jacobians go forward with the values, which is cheaper than differentiating twice."""
        inputs = self._inputs(z.shape[1])
        layers = weights.split([(count + 1) * self.width for count in inputs])
        values, slopes = z, None
        for count, layer in zip(inputs, layers, strict=True):
            matrix = layer[self.width :].view(count, self.width) * (GAIN / math.sqrt(count))
            values, slope = ACTIVATIONS[self.activation](
                torch.addmm(GAIN * layer[: self.width], values, matrix)
            )
            slopes = slope[:, None] * (matrix if slopes is None else slopes @ matrix)
        assert slopes is not None
        return values, slopes
