"""One iteration of WPCG, as in Algorithms 1 to 3 of the paper. Every extension wraps this."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.core.sampling import copied
from wpcg.core.schemes import Scheme, checked_group
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.core.steps import checked_taus
from wpcg.core.view import Taus, View

Step = Callable[[State, Move], list[Update]]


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
    taus: Callable[[View], Taus]
    lipschitz: Callable[[], float]
    solver: Solver  # measures F and the slopes for a view
    masses: tuple[float, ...] = ()

    def __call__(self, state: State, k: int, generator: torch.Generator) -> Outcome:
        taus, outcome, memory = self.choose_taus(state, k, generator)
        outcome = outcome or self._sweep(state, k, generator, taus)
        return Outcome(outcome.state.keeping("step", memory), outcome.row, outcome.warnings)

    def _sweep(
        self, state: State, k: int, generator: torch.Generator, taus: tuple[float, ...]
    ) -> Outcome:
        view = self._view(state, k, generator, "scheme", _no_trial)
        made: list[tuple[int, Update]] = []
        for chosen in self.scheme.choose(view):
            group = checked_group(chosen, len(taus))
            move = Move(group, tuple(taus[j] for j in group), state.average, k, generator)
            updates = self.step(state, move)
            view.state = state = move.applied(state, updates)
            made += zip(group, updates, strict=True)
        state = state.settled().keeping("scheme", view.memory)
        warnings = [update.warning for _, update in made if update.warning]
        return Outcome(state, {"tau": min(taus)} | _residual(made), warnings)

    def choose_taus(
        self, state: State, k: int, generator: torch.Generator
    ) -> tuple[tuple[float, ...], Outcome | None, dict[str, object]]:
        """The step rule's τ for each block, their outcome if it tried them, and its memory."""
        m, tried = len(state.marginals), dict[tuple[float, ...], Outcome]()

        def trial(given: Taus) -> View:
            if (taus := checked_taus(given, m)) not in tried:
                # Every trial draws the same numbers, so that only τ sets them apart.
                tried[taus] = self._sweep(state, k, copied(generator), taus)
            return self._view(tried[taus].state, k, generator, "step", _no_trial)

        view = self._view(state, k, generator, "step", trial)
        taus = checked_taus(self.taus(view), m)
        return taus, tried.get(taus), view.memory

    def _view(
        self,
        state: State,
        k: int,
        generator: torch.Generator,
        owner: str,
        trial: Callable[[Taus], View],
    ) -> View:
        def theory() -> float | Array:
            tau = self.scheme.recommended_step(len(state.marginals), self.lipschitz())
            # L is that of the laws ρ_j / mass_j.
            return tau if set(self.masses) <= {1} else tau * np.array(self.masses)

        memory = state.kept_by(owner)
        return View(
            k, state, generator, memory, self.lipschitz, theory, trial, self.solver, self.masses
        )


def _no_trial(_: Taus) -> NoReturn:
    raise InputError("Only a step rule can try a step, and only from the view that it is given.")


def _residual(made: list[tuple[int, Update]]) -> dict[str, float]:
    """‖η‖ over all blocks, from each block's least exact step."""
    worst: dict[int, float] = {}
    for j, update in made:
        if update.residual is not None:
            worst[j] = max(update.residual, worst.get(j, 0.0))
    return {"residual": math.hypot(*worst.values())} if worst else {}
