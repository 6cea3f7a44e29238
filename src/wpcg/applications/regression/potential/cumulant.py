"""Averages of a likelihood A(η) − yη, from the cumulants of each row's η, at O(n) a block."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.regression.potential.canonical import CanonicalGLM
from wpcg.applications.regression.potential.design_matrix import PIECE, WIDE, DesignMatrix
from wpcg.applications.regression.potential.model import NUDGE
from wpcg.applications.regression.potential.predictor import Predictor, irregularity
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average
from wpcg.core.problem import Block
from wpcg.core.translation import Factored, Shift, solve_shift
from wpcg.numerics.piecewise import InterpolatedAverage, InterpolatedField

SERIES_REACH = 12  # in sds: the series is not trusted further from a marginal's mean
NARROW = 0.04  # the sd of a term of η up to which four derivatives of A describe it
SPLICE = 9.001 * NARROW  # in η: beyond it, and so beyond a field's first panel, rows are summed
FEW_ROWS = 1009  # up to which summing all of a block's rows is as quick as sorting them out
ROUGH = 5e-4  # a change of log sd so small that a joint step would magnify discretisation error


class CumulantGLM(CanonicalGLM):
    """A canonical regression, averaged without sampling."""

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return CumulantAverage(self, blocks, marginals, level)


class CumulantAverage(InterpolatedAverage):
    """Keeps the law of every row's predictor, which one block's move updates in O(n)."""

    potential: CanonicalGLM

    @cached_property
    def cumulants(self) -> Array:
        """Of the marginals, shape (4, m)."""
        return np.array([cumulants(m) for m in self.marginals]).T.copy()

    @cached_property
    def law(self) -> Predictor:
        model = self.potential
        return Predictor.of(
            model.design, self.marginals, self.cumulants, model.offset, model.family.smoothing
        )

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        new = super().replace(updates)
        if isinstance(new, CumulantAverage) and "law" in vars(self):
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
        order = 6 if (model.design.largest * self._widths).max() > NARROW else 4
        losses = model.family.expected(self.law, order)
        losses[0].addcmul_(model.y, self.law.cumulants[0], value=-1)
        losses[1].sub_(model.y)
        return model.weighted(losses)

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

    @property
    def _broad(self) -> bool:
        return bool((self.law.cumulants[1] + self.law.sharp_variance()).median() > 1)

    def joint_step(self, plain: Array) -> Array | None:
        model, m = self.potential, self.potential.design.m
        if m > WIDE or model.design.n * m > PIECE or not self._broad:
            return None
        if np.abs(plain[m:]).max() < ROUGH:
            return None
        sds = np.sqrt(self.cumulants[1])
        units, bend = np.append(np.ones(m), sds), self._derivatives[1] + self._prior[2]
        hessian = model.coupled(self._losses, sds)
        hessian[np.diag_indices(2 * m)] += np.append(self._prior[2], 2 * bend)
        # Each response is a Newton step with the block's own 2 × 2 part of the Hessian.
        forces = (hessian * np.tile(np.eye(m), (2, 2))) @ (plain * units)
        forces[:m] = -self.gradient()  # a narrow valley would magnify the responses' own error
        return solve_shift(hessian, -forces).step / units

    @cached_property
    def factored(self) -> Factored | None:
        model = self.potential
        return model.factored(self._losses[2], self._prior[2]) if model.flat else None

    @cached_property
    def hessian(self) -> Array:
        return self.potential.design.gram(self._losses[2]) + np.diag(self._prior[2])

    def interpolate(self, j: int) -> InterpolatedField:
        return self._spliced(j) or self._summed(j, None)

    @cached_property
    def _splits(self) -> dict[int, tuple[Array, InterpolatedField] | None]:
        return {}

    @cached_property
    def _limits(self) -> Tensor:
        """For each row, the largest sd of a term that the series describes."""
        family = self.potential.family
        return family.mild + family.smoothing * self.law.cumulants[1].sqrt()

    def _split(self, j: int) -> tuple[Array, InterpolatedField] | None:
        """The series' derivatives over the rows that it describes, and a sum over the others."""
        if j not in self._splits:
            column, self._splits[j] = self.potential.design.columns[j], None
            if (wide := column.abs() * self._widths[j] > self._limits).any():
                mild = DesignMatrix((column * ~wide)[None]).column_sums(self._losses[1:])
                self._splits[j] = mild[:, 0], self._summed(j, wide)
        return self._splits[j]

    def _summed(self, j: int, rows: Tensor | None) -> InterpolatedField:
        return _exact(self.potential, self.law, j, self.cumulants[:, j], rows)

    def _spliced(self, j: int) -> InterpolatedField | None:
        """The series for the rows that the block hardly moves, and a sum over only the others.

        A standardised indicator is tiny in all rows but its level's own. Far from the marginal
        the series gives way to a sum too.
        """
        model, table = self.potential, self.cumulants[:, [j]]
        mean, spread = table[0, 0], math.sqrt(table[1, 0])
        law, column = self.law, model.design.columns[j]
        wide = column.abs() * self._widths[j] >= NARROW
        mild = column * ~wide
        if not spread or not mild.any() or (wide.any() and mild.count_nonzero() < FEW_ROWS):
            return None
        derivatives = DesignMatrix(mild[None]).column_sums(self._losses[1:])
        reach = SPLICE / float(mild.abs().max())
        rows, times = mild != 0, 1.0
        if wide.any():  # such a block is searched far and wide, where a sample of the rows serves
            times = float(len(rows) // FEW_ROWS)
            rows = rows & (torch.arange(len(rows), device=rows.device) % int(times) == 0)
        exact = cache(lambda: _exact(model, law, j, table[:, 0], rows))
        rest = (
            self._summed(j, wide).probe
            if wide.any()
            else lambda x: model.priors.penalty(x[:, 0].double(), j)
        )

        def function(x: Tensor) -> Tensor:
            at = x[:, 0].double().cpu().numpy()
            near = at.clip(mean - reach, mean + reach)
            values = _series(derivatives, table, near[None] - mean)[0]
            if (far := at != near).any():
                ends, which = np.unique(near[far], return_inverse=True)
                inner = mean + (1 - NUDGE) * (ends - mean)
                points = np.concatenate([ends, inner, at[far]])
                sums = exact().probe(torch.from_numpy(points[:, None]).to(x)).cpu().numpy()
                sums = times * (sums - model.priors.penalty(points, j))
                at_ends, at_inner, beyond = np.split(sums, [len(ends), 2 * len(ends)])
                values[far] += beyond - at_ends[which]
                if times > 1:  # the series knows the slope at the joint better than the sample
                    own = _series(derivatives, table, np.array([ends, inner]).reshape(1, -1) - mean)
                    gap = np.subtract(*own.reshape(2, -1)) - (at_ends - at_inner)
                    values[far] += (gap / (ends - inner))[which] * (at - near)[far]
            return torch.from_numpy(values).to(x.device) + rest(x)

        return InterpolatedField(function, Link(), mean, spread, column)

    def profiles(self, indices: Sequence[int], grid: Array) -> Array:
        """Near the current marginals, a series gives all blocks' fields from one pass."""
        model, which = self.potential, list(indices)
        design, family, table = model.design, model.family, self.cumulants[:, which]
        offsets = grid - table[0, :, None]
        widths = self._widths[which]
        if (far := np.abs(offsets[:, [0, -1]]).max(1) > SERIES_REACH * widths).any():
            values, blocks = np.empty_like(grid), np.array(which)
            values[far] = super().profiles(blocks[far].tolist(), grid[far])
            if not far.all():
                values[~far] = self.profiles(blocks[~far].tolist(), grid[~far])
            return values
        if len(which) == design.m:
            derivatives = self._derivatives[:, which]
        else:
            derivatives = DesignMatrix(design.columns[which]).column_sums(self._losses[1:])
        rest = model.priors.penalty(grid, np.array(which)[:, None])
        for k in np.flatnonzero(design.largest[which] * widths > family.mild):
            if (split := self._split(which[k])) is not None:
                derivatives[:, k], rest[k] = split[0], split[1].again().at(grid[k])
        return _series(derivatives, table, offsets) + rest


def _exact(
    model: CanonicalGLM, law: Predictor, j: int, cumulants: Array, rows: Tensor | None
) -> InterpolatedField:
    """The prior of block j plus the expected loss of some rows or all, valid at any distance."""
    rows = (model.design.columns[j] if rows is None else rows).nonzero()[:, 0]
    column = model.design.columns[j][rows]
    others = law.rows(rows).minus(j, column, cumulants)
    counts = torch.ones_like(column) if model.weights is None else model.weights[rows]
    profile = model.family.profile(others, column, counts)
    pull = (column @ (counts * model.y[rows])).double()

    def function(x: Tensor) -> Tensor:
        at = x[:, 0].double()
        return profile(at.to(column)) - pull * at + model.priors.penalty(at, j)

    spread = math.sqrt(cumulants[1]) or 0.1 / max(model.design.largest[j], 1e-30)
    return InterpolatedField(function, Link(), cumulants[0], spread, column)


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
