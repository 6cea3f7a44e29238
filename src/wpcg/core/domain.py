"""The set on which a block lives. All that depends on bounds goes through it."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wpcg.core.errors import InputError
from wpcg.core.links import Array, Link, Points

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Domain:
    """The whole space or, on a line, the interval from ``lower`` to ``upper``."""

    lower: Any = -math.inf  # a float here, and an array in a ``Box``
    upper: Any = math.inf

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

    def box(self, dim: int) -> "Box":
        """The same set as a ``Box``, whose corners have ``dim`` coordinates."""
        return _cube(self.lower, self.upper, dim)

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


class Box(Domain):
    """A product of intervals. No mass crosses a wall, and a periodic axis joins its two ends.

    Args:
        lower: The lowest coordinate along each axis, or one for all; None leaves a side open.
        upper: Likewise the highest.
        periodic: One flag for all axes, or one for each.

    Example:
        >>> room = Box([0, 0], [2, 1])
        >>> circle = Box(0, 2 * math.pi, periodic=True)
        >>> channel = Box([0, 0], [4, 1], periodic=[True, False])
    """

    lower: Array
    upper: Array
    periodic: Array

    def __init__(self, lower: Any, upper: Any, periodic: Any = False) -> None:
        def refuse(rule: str) -> InputError:
            given = f"lower={lower!r}, upper={upper!r} and periodic={periodic!r}"
            return InputError(f"{rule}, not {given}.")

        try:
            sides = [
                _corner(lower, -math.inf),
                _corner(upper, math.inf),
                np.array(periodic, ndmin=1),
            ]
        except (TypeError, ValueError, RuntimeError):
            raise refuse("A Box takes numbers or lists of numbers") from None
        lengths = {
            len(side)
            for side, raw in zip(sides, (lower, upper, periodic), strict=True)
            if np.ndim(raw)
        }
        if len(lengths) > 1 or 0 in lengths or sides[2].ndim > 1 or sides[2].dtype != bool:
            raise refuse("A Box needs two ends and True or False for each axis")
        low, high, wraps = (np.array(side) for side in np.broadcast_arrays(*sides))
        if not (low < high).all():
            raise refuse("A Box needs lower < upper along every axis")
        if not np.isfinite((high - low)[wraps]).all():
            raise refuse("A periodic axis of a Box needs two finite ends")
        vars(self).update(lower=low, upper=high, periodic=wraps, _any_dim=not lengths)

    _any_dim: bool  # it was given as single numbers, which serve every axis

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic.tolist()}" if self.periodic.any() else ""
        return f"Box({self.lower.tolist()}, {self.upper.tolist()}{periodic})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def volume(self) -> float:
        """Infinite if a side is open."""
        return float(np.prod(self.upper - self.lower))

    @property
    def periods(self) -> Array:
        """The length of each periodic axis, and 0 for the others."""
        return np.where(self.periodic, self.upper - self.lower, 0.0)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def bounds(self) -> Bounds | None:
        return self.intervals[0].bounds if self.dim == 1 else None

    @property
    def intervals(self) -> list[Domain]:
        """Its extent along each axis."""
        return list(map(Domain, self.lower.tolist(), self.upper.tolist()))

    @property
    def link(self) -> Link:
        if self.dim > 1:
            raise InputError("A Box has a link for each of its intervals, and none as a whole.")
        return self.intervals[0].link

    def box(self, dim: int) -> "Box":
        if dim == self.dim:
            return self
        if not self._any_dim:
            raise InputError(f"{self!r} has {self.dim} dimensions, but dim is {dim}.")
        return Box(self.lower.repeat(dim), self.upper.repeat(dim), self.periodic.repeat(dim))

    def contains(self, points: Any) -> Any:
        lower, upper = _like(points, self.lower, self.upper)
        return ((points >= lower) & (points <= upper)).all(-1)

    def wrap(self, points: Points) -> Points:
        """The same points of the torus, with periodic coordinates brought between the ends."""
        lower, periods = _like(points, np.where(self.periodic, self.lower, 0.0), self.periods)
        return points - periods * ((points - lower) // (periods + (periods == 0)))

    def clip(self, points: Points) -> Points:
        return self.wrap(points).clip(*_like(points, self.lower, self.upper))

    def reflect(self, points: Tensor) -> Tensor:
        columns = zip(self.intervals, self.wrap(points).unbind(-1), strict=True)
        return torch.stack([interval.reflect(x) for interval, x in columns], -1)


@lru_cache(maxsize=64)
def _cube(lower: float, upper: float, dim: int) -> Box:
    return Box([lower] * dim, [upper] * dim)


def _corner(given: Any, unbounded: float) -> Array:
    values = list(given) if np.ndim(given) else [given]
    return np.array([unbounded if x is None else float(x) for x in values])


def _like(points: Any, *arrays: Array) -> list[Any]:
    """The arrays as tensors like ``points``, if that is one."""
    return [torch.tensor(a).to(points) if isinstance(points, Tensor) else a for a in arrays]
