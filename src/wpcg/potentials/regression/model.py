"""V = −log likelihood − log prior of a regression, with every normalising constant."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average, Potential
from wpcg.potentials.regression.design import PIECE, DesignMatrix
from wpcg.potentials.regression.family import Family
from wpcg.potentials.regression.minibatch import Minibatch
from wpcg.potentials.regression.priors import Priors


class GLM(Potential):
    """A regression with one 1-D block a coefficient, then one for σ if the noise is unknown.

    Args:
        X: The design matrix (n, m), with any intercept column in it.
        y: The outcomes (n,).
        family: The law of an outcome given its predictor.
        priors: On the coefficients.
        offset: Added to each row's predictor.
        noise_sd: The known σ of a linear model.
        noise_prior: Shape and scale of the inverse-gamma prior on an unknown σ².
        batch_size: Rows in a minibatch of stochastic WPCG; None for all.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        family: Family,
        priors: Priors,
        *,
        offset: Tensor | None = None,
        noise_sd: float | None = None,
        noise_prior: tuple[float, float] | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.design, self.y, self.offset = DesignMatrix(X.T.contiguous()), y.to(X), offset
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
        part = self._with_rows(lambda data: data[..., rows])
        return Minibatch(anchor, part, self.prior_terms, damping)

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
        other.design, other.y = DesignMatrix(change(self.design.columns)), change(self.y)
        other.offset = None if self.offset is None else change(self.offset)
        return other

    def __call__(self, *xs: Tensor) -> Tensor:
        joint = torch.cat(xs, -1)
        theta = joint[..., : self.design.m]
        size = max(256, 8 * PIECE // theta[..., 0].numel())
        loss = theta.new_zeros(theta.shape[:-1])
        for start in range(0, self.design.n, size):
            rows = slice(start, start + size)
            loss = loss + self._loss(self._eta(theta, rows), self.y[rows]).sum(-1)
        return self._scaled(loss, joint) + self.priors.penalty(theta).sum(-1) + self.constant

    def _eta(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        eta = theta @ self.design.columns[:, rows]
        return eta if self.offset is None else eta + self.offset[rows]

    def _loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.family.loss(eta, y)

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


def coupling(hessian: Array) -> float:
    """The largest norm of a row without its diagonal entry."""
    return float(np.linalg.norm(hessian - np.diag(hessian.diagonal()), axis=1).max())
