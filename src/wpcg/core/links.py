"""Smooth increasing maps x = g(y) from the line onto a block's interval."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from torch import Tensor

Array = NDArray[Any]
Points = TypeVar("Points", Array, Tensor)

INSIDE = 1e-12  # how far within a bound a particle on it is taken to lie


@dataclass(frozen=True)
class Link:
    """The identity, an exponential away from one bound, or a logistic curve between two.

    It takes arrays and tensors alike.
    """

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

    def __call__(self, y: Points) -> Points:
        if self.sides == 0:
            return y
        xp, sigmoid = _functions(y)
        if self.sides == 2:
            width = self.upper - self.lower
            return xp.where(
                y < 0, self.lower + width * sigmoid(y), self.upper - width * sigmoid(-y)
            )
        return self.lower + xp.exp(y) if math.isfinite(self.lower) else self.upper - xp.exp(-y)

    def inverse(self, x: Array) -> Array:
        if self.sides == 0:
            return x
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(x - self.lower) if math.isfinite(self.lower) else 0.0
            below = np.log(self.upper - x) if math.isfinite(self.upper) else 0.0
        return np.clip(above - below, *self.reach)

    def latent(self, x: Tensor) -> Tensor:
        """``inverse`` for particles: one that sits on a bound must not become an outlier."""
        if self.sides == 2:
            return ((x - self.lower) / (self.upper - self.lower)).logit(INSIDE)
        side, edge = self._sign, self.lower if self._sign > 0 else self.upper
        return side * (side * (x - edge)).clamp(min=INSIDE).log() if side else x

    def log_slope(self, y: Points) -> Points:
        """log g'(y)."""
        xp = _functions(y)[0]
        if self.sides == 2:
            zero = xp.zeros_like(y)
            return (
                math.log(self.upper - self.lower) - xp.logaddexp(zero, y) - xp.logaddexp(zero, -y)
            )
        return y * self._sign

    def slope_at(self, x: Any) -> Any:
        """g' at the y whose image is x, an array or a tensor."""
        if self.sides == 2:
            return (x - self.lower) * (self.upper - x) / (self.upper - self.lower)
        if self.sides == 0:
            return 0 * x + 1
        return x - self.lower if math.isfinite(self.lower) else self.upper - x

    def bend(self, y: Points) -> tuple[Points, Points]:
        """The first two derivatives of log g'."""
        xp, sigmoid = _functions(y)
        if self.sides == 2:
            return -xp.tanh(y / 2), -2 * sigmoid(y) * sigmoid(-y)
        return xp.full_like(y, self._sign), xp.zeros_like(y)

    @property
    def _sign(self) -> float:
        return float(math.isfinite(self.lower) - math.isfinite(self.upper))


def _functions(y: Array | Tensor) -> tuple[Any, Any]:
    """The library of y, and its logistic function."""
    return (torch, torch.sigmoid) if isinstance(y, Tensor) else (np, expit)
