"""The search for a lattice that holds and resolves a density whose place is not yet known."""

from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice, faces
from wpcg.numerics.lattices.window import FEWEST_CELLS, Window

MARGIN = 0.1  # of the occupied width, left empty on each side of a new window
CLEARANCE = 0.02  # of the occupied width: mass any nearer to an open side makes it grow
# A density within so few cells may be narrower still. The next lattice zooms in on it, with few
# cells, since it may have to zoom again.
UNRESOLVED_CELLS, ZOOM_CELLS = 4, 64
# A new lattice blurs the density and costs a solve, so it waits until the cells are so many times
# wider, or more, than wanted.
TOO_WIDE, TOO_MANY = 1.3, 2.5
RESOLVED = 1.5  # cells within the length over which a density changes, below which to warn
FINER = 1.37  # times the cells that check a lattice: no simple ratio, so that errors are not shared
RICHARDSON = 2  # a lattice's error over its gap to the finer one, at second order


@dataclass(frozen=True)
class AdaptiveWindow(Window):
    """A window that grows where mass presses on it, and is refined to the density's detail."""

    detail: float = 0.0  # cells within the length over which the density changes

    def crowded(self, marginal: GridMarginal) -> tuple[Array, Array]:
        """For each axis, whether mass comes near its lower and its upper side, unless a wall."""
        lattice, (low, high) = marginal.lattice, self.occupied(marginal)
        room = np.maximum(CLEARANCE * (high - low), lattice.spacing / 2)
        return self.near_sides(lattice, low, high, room)

    def better(self, marginal: GridMarginal, also: GridMarginal | None = None) -> Lattice | None:
        """A lattice for this density that holds ``also`` too; None if its own will do."""
        lattice, (low, high) = marginal.lattice, self.occupied(marginal)
        below, above = self.crowded(marginal)
        width = np.maximum(high - low, self.box.periods)
        # A density within a few cells may be narrower still, or lie in the next cell.
        margin = np.maximum(MARGIN * width, 1.5 * lattice.spacing)
        # Mass pressed into one side may belong very far away, so the window grows as it travels.
        extent = lattice.upper - lattice.lower
        reach = np.where(width < extent / 2, 2 * extent, width)
        low, high = low - np.where(below, reach, margin), high + np.where(above, reach, margin)
        spacing = np.minimum(width / self.cells, _smoothness(marginal) / self.detail)
        spacing = np.maximum(
            spacing, (width < UNRESOLVED_CELLS * lattice.spacing) * (high - low) / ZOOM_CELLS
        )
        if crowded := (below | above).any():  # its shape is not known yet: search coarsely
            spacing = np.maximum(spacing, np.minimum(lattice.spacing, (high - low) / FEWEST_CELLS))
            spacing = np.maximum(spacing, (high - low) / (2 * np.array(lattice.shape)))
        if also is not None:
            held = self.occupied(also)
            low, high = np.minimum(low, held[0]), np.maximum(high, held[1])
        wanted = self.lattice(low, high, spacing)
        coarse = (lattice.spacing > TOO_WIDE * wanted.spacing).any()
        return wanted if crowded or coarse or lattice.size > TOO_MANY * wanted.size else None

    def around(self, marginal: GridMarginal) -> Lattice:
        """The lattice for a density that its present one holds and resolves."""
        low, high = self.occupied(marginal)
        width = high - low
        spacing = np.minimum(width / self.cells, _smoothness(marginal) / self.detail)
        return self.lattice(low - MARGIN * width, high + MARGIN * width, spacing)

    def unresolved(self, marginal: GridMarginal) -> bool:
        """Whether the density changes much from one cell to the next."""
        return bool((_smoothness(marginal) < RESOLVED * marginal.lattice.spacing).any())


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
