"""Carrying masses from one lattice to another.

The cumulative mass is interpolated to the new faces and differenced, which conserves mass
(Colella and Woodward 1984, section 1). It is kept monotone, so no mass becomes negative.
"""

from dataclasses import replace

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import EMPTY, GridMarginal
from wpcg.core.marginals.lattice import Lattice, interpolation

ORDER = 6  # of the interpolation
MOST_OUTFLOW = 0.45  # the share of its mass that a cell may give to one neighbour in ``_diffused``
MOST_TILT = 0.1  # the mass that may be moved to restore the moments


def remap_masses(
    masses: Array,
    old: Lattice,
    new: Lattice,
    periodic: Array | None = None,
    point_values: bool = False,
) -> Array:
    """Masses (blocks, *shape) on another lattice. Empty regions stay empty.

    The end cells take what lies beyond them. With ``point_values``, a mass stands for the density
    at its cell's centre, which differs from the cell's average by h²ρ''/24.
    """
    for axis, (h, wide) in enumerate(zip(old.spacing, new.spacing, strict=True)):
        rows = masses.swapaxes(0, axis + 1)
        rest, n = rows.shape[1:], len(rows)
        extra = ORDER if periodic is not None and periodic[axis] else 0
        rows = rows.reshape(n, -1)[np.arange(-extra, n + extra) % n]
        beyond = round(extra * h / wide)
        faces = new.lower[axis] + wide * np.arange(-beyond, new.shape[axis] + beyond + 1)
        rows = _between(rows, np.round((faces - old.lower[axis]) / h + extra, 9))
        # At a wall that holds mass the correction would pile up, so there it is left out.
        if point_values and (extra or rows[[0, -1]].sum(1).max() < rows.sum(1).max() / 100):
            rows = _diffused(rows, ((h / wide) ** 2 - 1) / 24)
        masses = rows[beyond : len(rows) - beyond].reshape(-1, *rest).swapaxes(0, axis + 1)
    return np.asarray(masses / masses.sum(tuple(range(1, masses.ndim)), keepdims=True))


def remap(marginal: GridMarginal, lattice: Lattice, rough: bool = False) -> GridMarginal:
    """The same density on another lattice; unless ``rough``, with the same mean and covariance."""
    if lattice == marginal.lattice:
        return marginal
    mass = remap_masses(marginal.mass[None], marginal.lattice, lattice)[0]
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


def _between(rows: Array, faces: Array) -> Array:
    """The mass of each column between consecutive ``faces``, which are counted in rows."""
    faces, total = faces.clip(0, len(rows)), np.zeros((len(rows) + 1, rows.shape[1]))
    np.cumsum(rows, 0, out=total[1:])
    cumulative = (interpolation(faces, len(total), ORDER) @ total).clip(
        total[np.floor(faces).astype(int)], total[np.ceil(faces).astype(int)]
    )
    cumulative[0], cumulative[-1] = 0.0, total[-1]
    return np.diff(np.maximum.accumulate(cumulative), axis=0)


def _diffused(rows: Array, share: float) -> Array:
    """Plus ``share`` of the second difference down the rows, as far as they stay positive."""
    flux = (share * (rows[:-1] - rows[1:])).clip(-MOST_OUTFLOW * rows[1:], MOST_OUTFLOW * rows[:-1])
    return np.asarray(rows - np.diff(np.pad(flux, ((1, 1), (0, 0))), axis=0))
