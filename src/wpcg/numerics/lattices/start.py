"""A block's start as masses on a lattice: its density is tabulated, and points are deposited."""

from collections.abc import Callable
from itertools import product

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from wpcg.core.block import START_DRAWS, Block
from wpcg.core.domain import Box
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GOLDEN
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.sampling import draw, seeded

Function = Callable[[Array], Array]  # of points (n, dim)

MOST_TURNS = 8  # round a periodic axis; a start that is any wider is as good as uniform
JUMP = 0.1  # a fourth difference, over the density nearby, that marks a jump or a kink
FAINT = 1e-6  # of the highest density: where jumps do not matter
SAMPLES = {1: 987, 2: 144}  # over which the density is averaged in a cell with a jump


def start_density(block: Block) -> Function | None:
    """The density of ``init`` up to a factor, wound round periodic axes; None if it has none."""
    box, init = block.box, block.init
    if isinstance(init, Tensor):
        return None
    if init is None:
        return _mapped_normal(box)
    draws = draw(init, START_DRAWS, seeded(0)).cpu().numpy()
    try:
        if init.support is not None and init.support.is_discrete:
            return None
        log_density = _log_density(init)
        peak = log_density(draws).max()
    except (NotImplementedError, ValueError):  # it can only be sampled
        return None
    shifts = _images(draws, box)
    return lambda x: np.sum([np.exp(log_density(x + shift) - peak) for shift in shifts], 0)


def tabulate(density: Function, lattice: Lattice) -> Array:
    """Its values at the centres, or its average over a cell in which it is not smooth."""
    table = density(lattice.points).reshape(lattice.shape)
    nearby, rough = scipy.ndimage.maximum_filter(table, 5), np.zeros(lattice.shape, bool)
    for axis in range(lattice.dim):
        rough |= np.abs(scipy.ndimage.convolve1d(table, [1, -4, 6, -4, 1], axis)) > JUMP * nearby
    rough &= nearby > FAINT * table.max()
    if rough.any():
        table[rough] = cell_averages(density, lattice, rough, SAMPLES[lattice.dim])
    return table


def cell_averages(function: Function, lattice: Lattice, chosen: Array, count: int) -> Array:
    """Over each ``chosen`` cell, by the Fibonacci lattice rule; ``count`` is a Fibonacci number."""
    ranks = np.arange(count)
    offsets = (np.stack([ranks, ranks * round(count * GOLDEN) % count], 1) + 0.5) / count - 0.5
    points = lattice.points[chosen.ravel(), None] + offsets[:, : lattice.dim] * lattice.spacing
    return np.asarray(function(points.reshape(-1, lattice.dim)).reshape(-1, count).mean(1))


def deposit(points: Array, lattice: Lattice, periodic: Array, free: Array | None = None) -> Array:
    """Each point shared between the nearest ``free`` centres (cloud in cell), keeping the mean."""
    at, shape = (points - lattice.lower) / lattice.spacing - 0.5, np.array(lattice.shape)
    cells, weights = [], []
    for corner in product((0, 1), repeat=lattice.dim):
        index = np.floor(at).astype(int) + corner
        kept = np.where(periodic, index % shape, index.clip(0, shape - 1))
        cells.append(np.ravel_multi_index(tuple(kept.T), lattice.shape))
        weight = (1 - np.abs(at - index) + 1e-12).prod(1)
        weights.append(weight if free is None else weight * free.ravel()[cells[-1]])
    shares = np.array(weights) / (np.sum(weights, 0) + 1e-300)
    return np.bincount(np.ravel(cells), shares.ravel(), lattice.size).reshape(lattice.shape)


def _mapped_normal(box: Box) -> Function:
    """The default start: a standard normal, which each axis's link maps into the box."""
    links = [side.link for side in box.intervals]

    def density(x: Array) -> Array:
        latent = [link.inverse(column) for link, column in zip(links, x.T, strict=True)]
        logs = [-(y**2) / 2 - link.log_slope(y) for link, y in zip(links, latent, strict=True)]
        return np.asarray(np.exp(sum(logs)))

    return density


def _images(draws: Array, box: Box) -> list[Array]:
    """The shifts by whole periods that take the box to where the draws lie."""
    turns = np.round((draws - box.wrap(draws)) / np.where(box.periodic, box.periods, 1))
    middle = np.round(np.median(turns, 0))
    reach = np.minimum(np.abs(turns - middle).max(0) + 1, MOST_TURNS) * box.periodic
    counts = product(*(np.arange(m - r, m + r + 1) for m, r in zip(middle, reach, strict=True)))
    return [box.periods * k for k in counts]


def _log_density(distribution: Distribution) -> Function:
    """``log_prob`` on arrays, with −∞ outside the support and at a pole."""
    with torch.random.fork_rng(devices=[]):
        example = distribution.sample()
    dtype = torch.float64 if isinstance(distribution, Normal) else example.dtype

    def log_density(points: Array) -> Array:
        x = torch.from_numpy(points).to(example.device, dtype).reshape(-1, *example.shape)
        inside = (distribution.support or constraints.real).check(x).reshape(len(x), -1).all(1)
        logs = np.full(len(x), -np.inf)
        if inside.any():
            found = distribution.log_prob(x[inside]).detach().reshape(int(inside.sum()), -1)
            logs[inside.cpu().numpy()] = found.sum(1).cpu().numpy()
        return np.where(np.isfinite(logs), logs, -np.inf)

    return log_density
