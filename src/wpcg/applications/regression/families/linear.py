"""Measurements: y ~ N(η, σ²), whose averages need only two moments of each coefficient."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal

from wpcg.applications.regression.potential.family import (
    Auxiliary,
    Family,
    NoisePrior,
    Own,
    row_count,
    row_sum,
)
from wpcg.applications.regression.potential.model import GLM, coupling
from wpcg.core.fields import Field, FunctionField
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average, Lipschitz
from wpcg.core.problem import Block
from wpcg.core.translation import Factored, Shift, solve_shift

NOISE_TOLERANCE = 1e-6  # the relative change of σ² that ends the search for a start


class LinearGLM(GLM):
    """Linear regression with Gaussian noise."""

    @cached_property
    def target(self) -> Tensor:
        return self.y if self.offset is None else self.y - self.offset

    @cached_property
    def gram(self) -> Array:
        return self.design.gram(self.weighted(torch.ones_like(self.y)))

    @cached_property
    def log_weight(self) -> float:
        """The coefficient of log σ in V."""
        return self.count + (2 * self.noise_prior[0] + 1 if self.noise_sd is None else 0)

    @cached_property
    def noise_constant(self) -> float:
        """What ``noise_energy`` leaves out of ``rest``."""
        one = self.y.new_full((1,), self.noise_sd or 1.0, dtype=torch.float64)
        return float(self.rest([one]) - self.noise_energy(one, 0.0))

    def noise_energy(self, sigma: Tensor, squares: Tensor | float) -> Tensor:
        """The terms of V that hold σ, given the sum of squared residuals."""
        scale = self.noise_prior[1] if self.noise_sd is None else 0.0
        return (squares / 2 + scale) / sigma**2 + self.log_weight * sigma.log()

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return LinearAverage(self, blocks, marginals, level)

    def at_precision(self, precision: float, diagonal: Array) -> Factored:
        return self.factored(self.weighted(torch.full_like(self.y, precision)), diagonal)

    def squares(self, residuals: Tensor) -> float:
        return float(self.weighted(residuals).double() @ residuals.double())

    def _sigma(self, theta: Array, variances: Array | None = None) -> float:
        """Its mode at ``theta``, or under mean field (E σ⁻²)^(−1/2)."""
        if self.noise_sd is not None:
            return self.noise_sd
        residuals = self.target - self.design.tensor(theta) @ self.design.columns
        squares = self.squares(residuals) + 2 * self.noise_prior[1]
        if variances is None:
            return math.sqrt(squares / self.log_weight)
        return math.sqrt((squares + self.norms @ variances) / (self.log_weight - 1))

    @cached_property
    def mode(self) -> tuple[Array, Array]:
        return self._alternated(6 if self.noise_sd is None else 2, mean_field=False)

    def laplace(self) -> tuple[Array, Array]:
        """In a wide table the coefficients' variances are much of σ², so the mode is far off."""
        wide = self.flat and self.noise_sd is None
        return self._alternated(100, mean_field=True) if wide else self.mode

    def _alternated(self, rounds: int, mean_field: bool) -> tuple[Array, Array]:
        """Newton's steps for the coefficients and σ in turn; σ's entries are those of log σ."""
        theta, sds, precision = self.priors.loc, 0 * self.priors.loc, math.inf
        for _ in range(rounds):
            before, precision = precision, self._sigma(theta, sds**2 if mean_field else None) ** -2
            residuals = self.target - self.design.tensor(theta) @ self.design.columns
            pull = self.pull(residuals).double().cpu().numpy()
            _, slope, bend = self.priors.derivatives(theta)
            gradient = slope - precision * pull
            if self.flat:
                theta = theta - self.at_precision(precision, np.abs(bend)).solve(gradient)
            else:
                theta = (
                    theta
                    + solve_shift(precision * self.gram + np.diag(np.abs(bend)), gradient).step
                )
            sds = (precision * self.norms + np.abs(bend)) ** -0.5
            if mean_field and abs(before / precision - 1) < NOISE_TOLERANCE:
                break
        if self.noise_sd is not None:
            return theta, sds
        spread = (2 * self.count) ** -0.5
        return np.append(theta, -math.log(precision) / 2), np.append(sds, spread)

    def start(self) -> list[Distribution]:
        sigma = self._sigma(self.priors.loc)
        normals = self._normals(sigma**-2)
        if self.noise_sd is not None:
            return normals
        loc, scale = torch.tensor([math.log(sigma), (2 * self.count) ** -0.5], dtype=torch.float64)
        return [*normals, LogNormal(loc, scale)]

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        if self.noise_sd is not None:
            return Lipschitz(self.coupling(torch.ones_like(self.y)) / self.noise_sd**2)
        average = LinearAverage(self, (), marginals)
        if self.flat:
            return Lipschitz(
                self.coupling(torch.full_like(self.y, average.inverse(2))), estimated=True
            )
        return Lipschitz(coupling(average.hessian), estimated=True)


