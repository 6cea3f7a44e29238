"""The set on which a block lives. All that depends on bounds goes through it."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from wpcg.core.errors import InputError
from wpcg.core.links import Link, Points

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Domain:
    """The whole space or, on a line, the interval from ``lower`` to ``upper``."""

    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def of(cls, bounds: Any, owner: str) -> "Domain":
        """From a user's (lower, upper), in which None leaves a side open."""
        try:
            lower, upper = (None, None) if bounds is None else bounds
            lower = -math.inf if lower is None else float(lower)
            upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise InputError(
                f"bounds of {owner} must be (lower, upper) with lower < upper and None for an "
                f"open side, not {bounds!r}."
            )
        return cls(lower, upper)

    @property
    def bounded(self) -> bool:
        """Whether any side is closed."""
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def bounds(self) -> Bounds | None:
        """The inverse of ``of``."""
        lower, upper = (x if math.isfinite(x) else None for x in (self.lower, self.upper))
        return (lower, upper) if self.bounded else None

    @property
    def link(self) -> Link:
        """The smooth map of the whole line onto it."""
        return Link(self.lower, self.upper)

    def contains(self, points: Any) -> Any:
        """For each row of points (..., dim), whether it lies inside or on the edge."""
        return ((points >= self.lower) & (points <= self.upper)).all(-1)

    def clip(self, points: Points) -> Points:
        """The nearest points of the domain."""
        return points.clip(self.lower, self.upper)

    def reflect(self, points: Tensor) -> Tensor:
        """Points folded back inside, as by a mirror at each bound."""
        if math.isfinite(width := self.upper - self.lower):
            return self.upper - ((points - self.lower).remainder(2 * width) - width).abs()
        if math.isfinite(self.lower):
            return self.lower + (points - self.lower).abs()
        return self.upper - (points - self.upper).abs() if self.bounded else points
