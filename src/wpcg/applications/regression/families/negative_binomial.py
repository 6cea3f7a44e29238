"""Overdispersed counts: mean μ = exp η and variance μ + α·μ², for the ``dispersion`` α."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.regression.families.logistic import softplus
from wpcg.applications.regression.families.poisson import Counts
from wpcg.applications.regression.potential.family import Auxiliary, NoisePrior, Own, row_sum
from wpcg.applications.regression.potential.sampled import SampledGLM
from wpcg.core.marginals import Array

STIRLING = 1e3  # 1/α above which Stirling's series beats a difference of two huge lgammas
TALLIED = 1e6  # the largest count up to which equal counts are gathered in a table


class NegativeBinomial(Counts):
    """A Poisson law whose rate is gamma with shape 1/α. The prior makes α/(1 + α) uniform."""

    name, options, potential = "negative_binomial", ("exposure",), SampledGLM
    auxiliary = (Auxiliary("dispersion"),)

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        return (y + 1 / own[0]) * softplus(eta + own[0].log()) - y * eta

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        p = (eta + own[0].log()).sigmoid()
        expected = (y + 1 / own[0]) * p
        return [expected - y, expected * (1 - p)]

    def slopes(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        odds, shape = eta + own[0].log(), 1 / own[0]
        expected = (y + shape) * odds.sigmoid()
        return [expected - y, (expected - shape * softplus(odds)) * shape]

    def normaliser(self, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        if y.max() < TALLIED:
            tally = torch.bincount(y.long(), weights).to(y)
            y, weights = tally.nonzero()[:, 0].to(y), tally[tally > 0]
        # log Γ(y + r) − log Γ(r) − y log r, for the shape r
        low, high = (1 / own[0]).clamp(max=STIRLING), (1 / own[0]).clamp(min=STIRLING)
        exact = torch.lgamma(y + low) - torch.lgamma(low) - y * low.log()
        series = (y + high - 0.5) * (y / high).log1p() - y - y / (12 * high * (y + high))
        rising = torch.where(1 / own[0] < STIRLING, exact, series)
        return row_sum(torch.lgamma(y + 1) - rising, weights).reshape(own[0].shape)

    def penalty(self, own: Own, noise_prior: NoisePrior | None) -> Tensor:
        return 2 * own[0].log1p()

    def guess(self, y: Tensor, eta: Tensor, weights: Tensor | None) -> list[float]:
        mean = eta.exp()
        excess = row_sum((y - mean) ** 2 - y, weights) / row_sum(mean**2, weights)
        return [float(excess.clamp(0.05, 5))]

    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        with np.errstate(divide="ignore"):
            frailty = np.log(rng.gamma(1 / own[0], own[0], eta.shape))
        return super().sample(eta + frailty, own, rng)
