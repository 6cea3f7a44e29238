"""A regression's V estimated from some of its rows, with SVRG's variance reduction.

Each block's mean force is the anchor's plus the change that the minibatch sees since. Its field is
the anchor's, tilted to give that force. The noise so vanishes as the state nears the anchor.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from wpcg.core.fields import Field, FunctionField, SumField
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average, Potential
from wpcg.core.problem import Block
from wpcg.numerics.piecewise import InterpolatedField


@dataclass(frozen=True, eq=False)
class Minibatch(Potential):
    """``part`` is the model on the sampled rows. ``damping`` scales the mean forces."""

    anchor: Average
    part: Potential
    prior_terms: Callable[[Sequence[Marginal]], Array]
    damping: float

    def __call__(self, *xs: Tensor) -> Tensor:
        return self.anchor.potential(*xs)

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return MinibatchAverage(self, blocks, marginals, level)

    @cached_property
    def at_anchor(self) -> Array:
        """The part of the estimate that does not depend on the state."""
        whole = np.append(self.anchor.energy(), self.anchor.gradient())
        return whole - self.scaled(self.part.average(self.anchor.blocks, self.anchor.marginals))

    def scaled(self, average: Average) -> Array:
        """The energy and gradient of an average of ``part``, as if its rows were all rows."""
        total = np.append(average.energy(), average.gradient())
        prior = self.prior_terms(average.marginals)
        return prior + (total - prior) / self.anchor.potential.batch_share


class MinibatchAverage(Average):
    potential: Minibatch

    @cached_property
    def _part(self) -> Average:
        return self.potential.part.average(self.blocks, self.marginals)

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        new = super().replace(updates)
        if isinstance(new, MinibatchAverage):
            new._part, new.incremental = self._part.replace(updates), True
        return new

    @cached_property
    def _estimate(self) -> Array:
        return self.potential.at_anchor + self.potential.scaled(self._part)

    def energy(self) -> float:
        return float(self._estimate[0])

    def gradient(self) -> Array:
        return self._estimate[1:]

    @cached_property
    def hessian(self) -> Array:
        return self.potential.anchor.hessian

    def field(self, j: int) -> Field:
        shape = self.potential.anchor.kept_field(j)
        if self.blocks[j].bounds:  # a tilt could undo the slow growth that confines a noise sd
            return shape
        shape = shape.again() if isinstance(shape, InterpolatedField) else shape
        points, weights = self.marginals[j].nodes()
        own = float(weights @ shape.gradient(points)[:, 0])
        tilt = self.potential.damping * float(self._estimate[1 + j]) - own
        return SumField([shape, FunctionField(lambda x: tilt * x[:, 0])])
