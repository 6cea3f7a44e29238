"""The ``quantile`` solver's settings, and its side of the ``Solver`` interface."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from wpcg.core.errors import DivergenceError, InputError, check_positive
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.solvers.quantile import energy
from wpcg.solvers.quantile.acceleration import QuantileAcceleration, amplification
from wpcg.solvers.quantile.checks import QuantileChecks
from wpcg.solvers.quantile.energy import quietly
from wpcg.solvers.quantile.linearization import Linearization, location
from wpcg.solvers.quantile.memory import QuantileMemory
from wpcg.solvers.quantile.slopes import slopes
from wpcg.solvers.quantile.start import start_marginal
from wpcg.solvers.quantile.step import proximal_step


@dataclass(frozen=True)
class Quantile(Solver):
    """Deterministic proximal steps on the quantile functions of 1-D blocks.

    Args:
        accuracy: The KL divergence that a marginal's piecewise linear form may cost.
    """

    name = "quantile"
    default_tolerance = 1e-4
    default_iterations = 500
    set_step_iterations = 2000
    forward_backward = True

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
        origin, history = np.array([location(m) for m in marginals]).T, (2, 0, 2 * len(marginals))
        return State(problem, marginals, QuantileMemory(origin, np.empty(history)))

    @quietly
    def step(self, state: State, move: Move) -> list[Update]:
        return [
            proximal_step(move.potential, j, tau, move.explicit, self.accuracy)
            for j, tau in zip(move.blocks, move.taus, strict=True)
        ]

    @quietly
    def objective(self, state: State) -> float:
        return energy.objective(state)

    @quietly
    def optimality(self, state: State) -> float:
        try:
            model = Linearization.of(state, self.accuracy)
        except DivergenceError:  # a finite τ can go on where there is no best response
            return math.inf
        return model.error * amplification(state, model)

    @quietly
    def first_variation_variance(self, state: State) -> list[float]:
        return [energy.variance(*pair) for pair in energy.first_variations(state)]

    @quietly
    def slopes(self, state: State) -> list[float]:
        return slopes(state)

    @property
    def acceleration(self) -> QuantileAcceleration:
        return QuantileAcceleration(self.accuracy)

    @property
    def checks(self) -> QuantileChecks:
        return QuantileChecks(self.accuracy)
