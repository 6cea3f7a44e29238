"""Backtracking for Newton's method (Boyd and Vandenberghe, Convex Optimization, section 9.2)."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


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
