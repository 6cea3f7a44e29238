"""Choosing the part of space that a lattice covers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from wpcg.core.domain import Box
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice

Extent = tuple[Array, Array]  # the lower and the upper corner of a box

FEWEST_CELLS = 8  # along an axis


@dataclass(frozen=True)
class Window:
    """What some densities ask of their lattice. Its user decides when to change the lattice.

    Args:
        box: The domain, which no lattice leaves.
        cells: Cells across the occupied range, along each axis.
        tail: The share of mass and of variance that may lie beyond each side of that range.
        most: Cells in all.
    """

    box: Box
    cells: float
    tail: float
    most: float = math.inf

    def occupied(self, *marginals: GridMarginal) -> Extent:
        """The smallest box that leaves out only the ``tail`` of each marginal."""
        lows, highs = zip(*(_occupied(m, self.tail) for m in marginals), strict=True)
        return reduce(np.minimum, lows), reduce(np.maximum, highs)

    def near_sides(
        self, lattice: Lattice, low: Array, high: Array, room: Array
    ) -> tuple[Array, Array]:
        """For each axis, whether a box is within ``room`` of the lattice's lower and upper side.

        A side that lies on a wall does not count. A periodic axis must be covered whole.
        """
        box, gap = self.box, lattice.spacing / 4
        return (
            ((low - lattice.lower < room) | box.periodic) & (lattice.lower - box.lower > gap),
            ((lattice.upper - high < room) | box.periodic) & (box.upper - lattice.upper > gap),
        )

    def clipped(self, low: Array, high: Array) -> Extent:
        """The part of a box within the walls. Along a periodic axis it is the whole period."""
        box = self.box
        return (
            np.where(box.periodic, box.lower, np.maximum(low, box.lower)),
            np.where(box.periodic, box.upper, np.minimum(high, box.upper)),
        )

    def lattice(self, low: Array, high: Array, spacing: Array) -> Lattice:
        """The ``clipped`` box with this spacing, or with the finest that ``most`` allows."""
        low, high = self.clipped(low, high)
        counts = np.maximum(np.ceil((high - low) / spacing - 1e-6), FEWEST_CELLS)
        if counts.prod() > self.most:
            counts = np.floor(counts * (self.most / counts.prod()) ** (1 / len(counts)))
            counts = counts.clip(FEWEST_CELLS, self.most // FEWEST_CELLS ** (len(counts) - 1))
        return Lattice.over(low, high, counts)


def hull(lattices: Sequence[Lattice], most: float) -> Lattice:
    """A lattice that covers these, as fine as the finest if ``most`` cells allow."""
    lower, upper = np.min([x.lower for x in lattices], 0), np.max([x.upper for x in lattices], 0)
    counts = (upper - lower) / np.min([x.spacing for x in lattices], 0)
    return Lattice.over(lower, upper, counts * min(1, most / counts.prod()) ** (1 / len(counts)))


@lru_cache(maxsize=2)  # a lattice is judged by several questions in a row
def _occupied(marginal: GridMarginal, tail: float) -> Extent:
    lattice, ends = marginal.lattice, []
    for mass in marginal.profiles:
        cells = np.arange(len(mass))
        squares = np.square(cells - mass @ cells)
        weights = mass * (1 + squares / (mass @ squares + 1 / 12))  # 1/12: one cell's variance
        below, above = (w.cumsum().searchsorted(tail) for w in (weights, weights[::-1]))
        ends.append((below, len(mass) - above))
    low, high = lattice.lower + lattice.spacing * np.array(ends).T
    return low, high
