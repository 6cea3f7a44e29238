"""A block's start as masses on a lattice."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from wpcg.core.block import START_DRAWS, Block
from wpcg.core.domain import Box
from wpcg.core.marginals import Array, as_array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice, along_axes
from wpcg.core.sampling import draw, seeded
from wpcg.solvers.grid.fields import Fields
from wpcg.solvers.grid.window import Window, with_moments

LogDensity = Callable[[Array], Array]

NORMAL_REACH = 6.8  # sds on each side of a normal start, which leave its tails below rounding
OUTLYING = 0.001  # the share of draws on each side that the first window disregards,
SLACK = 0.6  # and the share of the others' range that it then adds on each side
SPARE_CELLS = 1.2  # of the first window, relative to those wanted across the mass alone
MOST_TURNS = 8  # round a periodic axis; a start that is any wider is as good as uniform
NARROWEST_BELL, WIDEST_BELL = 1e-3, 0.5  # put on each of some points, relative to their sd
BELL_CELLS = 1.5  # the most cells between the outermost points, relative to those wanted
BELL_REACH = 7  # sds
LEAST_FREE = 1e-6  # the share of a start that must lie clear of the obstacles


def start(fields: Fields, j: int, window: Window) -> GridMarginal:
    """The density of block j's ``init``, cut at walls and obstacles. Points are smoothed."""
    block = fields.blocks[j]
    marginal = _unhindered(block, window, fields.like)
    if fields.externals[j] is None or (lattice := fields.cut(j, marginal.lattice)).shares is None:
        return marginal
    mass = marginal.mass * lattice.shares * (fields.external(j, lattice) < np.inf)
    if not mass.sum() > LEAST_FREE:
        raise block.on_obstacle()
    return replace(marginal, lattice=lattice, mass=mass / mass.sum())


def _unhindered(block: Block, window: Window, like: Tensor) -> GridMarginal:
    init, box = block.init, window.box
    if isinstance(init, Tensor):
        return _from_points(init.cpu().numpy(), window, like)
    if init is None and box.bounded:
        links = [interval.link for interval in box.intervals]

        def mapped(x: Array) -> Array:
            scores = [(link, link.inverse(column)) for link, column in zip(links, x.T, strict=True)]
            return np.asarray(sum(-(y**2) / 2 - link.log_slope(y) for link, y in scores))

        ends = np.transpose([link(np.array([-4.0, 4.0])) for link in links])
        return _from_density(mapped, ends, window, like)
    init = init or Normal(torch.zeros(block.dim, dtype=torch.float64), 1.0)
    if type(init) is Normal and not box.bounded:
        return _normal(as_array(init.loc).ravel(), as_array(init.scale).ravel(), window, like)
    draws = draw(init, START_DRAWS, seeded(0)).cpu().numpy()
    points = box.wrap(draws)[box.contains(box.wrap(draws))]
    try:
        if init.support is not None and not init.support.is_discrete:
            marginal = _from_density(_wrapped(init, draws, box), points, window, like)
            return marginal if box.bounded else _with_own_moments(marginal, init)
    except (NotImplementedError, ValueError):  # it can only be sampled
        pass
    return _from_points(points, window, like)


def _normal(mean: Array, sd: Array, window: Window, like: Tensor) -> GridMarginal:
    reach = NORMAL_REACH * sd
    lattice = window.lattice(mean - reach, mean + reach, 2 * reach / (SPARE_CELLS * window.cells))
    scores = [(x - m) / s for x, m, s in zip(np.ix_(*lattice.axes), mean, sd, strict=True)]
    mass = np.asarray(math.prod(np.exp(-z * z / 2) for z in scores))
    return GridMarginal(lattice, mass / mass.sum(), like)


def _wrapped(distribution: Distribution, draws: Array, box: Box) -> LogDensity:
    """Its log density, wound round each periodic axis."""
    turns = np.round((draws - box.wrap(draws)) / np.where(box.periodic, box.periods, 1))
    middle = np.round(np.median(turns, 0))
    reach = np.minimum(np.abs(turns - middle).max(0) + 1, MOST_TURNS) * box.periodic
    images = list(
        product(*(np.arange(m - r, m + r + 1) for m, r in zip(middle, reach, strict=True)))
    )
    return lambda x: logsumexp([_log_prob(distribution, x + box.periods * k) for k in images], 0)


def _log_prob(distribution: Distribution, points: Array) -> Array:
    example = distribution.sample(torch.Size([0]))
    x = torch.from_numpy(points).to(example.device).reshape(-1, *example.shape[1:])
    x = x if isinstance(distribution, Normal) else x.to(example.dtype)
    inside = (distribution.support or constraints.real).check(x).reshape(len(x), -1).all(1)
    values = np.full(len(x), -np.inf)
    if not inside.any():
        return values
    logs = distribution.log_prob(x[inside]).detach().reshape(int(inside.sum()), -1).sum(1)
    values[inside.cpu().numpy()] = logs.cpu().numpy()
    return values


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


def _from_density(logs: LogDensity, points: Array, window: Window, like: Tensor) -> GridMarginal:
    low, high = np.quantile(points, [OUTLYING, 1 - OUTLYING], axis=0)
    low, high = low - SLACK * (high - low), high + SLACK * (high - low)
    lattice = window.lattice(
        low, high, np.maximum(high - low, window.box.periods) / (SPARE_CELLS * window.cells)
    )
    for _ in range(2):  # a start's tails may be too heavy for any window, and need not be kept
        values = np.nan_to_num(logs(lattice.points), nan=-np.inf, posinf=-np.inf)
        mass = np.exp(values - values.max()).reshape(lattice.shape)
        marginal = GridMarginal(lattice, mass / mass.sum(), like)
        if (better := window.better(marginal)) is None:
            break
        lattice = better
    return marginal


def _from_points(points: Array, window: Window, like: Tensor) -> GridMarginal:
    """Narrow bells on points drawn in towards their mean, so that the variance is kept."""
    n, dim = points.shape
    mean, sd = points.mean(0), points.std(0)
    least = np.maximum(
        NARROWEST_BELL * (sd.max() or 1.0), 1e3 * torch.finfo(like.dtype).eps * np.abs(mean)
    )
    width = np.maximum(sd * min(WIDEST_BELL, n ** (-1 / (2 * dim))), least)
    width = np.maximum(
        width, np.maximum(np.ptp(points, axis=0), window.box.periods) / (BELL_CELLS * window.cells)
    )
    points = mean + (points - mean) * np.sqrt(1 - (width / np.maximum(sd, width)) ** 2)
    low, high = points.min(0) - BELL_REACH * width, points.max(0) + BELL_REACH * width
    lattice: Lattice = window.lattice(
        low, high, np.minimum(np.maximum(high - low, window.box.periods) / window.cells, width)
    )
    ranges = list(zip(lattice.lower, lattice.upper, strict=True))
    counts = np.histogramdd(points, lattice.shape, ranges)[0]
    bells = [
        np.exp(-(((x[:, None] - x) / w) ** 2).clip(max=100) / 2)
        for x, w in zip(lattice.axes, width, strict=True)
    ]
    mass = along_axes([bell / bell.sum(0) for bell in bells], counts / counts.sum())
    marginal = GridMarginal(lattice, np.ascontiguousarray(mass), like)
    return with_moments(marginal, mean, np.atleast_2d(np.cov(points.T, ddof=0)) + np.diag(width**2))
