"""Multistart search for local minima: spread starts near and far, and descend from all at once.

A function here takes points as rows, so that one call serves every start. It may return +∞ or NaN
where it is undefined.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import mesh

Values = Callable[[Array], Array]
ValuesAndGradients = Callable[[Array], tuple[Array, Array]]


def radii(count: int, nearest: float, farthest: float) -> Array:
    """A column of distances for the starts: as many in each decade, since the scale is unknown."""
    return np.geomspace(nearest, farthest, count)[:, None]


def shortened(offsets: Array, moves: Array, share: float = 0.25) -> Array:
    """Moves of at most ``share`` of each point's distance from a known well, or of one unit.

    A full step would leap into that well, over any other on the way.
    """
    longest = share * np.linalg.norm(offsets, axis=1, keepdims=True).clip(1)
    return np.asarray(moves / (np.linalg.norm(moves, axis=1, keepdims=True) / longest).clip(1))


@np.errstate(invalid="ignore")
def dips(values: Array, margin: Array | float = 0.0) -> Array:
    """Whether each value on a mesh lies below its neighbours, by ``margin``, along every axis.

    The first axis counts meshes. Beyond a mesh is +∞, and a level floor counts at its first point.
    """
    lowest = np.isfinite(values)
    for axis in range(1, values.ndim):
        lowest &= np.diff(values, axis=axis, prepend=np.inf) < -margin
        lowest &= np.diff(values, axis=axis, append=np.inf) >= margin
    return np.asarray(lowest)


def pattern_search(
    function: Values, starts: Array, steps: Array, calls: int = 30, contraction: float = 0.4
) -> tuple[Array, Array]:
    """Descent without gradients, in one or two dimensions: the points reached, and their values.

    Each call polls a stencil at ``steps`` and at ``contraction`` times that. The steps contract
    unless the best point is on the rim (Kolda, Lewis and Torczon 2003, SIAM Review 45).
    """
    points, rows = starts, np.arange(len(starts))
    stencil = mesh([np.array([0.0, -1, -contraction, contraction, 1])] * starts.shape[1])
    for _ in range(calls):
        trials = points[:, None] + steps[:, None] * stencil
        values = function(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
        best = values.argmin(1)
        points = trials[rows, best]
        steps = steps * np.where(np.abs(stencil[best]).max(1, keepdims=True) < 1, contraction, 1.0)
    return points, values[rows, best]


@dataclass(frozen=True, eq=False)
class Descents:
    """Where L-BFGS ended, a row a start."""

    points: Array
    values: Array  # +∞ for a start at which the function is undefined
    gradients: Array
    diagonal: Array  # an estimate of that of the inverse Hessian
    ended: Array  # False if the calls ran out first, or the start was given up
    paths: Array  # (stops, starts, dim): the starts, the points after 4, 8, 16… calls, the ends


@np.errstate(all="ignore")
def lbfgs(
    function: ValuesAndGradients,
    starts: Array,
    calls: int,
    tolerance: float = 0.0,
    strides: Array | None = None,
    restrict: Callable[[Array, Array], Array] | None = None,
    give_up: float = np.inf,
) -> Descents:
    """L-BFGS with backtracking (Nocedal and Wright, Numerical Optimization, sections 7.2 and 3.5).

    Args:
        calls: The most. Once half the starts have ended, the rest get about as long again.
        tolerance: A start ends when three steps in a row promise a smaller fall than this.
        strides: A column of the first steps' lengths; by default the gradient's, but at most 1.
        restrict: From points and their proposed moves, the moves that may be tried.
        give_up: After a third of the calls, a start this far above the best is left where it is.
    """
    x = starts.copy()
    value, slope = _defined(*function(x))
    diagonal = _first_diagonal(slope, strides)
    inverse, direction, length = _InverseHessians(diagonal), -diagonal * slope, np.ones(len(x))
    going = np.isfinite(value) & np.isfinite(direction).all(1)
    started, deadline, small, paths = going.sum(), calls, np.zeros(len(x), int), [x.copy()]
    for call in range(1, calls + 1):
        rows = np.flatnonzero(going & ((value <= value.min() + give_up) | (call < calls / 3)))
        if not len(rows) or call > deadline:
            break
        if len(rows) <= started / 2:
            deadline = min(deadline, 2 * call + 10)
        move = length[rows, None] * direction[rows]
        move = move if restrict is None else restrict(x[rows], move)
        reached, new_slope = _defined(*function(x[rows] + move))
        promised, fall = -_dot(move, slope[rows]), value[rows] - reached
        good = fall >= 1e-4 * np.abs(promised)  # Armijo's condition
        length[rows[~good]] *= _shrinkage(promised[~good], fall[~good])
        going[rows[~good & ~(promised > tolerance**2)]] = False
        rows, move, new_slope = rows[good], move[good], new_slope[good]
        change = new_slope - slope[rows]
        x[rows], value[rows], slope[rows] = x[rows] + move, reached[good], new_slope
        curved = _dot(move, change) > 1e-3 * promised[good]  # if not, the next step is longer
        inverse.update(rows[curved], move[curved], change[curved])
        direction[rows] = -inverse.times(rows, slope[rows])
        length[rows] = np.where(curved, 1.0, 4 * length[rows])
        small[rows] = (small[rows] + 1) * (-length * _dot(direction, slope) <= tolerance)[rows]
        going &= small < 3
        if call & (call - 1) == 0 and call > 2:
            paths.append(x.copy())
    return Descents(x, value, slope, inverse.diagonal, ~going, np.array([*paths, x]))


class _InverseHessians:
    """One for each start: a diagonal, and the latest pairs of a move and a change of gradient."""

    def __init__(self, diagonal: Array, pairs: int = 12) -> None:
        self.diagonal = diagonal
        self.moves, self.changes = np.zeros((2, pairs, *diagonal.shape))

    def update(self, rows: Array, move: Array, change: Array) -> None:
        for store, newest in ((self.moves, move), (self.changes, change)):
            store[:, rows] = np.concatenate([store[1:, rows], newest[None]])
        self.diagonal[rows] = _rescaled(self.diagonal[rows], move, change)

    def times(self, rows: Array, slope: Array) -> Array:
        return _two_loops(self.moves[:, rows], self.changes[:, rows], self.diagonal[rows], slope)


def _first_diagonal(slope: Array, strides: Array | None) -> Array:
    norm = np.linalg.norm(slope, axis=1, keepdims=True)
    return np.asarray(np.ones_like(slope) / (norm.clip(1) if strides is None else norm / strides))


def _shrinkage(promised: Array, fall: Array) -> Array:
    """Of a failed step: to the bottom of the parabola through what is known, within limits."""
    return np.asarray(np.nan_to_num(promised / (2 * (promised - fall))).clip(0.1, 0.5))


def _defined(values: Array, gradients: Array) -> tuple[Array, Array]:
    finite = np.isfinite(values) & np.isfinite(gradients).all(1)
    return np.where(finite, values, np.inf), np.where(finite[:, None], gradients, 0.0)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def _rescaled(diagonal: Array, move: Array, change: Array) -> Array:
    """Gilbert and Lemaréchal's (1989) update, which learns each coordinate's units."""
    a, b, c = _dot(change * diagonal, change), _dot(change, move), _dot(move / diagonal, move)
    a, b, c = a[:, None], b[:, None], c[:, None]
    new = 1 / (a / (b * diagonal) * (1 - move**2 / (c * diagonal)) + change**2 / b)
    return np.where(np.isfinite(new) & (new > 0), new, diagonal)


def _two_loops(moves: Array, changes: Array, diagonal: Array, slope: Array) -> Array:
    """The inverse Hessian times ``slope``. An empty slot of the memory does nothing."""
    products = _dot(moves, changes)
    weights = np.where(products > 0, 1 / products, 0.0)
    used = np.flatnonzero(weights.any(1))
    parts = {}
    for i in used[::-1]:
        parts[i] = weights[i] * _dot(moves[i], slope)
        slope = slope - parts[i][:, None] * changes[i]
    slope = diagonal * slope
    for i in used:
        slope = slope + (parts[i] - weights[i] * _dot(changes[i], slope))[:, None] * moves[i]
    return slope
