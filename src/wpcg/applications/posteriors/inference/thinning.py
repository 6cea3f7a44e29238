"""From a large weighted sample to a few equally weighted draws, and the sample's own error."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wpcg.core.marginals import Array

LEVELS = (np.arange(200) + 0.5) / 200
LEAST_ESS = 1000  # at which a quantile's Monte Carlo error is about 0.05 sd
PRECISE = 0.03  # the Monte Carlo error aimed at, in sds
IMPRECISE = 0.075  # and the most that passes
GROUPS = 8  # independent parts of a sample, whose scatter gives its error
MOST_EXAMINED = 24  # coordinates, those with the heaviest tails
HEAVY = 3.8  # sds at which the outermost level lies in a heavy tail; in a normal one, 2.8
CHOICES = 8  # points among which each draw in a heavy tail is chosen


def _scores(points: Array, weights: Array) -> Array:
    centred = points - weights @ points
    return np.nan_to_num(centred / np.sqrt(weights @ centred**2))


def _heaviest(scores: Array, weights: Array) -> Array:
    return scores[:, np.argsort(-(weights @ np.square(scores**2)))[:MOST_EXAMINED]]


def monte_carlo_error(points: Array, weights: Array, groups: Array) -> float:
    """The largest root mean square error of a coordinate's quantiles, in its sds.

    The ESS does not show it when a far tail or a small mode rests on a few points or one chain.
    ``groups`` numbers each point's part, below ``GROUPS``. The estimate is the jackknife's.
    """
    points, groups, weights = (x[weights > 0] for x in (points, groups, weights))
    worst = 0.0
    for column in _heaviest(_scores(points, weights), weights).T:
        order = np.argsort(column)
        masses = (weights[order] * (groups[order] != np.arange(GROUPS)[:, None])).cumsum(1)
        found = [column[order[np.searchsorted(mass, LEVELS * mass[-1])]] for mass in masses]
        variances = (GROUPS - 1) * np.var(found, axis=0)
        # A level that falls between two modes jumps at the slightest change in their weights.
        variances[3:-3] = np.median(sliding_window_view(variances, 7), axis=1)
        worst = max(worst, float(np.sqrt(variances.mean())))
    return worst


def resample(points: Array, weights: Array, draws: int, rng: np.random.Generator) -> Array:
    """Rows for equally weighted draws, by systematic resampling.

    The points are lined up by the coordinate in which each is most extreme, and how far out, so
    every tail gets its due share of the draws.
    """
    if len(points) == draws and weights.min() == weights.max():
        return rng.permutation(draws)
    kept = np.flatnonzero(weights > 0)
    mass = weights[kept]
    scores = _scores(points[kept], mass)
    axis = np.abs(scores).argmax(1)
    order = np.lexsort((scores[np.arange(len(kept)), axis], axis))
    levels = (np.arange(draws * CHOICES) + rng.uniform()) / (draws * CHOICES) * mass.sum()
    places = np.searchsorted(mass[order].cumsum(), levels).clip(max=len(kept) - 1)
    options = order[places].reshape(draws, CHOICES)
    chosen = options[:, rng.integers(CHOICES)].copy()
    heavy = mass @ (scores > HEAVY) > LEVELS[0], mass @ (scores < -HEAVY) > LEVELS[0]
    if np.any(heavy) and len(kept) > 2 * draws:
        _balance(_heaviest(scores, mass)[options], options, chosen, rng)
    return rng.permutation(kept[chosen])


def _balance(scores: Array, options: Array, chosen: Array, rng: np.random.Generator) -> None:
    """Choose among each draw's options so that all tails keep their counts, not just one.

    A point far out in one coordinate of a funnel is far out in the others too.
    """
    edges = np.quantile(scores, [*LEVELS[:4], *LEVELS[-4:]], axis=(0, 1))
    rows = np.flatnonzero(((scores < edges[3]) | (scores > edges[4])).any((1, 2)))
    beyond = (scores[rows, :, None] > edges) * np.abs(edges)
    beyond = beyond.reshape(len(rows), CHOICES, -1)
    beyond -= beyond.mean(1, keepdims=True)
    picks = rng.integers(CHOICES, size=len(rows))
    excess = beyond[np.arange(len(rows)), picks].sum(0)
    for _ in range(2):
        for row, changes in enumerate(beyond):
            trials = excess - changes[picks[row]] + changes
            sizes = np.einsum("ij,ij->i", trials, trials)
            if sizes.min() < sizes[picks[row]]:
                picks[row] = sizes.argmin()
            excess = trials[picks[row]]
    chosen[rows] = options[rows, picks]
