"""One iteration of WPCG, as in Algorithms 1 to 3 of the paper. Every extension wraps this."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from wpcg.core.schemes import Scheme
from wpcg.core.solver import Move, Update
from wpcg.core.state import State

Step = Callable[[State, Move], list[Update]]
Taus = Callable[[State, int], list[float]]


@dataclass(frozen=True)
class Outcome:
    """The next iterate, its columns of the history, and the solver's warnings."""

    state: State
    row: dict[str, float]
    warnings: list[str]


Iteration = Callable[[State, int, torch.Generator], Outcome]


@dataclass(frozen=True)
class Plain:
    """ρ^{k−1} ↦ ρ^k.

    The three algorithms differ only in the scheme's groups: one group of all blocks (WPCG-P), each
    block in turn (WPCG-S), or M blocks drawn at random, one after another (WPCG-R).
    """

    scheme: Scheme
    step: Step
    taus: Taus
    lipschitz: Callable[[], float]

    def __call__(self, state: State, k: int, generator: torch.Generator) -> Outcome:
        taus, made = self.taus(state, k), list[tuple[int, Update]]()
        for group in self.scheme.groups(len(taus), self.lipschitz, generator):
            move = Move(group, tuple(taus[j] for j in group), state.average, k, generator)
            updates = self.step(state, move)
            state = move.applied(state, updates)
            made += zip(group, updates, strict=True)
        warnings = [update.warning for _, update in made if update.warning]
        return Outcome(state.settled(), {"tau": min(taus)} | _residual(made), warnings)


def _residual(made: list[tuple[int, Update]]) -> dict[str, float]:
    """‖η‖ over all blocks, from each block's least exact step."""
    worst: dict[int, float] = {}
    for j, update in made:
        if update.residual is not None:
            worst[j] = max(update.residual, worst.get(j, 0.0))
    return {"residual": math.hypot(*worst.values())} if worst else {}
