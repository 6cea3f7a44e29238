"""A triangular map whose first coordinates follow their exact profiles, for log-concave targets.

A level with few events or none gives its coefficient a wall on one side, far sharper than a
few spline knots can follow. Such coordinates come first in a Cholesky factor, so that no rotation
tilts their walls. Each then takes WPCG's best response to the others' conditional means: the
quantile function of log p along its column of the factor.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from wpcg.applications.posteriors.inference.transport import (
    Affine,
    Pullback,
    TransportMap,
    matrix_power,
)
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.marginals import Array

PROBE = 2.0  # sds at which the two sides of the mode are compared
LOPSIDED = 0.3  # nats between them, a skewness of 0.1, from which a coordinate gets its profile
DEPTH = 18.0  # nats that a profile falls before it ends
ROUGH = 0.05  # nats by which a midpoint may miss the interpolated profile
ROUNDS = 14  # of doubling a profile's range, and of halving its cells
SCORES = np.linspace(-5, 5, 41)  # the knots of a quantile function


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Maps the first coordinates by increasing cubics, which go on as lines beyond ``SCORES``."""

    cubics: tuple[Any, ...]

    def forward(self, u: Array) -> tuple[Array, Array, Pullback]:
        x, slopes, bends = u.copy(), np.ones_like(u), np.zeros_like(u)
        for j, cubic in enumerate(self.cubics):
            inner = np.fmin(np.fmax(u[:, j], SCORES[0]), SCORES[-1])
            slopes[:, j], bends[:, j] = cubic(inner, 1), cubic(inner, 2) * (inner == u[:, j])
            x[:, j] = cubic(inner) + slopes[:, j] * (u[:, j] - inner)
        return x, np.log(slopes).sum(1), lambda g: g * slopes + bends / slopes

    def inverse(self, x: Array) -> Array:
        u = x.copy()
        for j, cubic in enumerate(self.cubics):
            u[:, j] = np.interp(x[:, j], cubic(SCORES), SCORES)
        for _ in range(5):  # Newton's method
            found, _, pull = self.forward(u)
            u -= (found - x) / (pull(np.ones_like(u)) - pull(np.zeros_like(u)))
        return u


def profiled(density: Evaluator, gaussian: Affine) -> TransportMap | None:
    """The map, from Laplace's approximation; None if no coordinate is lopsided."""
    mode, unit = gaussian.shift, gaussian.sd
    scaled = gaussian.matrix / unit[:, None]
    left, columns = scaled @ scaled.T, []  # the covariance given the chosen coordinates
    steps = PROBE * unit * left / np.sqrt(left.diagonal().clip(1e-300))[:, None]
    above, below = np.split(density.values(np.vstack([mode + steps, mode - steps])), 2)
    gaps = np.nan_to_num(np.abs(above - below), nan=np.inf)
    rest = gaps < LOPSIDED
    for j in np.argsort(-gaps)[: (~rest).sum()]:
        column = left[j] / np.sqrt(max(left[j, j], 1e-300))
        columns.append(unit * column)
        left = left - np.outer(column, column)
    if not columns:
        return None
    cubics = tuple(_quantile_function(density, mode, column) for column in columns)
    if any(cubic is None for cubic in cubics):
        return None
    matrix, sd = np.zeros_like(left), np.sqrt(left.diagonal()[rest].clip(1e-300))
    matrix[:, : len(columns)] = np.transpose(columns)
    root = matrix_power(left[np.ix_(rest, rest)] / sd / sd[:, None], 0.5)
    matrix[rest, len(columns) :] = (unit[rest] * sd)[:, None] * root
    return TransportMap((Affine(mode, matrix), Quantiles(cubics)))


def _quantile_function(density: Evaluator, mode: Array, axis: Array) -> Any:
    """Of t under p(mode + t·axis), as a function of the normal score; None if it cannot be had."""
    from scipy.interpolate import PchipInterpolator

    def at(t: Array) -> Array:
        return density.values(mode + t[:, None] * axis)

    def with_points(new: Array, values: Array) -> tuple[Array, Array]:
        order = np.argsort(both := np.append(t, new))
        return both[order], np.append(logs, values)[order]

    logs = at(t := np.linspace(-6, 6, 9))
    for _ in range(ROUNDS):
        if not (ends := 2 * t[[0, -1]][logs[[0, -1]] > logs.max() - DEPTH]).size:
            break
        t, logs = with_points(ends, at(ends))
    floor, rough = logs.max() - 3 * DEPTH, t
    if not np.isfinite(floor):
        return None
    for _ in range(ROUNDS):
        curve, marked = PchipInterpolator(t, logs := logs.clip(floor)), np.isin(t, rough)
        cells = (marked[1:] | marked[:-1]) & (np.maximum(logs[1:], logs[:-1]) > logs.max() - DEPTH)
        if not (middles := (t[1:] + t[:-1])[cells] / 2).size:
            break
        values = at(middles).clip(floor)
        # An error matters less where there is little mass.
        rough = middles[np.abs(values - curve(middles)) > ROUGH * (1 + logs.max() - values)]
        t, logs = with_points(middles, values)
    fine = np.interp(np.arange(16 * len(t) - 15) / 16, np.arange(len(t)), t)
    heights = np.exp(PchipInterpolator(t, logs)(fine) - logs.max())
    masses = np.diff(fine) * (heights[1:] + heights[:-1])
    scores = ndtri((np.append(0, masses.cumsum()) / masses.sum()).clip(1e-12, 1 - 1e-12))
    knots = np.interp(SCORES, scores, fine)
    if not (np.diff(knots) > 0).all():
        return None
    return increasing_cubic(knots)


def increasing_cubic(knots: Array) -> Any:
    """Harmonic means of the secants keep every slope positive (Fritsch and Butland, 1984)."""
    from scipy.interpolate import CubicHermiteSpline

    secants = np.pad(np.diff(knots) / np.diff(SCORES), 1, mode="edge")
    return CubicHermiteSpline(SCORES, knots, 2 / (1 / secants[1:] + 1 / secants[:-1]))
