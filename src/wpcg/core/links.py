"""Smooth increasing maps x = g(y) from the line onto a block's interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

Array = NDArray[Any]


@dataclass(frozen=True)
class Link:
    """The identity, an exponential away from one bound, or a logistic curve between two."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def sides(self) -> int:
        """How many bounds there are."""
        return math.isfinite(self.lower) + math.isfinite(self.upper)

    @property
    def reach(self) -> tuple[float, float]:
        """The range of y whose images floating point can tell from the bounds and from infinity."""
        if self.sides == 0:
            return -1e100, 1e100
        width = self.upper - self.lower if self.sides == 2 else 1.0
        low, high = (
            -math.log(max(1e-14 * abs(bound) / width, 1e-130)) if math.isfinite(bound) else 230.0
            for bound in (self.lower, self.upper)
        )
        return -low, high

    def __call__(self, y: Array) -> Array:
        if self.sides == 0:
            return y
        if self.sides == 2:
            width = self.upper - self.lower
            return np.where(y < 0, self.lower + width * expit(y), self.upper - width * expit(-y))
        return self.lower + np.exp(y) if math.isfinite(self.lower) else self.upper - np.exp(-y)

    def inverse(self, x: Array) -> Array:
        if self.sides == 0:
            return x
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(x - self.lower) if math.isfinite(self.lower) else 0.0
            below = np.log(self.upper - x) if math.isfinite(self.upper) else 0.0
        return np.clip(above - below, *self.reach)

    def log_slope(self, y: Array) -> Array:
        """log g'(y)."""
        if self.sides == 2:
            return math.log(self.upper - self.lower) - np.logaddexp(0, y) - np.logaddexp(0, -y)
        return y * self._sign

    def slope_at(self, x: Any) -> Any:
        """g' at the y whose image is x, an array or a tensor."""
        if self.sides == 2:
            return (x - self.lower) * (self.upper - x) / (self.upper - self.lower)
        if self.sides == 0:
            return 0 * x + 1
        return x - self.lower if math.isfinite(self.lower) else self.upper - x

    def bend(self, y: Array) -> tuple[Array, Array]:
        """The first two derivatives of log g'."""
        if self.sides == 2:
            return -np.tanh(y / 2), -2 * expit(y) * expit(-y)
        return np.full_like(y, self._sign), np.zeros_like(y)

    @property
    def _sign(self) -> float:
        return float(math.isfinite(self.lower) - math.isfinite(self.upper))
