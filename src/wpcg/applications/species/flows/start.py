"""The blocks' starts as masses on a lattice."""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from wpcg.applications.species.flows.window import Extent
from wpcg.core.block import Block
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GOLDEN
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.sampling import seeded
from wpcg.solvers.particles.start import cut_start
from wpcg.solvers.particles.terms import Function

SURVEY = 2048  # points from which a start's extent is first guessed
POINT_WIDTH = 1e-3  # of the window around a start that is one point
THINNEST = 0.02  # of a window's longest side: the shortest, around points in a row
ROUGH = 0.1  # a fourth difference, over the density nearby, that marks a jump or a kink
FAINT = 1e-6  # of the highest density: where jumps do not matter
SAMPLES = {1: 987, 2: 144}  # in such a cell; Fibonacci numbers, which spread evenly in the plane
DRAWS_PER_CELL, MOST_DRAWS = 200, 2**21  # of a start that has no density
IMAGES = 2  # periods on each side from which a start is wrapped onto a periodic axis


class Start:
    """One block's ``init``, cut at its walls and obstacles."""

    def __init__(self, block: Block, well: Function | None, seed: int) -> None:
        self._block, self._well, self._seed = block, well, seed
        self.points = cut_start(block, well, SURVEY, seeded(seed))
        self._density = _density(block, self.points)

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
            mass = _tabulated(self._density, lattice) * free
        if not mass.any():  # it has no density, or one that falls between the cells
            count = min(MOST_DRAWS, DRAWS_PER_CELL * lattice.size)
            points = cut_start(self._block, self._well, count, seeded(self._seed, count))
            mass = _deposited(points, lattice, free, self._block.box.periodic)
        return np.asarray(mass / mass.sum())


def widened(low: Array, high: Array) -> Extent:
    """The box, with some width along every axis."""
    least = THINNEST * (high - low).max() or POINT_WIDTH * max(1.0, np.abs(low).max())
    extra = np.maximum(least - (high - low), 0.0) / 2
    return low - extra, high + extra


def _density(block: Block, example: Array) -> Callable[[Array], Array] | None:
    """The start's density up to a factor, or None if it has none."""
    box, init = block.box, block.init
    if isinstance(init, Tensor):
        return None
    if init is None:
        links = [side.link for side in box.intervals]

        def mapped(x: Array) -> Array:
            latent = [link.inverse(column) for link, column in zip(links, x.T, strict=True)]
            logs = [-(y**2) / 2 - link.log_slope(y) for link, y in zip(links, latent, strict=True)]
            return np.asarray(np.exp(sum(logs)))

        return mapped
    try:
        if init.support is not None and init.support.is_discrete:
            return None
        peak = _log_prob(init, example).max()
    except (NotImplementedError, ValueError):
        return None
    images = [np.arange(-IMAGES, IMAGES + 1) * p if p else [0.0] for p in box.periods]
    return lambda x: np.sum([np.exp(_log_prob(init, x + s) - peak) for s in product(*images)], 0)


def _log_prob(distribution: Distribution, points: Array) -> Array:
    shape = distribution.batch_shape + distribution.event_shape
    x = torch.from_numpy(points).reshape(-1, *shape)
    if not isinstance(distribution, Normal):
        with torch.random.fork_rng(devices=[]):
            x = x.to(distribution.sample().dtype)
    inside = (distribution.support or constraints.real).check(x).reshape(len(x), -1).all(1)
    logs = np.full(len(x), -np.inf)
    if inside.any():
        found = distribution.log_prob(x[inside]).detach().reshape(int(inside.sum()), -1)
        logs[inside.numpy()] = found.sum(1).numpy()
    return np.nan_to_num(logs, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _tabulated(density: Callable[[Array], Array], lattice: Lattice) -> Array:
    """Its values at the centres, or its average over a cell in which it is not smooth."""
    table = density(lattice.points).reshape(lattice.shape)
    nearby, rough = ndimage.maximum_filter(table, 5), np.zeros(lattice.shape, bool)
    for axis in range(lattice.dim):
        rough |= np.abs(ndimage.convolve1d(table, [1, -4, 6, -4, 1], axis)) > ROUGH * nearby
    rough &= nearby > FAINT * table.max()
    if rough.any():
        ranks = np.arange(count := SAMPLES[lattice.dim]) + 0.5
        offsets = np.stack([ranks / count, (ranks * round(GOLDEN * count) / count) % 1], 1) - 0.5
        points = lattice.points[rough.ravel(), None] + offsets[:, : lattice.dim] * lattice.spacing
        table[rough] = density(points.reshape(-1, lattice.dim)).reshape(-1, count).mean(1)
    return table


def _deposited(points: Array, lattice: Lattice, free: Array, periodic: Array) -> Array:
    """Each point shared between the nearest free centres, which keeps the mean."""
    at, shape = (points - lattice.lower) / lattice.spacing - 0.5, np.array(lattice.shape)
    cells, weights = [], []
    for corner in product((0, 1), repeat=lattice.dim):
        index = np.floor(at).astype(int) + corner
        kept = np.where(periodic, index % shape, index.clip(0, shape - 1))
        cells.append(np.ravel_multi_index(tuple(kept.T), lattice.shape))
        weights.append((1 - np.abs(at - index) + 1e-12).prod(1) * free.ravel()[cells[-1]])
    shares = np.array(weights) / (np.sum(weights, 0) + 1e-300)
    return np.bincount(np.ravel(cells), shares.ravel(), lattice.size).reshape(lattice.shape)
