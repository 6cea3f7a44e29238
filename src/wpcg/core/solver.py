"""What the outer loop asks of a proximal solver, and the solver's two optional parts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch

from wpcg.core.marginals import Marginal
from wpcg.core.potential import Average
from wpcg.core.problem import Problem
from wpcg.core.state import State


@dataclass(frozen=True)
class Update:
    """The outcome of one block's proximal step.

    Attributes:
        marginal: The new ρ_j.
        residual: ‖η‖ in L²(ρ_j), the error of an inexact step (section 4.3 of the paper).
        kept: What ``Memory.with_block`` is to keep for this block.
        warning: Shown once a run, so keep changing numbers out of it.
    """

    marginal: Marginal
    residual: float | None = None
    kept: Any = None
    warning: str | None = None


@dataclass(frozen=True)
class Move:
    """A request that some blocks step, all from the same state.

    Attributes:
        blocks: Their indices.
        taus: The step τ of each.
        potential: V as they see it; ``potential.field(j)`` is V_j(x) = ∫ V(x, x_−j) dρ_−j.
        iteration: Counted from 1.
        generator: On the CPU; the only source of randomness in a step.
        explicit: Push by x − τ∇V_j(x), and take the proximal step of H_j + W_j alone.
    """

    blocks: tuple[int, ...]
    taus: tuple[float, ...]
    potential: Average
    iteration: int
    generator: torch.Generator
    explicit: bool = False

    def applied(self, state: State, updates: Sequence[Update]) -> State:
        """The state after the blocks have made these updates."""
        memory, pairs = state.memory, list(zip(self.blocks, updates, strict=True))
        for j, update in pairs:
            memory = memory if update.kept is None else memory.with_block(j, update.kept)
        return replace(state.moved({j: update.marginal for j, update in pairs}), memory=memory)


@dataclass(frozen=True)
class Verdict:
    """What ``Checks`` found at an iterate that met the tolerance. ``Verdict()`` accepts it.

    Attributes:
        resume: Go on from this state, such as the same one on a finer grid.
        doubt: Stop, but not as converged, for this reason.
        lower: Beside a doubt, a state of lower F from which ``step=auto`` goes on instead.
        warnings: What to know even so.
    """

    resume: State | None = None
    doubt: str | None = None
    lower: State | None = None
    warnings: tuple[str, ...] = ()


class Solver(ABC):
    """A way to compute the proximal step of WPCG (section 3 of Yao, Chen and Yang, 2024):

        ρ_j ← argmin_ρ  ∫ V_j dρ + ∫ h_j(ρ) dx + ∬ W_j dρ dρ + W2²(ρ, ρ_j) / (2τ),

    where V_j is V averaged over the other blocks. ``init``, ``step`` and ``objective`` are
    required. A solver is a frozen dataclass of settings: whatever changes in a run lives in the
    ``State``. It raises ``DivergenceError`` when a step cannot be completed.
    docs/extending.md has a whole example.
    """

    name: ClassVar[str] = "custom"  # as in conf/solver/
    default_tolerance: ClassVar[float] = 1e-4
    default_iterations: ClassVar[int] = 500
    set_step_iterations: ClassVar[int | None] = None  # the default under a set τ, if it differs
    forward_backward: ClassVar[bool] = False  # whether ``step`` honours ``Move.explicit``
    batched: ClassVar[bool] = False  # whether ``step`` needs a whole group, so workers cannot help
    estimates: ClassVar[tuple[str, ...]] = ()  # metrics that it can only estimate
    supports: ClassVar[frozenset[str]] = frozenset()  # of ``Problem.features``

    @abstractmethod
    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        """The blocks' starts in this solver's representation."""

    @abstractmethod
    def step(self, state: State, move: Move) -> list[Update]:
        """The proximal step of each of ``move.blocks``, with V taken from ``move.potential``."""

    @abstractmethod
    def objective(self, state: State) -> float:
        """F, or an estimate of it."""

    def generators(self, state: State, move: Move) -> list[torch.Generator] | None:
        """One for each of ``move.blocks``, if the solver is to choose their random numbers."""
        return None

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot take the problem, as a clause ("block 'a' has 3 dimensions"), or None."""
        return None

    def optimality(self, state: State) -> float | None:
        """The distance left to the minimiser, in units of the blocks' own spread.

        It must not depend on τ. None if the solver cannot tell, and so can never converge.
        """
        return None

    def first_variation_variance(self, state: State) -> list[float] | None:
        """Var of δF/δρ_j under ρ_j for each block, if the solver can tell."""
        return None

    def slopes(self, state: State) -> list[float] | None:
        """‖∇ δF/δρ_j‖ in L²(ρ_j) for each block, if the solver can tell."""
        return None

    @property
    def acceleration(self) -> "Acceleration | None":
        """What ``step=auto`` adds. Without it, ``auto`` takes the τ that theory recommends."""
        return None

    @property
    def checks(self) -> "Checks | None":
        """What stands between meeting the tolerance and ``converged``."""
        return None

    def mismatch(self, problem: Problem) -> str | None:
        """``refusal``, or a term of the problem that this solver would silently leave out."""
        if missing := sorted(problem.features - self.supports):
            return f"it has no support for {' or '.join(missing)}"
        return self.refusal(problem)


class Acceleration(ABC):
    """What ``step=auto`` puts around a solver's step. Only ``taus`` is required."""

    best_responses: ClassVar[bool] = True  # ``taus`` stand for τ = ∞, and so are not logged
    batched: ClassVar[bool] = False  # as for a ``Solver``

    @abstractmethod
    def taus(self, state: State, simultaneous: bool) -> list[float]:
        """A τ for each block; ``simultaneous`` under the parallel scheme."""

    def start(self, state: State) -> State:
        """A better state for the first iteration to start from."""
        return state

    def step(self, solver: Solver, state: State, move: Move) -> list[Update]:
        """The solver's step, unless these τ allow a shorter way to it."""
        return solver.step(state, move)

    def improve(self, before: State, after: State, simultaneous: bool) -> State:
        """A safeguarded improvement on the iteration just made."""
        return after


class Checks(ABC):
    """Costlier tests of an iterate, made only once ``Solver.optimality`` is within tolerance."""

    @abstractmethod
    def verdict(self, state: State, tolerance: float) -> Verdict:
        """Accept the iterate, refine it, or give a reason to doubt it."""
