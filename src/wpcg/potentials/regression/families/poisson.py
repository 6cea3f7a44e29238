"""Counts: y ~ Poisson(exp η)."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from wpcg.core.marginals import Array
from wpcg.potentials.regression.canonical import CanonicalFamily, CanonicalGLM, Profile, summed
from wpcg.potentials.regression.design import PIECE
from wpcg.potentials.regression.family import Own
from wpcg.potentials.regression.predictor import Predictor


class Poisson(CanonicalFamily):
    """A = exp, whose mean factorises over the terms of η."""

    name, outcome, options, potential = "poisson", "count", ("exposure",), CanonicalGLM
    prior_scale, mild, smoothing, inverse_link = 2.5, 0.35, 0.0, staticmethod(np.exp)

    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        return eta.exp() - y * eta

    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        rate = eta.exp()
        return [rate - y, rate]

    def level(self, y: Array, offset: Array | None) -> float:
        exposure = math.log(len(y)) if offset is None else np.logaddexp.reduce(offset)
        return math.log(float(y.sum()) + 0.5) - exposure

    def prior_unit(self, y: Array, offset: Array | None, intercept: bool) -> float:
        """Without an intercept, the slopes alone have to reach the mean rate."""
        return self.prior_scale + (0.0 if intercept else abs(self.level(y, offset)))

    def peak(self, y: Tensor) -> Tensor:
        return y

    def typical_curvature(self, y: Tensor) -> float:
        return 1 + float(y.mean())

    def constant(self, y: Tensor) -> float:
        return float(torch.lgamma(y.double() + 1).sum())

    def expected(self, law: Predictor, order: int) -> Tensor:
        return self._log_rate(law).exp().expand(order + 1, -1).clone()

    def profile(self, law: Predictor, column: Tensor) -> Profile:
        log_rate = self._log_rate(law)
        return summed(lambda rows, shifts: (log_rate[rows] + shifts).exp(), column, 1)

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
