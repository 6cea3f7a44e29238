"""A smooth kernel between two windows of the plane, held on a few Chebyshev nodes of each.

One table serves every lattice on those windows, and applying it takes five small matrix products.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice

FEWEST = 8  # nodes along an axis: enough to see how fast the coefficients fall
MOST = 18  # the table has MOST⁴ entries; a rougher kernel is cheaper by FFT

Window = tuple[float, float, float, float]


def window(lattice: Lattice) -> Window:
    """The corner and the extent, rounded so that every division of one window gives the same."""
    x, y = lattice.lower.tolist()
    width, height = (lattice.spacing * lattice.shape).astype(np.float32).tolist()
    return x, y, width, height


@dataclass(frozen=True)
class Table:
    """K(x − y), with a row for each node x of the target and a column for each y of the source."""

    values: Array
    nodes: int

    def reversed(self) -> "Table":
        """From the target to the source, for an even K."""
        return Table(self.values.T, self.nodes)

    def operator(self, source: Lattice, target: Lattice, factor: float) -> Callable[[Array], Array]:
        """mass ↦ factor · K ∗ mass, between lattices on the two windows."""
        n = self.nodes
        a, b, c, d = (_reading(n, cells) for cells in (*source.shape, *target.shape))

        def apply(mass: Array) -> Array:
            field = factor * (self.values @ (a.T @ mass @ b).ravel())
            return np.asarray(c @ field.reshape(n, n) @ d.T)

        return apply


def tabulate(
    kernel: Callable[[Array], Array], source: Window, target: Window, tolerance: float
) -> Table | None:
    """The smallest table that interpolates K to ``tolerance``; None if K is too rough."""
    corners, extents = np.reshape([source, target], (2, 2, 2)).transpose(1, 0, 2)
    n = FEWEST
    while n <= MOST and tolerance > 0:
        y, x = corners[..., None] + extents[..., None] * _nodes(n)
        gaps = np.empty((2, n, n, n, n))
        gaps[0] = (x[0][:, None] - y[0])[:, None, :, None]
        gaps[1] = (x[1][:, None] - y[1])[:, None, :]
        values = kernel(gaps.reshape(2, -1).T)
        first, last = _coefficients(values, n)
        if last <= tolerance:
            table = Table(values.reshape(n * n, n * n), n)
            return table if _error_at_zero(kernel, table, corners, extents) <= tolerance else None
        if not last < first < np.inf:
            break
        rate = math.log(first / last) / (n - 3)  # they fall geometrically if K is analytic
        wanted = n + math.ceil(math.log(last / tolerance) / rate)
        n = MOST if n < MOST < wanted <= 2 * MOST else wanted  # the first rate is often too low
    return None


def _coefficients(values: Array, n: int) -> tuple[float, float]:
    """The largest Chebyshev coefficients along any axis, at the lowest orders and the highest."""
    rows = _transform(n)[[1, 2, n - 2, n - 1]]
    parts = [rows @ values.reshape(n**k, n, -1) for k in range(3)]
    parts.append(rows @ values.reshape(1, -1, n).transpose(0, 2, 1))
    sizes = np.max([np.abs(part).max((0, 2)) for part in parts], 0)
    return float(sizes[:2].sum() / 2), float(sizes[2:].sum() / 2)


def _error_at_zero(
    kernel: Callable[[Array], Array], table: Table, corners: Array, extents: Array
) -> float:
    """Where the windows overlap, K may have a spike at 0 that falls between the nodes."""
    low, high = corners.max(0), (corners + extents).min(0)
    if (low > high).any():
        return 0.0
    y0, y1, x0, x1 = _reading_at(table.nodes, (((low + high) / 2 - corners) / extents).ravel())
    found = np.outer(x0, x1).ravel() @ table.values @ np.outer(y0, y1).ravel()
    return float(abs(found - kernel(np.zeros((1, 2)))[0]))


@lru_cache
def _nodes(n: int) -> Array:
    """In the interval from 0 to 1."""
    return np.asarray((1 + np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2)


@lru_cache
def _transform(n: int) -> Array:
    """From values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(2 * _nodes(n) - 1, n - 1))


def _reading_at(n: int, places: Array) -> Array:
    angles = np.arccos((2 * places - 1).clip(-1, 1))
    return np.asarray(np.cos(angles[:, None] * np.arange(n)) @ _transform(n))


@lru_cache(maxsize=256)
def _reading(n: int, cells: int) -> Array:
    """From values at the nodes to values at the centres of equal cells."""
    return _reading_at(n, (np.arange(cells) + 0.5) / cells)
