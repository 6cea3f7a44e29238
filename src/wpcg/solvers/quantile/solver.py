"""The ``quantile`` solver's settings, and its side of the ``Solver`` interface."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from wpcg.core.errors import DivergenceError, InputError, check_positive
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update, Verdict
from wpcg.core.state import State
from wpcg.solvers.quantile import accelerate, energy
from wpcg.solvers.quantile.certify import certify
from wpcg.solvers.quantile.outlook import Outlook, location
from wpcg.solvers.quantile.start import start_marginal
from wpcg.solvers.quantile.steps import all_responses, best_responses, proximal_step

# Trial points overflow as a matter of course; results are tested for finiteness instead.
quietly = np.errstate(all="ignore")


@dataclass(frozen=True)
class Quantile(Solver):
    """Deterministic proximal steps on the quantile functions of 1-D blocks.

    Args:
        accuracy: The KL divergence that a marginal's piecewise linear form may cost.
    """

    name = "quantile"
    default_tolerance = 1e-4
    default_iterations = 500
    forward_backward = True
    best_responses = True

    accuracy: float = 3e-5

    def __post_init__(self) -> None:
        check_positive("accuracy of the quantile solver", self.accuracy)
        if not 1e-9 <= self.accuracy <= 1e-2:
            raise InputError(f"accuracy must lie between 1e-9 and 0.01, not {self.accuracy:g}.")

    def refusal(self, problem: Problem) -> str | None:
        wide = next((block for block in problem.blocks if block.dim != 1), None)
        return None if wide is None else f"block {wide.name!r} has {wide.dim} dimensions, not 1"

    @quietly
    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        like = torch.zeros(0, device=device, dtype=dtype)
        marginals = tuple(start_marginal(block, generator, like) for block in problem.blocks)
        return State(problem, marginals, {"origin": np.array([location(m) for m in marginals]).T})

    @quietly
    def step(self, state: State, move: Move) -> list[Update]:
        if not move.automatic:
            return [
                proximal_step(move.potential, j, tau, move.explicit, self.accuracy)
                for j, tau in zip(move.blocks, move.taus, strict=True)
            ]
        if move.potential is state.average and len(move.blocks) == len(state.marginals):
            responses = all_responses(state, self.accuracy)
        else:
            responses = best_responses(move.potential, move.blocks, self.accuracy)
        return [Update(response.marginal) for response in responses]

    @quietly
    def objective(self, state: State) -> float:
        return energy.objective(state)

    @quietly
    def optimality(self, state: State) -> float:
        try:
            outlook = Outlook.of(state, self.accuracy)
        except DivergenceError:  # a finite τ can go on where there is no best response
            return math.inf
        return outlook.error * accelerate.gain(state, outlook)

    def auto_steps(self, state: State, simultaneous: bool) -> list[float]:
        """Best responses: the steps of any τ that dwarfs a block's variance."""
        return [1e12 * (location(m)[1] ** 2 or 1.0) for m in state.marginals]

    @quietly
    def first_variation_variance(self, state: State) -> list[float]:
        return [energy.variance(*pair) for pair in energy.first_variations(state)]

    @quietly
    def warm_start(self, state: State) -> State:
        return accelerate.warm_start(state)

    @quietly
    def accelerate(self, before: State, after: State, simultaneous: bool) -> State:
        if "history" not in before.memory:  # resumed from a run with a set τ
            before, after = accelerate.forget(before), accelerate.forget(after)
        if not simultaneous:
            return accelerate.accelerate(after, self.accuracy, monotone=True) or after
        better = accelerate.accelerate(before, self.accuracy, monotone=False)
        return better or accelerate.fall_back(before, self.accuracy)

    @quietly
    def certify(self, state: State, tolerance: float) -> Verdict:
        return certify(state, tolerance, self.accuracy)
