"""Measurements with outliers: y = η + σ·t, where t has ``noise_df`` degrees of freedom ν."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.regression.families.linear import Measurements
from wpcg.applications.regression.potential.family import Auxiliary, NoisePrior, Own, row_count
from wpcg.applications.regression.potential.sampled import SampledGLM
from wpcg.core.marginals import Array

DF_RATE = 0.1  # ν − 1 ~ Gamma(2, rate): from Cauchy's tails to nearly normal ones


class StudentT(Measurements):
    """ν stays above 1, so that y has a mean, and only a majority of ties can drive σ to zero."""

    name, options, potential = "student_t", ("noise_sd", "noise_prior"), SampledGLM
    auxiliary, convex = (Auxiliary("noise_sd"), Auxiliary("noise_df", 1.0)), False

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        sigma, df = own
        return (df + 1) / 2 * ((eta - y).square() / (df * sigma**2)).log1p()

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        (sigma, df), error = own, eta - y
        total = df * sigma**2 + error**2
        weight = (df + 1) / total
        return [weight * error, weight * (1 - 2 * error**2 / total)]

    def slopes(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        (sigma, df), error = own, eta - y
        ratio = error**2 / (df * sigma**2)
        first = (df + 1) / (df * sigma**2) * error / (1 + ratio)
        return [first, -first * error / sigma, (ratio.log1p() - first * error / df) / 2]

    def normaliser(self, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        sigma, df = own
        gammas = torch.lgamma(df / 2) - torch.lgamma((df + 1) / 2)
        return row_count(y, weights) * (sigma.log() + gammas + (math.pi * df).log() / 2)

    def penalty(self, own: Own, noise_prior: NoisePrior | None) -> Tensor:
        excess = DF_RATE * (own[1] - 1)
        return super().penalty(own, noise_prior) + excess - (DF_RATE * excess).log()

    def guess(self, y: Tensor, eta: Tensor, weights: Tensor | None) -> list[float]:
        return [*super().guess(y, eta, weights), 1 + 1 / DF_RATE]

    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        return np.asarray(eta + own[0] * rng.standard_t(own[1], eta.shape))
