"""A block's start, which each pass puts on its own lattice."""

import numpy as np
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.sampling import seeded
from wpcg.numerics.lattices.start import deposit, start_density, tabulate
from wpcg.numerics.lattices.window import Extent
from wpcg.solvers.particles.start import cut_start
from wpcg.solvers.particles.terms import Function

SURVEY = 2048  # points from which a start's extent is first guessed
POINT_WIDTH = 1e-3  # of the window around a start that is one point
THINNEST = 0.02  # of a window's longest side: the shortest, around points in a row
DRAWS_PER_CELL, MOST_DRAWS = 200, 2**21  # of a start that has no density


class Start:
    """One block's ``init``, cut at its walls and obstacles."""

    def __init__(self, block: Block, well: Function | None, seed: int) -> None:
        self._block, self._well, self._seed = block, well, seed
        self.points = cut_start(block, well, SURVEY, seeded(seed))
        self._density = start_density(block)

    @property
    def extent(self) -> Extent:
        """A box that holds it, but for heavy tails."""
        low, high = self.points.min(0), self.points.max(0)
        if isinstance(self._block.init, Tensor):
            return low, high
        return low - (high - low) / 2, high + (high - low) / 2

    def masses(self, lattice: Lattice, free: Array) -> Array:
        """On the cells that are ``free``."""
        mass = np.zeros(lattice.shape)
        if self._density is not None:
            mass = tabulate(self._density, lattice) * free
        if not mass.any():  # it has no density, or one that falls between the cells
            count = min(MOST_DRAWS, DRAWS_PER_CELL * lattice.size)
            points = cut_start(self._block, self._well, count, seeded(self._seed, count))
            mass = deposit(points, lattice, self._block.box.periodic, free)
        return np.asarray(mass / mass.sum())


def widened(low: Array, high: Array) -> Extent:
    """The box, with some width along every axis."""
    least = THINNEST * (high - low).max() or POINT_WIDTH * max(1.0, np.abs(low).max())
    extra = np.maximum(least - (high - low), 0.0) / 2
    return low - extra, high + extra
