"""Likelihoods A(η) − yη, whose means over a product of marginals cost O(n) a block."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from wpcg.applications.regression.potential.design_matrix import (
    PIECE,
    WIDE,
    DesignMatrix,
    WideNewton,
)
from wpcg.applications.regression.potential.family import Family
from wpcg.applications.regression.potential.model import GLM, NUDGE
from wpcg.applications.regression.potential.predictor import Predictor, irregularity
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average, Lipschitz
from wpcg.core.problem import Block
from wpcg.core.translation import Factored, Shift, solve_shift
from wpcg.numerics.newton import Direction, damped_newton
from wpcg.numerics.piecewise import InterpolatedAverage, InterpolatedField

SERIES_REACH = 12  # in sds: the series is not trusted further from a marginal's mean
NARROW = 0.04  # the sd of a term of η up to which four derivatives of A describe it
SPLICE = 9.001 * NARROW  # in η: beyond it, and so beyond a table's first panel, rows are summed
FEW_ROWS = 1009  # up to which summing all of a block's rows is as quick as sorting them out
ROUGH = 5e-4  # a change of log sd so small that a joint step would magnify discretisation error
GAUSSIAN_DECREMENT = 1e-5  # Newton's, at which the best Gaussians are found
DECREMENT = (2.0, 0.1)  # Newton's, to stop at; a small table gets two further steps, a large none

Profile = Callable[[Tensor], Tensor]  # t (k,) ↦ Σ_i E A(η_i + column_i · t), in float64


class CanonicalFamily(Family):
    """An exponential family with its canonical link, by its log partition function A."""

    mild: float  # a term of this sd or less is well described by six derivatives of A
    smoothing: float  # how much the rest of η's sd adds to ``mild``

    @abstractmethod
    def expected(self, law: Predictor, order: int) -> Tensor:
        """E A^(k)(η_i) for k = 0 to ``order``, shape (order + 1, n)."""

    @abstractmethod
    def profile(self, law: Predictor, column: Tensor, counts: Tensor) -> Profile:
        """The expected A when a known multiple of ``column`` is added to η; rows have weights."""

    @abstractmethod
    def peak(self, y: Tensor) -> Tensor:
        """Each row's largest A'', or its value at the data if it has no bound."""

    @abstractmethod
    def typical_curvature(self, y: Tensor) -> float:
        """A rough A'' for all rows."""

    def outcome_interval(self, means: Array, variance: Array, tails: Array) -> list[Array]:
        """The quantiles of a new outcome from those of its mean, if they say anything."""
        return []


