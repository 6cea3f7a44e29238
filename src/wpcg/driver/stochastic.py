"""Stochastic WPCG: most iterations see V on a minibatch, corrected by an anchor that saw it all."""

import copy
import math
from dataclasses import dataclass, field

import torch

from wpcg.core.potential import Average
from wpcg.core.problem import Problem
from wpcg.core.state import State

LONGEST_EPOCH = 20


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

    def anchored(self, state: State, iteration: int) -> State:
        """Keep the state as the new anchor, in ``memory`` too so that a run can resume."""
        self._anchors.clear()
        self._anchors[(iteration - 1) // self.length] = state.average
        return state.remembering(
            {
                f"anchor/{j}/{key}": value
                for j, marginal in enumerate(state.marginals)
                for key, value in marginal.to_arrays().items()
            }
        )

    def sampled(
        self, state: State, iteration: int, generator: torch.Generator, damping: float = 1.0
    ) -> State:
        """The state with V estimated from a fresh minibatch."""
        if (epoch := (iteration - 1) // self.length) not in self._anchors:
            self._anchors[epoch] = self._restored(state)
        problem = copy.copy(self.problem)
        problem.potential = problem.potential.minibatch(self._anchors[epoch], generator, damping)
        return State(problem, state.marginals, state.memory, state.level)

    def exact(self, state: State) -> State:
        """The state with V on all rows."""
        return State(self.problem, state.marginals, state.memory, state.level)

    def _restored(self, state: State) -> Average:
        marginals = []
        for j, marginal in enumerate(state.marginals):
            prefix = f"anchor/{j}/"
            arrays = {k[len(prefix) :]: v for k, v in state.memory.items() if k.startswith(prefix)}
            marginals.append(marginal.from_arrays(arrays, marginal.mean.device))
        return self.problem.potential.average(self.problem.blocks, marginals, state.level)
