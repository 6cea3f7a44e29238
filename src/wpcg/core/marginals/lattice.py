"""A window divided into equal cells, and interpolation between such windows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from wpcg.core.marginals.base import Array

Matrix: TypeAlias = "Array | scipy.sparse.csr_array"

DENSE_ENTRIES = 2**15  # up to here a dense interpolation matrix is faster than a sparse one


@dataclass(frozen=True, eq=False)
class Lattice:
    """``shape`` cells of size ``spacing`` from the corner ``lower``; values sit at the centres.

    Beside an obstacle, ``shares`` is the open space that each cell stands for, in cell volumes.
    Lattices are equal if their cells are.
    """

    lower: Array
    spacing: Array
    shape: tuple[int, ...]
    shares: Array | None = None

    @classmethod
    def over(cls, lower: Array, upper: Array, cells: ArrayLike) -> "Lattice":
        """The window from ``lower`` to ``upper``, with ``cells`` (rounded up) along each axis."""
        counts = np.ceil(np.zeros_like(lower) + np.asarray(cells, float) - 1e-6).astype(int)
        return cls(lower, (upper - lower) / counts, tuple(counts.tolist()))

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
    def volumes(self) -> Array | float:
        """The space that each cell's mass is spread over."""
        return self.volume if self.shares is None else self.volume * self.shares

    def refined(self, factor: ArrayLike) -> "Lattice":
        """The same window with ``factor`` times the cells along each axis."""
        return Lattice.over(self.lower, self.upper, np.multiply(factor, self.shape))

    @cached_property
    def _key(self) -> tuple[bytes, bytes, tuple[int, ...]]:
        return self.lower.tobytes(), self.spacing.tobytes(), self.shape

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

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
    # Each coordinate is contiguous, which makes a function's .sum(-1) several times faster.
    points = np.empty((len(axes), *map(len, axes)))
    for axis, x in enumerate(axes):
        points[axis] = x.reshape(-1, *[1] * (len(axes) - 1 - axis))
    return points.reshape(len(axes), -1).T


def profile(values: Array, axis: int) -> Array:
    """The sum over the other axis, if there is one."""
    return values if values.ndim == 1 else values.sum(1 - axis)


def faces(axis: int, side: int) -> tuple[slice, ...]:
    """The cells below (``side`` 0) or above (1) the inner faces across an axis."""
    return (slice(None),) * axis + (slice(1, None) if side else slice(None, -1),)


def interpolation(at: Array, nodes: int, order: int) -> Matrix:
    """The matrix that reads values on 0, ..., nodes − 1 at ``at``, from the ``order`` nearest.

    Its transpose moves masses onto the nodes and keeps their moments below ``order``.
    """
    order = min(order, nodes)
    first = (np.floor(at).astype(int) - (order - 1) // 2).clip(0, nodes - order)
    gaps = (at - first) - np.arange(order)[:, None]
    before, after = np.ones_like(gaps), np.ones_like(gaps)
    np.cumprod(gaps[:-1], 0, out=before[1:])
    np.cumprod(gaps[:0:-1], 0, out=after[-2::-1])
    last = order - 1
    scales = [(-1) ** (last - k) * math.comb(last, k) / math.factorial(last) for k in range(order)]
    weights, columns = (before * after).T * scales, first[:, None] + np.arange(order)
    if len(at) * nodes > DENSE_ENTRIES:
        rows = order * np.arange(len(at) + 1)
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(at), nodes))
    matrix = np.zeros((len(at), nodes))
    matrix[np.arange(len(at))[:, None], columns] = weights
    return matrix


def along_axes(matrices: Sequence[Matrix], values: Array) -> Array:
    """Apply one matrix along each axis of ``values``."""
    for matrix in matrices:
        values = (matrix @ values).T
    return values
