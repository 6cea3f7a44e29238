"""Keeping particles inside a 1-D block's bounds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Link:
    """An increasing map x = g(u) of the line onto (lower, upper): identity, exp or logistic."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def _edge(self) -> tuple[float, float]:
        """The one finite bound, and the side of it on which the block lives."""
        return (self.lower, 1.0) if math.isfinite(self.lower) else (self.upper, -1.0)

    def __call__(self, u: Tensor) -> Tensor:
        if math.isfinite(width := self.upper - self.lower):
            return self.lower + width * u.sigmoid()
        edge, side = self._edge
        return edge + side * (side * u).exp() if self.bounded else u

    def inverse(self, x: Tensor) -> Tensor:
        """g⁻¹(x); a point on a bound counts as just inside it."""
        if math.isfinite(width := self.upper - self.lower):
            return ((x - self.lower) / width).logit(1e-12)
        edge, side = self._edge
        return side * (side * (x - edge)).clamp(min=1e-12).log() if self.bounded else x

    def log_slope(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log g'(u) and its first two derivatives."""
        zero = torch.zeros_like(u)
        if math.isfinite(width := self.upper - self.lower):
            p, log_p = u.sigmoid(), torch.nn.functional.logsigmoid(u)
            return math.log(width) + 2 * log_p - u, 1 - 2 * p, -2 * p * (1 - p)
        side = self._edge[1]
        return (side * u, zero + side, zero) if self.bounded else (zero, zero, zero)

    def reflect(self, x: Tensor) -> Tensor:
        """Fold points back into the bounds, as a mirror at each would."""
        if math.isfinite(width := self.upper - self.lower):
            return self.upper - ((x - self.lower).remainder(2 * width) - width).abs()
        edge, side = self._edge
        return edge + side * (x - edge).abs() if self.bounded else x
