"""Counts: y ~ Poisson(exp η)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

from wpcg.applications.regression.potential.canonical import CanonicalFamily, Profile, summed
from wpcg.applications.regression.potential.cumulant import CumulantGLM
from wpcg.applications.regression.potential.design_matrix import PIECE
from wpcg.applications.regression.potential.family import (
    Family,
    Own,
    dispersion,
    overdispersion,
    row_sum,
)
from wpcg.applications.regression.potential.predictor import Predictor
from wpcg.core.marginals import Array

HUGE = 1e15  # a rate that NumPy can still draw counts from


class Counts(Family):
    """Whole numbers with the log link."""

    outcome = "count"

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        return np.asarray(rng.poisson(self.mean(eta).clip(max=HUGE)))

    def level(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        weights = np.ones(len(y)) if weights is None else weights
        exposure = special.logsumexp(0 * y if offset is None else offset, b=weights)
        return math.log(float(y @ weights) + 0.5) - float(exposure)


class Poisson(Counts, CanonicalFamily):
    """A = exp, whose mean factorises over the terms of η."""

    name, options, potential = "poisson", ("exposure", "batch_size"), CumulantGLM
    prior_scale, mild, smoothing = 2.5, 0.35, 0.0

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        return eta.exp() - y * eta

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        rate = eta.exp()
        return [rate - y, rate]

    def slopes(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        return [eta.exp().sub_(y)]

    def total(self, eta: Tensor, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        linear = eta @ (y if weights is None else y * weights)
        return row_sum(eta.exp_(), weights) - linear

    def normaliser(self, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        return row_sum(torch.lgamma(y.double() + 1), None if weights is None else weights.double())

    def spread(
        self, y: Array, eta: Array, weights: Array | None, fitted: float
    ) -> tuple[float, float]:
        """See ``dispersion``."""
        return dispersion(y - self.mean(eta), self.mean(eta), 1.0, weights, fitted)

    def misfit(
        self, y: Array, eta: Array, weights: Array | None, trials: Array | None, fitted: float
    ) -> str | None:
        found = self.spread(y, eta, weights, fitted)
        return overdispersion(*found, "Poisson", "Use family=negative_binomial.")

    def peak(self, y: Tensor) -> Tensor:
        return y

    def typical_curvature(self, y: Tensor) -> float:
        return 1 + float(y.mean())

    def expected(self, law: Predictor, order: int) -> Tensor:
        return self._log_rate(law).exp().expand(order + 1, -1).clone()

    def profile(self, law: Predictor, column: Tensor, counts: Tensor) -> Profile:
        log_rate = self._log_rate(law)
        return summed(lambda rows, shifts: (log_rate[rows] + shifts).exp(), column, counts, 1)

    def _log_rate(self, law: Predictor) -> Tensor:
        total = law.cumulants.new_tensor([1, 1 / 2, 1 / 6, 1 / 24]) @ law.cumulants
        for term in law.sharp.values():
            points, weights = term.marginal.nodes()
            centred, logs = points[:, 0] - term.marginal.mean, weights.log()
            values, where = term.column.unique(return_inverse=True)
            pieces = values.split(max(1, PIECE // len(weights)))
            total += torch.cat([(a[:, None] * centred + logs).logsumexp(1) for a in pieces])[where]
        return total

    def outcome_interval(self, means: Array, variance: Array, tails: Array) -> list[Array]:
        """Negative binomial quantiles, from gamma rates whose own quantiles are ``means``."""
        from scipy import stats

        known = np.nan_to_num(variance).clip(1e-10, 100)
        shape = np.broadcast_to(0.5 + 1 / known, means.shape)  # about that variance of the log
        scale = means / special.gammaincinv(shape, tails)
        # Counts add nothing to the spread of a huge rate, and their quantiles are slow to find.
        counts, small = np.round(means), means < 1e9
        levels = np.broadcast_to(tails, means.shape)[small]
        counts[small] = stats.nbinom.ppf(levels, shape[small], 1 / (1 + scale[small]))
        return list(counts)
