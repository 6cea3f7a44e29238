"""A lattice as a flat array with ghost cells, and the faces that a block's mass can cross."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from wpcg.core.domain import Box
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, mesh
from wpcg.core.snapshots import Snapshot
from wpcg.solvers.particles.terms import Function, values

GHOSTS = 2  # on each side: a flux reads two cells each way
PROBES = {1: 2**14, 2: 2**9}  # along an axis, at which obstacles are looked for
ASIDE = 1e-7  # of a cell: V is read this far off its centre, lest a pole pass for an obstacle
FULL = 1e-10  # the share by which a cell may exceed its limit
RIDGE = 1e-12  # makes the pressure unique where a whole room is full
# Work is counted in evaluations of one cell's rate, about 60 ns. These are the costs of a call
# however small, and of one cell in a factorisation.
CALL_WORK, FACTOR_WORK = 1500, 30


class Cells:
    """The neighbour of a cell along axis a is ``strides[a]`` entries on."""

    def __init__(self, lattice: Lattice, periodic: Array) -> None:
        self.lattice, self.periodic = lattice, periodic
        self.shape = tuple(n + 2 * GHOSTS for n in lattice.shape)
        self.strides = [int(np.prod(self.shape[a + 1 :])) for a in range(lattice.dim)]
        self.real = self.flat(np.ones(lattice.shape, bool))
        # The cell that each entry copies: itself, unless it is a ghost on a periodic axis.
        places = [
            (np.arange(size) - GHOSTS) % n + GHOSTS if wraps else np.arange(size)
            for size, n, wraps in zip(self.shape, lattice.shape, periodic, strict=True)
        ]
        self.source = np.ravel_multi_index(np.ix_(*places), self.shape).ravel()

    def flat(self, array: Array) -> Array:
        """From (..., *lattice.shape), with zero in the ghosts."""
        lead = array.shape[: -self.lattice.dim]
        out = np.zeros((*lead, *self.shape), array.dtype)
        out[self._inside] = array
        return out.reshape(*lead, -1)

    def shaped(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], *self.shape)[self._inside]

    def wrapped(self, flat: Array) -> Array:
        return flat.take(self.source, -1) if self.periodic.any() else flat

    @cached_property
    def _inside(self) -> tuple:
        return (..., *[slice(GHOSTS, -GHOSTS)] * self.lattice.dim)


def allowed(well: Function | None, box: Box, points: Array) -> Array:
    """Whether points lie in the box and off every obstacle."""
    inside = box.contains(points := box.wrap(points))
    if well is not None:
        inside[inside] = values(well, np.ascontiguousarray(points[inside])) < np.inf
    return np.asarray(inside)


class Room:
    """One block's share of the cells: its V, its open cells, and its open faces along each axis."""

    def __init__(self, cells: Cells, well: Function | None, box: Box) -> None:
        lattice, self._cells = cells.lattice, cells
        centres = lattice.points + ASIDE * lattice.spacing
        inside, potential = box.contains(centres), np.zeros(lattice.size)
        if well is not None:
            potential[inside] = values(well, centres[inside])
        self.open = (inside & (potential < np.inf)).reshape(lattice.shape)
        self.potential = cells.flat(np.where(self.open, potential.reshape(lattice.shape), 0.0))
        self.obstructed, self.faces = not self.open.all(), []
        usable = cells.wrapped(cells.flat(self.open))
        for axis, stride in enumerate(cells.strides):
            faces = usable[:-stride] & usable[stride:]
            if well is not None:
                clear = cells.wrapped(cells.flat(self._clear(well, box, axis)))[:-stride]
                self.obstructed |= bool((faces & ~clear).any())
                faces &= clear
            self.faces.append(faces)

    def _clear(self, well: Function, box: Box, axis: int) -> Array:
        """Whether the way from each centre to the next misses every obstacle, however thin."""
        lattice = self._cells.lattice
        count = -(-PROBES[lattice.dim] // lattice.shape[axis])
        axes = [x + ASIDE * h for x, h in zip(lattice.axes, lattice.spacing, strict=True)]
        steps = lattice.spacing[axis] * (np.arange(count) + 0.5) / count
        axes[axis] = (axes[axis][:, None] + steps).ravel()
        shape = (*lattice.shape[: axis + 1], count, *lattice.shape[axis + 1 :])
        return np.asarray(allowed(well, box, mesh(axes)).reshape(shape).all(axis + 1))

    @cached_property
    def laplacian(self) -> csc_array:
        """−Δ on the open faces."""
        cells, size = self._cells, len(self._cells.real)
        links = csc_array((size, size))
        for faces, stride, h in zip(self.faces, cells.strides, cells.lattice.spacing, strict=True):
            below = np.flatnonzero(faces & cells.real[:-stride])
            weights = np.full(len(below), (cells.lattice.spacing.min() / h) ** 2)
            links += coo_array((weights, (below, cells.source[below + stride])), (size, size))
        links += links.T
        return csc_array(diags_array(links.sum(0)) - links)

    @cached_property
    def parts(self) -> Array:
        """A label for each cell. No mass passes between cells whose labels differ."""
        if not self.obstructed:
            return np.zeros(len(self._cells.real), int)
        return np.asarray(connected_components(self.laplacian, directed=False)[1])


class Ceiling:
    """The hard limit on a cell's mass: m ↦ m + Δp, with a pressure p ≥ 0 in full cells alone."""

    def __init__(self, room: Room, limit: float) -> None:
        self.limit, self.work = limit, 0
        self._laplacian = room.laplacian
        self._matrix = csc_array(room.laplacian + RIDGE * eye_array(room.laplacian.shape[0]))
        self._full = np.zeros(self._laplacian.shape[0], bool)

    def __call__(self, mass: Array) -> Array:
        """By the primal-dual active-set method, from the cells that were full last time."""
        if not mass.max() > self.limit * (1 + FULL):
            return mass
        full, pressure = self._full | (mass > self.limit * (1 + FULL)), np.zeros_like(mass)
        for _ in range(len(mass)):
            if not np.array_equal(full, self._full):
                self._factor(full)
                self.work += FACTOR_WORK * int(full.sum()) + 3 * CALL_WORK
            pressure[:] = 0.0
            pressure[full] = self._solve(mass[full] - self.limit)
            limited = mass - self._laplacian @ pressure
            full = np.where(full, pressure > -FULL * self.limit, limited > self.limit * (1 + FULL))
            if np.array_equal(full, self._full):
                break
        return np.asarray(limited)

    def _factor(self, full: Array) -> None:
        self._full, chosen = full, np.flatnonzero(full)
        matrix = self._matrix[:, chosen][chosen]
        self._solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve

    def snapshot(self) -> Snapshot:
        return {"full": self._full, "work": self.work}

    def restore(self, snapshot: Snapshot) -> None:
        self.work = snapshot["work"]
        if snapshot["full"].any():
            self._factor(snapshot["full"])
