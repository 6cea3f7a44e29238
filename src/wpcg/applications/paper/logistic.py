"""The simulated logistic regression of section 5.1 of the paper."""

import hashlib
import math

import numpy as np
import torch

from wpcg.applications.regression.default_priors import fixed_priors
from wpcg.applications.regression.formulas.design import Term, fit_design
from wpcg.applications.regression.problem import Regression
from wpcg.core.errors import InputError, check_count
from wpcg.tables.arrays import check_size

TRUTH = (-1.0, 1.0, 0.3, -0.3)


def logistic(
    rows: int = 100,
    truth: list[float] | None = None,
    prior_sd: float = 2.0,
    data_seed: int = 0,
    init_sd: float | None = None,
    batch_size: int | None = None,
) -> Regression:
    """X_i ~ N(0, I) and y_i ~ Bernoulli(sigmoid(X_i·θ*)), fitted without an intercept.

    Args:
        rows: The number of observations, n.
        truth: θ*; by default the paper's (−1, 1, 0.3, −0.3).
        prior_sd: Each coefficient has the prior N(0, prior_sd²).
        data_seed: Draws the data, so that a run's ``seed`` leaves them alone.
        init_sd: Start each block at N(0, init_sd²); None starts near the data.
        batch_size: Rows in a minibatch, for stochastic WPCG; None uses all.
    """
    check_count("rows", rows)
    check_count("data_seed", data_seed, least=0)
    try:
        theta = [float(value) for value in (TRUTH if truth is None else truth)]
    except (TypeError, ValueError):
        theta = []
    if not theta or not all(map(math.isfinite, theta)):
        raise InputError(f"truth must be a list of finite numbers, not {truth!r}.")
    check_size(rows, len(theta))
    generator = np.random.default_rng(data_seed)
    values = generator.standard_normal((rows, len(theta)))
    y = (generator.logistic(size=rows) < values @ theta).astype(float)
    terms = [Term(f"theta_{j + 1}") for j in range(len(theta))]
    design, X = fit_design(terms, values, intercept=False, standardize=False)
    digest = hashlib.sha256(values.data)
    digest.update(y.data)
    return Regression(
        design,
        X,
        y,
        "logistic",
        fixed_priors(len(theta), prior_sd),
        init_sd=init_sd,
        batch_size=batch_size,
        name="logistic",
        truth=list(torch.tensor(theta, dtype=torch.float64)[:, None]),
        data_hash=digest.hexdigest(),
    )
