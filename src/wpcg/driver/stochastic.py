"""Stochastic WPCG: most iterations see V on a minibatch, corrected by an anchor that saw it all."""

import copy
import math
from dataclasses import dataclass, field, replace

import torch

from wpcg.core.potential import Average
from wpcg.core.problem import Problem
from wpcg.core.state import State
from wpcg.driver.iteration import Iteration, Outcome

LONGEST_EPOCH = 20  # iterations; an older anchor corrects too little of the noise


@dataclass(frozen=True)
class Epochs:
    """An epoch begins with a step on all rows, and the state before that step is its anchor."""

    problem: Problem
    _anchors: dict[int, Average] = field(default_factory=dict)

    @property
    def share(self) -> float:
        """Of the rows that a minibatch holds."""
        return self.problem.potential.batch_share

    @property
    def length(self) -> int:
        return min(math.ceil(1 / self.share), LONGEST_EPOCH)

    def begins(self, iteration: int) -> bool:
        return (iteration - 1) % self.length == 0

    def passes(self, iteration: int) -> float:
        """Over the data so far. A minibatch is visited twice: at the state and at the anchor."""
        full = math.ceil(iteration / self.length)
        return full + 2 * self.share * (iteration - full)

    def around(self, inner: Iteration, damped: bool) -> Iteration:
        """The iteration on minibatches. Best responses pass on all the noise: they are damped."""
        damping = min(self.share / 2, 1 / len(self.problem.blocks)) if damped else 1.0

        def iterate(state: State, k: int, generator: torch.Generator) -> Outcome:
            if self.begins(k):
                self._anchors.clear()
                self._anchors[self._epoch(k)] = state.average
                state = replace(state, anchor=state.marginals)
            else:
                state = self._sampled(state, k, generator, damping)
            outcome = inner(state, k, generator)
            if self.begins(k + 1):
                state = outcome.state.under(self.problem)
            elif self.begins(k):  # spares the diagnostics a pass over the data
                state = self._sampled(outcome.state, k, generator, 1.0)
            else:
                state = outcome.state
            return Outcome(state, outcome.row | {"passes": self.passes(k)}, outcome.warnings)

        return iterate

    def _epoch(self, iteration: int) -> int:
        return (iteration - 1) // self.length

    def _sampled(self, state: State, k: int, generator: torch.Generator, damping: float) -> State:
        """The state with V estimated from a fresh minibatch."""
        problem, epoch = copy.copy(self.problem), self._epoch(k)
        if epoch not in self._anchors:  # the run was resumed
            self._anchors[epoch] = problem.potential.average(
                problem.blocks, state.anchor, state.level
            )
        problem.potential = problem.potential.minibatch(self._anchors[epoch], generator, damping)
        return state.under(problem)
