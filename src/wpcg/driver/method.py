"""Puts a scheme, a solver and a step rule together, and wraps the extensions around them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import torch

from wpcg.core.potential import Lipschitz
from wpcg.core.sampling import seeded
from wpcg.core.schemes import Random, Scheme
from wpcg.core.solver import Acceleration, Move, Solver, Update, Verdict
from wpcg.core.state import State
from wpcg.core.steps import Auto, StepRule, Theory
from wpcg.core.view import Taus, View
from wpcg.driver.inexact import Inexact
from wpcg.driver.iteration import Iteration, Outcome, Plain, Step
from wpcg.driver.stochastic import Epochs
from wpcg.driver.workers.step import Workers


def forward_backward(plain: Plain) -> Plain:
    """Every step explicit in V, and proximal in the rest."""
    return replace(plain, step=lambda state, move: plain.step(state, replace(move, explicit=True)))


def weighted(plain: Plain, masses: tuple[float, ...]) -> Plain:
    """The solver holds ρ_j / mass_j, for which a step τ of ρ_j is one of τ / mass_j."""

    def step(state: State, move: Move) -> list[Update]:
        taus = tuple(tau / masses[j] for j, tau in zip(move.blocks, move.taus, strict=True))
        return plain.step(state, replace(move, taus=taus))

    return replace(plain, step=step)


def accelerated(plain: Plain, part: Acceleration, start: State) -> Iteration:
    """The solver's own steps, each iteration followed by its safeguarded improvement."""

    def iterate(before: State, k: int, generator: torch.Generator) -> Outcome:
        outcome = plain(before, k, generator)
        if part.best_responses:
            del outcome.row["tau"]
        if before.problem is not start.problem:  # a minibatch's F is too noisy for a safeguard
            return outcome
        better = part.improve(before, outcome.state, plain.scheme.simultaneous)
        return replace(outcome, state=better.settled())

    return iterate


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
    masses: tuple[float, ...] = ()  # of the problem as it was given
    workers: Workers | None = None

    @cached_property
    def acceleration(self) -> Acceleration | None:
        """None if the iterates are the paper's."""
        return self.solver.acceleration if isinstance(self.step, Auto) else None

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

    @property
    def _step(self) -> Step:
        solver, part = self.solver, self.acceleration
        step: Step = partial(part.step, solver) if part else solver.step
        batched = solver.batched or bool(part and part.batched)
        return self.workers.around(step, batched) if self.workers else step

    @property
    def _plain(self) -> Plain:
        """Not cached: it refers to this object, and the cycle would keep a large table alive."""
        solver, masses = self.solver, self.masses
        return Plain(
            self.scheme, self._step, self._taus, lambda: self.lipschitz.value, solver, masses
        )

    @property
    def _iteration(self) -> Iteration:
        plain = self._plain
        if self.masses and not self.acceleration:  # whose τ are for the laws
            plain = weighted(plain, self.masses)
        iteration: Iteration = (plain := forward_backward(plain) if self.explicit else plain)
        if self.inexact:
            iteration = self.inexact.around(plain)
        if part := self.acceleration:
            iteration = accelerated(plain, part, self.start)
        if self.epochs:
            iteration = self.epochs.around(iteration, damped=bool(part and part.best_responses))
        return iteration

    def advance(self, state: State, k: int) -> Outcome:
        """Iteration k, from 1."""
        if k == 1 and self.acceleration:
            state = self.acceleration.start(state)
        return self._iteration(state, k, seeded(self.seed, k))

    def verdict(self, state: State, tolerance: float) -> Verdict:
        """The solver's checks. Only the accelerated method jumps to a lower state."""
        checks = self.solver.checks
        verdict = checks.verdict(state, tolerance) if checks else Verdict()
        return Verdict(resume=verdict.lower) if verdict.lower and self.acceleration else verdict

    def is_exact(self, state: State) -> bool:
        """Whether V is taken from all the data, as a test of convergence needs."""
        return state.problem is self.start.problem

    def _taus(self, view: View) -> Taus:
        if self.acceleration:
            return self.acceleration.taus(view.state, self.scheme.simultaneous)
        return self.step.taus(view)

    def scheduled_tau(self, k: int) -> float | None:
        """The longest step of iteration k, if that is known without the run."""
        taus = self._scheduled(k)
        return max(taus) if taus else None

    def _scheduled(self, k: int) -> tuple[float, ...] | None:
        if self.acceleration or not self.step.scheduled:
            return None
        return self._plain.choose_taus(self.start, k, seeded(self.seed, k))[0]

    def step_warning(self) -> str | None:
        """A sentence if the step hides a user's scheme, or is outside the range of its theorem."""
        if self.acceleration and not type(self.scheme).__module__.startswith("wpcg."):
            return (
                "step=auto also moves blocks by itself, so this run does not test your scheme. "
                "Set a step, such as step=backtracking."
            )
        if not self.scheme.simultaneous or (taus := self._scheduled(1)) is None:
            return None
        bound = self.lipschitz  # that of the laws ρ_j / mass_j, and so is this limit
        tau, mass = max(
            zip(taus, self.masses or repeat(1.0), strict=False), key=lambda p: p[0] / p[1]
        )
        limit = mass * self.scheme.step_limit(len(taus), bound.value)
        if tau < limit:
            return None
        return (
            f"τ = {tau:.4g} is above the parallel theorem's limit of {limit:.4g} "
            f"({'estimated ' if bound.estimated else ''}L = {bound.value:.4g}); it may diverge."
        )

    def describe(self) -> dict[str, Any]:
        """Plain values for ``Result.info``."""
        info: dict[str, Any] = {
            "scheme": self.scheme.name,
            "solver": self.solver.name,
            "step": self.step.name,
            "algorithm": "accelerated" if self.acceleration else "paper",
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
