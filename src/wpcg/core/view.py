"""What a scheme or a step rule sees of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.core.solver import Solver
from wpcg.core.state import State

Taus = float | Sequence[float] | Array  # one τ, or one a block


@dataclass
class View:
    """A run in the middle of an iteration. A scheme's view follows each group's step.

    Attributes:
        iteration: Counted from 1.
        state: The iterate, with its ``marginals`` and its ``problem``.
        generator: The only source of randomness that a resumed run repeats.
        memory: Numbers or arrays by name, to carry to the next iteration. Checkpoints keep them.
            The scheme and the step rule each have their own.
        lipschitz: ``lipschitz()`` is the L of Assumption B, which may have to be estimated.
        theory_step: ``theory_step()`` is the τ that the scheme's theorem recommends for it; one
            for each block if their masses are not all 1.
        trial: For a step rule, ``trial(tau)`` is the view after this iteration at that τ. The work
            is not repeated if the rule then takes it. It may raise ``DivergenceError``.
    """

    iteration: int
    state: State
    generator: torch.Generator
    memory: dict[str, Any]
    lipschitz: Callable[[], float]
    theory_step: Callable[[], float | Array]
    trial: Callable[[Taus], "View"]
    _solver: Solver
    _masses: Sequence[float]

    @property
    def blocks(self) -> int:
        """The paper's m."""
        return len(self.state.marginals)

    def objective(self) -> float:
        """F."""
        return self._solver.objective(self.state)

    def slopes(self) -> Array:
        """Each block's ‖∇ δF/δρ_j‖ in L²(ρ_j): how steeply F falls if it alone moves."""
        if (slopes := self._solver.slopes(self.state)) is None:
            raise InputError(
                f"The scheme or the step rule needs each block's slope, which the "
                f"{self._solver.name} solver cannot give for this problem. Use another solver."
            )
        # The solver holds ρ_j / mass_j.
        return np.asarray(np.divide(slopes, np.sqrt(self._masses or 1.0)))
