"""The step of infinite τ for a block with entropy and no interaction: ρ ∝ exp(−V_j/weight).

The density is integrated by Simpson's rule on cells in y, and the cells' edges become the knots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from wpcg.core.marginals import Array, QuantileMarginal
from wpcg.core.marginals.quantile import cell_weights, in_cells
from wpcg.core.potential import Average

_GRID = np.linspace(0, 1, 257)
_ANCHORS = np.array([-5.0, -4.0, 4.0, 5.0])
_TAIL = 6.0  # the least |score| at which a window may end: it leaves out a mass of 1e-9
REFINE_ABOVE = 1.5  # a cell is halved once its error is this many times an equal share
MOMENT_MATCH = 3e-3  # in sds: a larger mismatch of moments is not corrected
MILD_SKEW, MILD_STRETCH = 0.5, 6.0  # beyond these a uniform grid could miss part of the shape


@dataclass(frozen=True)
class Tabulated:
    """Densities on cells, a row each."""

    scores: Array  # at the edges, (B, K + 1)
    errors: Array  # each cell's share of the KL divergence of the piecewise linear form, (B, K)
    mean: Array  # of y, (B,)
    sd: Array
    width: Array  # the sd of the Gaussian of equal entropy; unlike sd, it ignores tails and gaps


def tabulate(y: Array, logs: Array) -> Tabulated:
    """From log densities, up to a constant, at edges and midpoints in turn: (B, 2K + 1)."""
    logs = np.maximum(logs - logs.max(1, keepdims=True), -600.0)
    density, gaps = np.exp(logs), y[:, 2::2] - y[:, :-2:2]
    mass = gaps * (density[:, :-2:2] + 4 * density[:, 1::2] + density[:, 2::2]) / 6
    # Beyond the window the density is taken to go on falling as it does in the last cell.
    fall = np.maximum(logs[:, [2, -3]] - logs[:, [0, -1]], 1e-3)
    tails = density[:, [0, -1]] * gaps[:, [0, -1]] / fall
    below = np.concatenate([tails[:, :1], mass], 1).cumsum(1)
    above = np.concatenate([tails[:, 1:], mass[:, ::-1]], 1).cumsum(1)[:, ::-1]
    total = below[:, -1:] + tails[:, 1:]
    scores = np.copysign(ndtri(np.minimum(below, above) / total), below - above)

    weights = np.zeros_like(y)
    weights[:, 1::2] = 4 * gaps
    weights[:, :-2:2] = gaps
    weights[:, 2::2] += gaps
    weights *= density
    weights /= weights.sum(1, keepdims=True)
    mean = np.vecdot(weights, y)
    squares = (y - mean[:, None]) ** 2
    variance = np.vecdot(weights, squares)
    width = total[:, 0] * np.exp(-np.vecdot(weights, logs)) / math.sqrt(2 * math.pi * math.e)

    steps = np.maximum(scores[:, 1:] - scores[:, :-1], 1e-14)
    slopes = np.log(total / math.sqrt(2 * math.pi)) - scores**2 / 2 - logs[:, ::2]
    secants = np.log(gaps / steps)
    bends = np.abs(slopes[:, :-1] - secants) + np.abs(slopes[:, 1:] - secants)
    # A long cell is poorly integrated by two Gauss points, however straight it is.
    errors = (np.minimum(bends, 10) ** 2 / 24 + steps**4 / 1500) * (mass / total)
    errors *= (1 + squares[:, 1::2] / variance[:, None]) / 2
    return Tabulated(scores, errors, mean, np.sqrt(variance), width)


def to_marginals(
    scores: Array, values: Array, table: Tabulated, olds: Sequence[QuantileMarginal]
) -> list[QuantileMarginal]:
    """Quantile functions through the knots, matched to the density's own mean and sd."""
    weights = cell_weights(scores).reshape(len(olds), -1)
    inner = in_cells(values).reshape(len(olds), -1)
    mean = np.vecdot(weights, inner)
    centred = inner - mean[:, None]
    squares = centred * centred
    weighted = weights * squares
    sd = np.sqrt(weighted.sum(1))
    skew = np.vecdot(weighted, centred) / sd**3
    excess = np.vecdot(weighted, squares) / sd**4 - 3
    # A large mismatch comes from a heavy tail, and must not be paid for by the centre.
    corrections = np.array([table.mean - mean, table.sd - sd])
    corrections /= 1 + (corrections / (MOMENT_MATCH * table.width)) ** 4
    new_mean, new_sd = mean + corrections[0], sd + corrections[1]
    values = (values - mean[:, None]) * (1 + corrections[1] / sd)[:, None] + new_mean[:, None]
    moments = np.array([new_mean, new_sd, skew, excess]).T.tolist()
    return [
        QuantileMarginal(scores[k], values[k], old.link, old.like, tuple(moments[k]))
        for k, old in enumerate(olds)
    ]


def near_gaussian(
    average: Average,
    indices: Sequence[int],
    olds: Sequence[QuantileMarginal],
    weights: Array,
    accuracy: float,
) -> dict[int, tuple[QuantileMarginal, float]]:
    """The steps that one uniform grid resolves, with their errors; all blocks at once."""
    todo = [k for k, old in enumerate(olds) if _is_plain(old)]
    if not todo:
        return {}
    near = np.array([olds[k].at(_ANCHORS) for k in todo])
    low, high = 4 * near[:, :1] - 3 * near[:, 1:2], 4 * near[:, 3:] - 3 * near[:, 2:3]
    y = low + (high - low) * _GRID
    x, logs = y.copy(), np.zeros_like(y)
    for row, k in enumerate(todo):
        if (link := olds[k].link).sides:
            x[row], logs[row] = link(y[row].clip(*link.reach)), link.log_slope(y[row])
    logs -= average.profiles([indices[k] for k in todo], x) / weights[todo, None]
    table = tabulate(y, logs)
    scores, errors = table.scores, table.errors.sum(1)
    ends = np.minimum(-scores[:, 0], scores[:, -1])
    rising = (scores[:, 1:] - scores[:, :-1]).min(1) > 1e-9
    good = rising & (ends >= _TAIL) & (errors <= accuracy) & np.isfinite(logs).all(1)
    found = to_marginals(scores, y[:, ::2], table, [olds[k] for k in todo])
    return {indices[todo[row]]: (found[row], errors[row]) for row in np.flatnonzero(good)}


def _is_plain(marginal: QuantileMarginal) -> bool:
    """Whether a uniform grid can see all that there is to this marginal."""
    if marginal.moments is not None and len(marginal.scores) == len(_GRID[::2]):
        return abs(marginal.moments[2]) < MILD_SKEW
    slopes = np.diff(marginal.values) / np.diff(marginal.scores)
    return bool(slopes.max() < MILD_STRETCH * slopes.min())
