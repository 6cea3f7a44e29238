"""A block's start, on a lattice that is fitted to it."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from wpcg.core.block import START_DRAWS, Block
from wpcg.core.marginals import Array, as_array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice, along_axes
from wpcg.core.sampling import draw, seeded
from wpcg.numerics.lattices.remap import with_moments
from wpcg.numerics.lattices.start import Function, deposit, start_density
from wpcg.solvers.grid.fields import Fields
from wpcg.solvers.grid.window import AdaptiveWindow

NORMAL_REACH = 6.8  # sds on each side of a normal start, which leave its tails below rounding
OUTLYING = 0.001  # the share of draws on each side that the first window disregards,
SLACK = 0.6  # and the share of the others' range that it then adds on each side
SPARE_CELLS = 1.2  # of the first window, relative to those wanted across the mass alone
LEAST_BANDWIDTH, MOST_BANDWIDTH = (
    1e-3,
    0.5,
)  # with which points are smoothed, in their sds
POINT_CELLS = 1.5  # the most cells between the outermost points, relative to those wanted
KERNEL_REACH = 7  # bandwidths
LEAST_FREE = 1e-6  # the share of a start that must lie clear of the obstacles


def start(fields: Fields, j: int, window: AdaptiveWindow) -> GridMarginal:
    """The density of block j's ``init``, cut at walls and obstacles. Points are smoothed."""
    block = fields.blocks[j]
    marginal = _unhindered(block, window, fields.like)
    if fields.externals[j] is None or (lattice := fields.cut(j, marginal.lattice)).shares is None:
        return marginal
    mass = marginal.mass * lattice.shares * (fields.external(j, lattice) < np.inf)
    if not mass.sum() > LEAST_FREE:
        raise block.on_obstacle()
    return replace(marginal, lattice=lattice, mass=mass / mass.sum())


def _unhindered(block: Block, window: AdaptiveWindow, like: Tensor) -> GridMarginal:
    init, box = block.init, window.box
    if isinstance(init, Tensor):
        return _from_points(init.cpu().numpy(), window, like)
    if init is None and box.bounded:
        points = np.transpose([side.link(np.array([-4.0, 4.0])) for side in box.intervals])
    else:
        init = init or Normal(torch.zeros(block.dim, dtype=torch.float64), 1.0)
        if type(init) is Normal and not box.bounded:
            return _normal(as_array(init.loc).ravel(), as_array(init.scale).ravel(), window, like)
        points = box.wrap(draw(init, START_DRAWS, seeded(0)).cpu().numpy())
        points = points[box.contains(points)]
    if (density := start_density(block)) is not None:
        with suppress(ValueError):  # its log_prob refuses some cell of its stated support
            marginal = _from_density(density, points, window, like)
            return marginal if init is None or box.bounded else _with_own_moments(marginal, init)
    return _from_points(points, window, like)


def _normal(mean: Array, sd: Array, window: AdaptiveWindow, like: Tensor) -> GridMarginal:
    """The usual start, whose window is known without draws or a search."""
    reach = NORMAL_REACH * sd
    lattice = window.lattice(mean - reach, mean + reach, 2 * reach / (SPARE_CELLS * window.cells))
    scores = [(x - m) / s for x, m, s in zip(np.ix_(*lattice.axes), mean, sd, strict=True)]
    mass = np.asarray(math.prod(np.exp(-z * z / 2) for z in scores))
    return GridMarginal(lattice, mass / mass.sum(), like)


def _with_own_moments(marginal: GridMarginal, distribution: Distribution) -> GridMarginal:
    """Undo the bias that a jump in the density leaves in a sum over cells."""
    try:
        mean, variance = distribution.mean, distribution.variance
    except NotImplementedError:
        return marginal
    centre, spread = (v.detach().double().cpu().numpy().ravel() for v in (mean, variance))
    if not np.isfinite(spread).all():
        return marginal
    cov = marginal.moments[1].copy()
    np.fill_diagonal(cov, spread)
    return with_moments(marginal, centre, cov)


def _from_density(
    density: Function, points: Array, window: AdaptiveWindow, like: Tensor
) -> GridMarginal:
    low, high = np.quantile(points, [OUTLYING, 1 - OUTLYING], axis=0)
    low, high = low - SLACK * (high - low), high + SLACK * (high - low)
    lattice = window.lattice(
        low, high, np.maximum(high - low, window.box.periods) / (SPARE_CELLS * window.cells)
    )
    for _ in range(2):  # a start's tails may be too heavy for any window, and need not be kept
        # Not ``tabulate``, whose averages over a steep tail's cells would show in δF/δρ.
        mass = density(lattice.points).reshape(lattice.shape)
        marginal = GridMarginal(lattice, mass / mass.sum(), like)
        if (better := window.better(marginal)) is None:
            break
        lattice = better
    return marginal


def _from_points(points: Array, window: AdaptiveWindow, like: Tensor) -> GridMarginal:
    """A Gaussian kernel estimate, with the points drawn in so that their variance is kept."""
    n, dim = points.shape
    mean, sd = points.mean(0), points.std(0)
    least = np.maximum(
        LEAST_BANDWIDTH * (sd.max() or 1.0), 1e3 * torch.finfo(like.dtype).eps * np.abs(mean)
    )
    width = np.maximum(sd * min(MOST_BANDWIDTH, n ** (-1 / (2 * dim))), least)
    width = np.maximum(
        width, np.maximum(np.ptp(points, axis=0), window.box.periods) / (POINT_CELLS * window.cells)
    )
    points = mean + (points - mean) * np.sqrt(1 - (width / np.maximum(sd, width)) ** 2)
    low, high = points.min(0) - KERNEL_REACH * width, points.max(0) + KERNEL_REACH * width
    lattice: Lattice = window.lattice(
        low, high, np.minimum(np.maximum(high - low, window.box.periods) / window.cells, width)
    )
    counts = deposit(points, lattice, window.box.periodic)
    kernels = [
        np.exp(-(((x[:, None] - x) / w) ** 2).clip(max=100) / 2)
        for x, w in zip(lattice.axes, width, strict=True)
    ]
    mass = along_axes([kernel / kernel.sum(0) for kernel in kernels], counts / counts.sum())
    marginal = GridMarginal(lattice, np.ascontiguousarray(mass), like)
    return with_moments(marginal, mean, np.atleast_2d(np.cov(points.T, ddof=0)) + np.diag(width**2))
