"""One iteration of WPCG: a scheme, a solver and a step rule put together."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from wpcg.core.potential import Lipschitz
from wpcg.core.sampling import seeded
from wpcg.core.schemes import Random, Scheme
from wpcg.core.solver import Move, Solver
from wpcg.core.state import State
from wpcg.core.steps import Auto, StepRule, Theory
from wpcg.driver.inexact import Inexact, Tilted
from wpcg.driver.result import Row
from wpcg.driver.stochastic import Epochs


@dataclass(frozen=True)
class Method:
    """Everything that determines the iterates."""

    start: State
    scheme: Scheme
    solver: Solver
    step: StepRule
    seed: int = 0
    explicit: bool = False
    inexact: Inexact | None = None

    @cached_property
    def lipschitz(self) -> Lipschitz:
        problem = self.start.problem
        if problem.lipschitz is not None:
            return Lipschitz(problem.lipschitz)
        if len(problem.blocks) == 1:
            return Lipschitz(0.0)
        return problem.potential.lipschitz(self.start.marginals)

    @cached_property
    def epochs(self) -> Epochs | None:
        """None unless the problem asks for minibatches."""
        problem = self.start.problem
        return Epochs(problem) if problem.potential.batch_share < 1 else None

    def is_exact(self, state: State) -> bool:
        """Whether V is taken from all the data, as a test of convergence needs."""
        return state.problem is self.start.problem

    def taus(self, state: State, iteration: int) -> list[float]:
        """Each block's step in this iteration."""
        m = len(state.marginals)
        if isinstance(self.step, Auto):
            return self.solver.auto_steps(state, self.scheme.simultaneous)
        if isinstance(self.step, Theory):
            return [self.step.scale * self.scheme.recommended_step(m, self.lipschitz.value)] * m
        return [self.step.at(iteration)] * m

    def step_warning(self) -> str | None:
        """A sentence if the first τ is outside the range of the scheme's theorem."""
        if isinstance(self.step, Auto) or not self.scheme.simultaneous:
            return None
        tau, bound = self.taus(self.start, 1)[0], self.lipschitz
        limit = self.scheme.step_limit(len(self.start.marginals), bound.value)
        if tau < limit:
            return None
        return (
            f"τ = {tau:.4g} is above the parallel theorem's limit of {limit:.4g} "
            f"({'estimated ' if bound.estimated else ''}L = {bound.value:.4g}); it may diverge."
        )

    def advance(self, state: State, iteration: int) -> tuple[State, Row, list[str]]:
        """The next state, its ``tau`` and ``residual``, and the solver's warnings."""
        auto, generator = isinstance(self.step, Auto), seeded(self.seed, iteration)
        if auto and iteration == 1:
            state = self.solver.warm_start(state)
        if (epochs := self.epochs) is None:
            return self._sweep(state, iteration, generator)
        if epochs.begins(iteration):
            state = epochs.anchored(state, iteration)
        else:
            # A best response passes on the whole of a minibatch's noise, so it needs damping.
            safe = min(epochs.share / 2, 1 / len(state.marginals))
            damping = safe if auto and self.solver.best_responses else 1.0
            state = epochs.sampled(state, iteration, generator, damping)
        state, row, warnings = self._sweep(state, iteration, generator)
        if epochs.begins(iteration + 1):
            state = epochs.exact(state)
        elif epochs.begins(iteration):
            state = epochs.sampled(state, iteration, generator)  # spares the diagnostics a pass
        return state, row | {"passes": epochs.passes(iteration)}, warnings

    def _sweep(
        self, state: State, iteration: int, generator: torch.Generator
    ) -> tuple[State, Row, list[str]]:
        auto, before = isinstance(self.step, Auto), state
        taus = self.taus(state, iteration)
        error = self.inexact.at(iteration) if self.inexact else 0.0
        residuals: dict[int, float] = {}
        warnings = []
        for group in self.scheme.groups(len(taus), lambda: self.lipschitz.value, generator):
            potential = Tilted.by_error(state.average, error, taus[0]) if error else state.average
            steps = tuple(taus[j] for j in group)
            move = Move(group, steps, potential, iteration, generator, self.explicit, auto)
            updates = dict(zip(group, self.solver.step(state, move), strict=True))
            state = state.moved({j: update.marginal for j, update in updates.items()})
            for j, update in updates.items():
                if update.memory:
                    state = state.remembering(update.memory)
                if update.residual is not None:
                    residuals[j] = max(update.residual, residuals.get(j, 0.0))
                if update.warning:
                    warnings.append(update.warning)
        if auto and self.is_exact(state):
            state = self.solver.accelerate(before, state.settled(), self.scheme.simultaneous)
        row = {"tau": min(taus)}
        if residuals:
            row["residual"] = error + math.hypot(*residuals.values())
        return state.settled(), row, warnings

    def describe(self) -> dict[str, Any]:
        """Plain values for ``Result.info``."""
        info: dict[str, Any] = {
            "scheme": self.scheme.name,
            "solver": self.solver.name,
            "step": self.step.name,
            "splitting": "forward_backward" if self.explicit else "proximal",
            "seed": self.seed,
        }
        random = isinstance(self.scheme, Random)
        if random or isinstance(self.step, Theory) or "lipschitz" in vars(self):
            info["lipschitz"] = self.lipschitz.value
            info["lipschitz_estimated"] = self.lipschitz.estimated
        if isinstance(self.scheme, Random):
            info["updates"] = self.scheme.batch_size(len(self.start.marginals), info["lipschitz"])
        return info