def summed(
    loss: Callable[[slice, Tensor], Tensor], column: Tensor, counts: Tensor, nodes: int
) -> Profile:
    """A profile from ``loss(rows, shifts (k, rows))``, which holds ``nodes`` numbers a shift."""

    def profile(t: Tensor) -> Tensor:
        total = t.new_zeros(len(t), dtype=torch.float64)
        size = max(1, 2 * PIECE // (nodes * len(t)))
        for start in range(0, len(column), size):
            rows = slice(start, start + size)
            total += loss(rows, t[:, None] * column[rows]).double() @ counts[rows].double()
        return total

    return profile


class CanonicalGLM(GLM):
    """The regression of a ``CanonicalFamily``."""

    family: CanonicalFamily

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return CanonicalAverage(self, blocks, marginals, level)

    def start(self) -> list[Distribution]:
        return self._normals(self.family.typical_curvature(self.y))

    @cached_property
    def wide(self) -> WideNewton:
        typical = self.family.typical_curvature(self.y) * self.count / self.design.n
        return WideNewton(self.design, typical, self.priors.scale**-2.0)

    def shift(self, weights: Tensor, bend: Array, gradient: Array) -> Shift:
        """Newton's step, given the curvature of each row's loss and of each prior."""
        if self.flat and self.priors.normal:
            return Shift(-self.factored(weights, bend).solve(gradient))
        iterative = self.design.m > WIDE and self.priors.normal
        if iterative and (step := self.wide.step(weights, gradient)) is not None:
            return Shift(step)
        return solve_shift(self.design.gram(weights) + np.diag(bend), gradient)

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        """Estimated at the current means, and where the curvature is largest or at the data."""
        mean = self.design.tensor(np.array([float(m.mean) for m in marginals]))
        weights = [self.family.derivatives(self.eta(mean), self.y)[1], self.family.peak(self.y)]
        return Lipschitz(max(map(self.coupling, weights)), estimated=True)

    @cached_property
    def mode(self) -> tuple[Array, Array]:
        """Damped Newton on V, to within a fraction of an sd."""
        design, priors = self.design, self.priors

        def evaluate(theta: Array) -> tuple[float, Tensor]:
            eta = self.eta(design.tensor(theta))
            loss = self.family.total(eta.clone(), self.y, self.weights)
            return float(loss) + priors.penalty(theta).sum(), eta

        def direction(theta: Array, eta: Tensor) -> Direction[tuple[Tensor, Array]]:
            residuals, weights = map(self.weighted, self.family.derivatives(eta, self.y))
            _, slope, bend = priors.derivatives(theta)
            gradient = (design.columns @ residuals).double().cpu().numpy() + slope
            step = self.shift(weights, np.abs(bend), gradient).step
            return Direction(step, -gradient @ step, (weights, bend))

        tolerance = DECREMENT[design.n * design.m > PIECE]
        theta, last, converged = damped_newton(evaluate, direction, priors.loc, tolerance)
        return theta + last.step if converged else theta, self._sds(*last.hessian)

    def _sds(self, weights: Tensor, bend: Array) -> Array:
        return (self.design.column_sums(weights.expand(2, -1))[1] + np.abs(bend)) ** -0.5

    def laplace(self) -> tuple[Array, Array]:
        """Two Newton steps from the mode to the best Gaussians, which save whole iterations."""
        design, (theta, sds) = self.design, self.mode
        for _ in range(2 if design.n * design.m <= PIECE or self.flat else 0):
            table = design.row_sums(design.tensor(np.array([theta, sds**2, 0 * sds, 0 * sds])))
            if not table[1].max() < 2:  # too wide for steps without a line search
                return self._best_gaussians(theta, sds)
            if self.offset is not None:
                table[0] += self.offset
            _, fitted, weights = self.family.expected(Predictor(table, {}), 2)
            _, slope, bend = self.priors.derivatives(theta)
            gradient = self.pull(fitted - self.y).double().cpu().numpy() + slope
            weights = self.weighted(weights)
            theta = theta + np.nan_to_num(self.shift(weights, np.abs(bend), gradient).step)
            sds = self._sds(weights, bend)
        return theta, sds

    def _best_gaussians(self, theta: Array, sds: Array) -> tuple[Array, Array]:
        """Damped Newton on F over Gaussian marginals, in their means and sds together.

        Where classes are nearly separable, the mode is many sds from the mean, and each sd is tied
        to all the means: moving them in turn would take hundreds of iterations.
        """
        design, m = self.design, self.design.m

        def evaluate(point: Array) -> tuple[float, tuple[Tensor, Array]]:
            mean, sd = point[:m], point[m:]
            table = design.row_sums(design.tensor(np.array([mean, sd**2, 0 * sd, 0 * sd])))
            table[0] += 0 if self.offset is None else self.offset
            losses = self.family.expected(Predictor(table, {}), 4)
            losses[0] -= self.y * table[0]
            losses[1] -= self.y
            losses, prior = self.weighted(losses), self.priors.derivatives(mean)
            prior[2] = np.abs(prior[2])
            own = prior[0] + prior[2] * sd**2 / 2 - np.log(sd)
            return float(losses[0].sum()) + own.sum(), (losses, prior)

        def direction(point: Array, terms: tuple[Tensor, Array]) -> Direction[None]:
            losses, prior = terms
            sd, (pull, bend) = point[m:], design.column_sums(losses[1:3]) + prior[1:]
            gradient = np.append(pull, bend * sd - 1 / sd)
            if m > WIDE:  # each sd is then a small part of η's, and follows its own curvature
                step = np.append(self.shift(losses[2], prior[2], pull).step, bend**-0.5 - sd)
            else:
                hessian = self.coupled(losses, sd)
                hessian[np.diag_indices(2 * m)] += np.append(prior[2], bend + sd**-2.0)
                step = solve_shift(hessian, gradient).step
            excess = max(1.0, 2 * (-step[m:] / sd).max())  # no sd falls by more than half
            return Direction(step / excess, -gradient @ step, None)

        start = np.append(theta, sds if m > WIDE else np.minimum(sds, 1 / design.largest))
        point = damped_newton(evaluate, direction, start, GAUSSIAN_DECREMENT).point
        return point[:m], point[m:]

    def coupled(self, losses: Tensor, sds: Array) -> Array:
        """The rows' part in the Hessian of F, in the means and then the sds of Gaussians."""
        columns = self.design.columns
        spread = columns**2 * self.design.tensor(sds)[:, None]
        cross = (columns * losses[3]) @ spread.T
        top = torch.cat([(columns * losses[2]) @ columns.T, cross], 1)
        return (
            torch.cat([top, torch.cat([cross.T, (spread * losses[4]) @ spread.T], 1)])
            .double()
            .cpu()
            .numpy()
        )


class CanonicalAverage(InterpolatedAverage):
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
        if isinstance(new, CanonicalAverage) and "law" in vars(self):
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
