"""The iterate ρ^k."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average
from wpcg.core.problem import Problem

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class State:
    """The marginals and all else that the next iteration depends on.

    A checkpoint stores ``marginals``, ``memory`` and ``level`` and nothing more, so a solver must
    keep whatever it carries between iterations (warm starts, counters) in ``memory``.
    """

    problem: Problem
    marginals: tuple[Marginal, ...]
    memory: Mapping[str, Array] = field(default_factory=dict)
    level: int = 0  # of the rule that integrates V
    _cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def cached(self, key: Any, compute: Callable[[], T]) -> T:
        """A pure function of the marginals, computed once."""
        if key not in self._cache:
            self._cache[key] = compute()
        value: T = self._cache[key]
        return value

    @property
    def average(self) -> Average:
        """V under these marginals."""
        problem = self.problem
        return self.cached(
            Average, lambda: problem.potential.average(problem.blocks, self.marginals, self.level)
        )

    def moved(self, updates: Mapping[int, Marginal]) -> "State":
        """The state after some blocks have moved."""
        marginals = tuple(updates.get(j, old) for j, old in enumerate(self.marginals))
        partial = Average in self._cache and len(updates) < len(marginals)
        cache = {Average: self.average.replace(updates)} if partial else {}
        return replace(self, marginals=marginals, _cache=cache)

    def remembering(self, memory: Mapping[str, Array]) -> "State":
        """The same marginals with these entries of ``memory`` set."""
        return replace(self, memory={**self.memory, **memory})

    def detached(self) -> "State":
        """A copy that a cached value may hold without forming a cycle that delays freeing it."""
        return replace(self, _cache={Average: self.average})

    def at_level(self, level: int) -> "State":
        """The same marginals under another integration rule."""
        return replace(self, level=level, _cache={})

    def settled(self) -> "State":
        """The state as a checkpoint would restore it, free of rounding from running updates."""
        stale = Average in self._cache and self.average.incremental
        return replace(self, _cache={}) if stale else self