class LinearAverage(Average):
    """Keeps the residuals at the mean, which one block's move updates in O(n)."""

    potential: LinearGLM

    @cached_property
    def _moments(self) -> Array:
        """The coefficients' means and variances, shape (2, m)."""
        own = self.marginals[: self.potential.design.m]
        return np.array([cumulants(m)[:2] for m in own]).T.copy()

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
        at_mean = self.potential.squares(self._residuals)
        return at_mean + float(self.potential.norms @ self._moments[1])

    @cached_property
    def _noise(self) -> tuple[Array, Array]:
        """Values of σ and their weights."""
        if self.potential.noise_sd is not None:
            return np.array([self.potential.noise_sd]), np.ones(1)
        points, weights = (t.double().cpu().numpy() for t in self.marginals[-1].nodes())
        return points[:, 0], weights

    def inverse(self, power: int) -> float:
        """E σ^−power."""
        return float(self._noise[1] @ self._noise[0] ** -float(power))

    @cached_property
    def _prior(self) -> Array:
        own = self.marginals[: self.potential.design.m]
        return self.potential.priors.expected(own, *self._moments)

    @cached_property
    def _pull(self) -> Array:
        return self.potential.pull(self._residuals).double().cpu().numpy()

    def energy(self) -> float:
        model, (sigma, weights) = self.potential, self._noise
        noise = weights @ model.noise_energy(torch.from_numpy(sigma), self._squares).numpy()
        return float(noise + self._prior[0].sum()) + model.noise_constant

    def field(self, j: int) -> Field:
        model = self.potential
        if j == model.design.m:
            return FunctionField(lambda x: model.noise_energy(x[:, 0], self._squares))
        pull = float(model.design.columns[j] @ model.weighted(self._residuals))
        return FunctionField(lambda x: self._parabola(j, pull, x[:, 0]))

    def profiles(self, indices: Sequence[int], grid: Array) -> Array:
        model, which, values = self.potential, np.array(indices), np.empty_like(grid)
        if (noise := which == model.design.m).any():
            values[noise] = super().profiles(which[noise].tolist(), grid[noise])
        j = which[~noise, None]
        values[~noise] = self._parabola(j, self._pull[j], grid[~noise])
        return values

    def _parabola(self, j: int | Array, pull: float | Array, x: Any) -> Any:
        """The field of one coefficient at a tensor, or of a column of them at an array's rows."""
        offset, model = x - self._moments[0, j], self.potential
        squares = offset * (offset * model.norms[j] / 2 - pull)
        return self.inverse(2) * squares + model.priors.penalty(x, j)

    def gradient(self) -> Array:
        model = self.potential
        slope = self._prior[1] - self.inverse(2) * self._pull
        if model.noise_sd is not None:
            return slope
        squares = self._squares + 2 * model.noise_prior[1]
        return np.append(slope, model.log_weight * self.inverse(1) - squares * self.inverse(3))

    def joint_step(self, plain: Array) -> Array | None:
        """Given σ the means' step is exact, where a narrow valley would magnify the responses'."""
        model, m = self.potential, self.potential.design.m
        if model.flat or model.noise_sd is not None or not model.priors.normal:
            return None
        return np.append(solve_shift(self.hessian[:m, :m], self.gradient()[:m]).step, plain[m:])

    @cached_property
    def hessian(self) -> Array:
        model = self.potential
        matrix = self.inverse(2) * model.gram + np.diag(self._prior[2])
        if model.noise_sd is not None:
            return matrix
        cross = 2 * self.inverse(3) * self._pull[:, None]
        return np.block([[matrix, cross], [cross.T, np.full((1, 1), self._corner)]])

    @cached_property
    def factored(self) -> Factored | None:
        model = self.potential
        if not model.flat:
            return None
        found = model.at_precision(self.inverse(2), self._prior[2])
        if model.noise_sd is not None:
            return found
        residuals = self._residuals * model.weighted(torch.ones_like(model.y)).sqrt()
        column = 2 * self.inverse(2) ** 0.5 * residuals.double().cpu().numpy()
        corner = self._corner * (self.inverse(2) / self.inverse(3)) ** 2 - column @ column
        return Factored(np.append(found.diagonal, corner), np.column_stack([found.rows, column]))

    def shift(self, gradient: Array) -> Shift:
        if self.factored is None or self.potential.unknown:
            return super().shift(gradient)
        return Shift(-self.factored.solve(gradient))

    @cached_property
    def _corner(self) -> float:
        """|E ∂²V/∂σ²|."""
        squares = self._squares + 2 * self.potential.noise_prior[1]
        return abs(3 * squares * self.inverse(4) - self.potential.log_weight * self.inverse(2))

    @cached_property
    def linked_hessian(self) -> Array:
        if self.potential.noise_sd is not None:
            return self.hessian
        slopes = np.append(np.ones(len(self._pull)), self.inverse(2) / self.inverse(3))
        return self.hessian * slopes * slopes[:, None]


