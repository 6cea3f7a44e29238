"""Likelihoods A(η) − yη: what their families define, and Newton's method on their V."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from wpcg.applications.regression.potential.design_matrix import PIECE, WIDE, WideNewton
from wpcg.applications.regression.potential.family import Family
from wpcg.applications.regression.potential.model import GLM
from wpcg.applications.regression.potential.predictor import Predictor
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Lipschitz
from wpcg.core.translation import Shift, solve_shift
from wpcg.numerics.newton import Direction, damped_newton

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
    """The regression of a ``CanonicalFamily``. ``CumulantGLM`` adds its averages."""

    family: CanonicalFamily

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
