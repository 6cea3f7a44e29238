"""Each block's ‖∇ δF/δρ_j‖ in L²(ρ_j).

A greedy scheme asks after every update of one block. So what depends on a block alone is kept with
its marginal, and blocks of one shape are taken together.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from wpcg.core.block import Block
from wpcg.core.marginals import Array, Marginal, QuantileMarginal
from wpcg.core.state import State
from wpcg.solvers.atoms import free_gradient
from wpcg.solvers.quantile.energy import evaluate, own_field, per_mass, points
from wpcg.solvers.quantile.newton import FAR, to_knots

# Knots this much nearer to a wall than the median is are left out. Their cells are so short that
# the error of the piecewise linear form would pass for a steep gradient.
NEAR_WALL = 0.01


@dataclass(frozen=True)
class _Atoms:
    """A block with no internal energy."""

    block: Block
    x: Array  # (1, n)
    own: Array  # the gradient of W_j's first variation at x


@dataclass(frozen=True)
class _Knots:
    """A density. F's gradient in the knots is ``to_knots(pull · V_j') + own``, as in ``newton``."""

    block: Block
    x: Array  # the Gauss points, (2, K−1)
    pull: Array
    own: Array
    metric: Array  # turns that gradient's squares into the norm's, with each knot's mass lumped


_kept: WeakKeyDictionary[Marginal, _Atoms | _Knots] = WeakKeyDictionary()


def slopes(state: State) -> list[float]:
    """Of every block."""
    parts, alike = [], defaultdict(list)
    for j, (block, marginal) in enumerate(zip(state.problem.blocks, state.marginals, strict=True)):
        if (part := _kept.get(marginal)) is None or part.block is not block:
            part = _kept[marginal] = _part(block, marginal)
        parts.append(part)
        alike[part.x.shape].append(j)
    squares = np.empty(len(parts))
    for group in alike.values():
        x = np.array([parts[j].x for j in group])
        outer = state.average.profile_slopes(group, x.reshape(len(x), -1)).reshape(x.shape)
        measure: Callable[..., Array] = _of_atoms if x.shape[1] == 1 else _of_knots
        squares[group] = measure([parts[j] for j in group], x, outer)
    return list(np.sqrt(squares).tolist())


def _of_atoms(parts: list[_Atoms], x: Array, outer: Array) -> Array:
    walls = np.array([(p.block.domain.lower, p.block.domain.upper) for p in parts])
    gradient = outer[:, 0] + np.array([p.own for p in parts])
    return np.asarray((free_gradient(gradient, x[:, 0], walls[:, :1], walls[:, 1:]) ** 2).mean(1))


def _of_knots(parts: list[_Knots], x: Array, outer: Array) -> Array:
    gradient = to_knots(np.array([p.pull for p in parts]) * outer) + [p.own for p in parts]
    metric = np.array([p.metric for p in parts])
    return np.asarray((gradient**2 * metric).sum(1, where=metric > 0))


def _part(block: Block, marginal: Marginal) -> _Atoms | _Knots:
    x, weights = points(marginal)
    force = np.zeros_like(x)
    if block.interaction is not None:
        force = evaluate(own_field(block, marginal), x, marginal.mean, 1)[1]
    if block.internal is None or not isinstance(marginal, QuantileMarginal):
        return _Atoms(block, x, force[0])
    link, y = marginal.link, marginal.inner
    pull = weights * np.exp(link.log_slope(y))
    pressure = weights * per_mass(block.internal, marginal.log_density())[1]
    push = pressure.sum(0) / np.diff(marginal.values)
    own = to_knots(pull * force - pressure * link.bend(y)[0]) + np.diff(push, prepend=0, append=0)
    stretch = np.exp(link.log_slope(marginal.values))
    counted = stretch > NEAR_WALL * np.interp(0.0, marginal.scores, stretch)
    counted &= np.abs(marginal.scores) < FAR
    return _Knots(block, x, pull, own, np.where(counted, 1 / (stretch**2 * to_knots(weights)), 0))
