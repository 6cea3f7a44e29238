"""Bayesian logistic regression on the Pima diabetes table (section 5.3 of the paper)."""

import numpy as np
import torch

from wpcg.applications.paper.pima_table import PREDICTORS, SHA256, load_pima
from wpcg.applications.regression.default_priors import fixed_priors
from wpcg.applications.regression.formulas.design import Term, fit_design
from wpcg.applications.regression.problem import Regression, Split, scale_note
from wpcg.core.errors import check_count
from wpcg.core.marginals import Array


def pima(
    test_size: int = 68,
    split_seed: int = 0,
    standardize: bool = True,
    prior_sd: float = 2.0,
    init_sd: float | None = None,
    batch_size: int | None = None,
) -> Regression:
    """Diabetes against eight predictors and an intercept.

    The paper gives neither its split, its prior nor its scaling; the defaults here are ours.

    Args:
        test_size: Rows held out, stratified by outcome; 0 fits all 768.
        split_seed: Draws the split, so that a run's ``seed`` leaves it alone.
        standardize: Give each predictor mean 0 and population sd 1 over the training rows.
        prior_sd: Each coefficient has the prior N(0, prior_sd²).
        init_sd: Start each block at N(0, init_sd²); None starts near the data.
        batch_size: Rows in a minibatch, for stochastic WPCG; None uses all.
    """
    values, y = load_pima()
    check_count("test_size", test_size, least=0, most=len(y) - 20)
    check_count("split_seed", split_seed, least=0)
    train, test = stratified_split(y, test_size, split_seed)
    design, X = fit_design([Term(name) for name in PREDICTORS], values[train], True, standardize)
    split = None
    if test_size:
        X_test = torch.from_numpy(design.matrix(values[test]))
        split = Split(train, test, X_test, torch.from_numpy(y[test]))
    return Regression(
        design,
        X,
        y[train],
        "logistic",
        fixed_priors(X.shape[1], prior_sd),
        init_sd=init_sd,
        batch_size=batch_size,
        split=split,
        name="pima",
        notes=[scale_note(design, standardize)],
        data_hash=SHA256,
    )


def stratified_split(y: Array, test_size: int, seed: int) -> tuple[Array, Array]:
    """Sorted training and test rows, with the share of ones as near equal as can be."""
    generator = np.random.default_rng(seed)
    ones = round(test_size * float(y.mean()))
    held_out = np.zeros(len(y), dtype=bool)
    for label, count in ((0, test_size - ones), (1, ones)):
        held_out[generator.permutation(np.flatnonzero(y == label))[:count]] = True
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)
