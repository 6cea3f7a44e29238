"""The Pareto-k̂ check of a variational fit (Yao, Vehtari, Simpson and Gelman, 2018).

It is the tail index of the ratios exp(−V)/ρ under ρ. Above 0.7 the posterior has much mass where
the fit has almost none.
"""

import math

import numpy as np
import torch
from torch import Tensor

from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.potential import Average
from wpcg.core.sampling import seeded

DRAWS, FEWEST = 4000, 300
POOR_FIT = 0.7
EVEN = 6.0  # times their mean: ratios that all lie below this have no tail to fit
WORK = 2e8  # draws × the potential's cost


def log_ratios(average: Average) -> Array | None:
    """At draws from the fit; None if a marginal has no density, or V is not finite there."""
    generator, potential = seeded(0), average.potential
    count = int(np.clip(WORK / potential.cost, FEWEST, DRAWS))
    points, logs = [], np.zeros(count)
    for marginal in average.marginals:
        if (drawn := _draw(marginal, count, generator)) is None:
            return None
        points.append(drawn[0].to(marginal.mean))
        logs -= drawn[1]
    energy = potential.joint([x.shape[1] for x in points], average.chunk)(torch.cat(points, 1))
    logs -= energy.double().cpu().numpy()
    return logs if np.isfinite(logs.max()) else None


def _draw(marginal: Marginal, n: int, generator: torch.Generator) -> tuple[Tensor, Array] | None:
    """Points, and the log density there up to a constant."""
    if isinstance(marginal, QuantileMarginal):
        scores = torch.randn(n, generator=generator, dtype=torch.float64).numpy()
        y, slopes = marginal.at(scores), np.diff(marginal.values) / np.diff(marginal.scores)
        cell = np.searchsorted(marginal.scores[1:-1], scores)
        logs = -(scores**2) / 2 - np.log(slopes[cell]) - marginal.link.log_slope(y)
        return torch.from_numpy(marginal.link(y)[:, None]), logs
    points, weights = marginal.nodes()
    if isinstance(marginal, GridMarginal):
        density = weights.log()
    elif isinstance(marginal, Cloud) and marginal.log_density is not None:
        density = marginal.log_density
    else:
        return None
    chosen = torch.multinomial(weights.cpu(), n, replacement=True, generator=generator)
    return points[chosen], density[chosen].double().cpu().numpy()


def smooth(logs: Array, even: float = EVEN) -> tuple[Array, float]:
    """Pareto-smoothed weights that sum to 1, and k̂ (Vehtari and others, arXiv 1507.02646).

    k̂ takes no notice of scale, so it would describe noise where no ratio is ``even`` times their
    mean. It is then 0.
    """
    if not np.isfinite(logs.max()):
        return np.full(len(logs), 1 / len(logs)), math.inf
    weights, inside = np.exp(logs - logs.max()), np.isfinite(logs)
    if weights[inside].mean() * even > 1 and inside.sum() >= FEWEST // 3:
        return weights / weights.sum(), 0.0
    from arviz_stats.base import array_stats

    try:
        with np.errstate(all="ignore"):  # it takes log likelihoods, whose negatives are the ratios
            smoothed, k = array_stats.psislw(-np.maximum(logs[inside] - logs.max(), -700))
    except ValueError:  # too few distinct ratios
        smoothed, k = logs[inside], math.nan
    if not (np.isfinite(k) and np.isfinite(smoothed).all()):
        return weights / weights.sum(), math.inf
    weights[inside] = np.exp(smoothed)
    return weights / weights.sum(), float(k)


def tail_index(log_ratios: Array) -> float:
    """k̂: the shape of a generalised Pareto law for the largest ratios."""
    return smooth(log_ratios, 1.0)[1]
