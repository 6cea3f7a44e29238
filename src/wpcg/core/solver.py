"""What the outer loop asks of a proximal solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch

from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average
from wpcg.core.problem import Problem
from wpcg.core.state import State


@dataclass(frozen=True)
class Move:
    """Blocks that step together, all from the same state."""

    blocks: tuple[int, ...]
    taus: tuple[float, ...]  # one for each of ``blocks``
    potential: Average  # V as these blocks see it: exact, on a minibatch, or with injected error
    iteration: int  # from 1
    generator: torch.Generator  # on the CPU; the only source of randomness in a step
    explicit: bool = False  # forward-backward: push by x − τ∇V_j(x), then the prox of H + W
    automatic: bool = False  # ``taus`` are the solver's own choice


@dataclass(frozen=True)
class Update:
    """The outcome of one block's step."""

    marginal: Marginal
    residual: float | None = None  # ‖η‖ in L²(ρ), section 4.3; None if there is no inner problem
    memory: Mapping[str, Array] = field(default_factory=dict)
    warning: str | None = None  # shown once; keep changing numbers out of it


@dataclass(frozen=True)
class Verdict:
    """A solver's last word on an iterate that met the tolerance."""

    resume: State | None = None  # it refined something: go on from this state
    doubt: str | None = None  # it cannot vouch for the iterate: stop, but not as converged
    warnings: tuple[str, ...] = ()


class Solver(ABC):
    """Solves argmin V(ρ, ρ_−j) + H_j(ρ) + W_j(ρ) + W2²(ρ, ρ_j)/(2τ) for one or several blocks.

    A solver is a frozen dataclass of settings and has no state of its own. It raises
    ``DivergenceError`` when a step cannot be completed.
    """

    name: ClassVar[str]  # as in conf/solver/
    default_tolerance: ClassVar[float]
    default_iterations: ClassVar[int]
    forward_backward: ClassVar[bool] = False  # whether ``step`` honours ``Move.explicit``
    best_responses: ClassVar[bool] = False  # whether its automatic τ is in effect infinite
    estimates: ClassVar[tuple[str, ...]] = ()  # metrics that it can only estimate

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot take the problem, as a clause ("block 'a' has 3 dimensions"), or None."""

    @abstractmethod
    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        """The blocks' starts in this solver's representation."""

    @abstractmethod
    def step(self, state: State, move: Move) -> list[Update]:
        """One update for each of ``move.blocks``, with V taken from ``move.potential``."""

    @abstractmethod
    def objective(self, state: State) -> float:
        """F, or an estimate of it."""

    @abstractmethod
    def optimality(self, state: State) -> float | None:
        """The distance left to the minimiser, in units of the blocks' own spread.

        It must not depend on τ. None if the solver cannot tell, and so can never converge.
        """

    @abstractmethod
    def auto_steps(self, state: State, simultaneous: bool) -> list[float]:
        """A τ for each block under ``step=auto``; ``simultaneous`` under the parallel scheme."""

    def first_variation_variance(self, state: State) -> list[float] | None:
        """Var of δF/δρ_j under ρ_j for each block, if the solver can tell."""
        return None

    def warm_start(self, state: State) -> State:
        """Under ``step=auto`` only: a better state for the first iteration to start from."""
        return state

    def accelerate(self, before: State, after: State, simultaneous: bool) -> State:
        """Under ``step=auto`` only: a safeguarded improvement on the iteration just made."""
        return after

    def certify(self, state: State, tolerance: float) -> Verdict:
        """Costlier checks, made only once ``optimality`` is within the tolerance."""
        return Verdict()
