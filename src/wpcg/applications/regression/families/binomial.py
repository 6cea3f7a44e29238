"""Successes in trials: the logistic loss of their share, with the trials among the weights."""

import numpy as np

from wpcg.applications.regression.families.logistic import Logistic
from wpcg.applications.regression.potential.family import dispersion, overdispersion
from wpcg.core.marginals import Array


class Binomial(Logistic):
    name, outcome, prior_scale, fixed_prior = "binomial", "trials", None, False

    def misfit(
        self, y: Array, eta: Array, weights: Array | None, trials: Array | None, fitted: float
    ) -> str | None:
        if trials is None or weights is None or not (rows := trials > 1).any():
            return None  # a single trial has no room for more variance
        p, n = self.mean(eta[rows]), trials[rows]
        share = float(np.mean(rows))
        found = dispersion(
            n * (y[rows] - p), n * p * (1 - p), 1 - 2 * p, weights[rows] / n, fitted * share
        )
        remedy = "Give each row an effect of its own: add (1 | id), where id numbers the rows."
        return overdispersion(*found, "binomial", remedy)
