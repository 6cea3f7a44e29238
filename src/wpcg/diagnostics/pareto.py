"""The Pareto-k̂ check of a variational fit (Yao, Vehtari, Simpson and Gelman, 2018).

It is the tail index of the ratios exp(−V)/ρ under ρ. Above 0.7 the posterior has much mass where
the fit has almost none.
"""

import math

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.potential import Average
from wpcg.core.sampling import seeded

DRAWS, FEWEST = 4000, 300
WORK = 2e8  # draws × the potential's cost


def pareto_k(average: Average) -> float | None:
    """None if some marginal has no density, or V is not finite at its draws."""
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
    return tail_index(logs) if np.isfinite(logs.max()) else None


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


def tail_index(log_ratios: Array) -> float:
    """The shape of a generalised Pareto law for the largest ratios (Zhang and Stephens, 2009)."""
    size = math.ceil(min(len(log_ratios) / 5, 3 * math.sqrt(len(log_ratios))))
    ratios = np.exp(np.maximum(np.sort(log_ratios) - log_ratios.max(), -700))
    if ratios.mean() > 0.7:  # an exact fit: the "tail" would be that of rounding errors
        return 0.0
    excess = ratios[-size:] - ratios[-size - 1]
    excess = excess[excess > 0]
    if (size := len(excess)) < 5:
        return math.inf
    count = 30 + int(math.sqrt(size))
    quartile = excess[int(size / 4 + 0.5) - 1]
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    # Shrunk slightly towards 0.5, as Pareto smoothed importance sampling does.
    return float((size * np.log1p(-rate * excess).mean() + 5) / (size + 10))
