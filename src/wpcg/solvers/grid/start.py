"""A block's start as masses on a lattice."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from wpcg.core.block import Block
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice, along_axes
from wpcg.core.sampling import draw, seeded
from wpcg.solvers.grid.window import Window, with_moments

LogDensity = Callable[[Array], Array]


def start(block: Block, window: Window, like: Tensor) -> GridMarginal:
    """The density of the block's ``init``, cut at its bounds; points are smoothed slightly."""
    init = block.init
    if isinstance(init, Tensor):
        return _from_points(init.cpu().numpy(), window, like)
    if init is None and block.domain.bounded:
        link = block.domain.link

        def mapped(x: Array) -> Array:
            y = link.inverse(x[:, 0])
            return np.asarray(-(y**2) / 2 - link.log_slope(y))

        return _from_density(mapped, link(np.array([[-4.0], [4.0]])), window, like)
    init = init or Normal(torch.zeros(block.dim, dtype=torch.float64), 1.0)
    points = draw(init, 2048, seeded(0)).cpu().numpy()
    points = points[block.domain.contains(points)]
    if not len(points):
        raise InputError(f"init of block {block.name!r} has next to no mass within its bounds.")
    try:
        if init.support is not None and not init.support.is_discrete:
            marginal = _from_density(lambda x: _log_prob(init, x), points, window, like)
            return marginal if block.domain.bounded else _with_own_moments(marginal, init)
    except (NotImplementedError, ValueError):  # it can only be sampled
        pass
    return _from_points(points, window, like)


def _log_prob(distribution: Distribution, points: Array) -> Array:
    example = distribution.sample(torch.Size([0]))
    x = torch.from_numpy(points).to(example.device).reshape(-1, *example.shape[1:])
    x = x if isinstance(distribution, Normal) else x.to(example.dtype)
    inside = (distribution.support or constraints.real).check(x).reshape(len(x), -1).all(1)
    values = np.full(len(x), -np.inf)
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
    low, high = np.quantile(points, [0.001, 0.999], axis=0)
    low, high = low - 0.6 * (high - low), high + 0.6 * (high - low)
    lattice = window.lattice(low, high, (high - low) / (1.2 * window.cells))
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
    least = np.maximum(1e-3 * (sd.max() or 1.0), 1e3 * torch.finfo(like.dtype).eps * np.abs(mean))
    width = np.maximum(sd * min(0.5, n ** (-1 / (2 * dim))), least)
    width = np.maximum(width, np.ptp(points, axis=0) / (1.5 * window.cells))
    points = mean + (points - mean) * np.sqrt(1 - (width / np.maximum(sd, width)) ** 2)
    low, high = points.min(0) - 7 * width, points.max(0) + 7 * width
    lattice: Lattice = window.lattice(low, high, np.minimum((high - low) / window.cells, width))
    ranges = list(zip(lattice.lower, lattice.upper, strict=True))
    counts = np.histogramdd(points, lattice.shape, ranges)[0]
    bells = [
        np.exp(-(((x[:, None] - x) / w) ** 2).clip(max=100) / 2)
        for x, w in zip(lattice.axes, width, strict=True)
    ]
    mass = along_axes([bell / bell.sum(0) for bell in bells], counts / counts.sum())
    marginal = GridMarginal(lattice, np.ascontiguousarray(mass), like)
    return with_moments(marginal, mean, np.atleast_2d(np.cov(points.T, ddof=0)) + np.diag(width**2))
