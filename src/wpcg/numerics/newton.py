"""Damped Newton and its line search (Boyd and Vandenberghe, Convex Optimization, 9.2 and 9.5)."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from wpcg.core.marginals import Array

T = TypeVar("T")
H = TypeVar("H")


class Search(NamedTuple, Generic[T]):
    """The last point that a line search tried, its step length, and whether it was accepted."""

    point: T
    length: float
    accepted: bool


def backtrack(
    trial: Callable[[float], T],
    accept: Callable[[T, float], bool],
    length: float = 1.0,
    tries: int = 40,
) -> Search[T]:
    """Halve ``length`` until ``accept(trial(length), length)`` holds.

    The default ``tries`` reach 2e-12 of the first length. Write ``accept`` so that a NaN fails it.
    """
    for left in reversed(range(tries)):
        point = trial(length)
        if (accepted := bool(accept(point, length))) or not left:
            break
        length /= 2
    return Search(point, length, accepted)


class Direction(NamedTuple, Generic[H]):
    """Newton's step at a point, and the Hessian behind it in whatever form its maker keeps.

    ``decrement`` is −gradient·step, twice the fall that the quadratic model expects.
    """

    step: Array
    decrement: float
    hessian: H


class Minimum(NamedTuple, Generic[H]):
    """Where ``damped_newton`` ended, and the last direction that it found.

    If ``converged``, that direction is the one at ``point``, and its step has not been taken.
    """

    point: Array
    last: Direction[H]
    converged: bool


def damped_newton(
    evaluate: Callable[[Array], tuple[float, T]],
    direction: Callable[[Array, T], Direction[H]],
    start: Array,
    tolerance: float,
    *,
    steps: int = 100,
    tries: int = 60,
    extrapolate: bool = False,
) -> Minimum[H]:
    """Minimise a function by Newton's steps, each halved until it lowers the value.

    Args:
        evaluate: The value at a point, and any work that ``direction`` can reuse there.
        direction: Newton's step, from a point and that work.
        start: The first point.
        tolerance: The decrement to stop at.
        steps: The most steps. A convex function needs far fewer than the default.
        tries: The most lengths in one line search. If none lowers the value, the search ends.
        extrapolate: Also try twice a full step, for a function that may fall for ever.
    """
    point, here = start, evaluate(start)
    for _ in range(steps):
        last = direction(point, here[1])
        if not last.decrement > tolerance:  # or NaN
            return Minimum(point, last, bool(last.decrement <= tolerance))
        here, length, lower = _descend(evaluate, point, last.step, here[0], tries)
        if not lower:
            break
        if extrapolate and length == 1 and (far := evaluate(point + 2 * last.step))[0] < here[0]:
            here, length = far, 2.0
        point = point + length * last.step
    return Minimum(point, last, False)


def _descend(
    evaluate: Callable[[Array], tuple[float, T]], at: Array, step: Array, value: float, tries: int
) -> Search[tuple[float, T]]:
    return backtrack(lambda t: evaluate(at + t * step), lambda new, _: new[0] < value, tries=tries)
