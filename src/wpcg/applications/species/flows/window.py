"""Choosing the lattice that all blocks share, and carrying their masses to another."""

from dataclasses import dataclass

import numpy as np

from wpcg.applications.species.flows.cells import ASIDE, PROBES, allowed
from wpcg.applications.species.flows.equation import System
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, interpolation, mesh, profile

Extent = tuple[Array, Array]  # the lower and the upper corner

MARGIN = 0.15  # of the occupied width, left empty on each side; more means fewer changes of lattice
FEWEST_SPARE = 4  # cells in that margin
CLEARANCE = 2  # cells: mass any nearer to an open side calls for a new lattice
DRIFT = 1.25  # the factor by which the spacing may be off before the lattice is changed
ORDER = 6  # of the interpolation between lattices
GIFT = 0.45  # the largest share of its mass that a cell gives to one neighbour in ``blurred``
CHOICE = (0.87, 1.17)  # the range of cell counts, about the one wanted, tried against an obstacle
STRAIGHT = 1 / 64  # of the window: the length from which a piece of an obstacle's edge counts
MOST_EDGES = 16  # along an axis, that a lattice is fitted to
BISECTIONS = 30  # that locate an edge


def occupied(lattice: Lattice, masses: Array, tail: float) -> Extent:
    """The box beyond each side of which a block has at most ``tail`` of its mass and variance."""
    ends = np.empty((len(masses), lattice.dim, 2))
    for j, mass in enumerate(masses):
        for axis, n in enumerate(lattice.shape):
            along, x = profile(mass, axis), np.arange(n)
            squares = np.square(x - along @ x) + 1
            weights = along * (1 + squares / (along @ squares))
            first, last = (np.searchsorted(w.cumsum(), tail) for w in (weights, weights[::-1]))
            ends[j, axis] = first, n - last
    low, high = ends[..., 0].min(0), ends[..., 1].max(0)
    return lattice.lower + lattice.spacing * low, lattice.lower + lattice.spacing * high


@dataclass(frozen=True)
class Window:
    """Lattices with ``cells`` across the mass, and with no spacing below ``finest``.

    Among obstacles, ``fixed`` holds a corner and the spacing of the one lattice that all are cut
    from, since interpolating between two would carry mass through a wall.
    """

    system: System
    cells: float
    finest: Array | float = 0.0
    fixed: tuple[Array, Array] | None = None

    def around(self, low: Array, high: Array) -> Lattice:
        (lower, upper), periodic = self.system.walls, self.system.periodic
        low, high = np.where(periodic, lower, low), np.where(periodic, upper, high)
        spacing = self._spacing(low, high)
        margin = np.maximum(MARGIN * (high - low), FEWEST_SPARE * spacing)
        low, high = np.maximum(low - margin, lower), np.minimum(high + margin, upper)
        if self.fixed is None:
            return Lattice.over(low, high, (high - low) / spacing)
        first, last = (np.round((x - self.fixed[0]) / spacing) for x in (low, high))
        shape = tuple((last - first).astype(int).tolist())
        return Lattice(self.fixed[0] + first * spacing, spacing, shape)

    def _spacing(self, low: Array, high: Array) -> Array:
        return self.fixed[1] if self.fixed else np.maximum((high - low) / self.cells, self.finest)

    def near_side(self, lattice: Lattice, low: Array, high: Array, cells: float) -> bool:
        """Whether the box comes within so many cells of a side that is no wall."""
        (lower, upper), h = self.system.walls, lattice.spacing
        below = (low - lattice.lower < (cells - 0.5) * h) & (lattice.lower - lower > 0.51 * h)
        above = (lattice.upper - high < (cells - 0.5) * h) & (upper - lattice.upper > 0.51 * h)
        return bool((below | above).any())

    def suits(self, lattice: Lattice, low: Array, high: Array) -> bool:
        ratio = (self._spacing(low, high) / lattice.spacing)[~self.system.periodic]
        resolved = ((ratio < DRIFT) & (ratio > 1 / DRIFT)).all()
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
    for low, high, lower, upper, along in zip(*extent, *system.walls, found, strict=True):
        places, lengths = np.array(along).reshape(-1, 2).T
        sides = [side for side in (lower, upper) if np.isfinite(side)]
        corner = sides[0] if sides else places[0] if len(places) else low
        wanted = (high - low) / cells
        span = upper - lower if len(sides) == 2 else np.abs(places - corner).max(initial=0.0)
        least, most = np.array(CHOICE) * span / wanted
        options = span / np.arange(max(1, np.ceil(least)), np.floor(most) + 1)
        if not len(options):
            options = np.array([span / np.ceil(most) if len(sides) == 2 else wanted])
        at = (places - corner) / options[:, None]
        misfit = np.round(np.abs(at - np.round(at)), 4) @ lengths
        corners.append(corner)
        spacings.append(options[np.lexsort([np.abs(options - wanted), misfit])[0]])
    return np.array(corners), np.array(spacings)


def remap(masses: Array, old: Lattice, new: Lattice, periodic: Array) -> Array:
    """Masses (blocks, *shape) on another lattice. Empty regions stay empty."""
    for axis, (h, wide) in enumerate(zip(old.spacing, new.spacing, strict=True)):
        rows, extra = np.moveaxis(masses, axis + 1, 0), ORDER if periodic[axis] else 0
        rest, n = rows.shape[1:], len(rows)
        rows = rows.reshape(n, -1)[np.arange(-extra, n + extra) % n]
        beyond = round(extra * h / wide)
        faces = new.lower[axis] + wide * np.arange(-beyond, new.shape[axis] + beyond + 1)
        places = np.round((faces - old.lower[axis]) / h + extra, 9).clip(0, len(rows))
        total = np.pad(rows, ((1, 0), (0, 0))).cumsum(0)
        cumulative = (interpolation(places, len(total), ORDER) @ total).clip(
            total[np.floor(places).astype(int)], total[np.ceil(places).astype(int)]
        )
        cumulative[0], cumulative[-1] = 0.0, total[-1]  # the end cells take what lies beyond
        rows = np.diff(np.maximum.accumulate(cumulative), axis=0)
        # Masses stand for values at the centres, which differ from averages by h²ρ''/24. At a wall
        # that holds mass they are taken as averages, since the correction would pile up there.
        if h != wide and (extra or rows[[0, -1]].sum(1).max() < rows.sum(1).max() / 100):
            rows = blurred(rows, ((h / wide) ** 2 - 1) / 24)
        rows = rows[beyond : len(rows) - beyond]
        masses = np.moveaxis(rows.reshape(-1, *rest), 0, axis + 1)
    return np.asarray(masses / masses.sum(tuple(range(1, masses.ndim)), keepdims=True))


def blurred(rows: Array, share: float) -> Array:
    """Plus ``share`` of the second difference down the rows, as far as they stay positive."""
    flux = (share * (rows[:-1] - rows[1:])).clip(-GIFT * rows[1:], GIFT * rows[:-1])
    return np.asarray(rows - np.diff(np.pad(flux, ((1, 1), (0, 0))), axis=0))
