"""Averages of a linear regression, which need only two moments of each coefficient."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from wpcg.core.fields import Field, FunctionField
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average

if TYPE_CHECKING:
    from wpcg.potentials.regression.model import LinearGLM


class LinearAverage(Average):
    """Keeps the residuals at the mean, which one block's move updates in O(n)."""

    potential: "LinearGLM"

    @cached_property
    def _moments(self) -> Array:
        """The coefficients' means and variances, shape (2, m)."""
        return np.array(
            [cumulants(m)[:2] for m in self.marginals[: self.potential.design.m]]
        ).T.copy()

    @cached_property
    def _residuals(self) -> Tensor:
        design = self.potential.design
        return self.potential.target - design.tensor(self._moments[0]) @ design.columns

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        new, design = super().replace(updates), self.potential.design
        if isinstance(new, LinearAverage):
            moments, residuals = self._moments.copy(), self._residuals
            for j in (j for j in updates if j < design.m):
                moments[:, j] = cumulants(updates[j])[:2]
                residuals = residuals - (moments[0, j] - self._moments[0, j]) * design.columns[j]
            new._moments, new._residuals, new.incremental = moments, residuals, True
        return new

    @cached_property
    def _squares(self) -> float:
        """The expected sum of squared residuals."""
        return float(self._residuals.double().square().sum()) + float(
            self.potential.norms @ self._moments[1]
        )

    @cached_property
    def _noise(self) -> tuple[Array, Array]:
        """Values of σ and their weights."""
        if self.potential.noise_sd is not None:
            return np.array([self.potential.noise_sd]), np.ones(1)
        points, weights = (t.double().cpu().numpy() for t in self.marginals[-1].nodes())
        return points[:, 0], weights

    def _inverse(self, power: int) -> float:
        """E σ^−power."""
        return float(self._noise[1] @ self._noise[0] ** -float(power))

    @cached_property
    def _prior(self) -> Array:
        return self.potential.priors.expected(
            self.marginals[: self.potential.design.m], *self._moments
        )

    @cached_property
    def _pull(self) -> Array:
        return (self.potential.design.columns @ self._residuals).double().cpu().numpy()

    def energy(self) -> float:
        model, (sigma, weights) = self.potential, self._noise
        noise = weights @ model.noise_energy(torch.from_numpy(sigma), self._squares).numpy()
        return float(noise + self._prior[0].sum()) + model.constant

    def field(self, j: int) -> Field:
        model = self.potential
        if j == model.design.m:
            return FunctionField(lambda x: model.noise_energy(x[:, 0], self._squares))
        pull = float(model.design.columns[j] @ self._residuals)
        return FunctionField(lambda x: self._parabola(j, pull, x[:, 0]))

    def _parabola(self, j: int, pull: float, x: Any) -> Any:
        offset, model = x - float(self._moments[0, j]), self.potential
        return self._inverse(2) * offset * (
            float(model.norms[j]) * offset / 2 - pull
        ) + model.priors.penalty(x, j)

    def gradient(self) -> Array:
        model = self.potential
        slope = self._prior[1] - self._inverse(2) * self._pull
        if model.noise_sd is not None:
            return slope
        squares = self._squares + 2 * model.noise_prior[1]
        return np.append(slope, model.log_weight * self._inverse(1) - squares * self._inverse(3))

    @cached_property
    def hessian(self) -> Array:
        model = self.potential
        matrix = self._inverse(2) * model.gram + np.diag(self._prior[2])
        if model.noise_sd is not None:
            return matrix
        cross = 2 * self._inverse(3) * self._pull[:, None]
        squares = self._squares + 2 * model.noise_prior[1]
        corner = 3 * squares * self._inverse(4) - model.log_weight * self._inverse(2)
        return np.block([[matrix, cross], [cross.T, np.full((1, 1), math.fabs(corner))]])

    @cached_property
    def linked_hessian(self) -> Array:
        if self.potential.noise_sd is not None:
            return self.hessian
        slopes = np.append(np.ones(len(self._pull)), self._inverse(2) / self._inverse(3))
        return self.hessian * slopes * slopes[:, None]
