"""Rough Gaussian fits from several starts at once, to begin in the deepest basin of F.

A mixture or a curve fit has local minima that no step of one block can leave.
"""

import math
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array, QuantileMarginal, as_array
from wpcg.core.state import State
from wpcg.numerics.cubature.rule import two_level
from wpcg.solvers.quantile.energy import column

STARTS = 12  # each costs as much as the first; halved for a large model
LARGE = 30  # blocks
ROWS = 8  # points that stand for each Gaussian; doubled for a small model
ROUNDS, PAIRS = 150, 8  # of L-BFGS: the most steps, and the pairs that it remembers
SETTLED = 0.05  # the natural gradient, in sds
# Gaps in F, in nats:
TIE = 0.5  # within this the earlier start wins, so that a user's ``init`` counts
HOPELESS = 30.0  # a start this far behind the best is given up
RIVAL = 5.0  # a mode within this of the best is worth a warning


@dataclass(frozen=True)
class Fits:
    """Independent Gaussians in the links' coordinates, a row a start."""

    centres: Array
    spreads: Array
    values: Array  # F, roughly
    settled: Array

    @property
    def best(self) -> int:
        """The first start that is about as good as any."""
        return int(np.argmax(self.values <= self.values.min() + TIE))


def fit_gaussians(state: State) -> Fits:
    """By L-BFGS, preconditioned by the current variances. The state is the first start."""
    blocks, m = state.problem.blocks, len(state.marginals)
    centres, spreads = np.array([_smooth(state, j).location for j in range(m)]).T
    count = STARTS // (1 + (m > LARGE))
    reach = np.where([not block.domain.bounded for block in blocks], 10.0, 2.0)
    jumps = np.random.default_rng(0).uniform(-2, 2, (count, m)) * np.maximum(spreads, 1)
    jumps[0], jumps[2::3] = 0, jumps[2::3] * reach
    point = np.concatenate([centres + jumps, np.log(0.1 * spreads) + 0 * jumps], 1)
    value, slope = _evaluate(state, point)
    moves, changes = np.zeros((2, PAIRS, *point.shape))
    length, left = np.ones(count), np.full(count, np.inf)
    for done in range(ROUNDS):
        metric = np.concatenate([np.exp(2 * point[:, m:]), np.full((count, m), 0.5)], 1)
        left = np.abs(slope * np.sqrt(metric)).max(1)
        busy = (left > SETTLED) & (length > 1e-12) & np.isfinite(value)
        if done > ROUNDS / 3:  # by now only those near the lead are worth waiting for
            busy &= value < value.min() + HOPELESS * (ROUNDS - done) / ROUNDS
        if not busy.any():
            break
        step = _direction(slope, metric, moves, changes)
        step[:, m:] = step[:, m:].clip(-2, 2)
        step *= length[:, None]
        trial, new_slope = np.full(count, np.inf), slope.copy()
        trial[busy], new_slope[busy] = _evaluate(state, (point + step)[busy])
        better = trial < value
        learn = better & (np.vecdot(step, new_slope - slope) > 0)
        for history, latest in ((moves, step), (changes, new_slope - slope)):
            history[:, learn] = np.concatenate([history[1:, learn], latest[None, learn]])
            history[:, ~better & (length < 0.02)] = 0
        point[better] += step[better]
        value[better], slope[better] = trial[better], new_slope[better]
        length = np.where(better, np.minimum(1.0, 5 * length), length / 5)
    return Fits(point[:, :m], np.exp(point[:, m:]), value, left < 4 * SETTLED)


def _smooth(state: State, j: int) -> QuantileMarginal:
    marginal = state.marginals[j]
    assert isinstance(marginal, QuantileMarginal)
    return marginal


def _direction(slope: Array, metric: Array, moves: Array, changes: Array) -> Array:
    """The two-loop recursion for every start; an empty slot of the history does nothing."""
    products = np.vecdot(moves, changes)
    inverse = np.where(products > 0, 1 / products, 0.0)
    step, shares = -slope, []
    for move, change, weight in zip(moves[::-1], changes[::-1], inverse[::-1], strict=True):
        shares.append(weight * np.vecdot(move, step))
        step = step - shares[-1][:, None] * change
    ratio = products[-1] / np.vecdot(changes[-1], metric * changes[-1])
    step = step * metric * np.where(ratio > 0, ratio, 1.0)[:, None]
    for move, change, weight, share in zip(moves, changes, inverse, shares[::-1], strict=True):
        step += (share - weight * np.vecdot(change, step))[:, None] * move
    return step


def _evaluate(state: State, point: Array) -> tuple[Array, Array]:
    """F of each row's Gaussians and its gradient in their centres and log spreads."""
    m = len(state.marginals)
    centres, logs = point[:, None, :m], point[:, None, m:]
    offsets = np.exp(logs) * two_level(m)[: ROWS * (1 + (m <= LARGE))]
    y = centres + offsets
    x, stretch, bend = y.copy(), np.zeros_like(y), np.zeros_like(y)
    for j in (j for j, block in enumerate(state.problem.blocks) if block.domain.bounded):
        link, at = _smooth(state, j).link, y[..., j]
        x[..., j], stretch[..., j], bend[..., j] = link(at), link.log_slope(at), link.bend(at)[0]
    joint = state.problem.potential.joint([1] * m, state.average.chunk)
    energy, force = map(
        as_array, joint.derivatives(column(x, _smooth(state, 0).like).view(-1, m), 1)
    )
    force = force.reshape(y.shape) * np.exp(stretch) - bend
    value = (energy.reshape(len(y), -1) - stretch.sum(2)).mean(1) - logs.sum((1, 2))
    slope = np.concatenate([force.mean(1), (force * offsets).mean(1) - 1], 1)
    # A spread near the rounding of its centre, or beyond all bounds, is no fit.
    sane = (logs > np.log(1e-13 * np.abs(centres) + 1e-100)) & (logs < 50)
    sound = np.isfinite(value) & np.isfinite(slope).all(1) & sane.all((1, 2))
    return np.where(sound, value - m * math.log(2 * math.pi * math.e) / 2, np.inf), slope


def settled_fits(fits: Fits) -> Array:
    """The settled fits, as rows of F and then the centres, for ``other_modes``."""
    return np.column_stack([fits.values - fits.values.min(), fits.centres])[fits.settled]


def other_modes(state: State) -> list[str]:
    """A sentence if a start settled about as deep, where these marginals have no mass."""
    for depth, *centres in state.memory.modes:
        for j, centre in enumerate(centres if depth < RIVAL else ()):
            marginal = _smooth(state, j)
            low, high = marginal.at(np.array([-5.0, 5.0]))
            if not low < centre < high and _ridge_between(state, np.array(centres)):
                return [
                    f"The posterior has another mode, near {state.problem.names[j]} = "
                    f"{float(marginal.link(np.array(centre))):.3g}, and mean field shows only one. "
                    "If the modes are relabellings of each other, this is harmless."
                ]
    return []


def _ridge_between(state: State, centres: Array) -> bool:
    """Whether F rises on the way, which tells another mode from the far end of a long valley."""
    here, spreads = np.array([_smooth(state, j).location for j in range(len(centres))]).T
    path = here + np.linspace(0, 1, 5)[:, None] * (centres - here)
    values = _evaluate(state, np.concatenate([path, np.log(spreads) + 0 * path], 1))[0]
    return bool(values[1:-1].max() > values[[0, -1]].max() + 1)
