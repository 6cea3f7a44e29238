"""Where a block's potential is infinite: the space that is left, and the ways through it."""

from dataclasses import replace

import numpy as np
import scipy
from torch import Tensor

from wpcg.core.fields import Field
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.numerics.convolution import evaluate
from wpcg.numerics.lattices.remap import remap
from wpcg.numerics.lattices.start import cell_averages

SAMPLES = 233  # in a cut cell: a Fibonacci number, which places a wall to 1/233 of a cell
STEPS = 16  # from one centre to the next; a wall thinner than such a step can go unseen
LEAST_SHARE = 0.05  # of a cell whose centre is open: a smaller one would only be stiff


def cut(potential: Field, lattice: Lattice, blocked: Array, like: Tensor) -> Lattice:
    """The lattice with the open share of each cell that an obstacle's edge crosses.

    Whole cells would place a wall only to first order. A cell whose centre is ``blocked`` holds no
    mass, so its open part goes to the nearest cell that does.
    """
    near = [scipy.ndimage.maximum_filter(side, 3, mode="nearest") for side in (blocked, ~blocked)]
    edge = near[0] & near[1]
    shares = 1.0 - edge
    if edge.any():
        parts = cell_averages(
            lambda x: np.isfinite(evaluate(potential, x, like)), lattice, edge, SAMPLES
        )
        np.add.at(shares, tuple(index[edge] for index in nearest_open(blocked)), parts)
    return replace(lattice, shares=np.where(blocked, 1.0, shares.clip(LEAST_SHARE)))


def nearest_open(blocked: Array) -> tuple[Array, ...]:
    """For each cell, the index of the nearest that is not blocked."""
    return tuple(
        scipy.ndimage.distance_transform_edt(blocked, return_distances=False, return_indices=True)
    )


def passages(potential: Field, lattice: Lattice, like: Tensor) -> list[Array]:
    """For each axis, whether mass can go from a cell to the next, as if one followed the last."""
    found = []
    for axis, step in enumerate(np.diag(lattice.spacing)):
        offsets = (np.arange(1, STEPS) / STEPS - 0.5)[:, None, None] * step
        values = evaluate(potential, (lattice.points + offsets).reshape(-1, lattice.dim), like)
        clear, centre = np.isfinite(values).reshape(-1, *lattice.shape), STEPS // 2 - 1
        found.append(clear[centre:].all(0) & np.roll(clear[: centre + 1].all(0), -1, axis))
    return found


def rooms(ways: list[Array]) -> Array:
    """A label for each cell, which two cells share if open ways join them."""
    cells = np.arange(ways[0].size).reshape(ways[0].shape)
    ends = np.hstack([[cells[way], np.roll(cells, -1, a)[way]] for a, way in enumerate(ways)])
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (cells.size, cells.size))
    return np.asarray(
        scipy.sparse.csgraph.connected_components(graph, directed=False)[1].reshape(cells.shape)
    )


def with_room_masses(mass: Array, like: Array, labels: Array) -> Array:
    """``mass``, scaled in each room to the mass that ``like`` has there."""
    wanted, found = (np.bincount(labels.ravel(), x.ravel()) for x in (like, mass))
    return np.asarray(mass * np.divide(wanted, found, out=0 * found, where=found > 0)[labels])


def remap_by_room(marginal: GridMarginal, old: Array, lattice: Lattice, new: Array) -> GridMarginal:
    """``remap`` that keeps the mass of each room; ``old`` and ``new`` label the two lattices.

    A label of −1 in ``new`` marks a blocked cell.
    """
    total = np.zeros(lattice.shape)
    masses = np.bincount(old.ravel(), marginal.mass.ravel())
    for room in np.flatnonzero(masses):
        part = replace(marginal, mass=marginal.mass * (old == room) / masses[room])
        mass = remap(part, lattice).mass
        mass = mass * (new == np.bincount(new[new >= 0], mass[new >= 0]).argmax())
        total += masses[room] * mass / (mass.sum() or 1.0)
    return replace(marginal, lattice=lattice, mass=total / total.sum())
