"""Rough Gaussian fits from several starts at once, to begin in the deepest basin of F.

A mixture or a curve fit has local minima that no step of one block can leave.
"""

import math
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array, QuantileMarginal, as_array
from wpcg.core.state import State
from wpcg.numerics.cubature.rule import two_level
from wpcg.numerics.multistart import lbfgs
from wpcg.solvers.quantile.energy import column

STARTS = 12  # each costs as much as the first; halved for a large model
LARGE = 30  # blocks
ROWS = 8  # points that stand for each Gaussian; doubled for a small model
CALLS = 150  # the most evaluations of F for each start
STATIONARY = 0.2  # the natural gradient, in sds, below which a fit is a local minimum
# Gaps in F, in nats:
TIE = 0.5  # within this the earlier start wins, so that a user's ``init`` counts
TOLERANCE = 1e-3  # a fit ends when its steps promise less
GIVE_UP = 20.0  # a start that stays this far behind the best is not followed to its end
OTHER_MODE = 5.0  # a mode within this of the best is worth a warning


@dataclass(frozen=True)
class Fits:
    """Independent Gaussians in the links' coordinates, a row a start."""

    centres: Array
    spreads: Array
    values: Array  # F, roughly
    stationary: Array

    @property
    def best(self) -> int:
        """The first start that is about as good as any."""
        return int(np.argmax(self.values <= self.values.min() + TIE))


def fit_gaussians(state: State) -> Fits:
    """By L-BFGS in the centres and log spreads. The state is the first start."""
    blocks, m = state.problem.blocks, len(state.marginals)
    centres, spreads = np.array([_smooth(state, j).location for j in range(m)]).T
    count = STARTS // (1 + (m > LARGE))
    reach = np.where([not block.domain.bounded for block in blocks], 10.0, 2.0)
    jumps = np.random.default_rng(0).uniform(-2, 2, (count, m)) * np.maximum(spreads, 1)
    jumps[0], jumps[2::3] = 0, jumps[2::3] * reach
    point = np.concatenate([centres + jumps, np.log(0.1 * spreads) + 0 * jumps], 1)
    units = np.append(spreads, np.ones(m))

    def function(scaled: Array) -> tuple[Array, Array]:
        value, slope = _evaluate(state, scaled * units)
        return value, slope * units

    def restrict(_: Array, move: Array) -> Array:
        """A spread that grew without limit would hand V arguments that overflow."""
        return np.asarray(move / (np.abs(move[:, m:]).max(1, keepdims=True) / 2).clip(1))

    found = lbfgs(function, point / units, CALLS, TOLERANCE, restrict=restrict, give_up=GIVE_UP)
    centres, logs = np.hsplit(found.points * units, 2)
    natural = found.gradients / units * np.hstack([np.exp(logs), np.full_like(logs, 0.5**0.5)])
    stationary = (np.abs(natural).max(1) < STATIONARY) & np.isfinite(found.values)
    return Fits(centres, np.exp(logs), found.values, stationary)


def _smooth(state: State, j: int) -> QuantileMarginal:
    marginal = state.marginals[j]
    assert isinstance(marginal, QuantileMarginal)
    return marginal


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


def local_minima(fits: Fits) -> Array:
    """The stationary fits, as rows of F and then the centres, for ``other_modes``."""
    return np.column_stack([fits.values - fits.values.min(), fits.centres])[fits.stationary]


def other_modes(state: State) -> list[str]:
    """A sentence if a start ended about as deep, where these marginals have no mass."""
    for depth, *centres in state.memory.modes:
        for j, centre in enumerate(centres if depth < OTHER_MODE else ()):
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
