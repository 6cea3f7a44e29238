"""V = −log likelihood − log prior of a regression, with every normalising constant."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal

from wpcg.core.errors import check_choice, check_count, check_positive
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average, Lipschitz, Potential
from wpcg.core.problem import Block
from wpcg.core.translation import Shift, solve_shift
from wpcg.potentials.regression.average import GLMAverage
from wpcg.potentials.regression.design import PIECE, Design
from wpcg.potentials.regression.families import FAMILIES, Family
from wpcg.potentials.regression.linear import LinearAverage
from wpcg.potentials.regression.minibatch import Minibatch
from wpcg.potentials.regression.predictor import Predictor
from wpcg.potentials.regression.priors import Priors
from wpcg.potentials.regression.wide import WIDE, WideNewton


class GLM(Potential):
    """A regression with one 1-D block a coefficient, then one for σ if the noise is unknown.

    Args:
        X: The design matrix (n, m), with any intercept column in it.
        y: The outcomes (n,).
        family: ``logistic``, ``poisson`` or ``linear``.
        priors: On the coefficients.
        offset: Added to each row's predictor.
        noise_sd: The known σ of a linear model.
        noise_prior: Shape and scale of the inverse-gamma prior on an unknown σ².
        batch_size: Rows in a minibatch of stochastic WPCG; None for all.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "GLM":
        if cls is not GLM:
            return super().__new__(cls)
        family = args[2] if len(args) > 2 else kwargs.get("family")
        return super().__new__(LinearGLM if family == "linear" else CanonicalGLM)

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        family: str,
        priors: Priors,
        *,
        offset: Tensor | None = None,
        noise_sd: float | None = None,
        noise_prior: tuple[float, float] | None = None,
        batch_size: int | None = None,
    ) -> None:
        check_choice("family", family, (*FAMILIES, "linear"))
        if batch_size is not None:
            check_count("batch_size", batch_size)
        if noise_sd is not None:
            check_positive("noise_sd", noise_sd)
        self.design, self.y, self.offset = Design(X.T.contiguous()), y.to(X), offset
        self.family, self.priors, self.batch_size = family, priors, batch_size
        self.noise_sd, self.noise_prior = noise_sd, noise_prior or (1e-3, 1e-12)
        self.convex = priors.normal

    @property
    def cost(self) -> int:
        return self.design.n * (1 + self.design.m // 100)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        if (self.y.device, self.y.dtype) == (device, dtype):
            return self
        return self._with_rows(lambda rows: rows.to(device, dtype))

    @property
    def batch_share(self) -> float:
        return min(1.0, (self.batch_size or self.design.n) / self.design.n)

    def minibatch(self, anchor: Average, generator: torch.Generator, damping: float) -> Potential:
        rows = torch.randint(self.design.n, (self.batch_size or 1,), generator=generator)
        return Minibatch(anchor, self._with_rows(lambda data: data[..., rows]), damping)

    def unbatched(self) -> Self:
        other = copy.copy(self)
        other.batch_size = None
        return other

    def prior_terms(self, marginals: Sequence[Marginal]) -> Array:
        """The coefficients' prior's share of V's average, and then of its gradient."""
        own = marginals[: self.design.m]
        terms = self.priors.expected(own, *np.array([cumulants(m)[:2] for m in own]).T)
        return np.concatenate([[terms[0].sum()], terms[1], np.zeros(len(marginals) - len(own))])

    def _with_rows(self, change: Any) -> Self:
        """A copy with ``change`` applied to every tensor whose last axis is the rows."""
        other = copy.copy(self)
        for cached in ("target", "constant", "norms", "gram", "log_weight", "wide"):
            vars(other).pop(cached, None)
        other.design, other.y = Design(change(self.design.columns)), change(self.y)
        other.offset = None if self.offset is None else change(self.offset)
        return other

    def __call__(self, *xs: Tensor) -> Tensor:
        joint = torch.cat(xs, -1)
        theta = joint[..., : self.design.m]
        size = max(256, 8 * PIECE // theta[..., 0].numel())
        loss = theta.new_zeros(theta.shape[:-1])
        for start in range(0, self.design.n, size):
            rows = slice(start, start + size)
            eta = theta @ self.design.columns[:, rows]
            loss = loss + self._loss(
                eta if self.offset is None else eta + self.offset[rows], self.y[rows]
            ).sum(-1)
        return self._scaled(loss, joint) + self.priors.penalty(theta).sum(-1) + self.constant

    @abstractmethod
    def _loss(self, eta: Tensor, y: Tensor) -> Tensor: ...

    def _scaled(self, loss: Tensor, joint: Tensor) -> Tensor:
        return loss

    @property
    @abstractmethod
    def constant(self) -> float:
        """The part of V that is free of the parameters."""

    @abstractmethod
    def start(self) -> list[Distribution]:
        """For each block, a start at the prior's centre and about as narrow as the posterior."""

    @cached_property
    def norms(self) -> Array:
        """Each column's sum of squares."""
        return torch.linalg.vector_norm(self.design.columns, dim=1).double().cpu().numpy() ** 2

    def _normals(self, weight: float) -> list[Distribution]:
        sds = torch.from_numpy((weight * self.norms + self.priors.scale**-2.0) ** -0.5)
        pairs = zip(torch.from_numpy(self.priors.loc).unbind(), sds.unbind(), strict=True)
        return [Normal(loc, sd, validate_args=False) for loc, sd in pairs]


class CanonicalGLM(GLM):
    """Logistic or Poisson regression."""

    @property
    def likelihood(self) -> Family:
        return FAMILIES[self.family]

    @cached_property
    def constant(self) -> float:
        return self.likelihood.constant(self.y) + self.priors.constant

    def _loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.likelihood.partition(eta) - y * eta

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return GLMAverage(self, blocks, marginals, level)

    def start(self) -> list[Distribution]:
        return self._normals(self._weight)

    @property
    def _weight(self) -> float:
        """A row's typical curvature."""
        return 0.25 if self.family == "logistic" else 1 + float(self.y.mean())

    @cached_property
    def wide(self) -> WideNewton:
        return WideNewton(self.design, self._weight, self.priors.scale**-2.0)

    def shift(self, weights: Tensor, bend: Array, gradient: Array) -> Shift:
        """Newton's step, given the curvature of each row's loss and of each prior."""
        iterative = self.design.m > WIDE and self.priors.normal
        if iterative and (step := self.wide.step(weights, gradient)) is not None:
            return Shift(step)
        return solve_shift(self.design.gram(weights) + np.diag(bend), gradient)

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        """Estimated at the current means and, for logistic, at zero, where curvature is largest."""
        mean = self.design.tensor(np.array([float(m.mean) for m in marginals]))
        weights = [self.likelihood.moments(self._eta(mean))[1]]
        if math.isfinite(self.likelihood.curvature):
            weights.append(torch.full_like(self.y, self.likelihood.curvature))
        else:
            weights.append(self.y)
        return Lipschitz(max(_coupling(self.design.gram(w)) for w in weights), estimated=True)

    def _eta(self, theta: Tensor) -> Tensor:
        eta = theta @ self.design.columns
        return eta if self.offset is None else eta + self.offset

    def laplace(self) -> tuple[Array, Array]:
        """Damped Newton on V, to within a fraction of an sd."""
        design, priors = self.design, self.priors

        def evaluate(theta: Array) -> tuple[float, Tensor]:
            eta = self._eta(design.tensor(theta))
            return float(self._loss(eta, self.y).sum()) + priors.penalty(theta).sum(), eta

        theta = priors.loc
        value, eta = evaluate(theta)
        for _ in range(100):
            fitted, weights = self.likelihood.moments(eta)
            _, slope, bend = priors.derivatives(theta)
            gradient = (design.columns @ (fitted - self.y)).double().cpu().numpy() + slope
            step = self.shift(weights, np.abs(bend), gradient).step
            if not -gradient @ step > (2.0 if design.n * design.m <= PIECE else 0.1):
                theta = theta + np.nan_to_num(step)
                break
            for _ in range(60):
                trial, eta = evaluate(theta + step)
                if trial < value:
                    break
                step = step / 2
            else:
                break
            theta, value = theta + step, trial
        return self._towards_mean(theta, self._sds(weights, bend))

    def _sds(self, weights: Tensor, bend: Array) -> Array:
        return (self.design.column_sums(weights.expand(2, -1))[1] + np.abs(bend)) ** -0.5

    def _towards_mean(self, theta: Array, sds: Array) -> tuple[Array, Array]:
        """Two Newton steps from the mode to the best Gaussians, which save whole iterations."""
        design = self.design
        for _ in range(2 if design.n * design.m <= PIECE else 0):
            table = design.row_sums(design.tensor(np.array([theta, sds**2, 0 * sds, 0 * sds])))
            if not table[1].max() < 2:  # too wide for steps without a line search
                break
            if self.offset is not None:
                table[0] += self.offset
            _, fitted, weights = self.likelihood.expected(Predictor(table, {}), 2)
            _, slope, bend = self.priors.derivatives(theta)
            gradient = (design.columns @ (fitted - self.y)).double().cpu().numpy() + slope
            theta = theta + np.nan_to_num(self.shift(weights, np.abs(bend), gradient).step)
            sds = self._sds(weights, bend)
        return theta, sds


class LinearGLM(GLM):
    """Linear regression with Gaussian noise."""

    @cached_property
    def target(self) -> Tensor:
        return self.y if self.offset is None else self.y - self.offset

    @cached_property
    def gram(self) -> Array:
        return self.design.gram(torch.ones_like(self.y))

    @cached_property
    def log_weight(self) -> float:
        """The coefficient of log σ in V."""
        return self.design.n + (2 * self.noise_prior[0] + 1 if self.noise_sd is None else 0)

    @cached_property
    def constant(self) -> float:
        total = self.design.n * math.log(2 * math.pi) / 2 + self.priors.constant
        if self.noise_sd is not None:
            return total
        shape, scale = self.noise_prior
        return total + math.lgamma(shape) - shape * math.log(scale) - math.log(2)

    def noise_energy(self, sigma: Tensor, squares: Tensor | float) -> Tensor:
        """The terms of V that hold σ, given the sum of squared residuals."""
        scale = self.noise_prior[1] if self.noise_sd is None else 0.0
        return (squares / 2 + scale) / sigma**2 + self.log_weight * sigma.log()

    def _loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return (y - eta) ** 2

    def _scaled(self, loss: Tensor, joint: Tensor) -> Tensor:
        sigma = joint[..., -1] if self.noise_sd is None else joint.new_tensor(self.noise_sd)
        return self.noise_energy(sigma, loss)

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return LinearAverage(self, blocks, marginals, level)

    def _sigma(self, theta: Array) -> float:
        if self.noise_sd is not None:
            return self.noise_sd
        residuals = self.target - self.design.tensor(theta) @ self.design.columns
        return math.sqrt((float(residuals @ residuals) + 2 * self.noise_prior[1]) / self.log_weight)

    def laplace(self) -> tuple[Array, Array]:
        """Newton's steps for the coefficients and σ in turn; σ's entries are those of log σ."""
        theta, unknown = self.priors.loc, self.noise_sd is None
        for _ in range(6 if unknown else 2):
            precision = self._sigma(theta) ** -2
            residuals = self.target - self.design.tensor(theta) @ self.design.columns
            pull = (self.design.columns @ residuals).double().cpu().numpy()
            _, slope, bend = self.priors.derivatives(theta)
            hessian = precision * self.gram + np.diag(np.abs(bend))
            theta = theta + solve_shift(hessian, slope - precision * pull).step
        sds = hessian.diagonal() ** -0.5
        if not unknown:
            return theta, sds
        return np.append(theta, -math.log(precision) / 2), np.append(
            sds, (2 * self.design.n) ** -0.5
        )

    def start(self) -> list[Distribution]:
        sigma = self._sigma(self.priors.loc)
        normals = self._normals(sigma**-2)
        if self.noise_sd is not None:
            return normals
        loc, scale = torch.tensor(
            [math.log(sigma), (2 * self.design.n) ** -0.5], dtype=torch.float64
        )
        return [*normals, LogNormal(loc, scale)]

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        if self.noise_sd is not None:
            return Lipschitz(_coupling(self.gram) / self.noise_sd**2)
        return Lipschitz(_coupling(self.average((), marginals).hessian), estimated=True)


def _coupling(hessian: Array) -> float:
    return float(np.linalg.norm(hessian - np.diag(hessian.diagonal()), axis=1).max())