class Measurements(Family):
    """Real outcomes with the identity link, and a noise scale σ as the first auxiliary."""

    outcome, weak_scale = "real", 100.0  # far beyond any slope that the outcome's spread allows

    def penalty(self, own: Own, noise_prior: NoisePrior | None) -> Tensor:
        if noise_prior is None:
            return torch.zeros_like(own[0])
        shape, scale = noise_prior
        constant = math.lgamma(shape) - shape * math.log(scale) - math.log(2)
        return scale / own[0] ** 2 + (2 * shape + 1) * own[0].log() + constant

    def guess(self, y: Tensor, eta: Tensor, weights: Tensor | None) -> list[float]:
        return [math.sqrt(row_sum((y - eta) ** 2, weights) / row_count(y, weights)) or 1.0]

    def mean(self, eta: Array) -> Array:
        return eta

    def level(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        return float(np.average(y if offset is None else y - offset, weights=weights))

    def unit(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        values = y if offset is None else y - offset
        variance = np.average((values - self.level(y, offset, weights)) ** 2, weights=weights)
        return math.sqrt(variance) or abs(float(values[0])) or 1.0

    def prior_unit(self, scale: float, unit: float, level: float) -> float:
        return scale * math.hypot(unit, level)


class Linear(Measurements):
    name, options, potential = "linear", ("noise_sd", "noise_prior", "batch_size"), LinearGLM
    auxiliary, prior_scale = (Auxiliary("noise_sd"),), 100.0

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        return ((y - eta) / own[0]) ** 2 / 2

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        return [(eta - y) / own[0] ** 2, torch.ones_like(eta) / own[0] ** 2]

    def slopes(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        first = (eta - y) / own[0] ** 2
        return [first, -first * first * own[0]]

    def normaliser(self, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        return row_count(y, weights) * (own[0].log() + math.log(2 * math.pi) / 2)

    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        return np.asarray(eta + own[0] * rng.standard_normal(eta.shape))
