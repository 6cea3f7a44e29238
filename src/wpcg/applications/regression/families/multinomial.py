"""Several classes: P(y = k) ∝ exp η_k, where η = 0 for the first class.

The other K classes have one predictor each, so η has the shape (..., K, n), and the coefficients
come class by class.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from wpcg.applications.regression.families.logistic import Logistic
from wpcg.applications.regression.potential.family import Family, Own
from wpcg.applications.regression.potential.sampled import Loss, SampledGLM
from wpcg.core.marginals import Array


class MultinomialGLM(SampledGLM):
    def eta(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        return theta.unflatten(-1, (-1, self.design.m)) @ self.design.columns[:, rows]

    def pull(self, slopes: Tensor, rows: slice = slice(None)) -> Tensor:
        return super().pull(slopes, rows).flatten(-2)

    def information(self, bends: Tensor) -> Array:
        """``bends`` holds the probabilities p; a row's Hessian in η is diag(p) − ppᵀ."""
        count, m = bends.shape[1], self.design.m
        matrix = np.empty((count, m, count, m))
        for k, other in zip(*np.triu_indices(count), strict=True):
            part = super().information(bends[:, k] * (float(k == other) - bends[:, other]))
            matrix[k, :, other] = matrix[other, :, k] = part
        return matrix.reshape(self.size, self.size)

    def predictor(self, eta: Tensor, j: int) -> Tensor:
        return eta[:, j // self.design.m]

    def along(self, eta: Tensor, j: int, y: Tensor, own: Own) -> Loss:
        """One class against the rest is a logistic model with an offset."""
        k, others = j // self.design.m, eta.clone()
        others[:, k] = 0  # it stands in for the first class
        rest, chosen = others.logsumexp(1), (y == k + 1).to(y)
        return lambda moved: Logistic().quick_loss(moved - rest, chosen)


class Multinomial(Family):
    """y holds each row's class, from 0."""

    name, outcome, potential = "multinomial", "classes", MultinomialGLM

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        return _log_partition(eta) - (eta * _chosen(eta, y)).sum(-2)

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        """The probabilities stand in for the second derivatives, which they determine."""
        p = (eta - _log_partition(eta)[..., None, :]).exp()
        return [p - _chosen(eta, y), p]

    def mean(self, eta: Array) -> Array:
        """The probabilities of all classes, shape (..., K + 1, n)."""
        return np.asarray(softmax(np.insert(eta, 0, 0.0, -2), -2))

    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        below = self.mean(eta).cumsum(-2)[..., :-1, :]
        return np.asarray((rng.random(below[..., :1, :].shape) > below).sum(-2))

    def level(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        return 0.0


def _log_partition(eta: Tensor) -> Tensor:
    top = eta.detach().amax(-2).clamp(min=0)
    return top + ((eta - top[..., None, :]).exp().sum(-2) + (-top).exp()).log()


def _chosen(eta: Tensor, y: Tensor) -> Tensor:
    return (y == torch.arange(1, eta.shape[-2] + 1, device=y.device)[:, None]).to(y)
