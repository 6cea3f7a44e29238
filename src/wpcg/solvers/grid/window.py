"""Choosing a lattice for a density, and carrying masses from one lattice to another."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from wpcg.core.domain import Box
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import EMPTY, GridMarginal
from wpcg.core.marginals.lattice import Lattice, along_axes, faces, interpolation

MARGIN = 0.1  # of the occupied width, left empty on each side of a new window
CLEARANCE = 0.02  # of the occupied width: mass any nearer to an open side makes it grow
FEWEST = 8  # cells along an axis
HIDDEN_CELLS = 4  # a density within so few may be narrower still, and is looked at more closely:
CLOSER_CELLS = 64  # with at most so many
TRAVEL_MARGIN = 0.05  # of a window's growth, left behind it too, since the new cells are coarser
COARSE = 1.3  # cells this much wider than wanted, or
WASTEFUL = 2.5  # this many times more, are worth the blur and the cost of a new lattice
RESOLVED = 1.5  # cells within the length over which a density changes, below which to warn
FINER = 1.37  # times the cells that check a lattice: no simple ratio, so that errors are not shared
RICHARDSON = 2  # a lattice's error over its gap to the finer one, at second order
MOST_TILT = 0.1  # the mass that may be moved to restore the moments


@dataclass(frozen=True)
class Window:
    """What one block asks of its lattice."""

    cells: float  # across the occupied range
    detail: float  # cells within the length over which the density changes
    tail: float  # the share of mass and of variance that may lie beyond each side
    most: int  # cells in all
    box: Box

    def occupied(self, marginal: GridMarginal) -> tuple[Array, Array]:
        """The corners of the box outside of which only ``tail`` lies."""
        return _occupied(marginal, self.tail)

    def crowded(self, marginal: GridMarginal) -> tuple[Array, Array]:
        """For each axis, whether mass comes near its lower and its upper side, unless a bound."""
        return self._crowded(marginal.lattice, *self.occupied(marginal))

    def _crowded(self, lattice: Lattice, low: Array, high: Array) -> tuple[Array, Array]:
        room = np.maximum(CLEARANCE * (high - low), lattice.spacing / 2)
        return (
            ((low - lattice.lower < room) | self.box.periodic)
            & (lattice.lower - self.box.lower > lattice.spacing / 4),
            ((lattice.upper - high < room) | self.box.periodic)
            & (self.box.upper - lattice.upper > lattice.spacing / 4),
        )

    def better(self, marginal: GridMarginal, also: GridMarginal | None = None) -> Lattice | None:
        """A lattice for this density that holds ``also`` too; None if its own will do."""
        lattice, (low, high) = marginal.lattice, self.occupied(marginal)
        below, above = self._crowded(lattice, low, high)
        width = np.maximum(high - low, self.box.periods)
        # A density within a few cells may be narrower still, or lie in the next cell.
        margin = np.maximum(MARGIN * width, 1.5 * lattice.spacing)
        # Mass pressed into one side may belong very far away, so the window grows as it travels.
        extent = lattice.upper - lattice.lower
        reach = np.where(width < extent / 2, 2 * extent, width)
        margin = np.maximum(margin, (below | above) * reach * TRAVEL_MARGIN)
        low, high = low - np.where(below, reach, margin), high + np.where(above, reach, margin)
        spacing = np.minimum(width / self.cells, _smoothness(marginal) / self.detail)
        spacing = np.maximum(
            spacing, (width < HIDDEN_CELLS * lattice.spacing) * (high - low) / CLOSER_CELLS
        )
        if crowded := (below | above).any():  # its shape is not known yet: search coarsely
            spacing = np.maximum(spacing, np.minimum(lattice.spacing, (high - low) / FEWEST))
            spacing = np.maximum(spacing, (high - low) / (2 * np.array(lattice.shape)))
        if also is not None:
            held = self.occupied(also)
            low, high = np.minimum(low, held[0]), np.maximum(high, held[1])
        wanted = self.lattice(low, high, spacing)
        coarse = (lattice.spacing > COARSE * wanted.spacing).any()
        return wanted if crowded or coarse or lattice.size > WASTEFUL * wanted.size else None

    def around(self, marginal: GridMarginal) -> Lattice:
        """The lattice for a density that its present one holds and resolves."""
        low, high = self.occupied(marginal)
        width = high - low
        spacing = np.minimum(width / self.cells, _smoothness(marginal) / self.detail)
        return self.lattice(low - MARGIN * width, high + MARGIN * width, spacing)

    def clipped(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The part of a box within the walls. Along a periodic axis it is the whole period."""
        box = self.box
        return (
            np.where(box.periodic, box.lower, np.maximum(low, box.lower)),
            np.where(box.periodic, box.upper, np.minimum(high, box.upper)),
        )

    def lattice(self, low: Array, high: Array, spacing: Array) -> Lattice:
        """The ``clipped`` box, as finely divided as ``most`` allows."""
        low, high = self.clipped(low, high)
        counts = np.maximum(np.ceil((high - low) / spacing), FEWEST)
        if counts.prod() > self.most:
            counts = np.floor(counts * (self.most / counts.prod()) ** (1 / len(counts)))
            counts = counts.clip(FEWEST, self.most // FEWEST ** (len(counts) - 1))
        return Lattice.over(low, high, counts)

    def unresolved(self, marginal: GridMarginal) -> bool:
        """Whether the density changes much from one cell to the next."""
        return bool((_smoothness(marginal) < RESOLVED * marginal.lattice.spacing).any())


@lru_cache(maxsize=2)  # a lattice is judged by several questions in a row
def _occupied(marginal: GridMarginal, tail: float) -> tuple[Array, Array]:
    lattice, ends = marginal.lattice, []
    for x, mass, spacing in zip(
        lattice.axes, marginal.profiles, lattice.spacing.tolist(), strict=True
    ):
        squares = np.square(x - mass @ x)
        weights = mass * (1 + squares / (mass @ squares + spacing**2 / 12))
        ends.append(
            (
                weights.cumsum().searchsorted(tail),
                len(x) - weights[::-1].cumsum().searchsorted(tail),
            )
        )
    low, high = lattice.lower + lattice.spacing * np.array(ends).T
    return low, high


def _smoothness(marginal: GridMarginal) -> Array:
    """‖ρ‖/‖∂ρ‖ along each axis: √2 conditional sds of a Gaussian, however many modes it has."""
    mass = marginal.mass
    steps = [mass[faces(axis, 1)] - mass[faces(axis, 0)] for axis in range(mass.ndim)]
    if marginal.lattice.shares is not None:  # the jump at an obstacle is no detail to resolve
        density = mass / marginal.lattice.shares
        sides = [(density[faces(axis, 0)], density[faces(axis, 1)]) for axis in range(mass.ndim)]
        steps = [(b - a) * (np.minimum(a, b) > 0) for a, b in sides]
    jumps = np.array([np.vdot(step, step) for step in steps])
    return np.asarray(marginal.lattice.spacing * np.sqrt(np.vdot(mass, mass) / (jumps + 1e-30)))


def remap(marginal: GridMarginal, lattice: Lattice, rough: bool = False) -> GridMarginal:
    """The same density on another lattice; unless ``rough``, with the same mean and covariance."""
    if lattice == (old := marginal.lattice):
        return marginal
    total, matrices = np.pad(marginal.mass, (1, 0)), []
    for axis, n in enumerate(old.shape):
        edges = lattice.lower[axis] + lattice.spacing[axis] * np.arange(lattice.shape[axis] + 1)
        places = ((edges - old.lower[axis]) / old.spacing[axis]).clip(0, n)
        places[0], places[-1] = 0, n  # the end cells take whatever lies beyond them
        matrices.append(interpolation(places, n + 1, 4))
        total = total.cumsum(axis)
    mass = along_axes(matrices, total)
    for axis in range(old.dim):
        mass = np.diff(mass, axis=axis)
    mass = np.where(mass > EMPTY, mass, 0.0)
    moved = replace(marginal, lattice=lattice, mass=np.ascontiguousarray(mass / mass.sum()))
    return moved if rough else with_moments(moved, *marginal.moments)


def with_moments(marginal: GridMarginal, mean: Array, cov: Array) -> GridMarginal:
    """The marginal, tilted slightly to this mean and covariance; as it is if that takes much."""
    scale, mass = marginal.scale, marginal.mass.ravel()
    z = ((marginal.lattice.points - mean) / scale).T
    rows, columns = np.triu_indices(marginal.dim)
    features = np.concatenate([np.ones((1, len(mass))), z, z[rows] * z[columns]])
    wanted = np.r_[1, 0 * mean, (cov / np.outer(scale, scale))[rows, columns]]
    tilt = np.linalg.lstsq((features * mass) @ features.T, wanted)[0] @ features
    if not mass @ np.abs(tilt - 1) < MOST_TILT:
        return marginal
    mass = mass * tilt.clip(0)
    return replace(marginal, mass=(mass / mass.sum()).reshape(marginal.mass.shape))
