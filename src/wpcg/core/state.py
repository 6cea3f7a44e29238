"""The iterate ρ^k, and what a solver carries along with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average
from wpcg.core.problem import Problem


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solver carries between iterations. Extend it with fields that hold numbers or arrays.

    A checkpoint stores each field under its name, or under ``metadata["key"]``. A key of None
    marks a cache, which is not stored.
    """

    def to_arrays(self) -> dict[str, Array]:
        return {key: np.asarray(getattr(self, name)) for name, key in self._stored().items()}

    def restored(self, arrays: Mapping[str, Array]) -> Self:
        """This memory, which is that of a run's start, with a checkpoint's values."""
        found = {name: arrays[key] for name, key in self._stored().items() if key in arrays}
        return replace(self, **{name: a if a.ndim else a.item() for name, a in found.items()})

    def with_block(self, j: int, kept: Any) -> Self:
        """After a step of block j whose ``Update`` had something ``kept``."""
        raise NotImplementedError(f"{type(self).__name__} keeps nothing for single blocks")

    def _stored(self) -> dict[str, str]:
        return {f.name: key for f in fields(self) if (key := f.metadata.get("key", f.name))}


M = TypeVar("M", bound=Memory)
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class State(Generic[M]):
    """The iterate ρ^k = (ρ_1, ..., ρ_m) and all else that the next iteration depends on.

    It is immutable, and a checkpoint restores it exactly.

    Attributes:
        problem: What is minimised.
        marginals: One for each block.
        memory: The solver's own ``Memory``.
        level: Of the rule that integrates V; higher is finer.
        anchor: Under minibatches, the last iterate that saw all the data.
        kept: The memories of the scheme and of the step rule, as "scheme/…" and "step/…".
    """

    problem: Problem
    marginals: tuple[Marginal, ...]
    memory: M = field(default_factory=lambda: cast(M, Memory()))
    level: int = 0
    anchor: tuple[Marginal, ...] = ()
    kept: Mapping[str, Array] = field(default_factory=dict)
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

    def moved(self, updates: Mapping[int, Marginal]) -> Self:
        """The state after some blocks have moved."""
        marginals = tuple(updates.get(j, old) for j, old in enumerate(self.marginals))
        partial = Average in self._cache and len(updates) < len(marginals)
        cache = {Average: self.average.replace(updates)} if partial else {}
        return replace(self, marginals=marginals, _cache=cache)

    def remembering(self, **changes: Any) -> Self:
        """The same marginals with these fields of ``memory`` set."""
        return replace(self, memory=replace(self.memory, **changes))

    def kept_by(self, owner: str) -> dict[str, Any]:
        """A copy of the memory of the "scheme" or of the "step" rule."""
        prefix = f"{owner}/"
        own = {key[len(prefix) :]: a for key, a in self.kept.items() if key.startswith(prefix)}
        return {name: a.copy() if a.ndim else a.item() for name, a in own.items()}

    def keeping(self, owner: str, memory: Mapping[str, Any]) -> Self:
        """With that memory replaced. It is held as arrays, just as a checkpoint restores it."""
        if not (memory or self.kept):
            return self
        kept = {key: a for key, a in self.kept.items() if not key.startswith(f"{owner}/")}
        for name, value in memory.items():
            try:
                kept[f"{owner}/{name}"] = array = np.asarray(value).copy()
                storable = isinstance(name, str) and array.dtype.kind in "biuf"
            except (ValueError, TypeError, RuntimeError):
                storable = False
            if not storable:
                raise InputError(
                    f"view.memory holds numbers or arrays under names, not {name!r}: {value!r}."
                )
        return replace(self, kept=kept)

    def under(self, problem: Problem) -> Self:
        """The same iterate in another version of the problem."""
        return replace(self, problem=problem, _cache={})

    def detached(self) -> Self:
        """A copy that a cached value may hold without forming a cycle that delays freeing it."""
        return replace(self, _cache={Average: self.average})

    def at_level(self, level: int) -> Self:
        """The same marginals under another integration rule."""
        return replace(self, level=level, _cache={})

    def settled(self) -> Self:
        """The state as a checkpoint would restore it, free of rounding from running updates."""
        stale = Average in self._cache and self.average.incremental
        return replace(self, _cache={}) if stale else self
