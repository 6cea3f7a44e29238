"""The lattice that all blocks share: it follows their mass, and fits the edges of obstacles."""

from dataclasses import dataclass

import numpy as np

from wpcg.applications.species.flows.cells import ASIDE, PROBES, allowed
from wpcg.applications.species.flows.equation import System
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, mesh
from wpcg.numerics.lattices.window import Extent, Window

MARGIN = 0.15  # of the occupied width, left empty on each side; more means fewer changes of lattice
FEWEST_SPARE = 4  # cells in that margin
CLEARANCE = 2  # cells: mass any nearer to an open side calls for a new lattice
SPACING_SLACK = 1.25  # the factor by which the spacing may be off before the lattice is changed
COUNT_RANGE = (
    0.87,
    1.17,
)  # cell counts tried against an obstacle, over the one wanted
STRAIGHT = 1 / 64  # of the window: the length from which a piece of an obstacle's edge counts
MOST_EDGES = 16  # along an axis, that a lattice is fitted to
BISECTIONS = 30  # that locate an edge


@dataclass(frozen=True)
class MovingWindow(Window):
    """Lattices with ``cells`` across the mass, and with no spacing below ``finest``.

    Among obstacles, ``fixed`` holds a corner and the spacing of the one lattice that all are cut
    from, since interpolating between two would carry mass through a wall.
    """

    finest: Array | float = 0.0
    fixed: tuple[Array, Array] | None = None

    def around(self, low: Array, high: Array) -> Lattice:
        low, high = self.clipped(low, high)
        spacing = self._spacing(low, high)
        margin = np.maximum(MARGIN * (high - low), FEWEST_SPARE * spacing)
        if self.fixed is None:
            return self.lattice(low - margin, high + margin, spacing)
        corners = self.clipped(low - margin, high + margin)
        first, last = (np.round((x - self.fixed[0]) / spacing) for x in corners)
        shape = tuple((last - first).astype(int).tolist())
        return Lattice(self.fixed[0] + first * spacing, spacing, shape)

    def _spacing(self, low: Array, high: Array) -> Array:
        return self.fixed[1] if self.fixed else np.maximum((high - low) / self.cells, self.finest)

    def near_side(self, lattice: Lattice, low: Array, high: Array, cells: float) -> bool:
        """Whether the box comes within so many cells of a side that is no wall."""
        below, above = self.near_sides(lattice, low, high, (cells - 0.5) * lattice.spacing)
        return bool((below | above).any())

    def suits(self, lattice: Lattice, low: Array, high: Array) -> bool:
        ratio = (self._spacing(low, high) / lattice.spacing)[~self.box.periodic]
        resolved = ((ratio < SPACING_SLACK) & (ratio > 1 / SPACING_SLACK)).all()
        return bool(resolved) and not self.near_side(lattice, low, high, CLEARANCE)


def edges(system: System, low: Array, high: Array) -> list[list[tuple[float, float]]]:
    """The straight edges of obstacles and domains on each axis: places, and shares of the box."""
    probe = Lattice.over(low, high, PROBES[system.dim])
    axes = [x + ASIDE * h for x, h in zip(probe.axes, probe.spacing, strict=True)]
    found: list[list[tuple[float, float]]] = [[] for _ in axes]
    for well, box in zip(system.terms.wells, system.boxes, strict=True):
        free = allowed(well, box, mesh(axes)).reshape(probe.shape)
        for axis, step in enumerate(np.diag(probe.spacing)):
            changes = np.moveaxis(np.diff(free, axis=axis), axis, 0).reshape(
                len(axes[axis]) - 1, -1
            )
            lengths = changes.sum(1)
            for k in np.argsort(-lengths)[:MOST_EDGES]:
                if lengths[k] <= STRAIGHT * changes.shape[1]:
                    break
                index = np.full(system.dim, np.flatnonzero(changes[k])[lengths[k] // 2])
                index[axis] = k
                point = np.array([x[i] for x, i in zip(axes, index, strict=True)])
                for share in 0.5 ** np.arange(1, BISECTIONS):
                    trial = point + share * step
                    same = allowed(well, box, trial[None])[0] == free[tuple(index)]
                    point = trial if same else point
                found[axis].append((float(point[axis]), lengths[k] / changes.shape[1]))
    return found


def aligned(
    system: System, extent: Extent, found: list[list[tuple[float, float]]], cells: float
) -> tuple[Array, Array]:
    """A corner and a spacing, about ``cells`` across the extent, whose faces meet the edges."""
    corners, spacings = [], []
    for low, high, lower, upper, along in zip(
        *extent, system.hull.lower, system.hull.upper, found, strict=True
    ):
        places, lengths = np.array(along).reshape(-1, 2).T
        sides = [side for side in (lower, upper) if np.isfinite(side)]
        corner = sides[0] if sides else places[0] if len(places) else low
        wanted = (high - low) / cells
        span = upper - lower if len(sides) == 2 else np.abs(places - corner).max(initial=0.0)
        least, most = np.array(COUNT_RANGE) * span / wanted
        options = span / np.arange(max(1, np.ceil(least)), np.floor(most) + 1)
        if not len(options):
            options = np.array([span / np.ceil(most) if len(sides) == 2 else wanted])
        at = (places - corner) / options[:, None]
        misfit = np.round(np.abs(at - np.round(at)), 4) @ lengths
        corners.append(corner)
        spacings.append(options[np.lexsort([np.abs(options - wanted), misfit])[0]])
    return np.array(corners), np.array(spacings)
