"""V = −log likelihood − log prior of a regression, with every normalising constant."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from wpcg.applications.regression.potential.design_matrix import PIECE, DesignMatrix
from wpcg.applications.regression.potential.family import (
    Family,
    NoisePrior,
    Own,
    row_count,
    row_sum,
)
from wpcg.applications.regression.potential.minibatch import Minibatch
from wpcg.applications.regression.potential.priors import Priors
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average, Potential
from wpcg.core.translation import Factored

FLAT = 1000  # columns, from which a wide table's Hessian is never formed
NUDGE = 1e-4  # of a log parameter, for second derivatives as differences of first ones


class GLM(Potential):
    """A regression with one 1-D block a coefficient, then one for each auxiliary parameter.

    A point in *link coordinates* holds the coefficients, then log(value − lower bound) of those.

    Args:
        X: The design matrix (n, m), with any intercept column in it.
        y: The outcomes (n,).
        family: The law of an outcome given its predictor.
        priors: On the coefficients.
        offset: Added to each row's predictor.
        weights: How many times each row counts.
        extra: Added to V, such as a binomial likelihood's coefficients.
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
        weights: Tensor | None = None,
        extra: float = 0.0,
        noise_sd: float | None = None,
        noise_prior: NoisePrior | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.design, self.y, self.offset = DesignMatrix(X.T.contiguous()), y.to(X), offset
        self.weights, self.extra = weights, extra
        self.family, self.priors, self.batch_size = family, priors, batch_size
        self.noise_sd, self.noise_prior = noise_sd, noise_prior or (1e-3, 1e-12)
        self.size = len(priors.scale)  # the number of coefficients
        self.unknown = family.auxiliary[noise_sd is not None :]  # the noise is always the first
        self.convex = priors.normal and family.convex

    @property
    def cost(self) -> int:
        return self.design.n * (1 + self.size // 100) * (self.size // self.design.m)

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
        own = marginals[: self.size]
        terms = self.priors.expected(own, *np.array([cumulants(m)[:2] for m in own]).T)
        return np.concatenate([[terms[0].sum()], terms[1], np.zeros(len(marginals) - len(own))])

    def _with_rows(self, change: Any) -> Self:
        """A copy with ``change`` applied to every tensor whose last axis is the rows."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        other.design, other.y = DesignMatrix(change(self.design.columns)), change(self.y)
        other.offset = None if self.offset is None else change(self.offset)
        other.weights = None if self.weights is None else change(self.weights)
        return other

    def __call__(self, *xs: Tensor) -> Tensor:
        joint = torch.cat(xs, -1)
        theta, own = joint[..., : self.size], self.own(joint[..., self.size :])
        loss = theta.new_zeros(theta.shape[:-1])
        for rows, y, weights in self.pieces(8 * PIECE // theta[..., 0].numel()):
            loss = loss + row_sum(self.family.loss(self.eta(theta, rows), y, own), weights)
        return loss + self.priors.penalty(theta).sum(-1) + self.rest(own)

    def pieces(self, size: int) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """About ``size`` rows at a time, with their outcomes and weights."""
        size = max(256, size // 256 * 256)
        for start in range(0, self.design.n, size):
            rows = slice(start, start + size)
            yield rows, self.y[rows], None if self.weights is None else self.weights[rows]

    def own(self, unknown: Tensor) -> list[Tensor]:
        """All auxiliary parameters, each (..., 1), from the unknown ones (..., A)."""
        known = [] if self.noise_sd is None else [unknown.new_full((1,), self.noise_sd)]
        return known + [unknown[..., k, None] for k in range(len(self.unknown))]

    def natural(self, links: Tensor) -> Tensor:
        """The unknown auxiliary parameters (..., A), from their link coordinates."""
        return links.exp() + links.new_tensor([parameter.lower for parameter in self.unknown])

    def rest(self, own: Own) -> Tensor | float:
        """The terms of V that are free of the coefficients."""
        if not own:
            return self.constant
        prior = self.family.penalty(own, self.noise_prior if self.noise_sd is None else None)
        return (self.family.normaliser(self.y, self.weights, own) + prior)[..., 0] + self.constant

    @cached_property
    def constant(self) -> float:
        """The part of V that is free of the parameters."""
        free = 0.0 if self.family.auxiliary else self.family.normaliser(self.y, self.weights)
        return float(free) + self.priors.constant + self.extra

    def eta(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        """The linear predictor (..., rows) of coefficients (..., size)."""
        eta = theta @ self.design.columns[:, rows]
        return eta if self.offset is None else eta + self.offset[rows]

    def weighted(self, values: Tensor, rows: slice = slice(None)) -> Tensor:
        return values if self.weights is None else values * self.weights[rows]

    def pull(self, slopes: Tensor, rows: slice = slice(None)) -> Tensor:
        """The gradient (..., size) of a sum over the rows, from its terms' slopes in η."""
        return self.weighted(slopes, rows) @ self.design.columns[:, rows].T

    def information(self, bends: Tensor) -> Array:
        """Its Hessian, from their second derivatives, averaged over a leading axis of draws."""
        return self.design.gram(self.weighted(bends.mean(0)))

    @property
    def flat(self) -> bool:
        """Whether the table is so much wider than long that its Hessian is best kept factored."""
        return self.design.m > max(FLAT, 2 * self.design.n)

    def factored(self, bends: Tensor, diagonal: Array) -> Factored:
        """Xᵀ diag(bends) X + diag(diagonal), for weighted ``bends``."""
        rows = self.design.columns * bends.clamp(min=0).sqrt()
        return Factored(diagonal, rows.T.double().cpu().numpy())

    def coupling(self, bends: Tensor) -> float:
        """``coupling`` of the Hessian that has these second derivatives in η."""
        if not self.flat:
            return coupling(self.information(bends[None]))
        rows = self.factored(self.weighted(bends), np.zeros(self.size)).rows
        squares = np.vecdot(rows.T, (rows @ rows.T @ rows).T)
        return float((squares - np.vecdot(rows.T, rows.T) ** 2).max().clip(0) ** 0.5)

    def curvature(self, eta: Tensor, links: Tensor) -> Array:
        """The Hessian of −log likelihood and of the auxiliary priors, in link coordinates.

        It is averaged over draws of η (S, ..., n) and of ``links`` (S, n or 1, A).
        """
        family, size = self.family, self.size

        def own(links: Tensor) -> list[Tensor]:
            return [value[..., 0] for value in self.own(self.natural(links))]

        def gradient(links: Tensor) -> Tensor:
            first, *others = family.slopes(eta, self.y, own(links))
            others = others[len(others) - len(self.unknown) :]
            sums = row_sum((torch.stack(others, -1) * links.exp()).mean(0).T, self.weights)
            rest = self.rest_gradient(links.mean((0, 1)))
            return torch.cat([self.pull(first.mean(0)), sums + rest])

        matrix = np.zeros((size + len(self.unknown),) * 2)
        matrix[:size, :size] = self.information(family.derivatives(eta, self.y, own(links))[1])
        for k, nudge in enumerate(NUDGE * torch.eye(len(self.unknown)).to(links), size):
            column = (gradient(links + nudge) - gradient(links - nudge)) / (2 * NUDGE)
            matrix[k] = matrix[:, k] = column.double().cpu().numpy()
        return matrix

    def rest_gradient(self, links: Tensor) -> Tensor:
        """Of ``rest`` in the link coordinates (..., A)."""
        with torch.enable_grad():
            links = links.detach().requires_grad_()
            value = torch.as_tensor(self.rest(self.own(self.natural(links))))
            return torch.autograd.grad(value.sum(), links)[0]

    def linked(self, z: Tensor, gradient: bool = False) -> tuple[Tensor, Tensor]:
        """V less the links' log Jacobian at points (k, D), and its gradient if asked for."""
        theta, links = z[:, : self.size].contiguous(), z[:, self.size :]
        own, family = self.own(self.natural(links)), self.family
        value = self.priors.penalty(theta).sum(-1) + self.rest(own) - links.sum(-1)
        slope = torch.zeros_like(z)
        for rows, y, weights in self.pieces(PIECE // len(z) * self.design.m // self.size):
            eta = self.eta(theta, rows)
            if gradient:
                first, *others = family.slopes(eta, y, own)
                slope[:, : self.size] += self.pull(first, rows)
                for k in range(1, len(self.unknown) + 1):
                    slope[:, -k] += row_sum(others[-k], weights)
            value += family.total(eta, y, weights, own)
        if gradient:
            prior = self.priors.derivatives(theta.double().cpu().numpy())[1]
            slope[:, : self.size] += self.design.tensor(prior)
            if self.unknown:
                own_slope = slope[:, self.size :] * links.exp() + self.rest_gradient(links)
                slope[:, self.size :] = own_slope - 1
        return value, slope

    def linked_hessian(self, z: Array) -> Array:
        """The Hessian of ``linked`` at one point."""
        point = self.design.tensor(z)[None]
        matrix = self.curvature(self.eta(point[:, : self.size]), point[None, :, self.size :])
        matrix[np.diag_indices(self.size)] += self.priors.derivatives(z[: self.size])[2]
        return matrix

    @cached_property
    def mode(self) -> tuple[Array, Array]:
        """A point in link coordinates near V's lowest, and each coordinate's sd given the rest."""
        raise NotImplementedError

    def laplace(self) -> tuple[Array, Array]:
        return self.mode

    def start(self) -> list[Distribution]:
        """For each block, a start at the prior's centre and about as narrow as the posterior."""
        raise NotImplementedError

    @cached_property
    def count(self) -> float:
        """How many rows the weights stand for."""
        return row_count(self.y, self.weights)

    @cached_property
    def norms(self) -> Array:
        """Each column's weighted sum of squares."""
        if self.weights is not None:
            return self.design.column_sums(self.weights.expand(2, -1))[1]
        return torch.linalg.vector_norm(self.design.columns, dim=1).double().cpu().numpy() ** 2

    def _normals(self, weight: float) -> list[Distribution]:
        norms = np.resize(self.norms, self.size)
        sds = torch.from_numpy((weight * norms + self.priors.scale**-2.0) ** -0.5)
        pairs = zip(torch.from_numpy(self.priors.loc).unbind(), sds.unbind(), strict=True)
        return [Normal(loc, sd, validate_args=False) for loc, sd in pairs]


def coupling(hessian: Array) -> float:
    """The largest norm of a row without its diagonal entry."""
    return float(np.linalg.norm(hessian - np.diag(hessian.diagonal()), axis=1).max())
