"""A block's ``init`` as a quantile function, or as atoms if it has no internal energy."""

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor
from torch.distributions import Distribution, LogNormal, MultivariateNormal, Normal

from wpcg.core.block import Block
from wpcg.core.errors import InputError
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import SCORES, normal_in_link
from wpcg.core.sampling import draw

ATOMS, INTERACTING_ATOMS = 1000, 400  # W costs the square of the second


def start_marginal(block: Block, generator: torch.Generator, like: Tensor) -> Marginal:
    """The start of one block."""
    if block.internal is not None:
        return _continuous(block, generator, like)
    if isinstance(block.init, Tensor):
        return Cloud(block.init.to(like))
    law = _continuous(block, generator, like)
    count = ATOMS if block.interaction is None else INTERACTING_ATOMS
    y = law.at(ndtri((np.arange(count) + 0.5) / count))
    centre, spread = law.location
    if abs(y.std() / spread - 1) < 0.02:  # restore the variance that lies beyond the last atoms
        y = centre + (y - y.mean()) * (spread / y.std())
    return Cloud(torch.from_numpy(law.link(y)[:, None]).to(like))


def _continuous(block: Block, generator: torch.Generator, like: Tensor) -> QuantileMarginal:
    link, init = block.domain.link, block.init
    if init is None:
        return normal_in_link(0.0, 1.0, link, like)
    if not link.sides and isinstance(init, Normal):
        return normal_in_link(float(init.loc), float(init.scale), link, like)
    if not link.sides and isinstance(init, MultivariateNormal):
        return normal_in_link(float(init.loc), float(init.stddev), link, like)
    if link == Link(0.0) and isinstance(init, LogNormal):
        return normal_in_link(float(init.loc), float(init.scale), link, like)
    if isinstance(init, Distribution):
        if (values := _exact_quantiles(init, link)) is not None:
            return _increasing(SCORES, values, link, like)
        init = draw(init, 100_000, generator)
    x = init[block.domain.contains(init), 0].cpu().numpy()
    if not len(x):
        raise InputError(f"init of block {block.name!r} has no mass within its bounds.")
    return _from_points(link.inverse(x), link, like)


def _exact_quantiles(law: Distribution, link: Link) -> Array | None:
    """y at ``SCORES``, for the part of ``law`` within the bounds; None if it cannot say."""

    def below(bound: float, otherwise: float) -> float:
        at = torch.tensor(bound, dtype=torch.float64)
        inside = at.isfinite() and (law.support is None or law.support.check(at).all())
        return float(law.cdf(at)) if inside else otherwise

    try:
        low, high = below(link.lower, 0.0), below(link.upper, 1.0)
        x = law.icdf(torch.from_numpy(low + (high - low) * ndtr(SCORES))).reshape(-1).numpy()
    except (NotImplementedError, ValueError, RuntimeError):
        return None
    inside = len(x) == len(SCORES) and link.lower < x[32] < x[-33] < link.upper
    return link.inverse(x.astype(float).clip(link.lower, link.upper)) if inside else None


def _from_points(y: Array, link: Link, like: Tensor) -> QuantileMarginal:
    """Points have infinite internal energy, so their quantiles are joined up and given tails."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:
        return normal_in_link(float(y[0]), 1e-3 * max(1.0, 1e-6 * abs(float(y[0]))), link, like)
    scores = ndtri((counts.cumsum() - counts / 2) / len(y))
    beyond = SCORES - SCORES.clip(scores[0], scores[-1])
    return _increasing(SCORES, np.interp(SCORES, scores, values) + beyond * y.std(), link, like)


def _increasing(scores: Array, values: Array, link: Link, like: Tensor) -> QuantileMarginal:
    """Without the knots that rounding has left infinite or level with a neighbour."""
    values = values.clip(*link.reach)
    keep = np.isfinite(values) & (np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values))
    return QuantileMarginal(scores[keep], values[keep], link, like)
