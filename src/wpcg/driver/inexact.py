"""Errors of a set size injected into each step, to study inexact WPCG (section 4.3)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch

from wpcg.core.errors import InputError, check_choice, check_positive
from wpcg.core.fields import Field, FunctionField, SumField
from wpcg.core.marginals import Marginal
from wpcg.core.potential import Average
from wpcg.core.solver import Move, Update
from wpcg.core.state import State
from wpcg.driver.iteration import Iteration, Outcome, Plain


@dataclass(frozen=True)
class Inexact:
    """‖ε^k‖ = size·rate^k (``geometric``) or size·k^−rate (``polynomial``).

    Every coordinate gets the same share, with the same sign throughout, so errors never cancel.
    """

    size: float
    decay: str = "geometric"
    rate: float = 0.5

    def __post_init__(self) -> None:
        check_positive("The size of the injected error", self.size, zero=True)
        check_choice("The decay of the injected error", self.decay, ("geometric", "polynomial"))
        check_positive("The rate of the injected error", self.rate, zero=True)
        if self.decay == "geometric" and self.rate > 1:
            raise InputError(f"A geometric rate must be at most 1, not {self.rate}.")

    def at(self, iteration: int) -> float:
        shrink = self.rate**iteration if self.decay == "geometric" else iteration**-self.rate
        return float(self.size * shrink)

    def around(self, plain: Plain) -> Iteration:
        """The iteration with this error in every step."""

        def step(state: State, move: Move) -> list[Update]:
            if error := self.at(move.iteration):
                move = replace(move, potential=Tilted.by_error(move.potential, error, move.taus[0]))
            return plain.step(state, move)

        def iterate(state: State, k: int, generator: torch.Generator) -> Outcome:
            outcome = replace(plain, step=step)(state, k, generator)
            if "residual" in outcome.row:
                outcome.row["residual"] += self.at(k)
            return outcome

        return iterate


class Tilted(Average):
    """V plus ``slope`` times the sum of all coordinates."""

    def __init__(self, exact: Average, slope: float) -> None:
        super().__init__(exact.potential, exact.blocks, exact.marginals, exact.level)
        self.exact, self.slope = exact, slope

    @classmethod
    def by_error(cls, exact: Average, error: float, tau: float) -> "Tilted":
        """An exact step of length τ on the result leaves η of norm ``error`` in the true step."""
        return cls(exact, error / math.sqrt(sum(block.dim for block in exact.blocks)) / tau)

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        return Tilted(self.exact.replace(updates), self.slope)

    def energy(self) -> float:
        return self.exact.energy() + self.slope * float(
            torch.cat([m.mean for m in self.marginals]).sum()
        )

    def field(self, j: int) -> Field:
        return SumField([self.exact.field(j), FunctionField(lambda x: self.slope * x.sum(-1))])
