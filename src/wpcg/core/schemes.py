"""Which block moves, and which state it sees (Algorithms 1 to 3, and two more)."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from wpcg.core.errors import InputError, check_count
from wpcg.core.view import View


class Scheme:
    """An order of updates. Blocks in one group see the same state; groups follow one another.

    Write ``choose`` or, if the order does not depend on the state, ``groups``. Whatever must last
    from one iteration to the next belongs in ``view.memory``.

    Attributes:
        simultaneous: Whether all blocks move at once, which asks more caution of ``step=auto``.
    """

    name: ClassVar[str] = "custom"
    simultaneous: ClassVar[bool] = False

    def choose(self, view: View) -> Iterable[Sequence[int]]:
        """Yield one iteration's groups of block indices. ``view`` is current at each yield."""
        return self.groups(view.blocks, view.lipschitz, view.generator)

    def groups(
        self, m: int, lipschitz: Callable[[], float], generator: torch.Generator
    ) -> list[tuple[int, ...]]:
        """One iteration's groups of block indices. ``lipschitz`` gives L, at a cost."""
        raise InputError(f"The scheme {type(self).__name__} needs a method choose(view).")

    def recommended_step(self, m: int, lipschitz: float) -> float:
        """τ = 1/(L√(m−1)). Uncoupled blocks (m = 1 or L = 0) are stable at any τ and get 1."""
        coupling = lipschitz * math.sqrt(m - 1)
        return 1 / coupling if coupling > 0 else 1.0

    def step_limit(self, m: int, lipschitz: float) -> float:
        """The τ below which the scheme's theorem holds."""
        return math.inf


@dataclass(frozen=True)
class Parallel(Scheme):
    """WPCG-P: every block steps from the old state."""

    name = "parallel"
    simultaneous = True

    def groups(
        self, m: int, lipschitz: Callable[[], float], generator: torch.Generator
    ) -> list[tuple[int, ...]]:
        return [tuple(range(m))]

    def step_limit(self, m: int, lipschitz: float) -> float:
        coupling = lipschitz * (m - 1) ** 1.5
        return (m - 0.5) / coupling if coupling > 0 else math.inf


@dataclass(frozen=True)
class Sequential(Scheme):
    """WPCG-S: the blocks step in order, each from the newest state."""

    name = "sequential"

    def groups(
        self, m: int, lipschitz: Callable[[], float], generator: torch.Generator
    ) -> list[tuple[int, ...]]:
        return [(j,) for j in range(m)]


@dataclass(frozen=True)
class Random(Scheme):
    """WPCG-R: ``updates`` (the paper's M) blocks drawn uniformly with replacement."""

    name = "random"

    updates: int | None = None

    def __post_init__(self) -> None:
        if self.updates is not None:
            check_count("updates of the random scheme", self.updates)

    def batch_size(self, m: int, lipschitz: float) -> int:
        """The theorem's M = ⌈2m·log(mL)⌉, or m where that is not positive."""
        if self.updates is not None:
            return self.updates
        return math.ceil(2 * m * math.log(m * lipschitz)) if m * lipschitz > 1 else m

    def groups(
        self, m: int, lipschitz: Callable[[], float], generator: torch.Generator
    ) -> list[tuple[int, ...]]:
        count = self.updates or self.batch_size(m, lipschitz())
        return [(j,) for j in torch.randint(m, (count,), generator=generator).tolist()]

    def recommended_step(self, m: int, lipschitz: float) -> float:
        """τ = 1/(L√(2e·m·log(mL))), or the other schemes' τ where the logarithm is not positive."""
        if m == 1 or m * lipschitz <= 1:
            return super().recommended_step(m, lipschitz)
        return 1 / (lipschitz * math.sqrt(2 * math.e * m * math.log(m * lipschitz)))


@dataclass(frozen=True)
class Permutation(Scheme):
    """Each block once, in a fresh random order every iteration. It is not in the paper."""

    name = "permutation"

    def choose(self, view: View) -> Iterable[Sequence[int]]:
        for j in torch.randperm(view.blocks, generator=view.generator).tolist():
            yield (j,)


@dataclass(frozen=True)
class Greedy(Scheme):
    """Gauss-Southwell: m times, the block of the steepest slope steps. It is not in the paper.

    A block's slope cannot fall below the error of its discretisation. So if one block takes every
    step of an iteration and the last leaves its slope as it was, the next iteration is sequential.
    """

    name = "greedy"

    def choose(self, view: View) -> Iterable[Sequence[int]]:
        if view.memory.get("stalled"):
            view.memory["stalled"] = False
            yield from ((j,) for j in range(view.blocks))
            return
        chosen = set()
        for _ in range(view.blocks):
            chosen.add(j := int((slopes := view.slopes()).argmax()))
            yield (j,)
        alone = len(chosen) == 1
        view.memory["stalled"] = alone and math.isclose(view.slopes()[j], slopes[j], rel_tol=0.01)


def checked_group(chosen: Any, m: int) -> tuple[int, ...]:
    """What a scheme yielded, as distinct indices."""
    try:
        group = tuple(map(operator.index, chosen))
    except TypeError:
        group = ()
    if not (group and min(group) >= 0 and max(group) < m and len(set(group)) == len(group)):
        raise InputError(
            f"A scheme must yield groups of distinct block numbers from 0 to {m - 1}, such as "
            f"(0,), not {chosen!r}."
        )
    return group
