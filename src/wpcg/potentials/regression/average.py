"""Averages of a logistic or Poisson regression over a product of marginals."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from wpcg.core.fields import Field
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average
from wpcg.core.translation import Shift
from wpcg.potentials.regression.design import Design
from wpcg.potentials.regression.predictor import Predictor, irregularity
from wpcg.potentials.regression.wide import WIDE
from wpcg.potentials.table import Table

if TYPE_CHECKING:
    from wpcg.potentials.regression.model import CanonicalGLM

SERIES_REACH = 12  # in sds: the series is not trusted further from a marginal's mean


class GLMAverage(Average):
    """Keeps the law of every row's predictor, which one block's move updates in O(n)."""

    potential: "CanonicalGLM"

    @cached_property
    def cumulants(self) -> Array:
        """Of the marginals, shape (4, m)."""
        return np.array([cumulants(m) for m in self.marginals]).T.copy()

    @cached_property
    def law(self) -> Predictor:
        model = self.potential
        return Predictor.of(
            model.design, self.marginals, self.cumulants, model.offset, model.likelihood.smoothing
        )

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        new = super().replace(updates)
        if isinstance(new, GLMAverage) and "law" in vars(self):
            law, table = self.law, self.cumulants.copy()
            for j, marginal in updates.items():
                column = self.potential.design.columns[j]
                law = law.minus(j, column, table[:, j])
                table[:, j] = cumulants(marginal)
                law = law.plus(j, column, marginal, table[:, j])
            new.law, new.cumulants, new.incremental = law, table, True
        return new

    @cached_property
    def _widths(self) -> Array:
        """The largest term that each block puts into any predictor, per unit entry."""
        return np.maximum(np.sqrt(self.cumulants[1]), irregularity(self.cumulants))

    @cached_property
    def _losses(self) -> Tensor:
        """E of each row's loss A(η) − yη and of its derivatives, shape (order + 1, n)."""
        model = self.potential
        order = 6 if (model.design.largest * self._widths).max() > 0.04 else 4
        losses = model.likelihood.expected(self.law, order)
        losses[0].addcmul_(model.y, self.law.cumulants[0], value=-1)
        losses[1].sub_(model.y)
        return losses

    @cached_property
    def _derivatives(self) -> Array:
        """E ∂_j^k of the total loss for k = 1, 2, ..., shape (order, m)."""
        return self.potential.design.column_sums(self._losses[1:])

    @cached_property
    def _prior(self) -> Array:
        return self.potential.priors.expected(self.marginals, *self.cumulants[:2])

    def energy(self) -> float:
        loss = float(self._losses[0].sum(dtype=torch.float64))
        return loss + float(self._prior[0].sum()) + self.potential.constant

    def gradient(self) -> Array:
        return self._derivatives[0] + self._prior[1]

    def shift(self, gradient: Array) -> Shift:
        if self.potential.design.m <= WIDE:
            return super().shift(gradient)
        return self.potential.shift(self._losses[2], self._prior[2], gradient)

    @cached_property
    def hessian(self) -> Array:
        return self.potential.design.gram(self._losses[2]) + np.diag(self._prior[2])

    def field(self, j: int) -> Field:
        return self._spliced(j) or _exact(self.potential, self.law, j, self.cumulants[:, j], None)

    def _spliced(self, j: int) -> Field | None:
        """With many rows, the series near the marginal, and a pass over the rows only beyond."""
        model, table = self.potential, self.cumulants[:, [j]]
        mean, spread = table[0, 0], math.sqrt(table[1, 0])
        if not 0 < model.design.largest[j] * self._widths[j] < 0.04:
            return None
        derivatives = Design(model.design.columns[[j]]).column_sums(self._losses[1:])
        law, column = self.law, model.design.columns[j]
        exact = cache(lambda: _exact(model, law, j, table[:, 0], None))

        def function(x: Tensor) -> Tensor:
            at = x[:, 0].double().cpu().numpy()
            near = at.clip(mean - 9.001 * spread, mean + 9.001 * spread)
            values = _series(derivatives, table, near[None] - mean)[0]
            values = torch.from_numpy(values + model.priors.penalty(near, j)).to(x.device)
            if (far := at != near).any():
                ends, which = np.unique(near[far], return_inverse=True)
                both = exact().probe(torch.from_numpy(np.append(ends, at[far])[:, None]).to(x))
                values[far] += both[len(ends) :] - both[which]
            return values

        return Table(function, Link(), mean, spread, column)

    def profiles(self, indices: Sequence[int], grid: Array) -> Array:
        """Near the current marginals, a series gives all blocks' fields from one pass."""
        model, which = self.potential, list(indices)
        design, family, table = model.design, model.likelihood, self.cumulants[:, which]
        offsets = grid - table[0, :, None]
        widths = self._widths[which]
        if (np.abs(offsets[:, [0, -1]]).max(1) > SERIES_REACH * widths).any():
            return super().profiles(indices, grid)
        if len(which) == design.m:
            derivatives = self._derivatives[:, which]
        else:
            derivatives = Design(design.columns[which]).column_sums(self._losses[1:])
        rest = model.priors.penalty(grid, np.array(which)[:, None])
        for k in np.flatnonzero(design.largest[which] * widths > family.mild):
            column = design.columns[which[k]]
            limit = family.mild + family.smoothing * self.law.cumulants[1].sqrt()
            if (wide := column.abs() * widths[k] > limit).any():
                derivatives[:, k] = Design((column * ~wide)[None]).column_sums(self._losses[1:])[
                    :, 0
                ]
                rest[k] = _exact(model, self.law, which[k], table[:, k], wide).at(grid[k])
        return _series(derivatives, table, offsets) + rest


def _exact(
    model: "CanonicalGLM", law: Predictor, j: int, cumulants: Array, rows: Tensor | None
) -> Table:
    """The prior of block j plus the expected loss of some rows or all, valid at any distance."""
    rows = model.design.columns[j] != 0 if rows is None else rows
    column = model.design.columns[j][rows]
    others = law.rows(rows).minus(j, column, cumulants)
    profile, pull = model.likelihood.profile(others, column), (column @ model.y[rows]).double()

    def function(x: Tensor) -> Tensor:
        at = x[:, 0].double()
        return profile(at.to(column)) - pull * at + model.priors.penalty(at, j)

    spread = math.sqrt(cumulants[1]) or 0.1 / max(model.design.largest[j], 1e-30)
    return Table(function, Link(), cumulants[0], spread, column)


def _series(derivatives: Array, table: Array, offsets: Array) -> Array:
    """V_j at ``offsets`` from its mean, given the means of its derivatives under ρ_j.

    Averaging over ρ_j applies the operator exp(Σ κ_r D^r / r!), so its inverse turns those means
    into Taylor coefficients.
    """
    order = len(derivatives)
    a, b, c = table[1] / 2, table[2] / 6, table[3] / 24
    inverse = {2: -a, 3: -b, 4: a * a / 2 - c, 5: a * b}
    taylor = derivatives.copy()
    for r in range(2, order):
        taylor[:-r] += inverse[r] * derivatives[r:]
    total = np.zeros_like(offsets)
    for k in range(order, 0, -1):
        total += taylor[k - 1, :, None] / math.factorial(k)
        total *= offsets
    return total
