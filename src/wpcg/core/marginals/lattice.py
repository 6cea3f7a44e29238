"""A window divided into equal cells."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wpcg.core.marginals.base import Array


@dataclass(frozen=True, eq=False)
class Lattice:
    """``shape`` cells of size ``spacing`` from the corner ``lower``; values sit at the centres."""

    lower: Array
    spacing: Array
    shape: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def upper(self) -> Array:
        return np.asarray(self.lower + self.spacing * self.shape)

    @cached_property
    def volume(self) -> float:
        """Of one cell."""
        return float(self.spacing.prod())

    @cached_property
    def key(self) -> tuple[bytes, bytes, tuple[int, ...]]:
        """Equal for equal lattices."""
        return self.lower.tobytes(), self.spacing.tobytes(), self.shape

    @cached_property
    def axes(self) -> list[Array]:
        """The centres along each axis."""
        sides = zip(self.lower, self.spacing, self.shape, strict=True)
        return [lower + spacing * (np.arange(n) + 0.5) for lower, spacing, n in sides]

    @cached_property
    def points(self) -> Array:
        """Every centre, shape (size, dim), in the order of a flattened array of values."""
        return mesh(self.axes)


def mesh(axes: list[Array]) -> Array:
    """The product of coordinate lists, shape (n, dim), the last varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(-1, len(axes))


def profile(values: Array, axis: int) -> Array:
    """The sum over the other axis, if there is one."""
    return values if values.ndim == 1 else values.sum(1 - axis)
