"""The sparse algebra of nested factors, against dense matrices."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from wpcg.applications.regression.families import FAMILIES
from wpcg.applications.regression.mixed.potential.covariance import Covariance
from wpcg.applications.regression.mixed.potential.marginal import find_mode
from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.applications.regression.mixed.potential.nesting import Grouping, find_nests
from wpcg.applications.regression.mixed.potential.working import NestModel, WorkingModel
from wpcg.applications.regression.potential.priors import Priors

ROWS = 40


def grouping(labels, Z=None):
    levels, codes = np.unique(labels, return_inverse=True)
    Z = np.ones((len(codes), 1)) if Z is None else Z
    return Grouping(codes, len(levels), Z, np.ones(Z.shape[1]))


def linear(terms, rng):
    X, y = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS)
    priors = Priors(np.zeros(2), np.full(2, 3.0))
    return X, y, MixedModel(X, y, FAMILIES["linear"], priors, terms, noise_sd=0.7)


def effect_covariance(model, theta):
    """Of all the effects, from the sds and correlations alone."""
    blocks = []
    for term, covariance in zip(model.terms, model.covariances(theta).values(), strict=True):
        values, matrix = covariance.natural()[0], np.zeros((term.d, term.d))
        matrix[np.triu_indices(term.d, 1)] = values[term.d :]
        matrix = (matrix + matrix.T + np.eye(term.d)) * np.outer(values[: term.d], values[: term.d])
        blocks.append(np.kron(matrix, np.eye(term.groups)))
    return linalg.block_diag(*blocks)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.integers(0, 10**6))
def test_a_nest_is_integrated_out_exactly(widths, seed):
    rng = np.random.default_rng(seed)
    labels, terms = rng.integers(12, size=ROWS), []
    for d in widths:
        terms.append(grouping(labels, rng.normal(size=(ROWS, d))))
        labels = rng.integers(5, size=12)[labels]
    X, y, model = linear(terms, rng)
    (nest,) = model.nests
    law = NestModel(WorkingModel.exact(model), nest).given(np.zeros((1, model.q)))
    fixed, Z, gaps = rng.normal(size=(1, 2)), model.Z.toarray(), []
    for theta in rng.normal(size=(2, 1, model.m)):
        prior = effect_covariance(model, theta)
        outcome = stats.multivariate_normal(cov=Z @ prior @ Z.T + 0.49 * np.eye(ROWS))
        dense = outcome.logpdf(y - X @ model.coefficients(fixed)[0])
        dense += sum(c.log_density(np.ones(c.d), 0) for c in model.covariances(theta).values())
        gaps.append(law.at(fixed).log_density(theta) - dense)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)

    joint, both = law.collapse(theta, model.normal_prior(fixed)), np.hstack([X, Z])
    precision = both.T @ both / 0.49 + linalg.inv(linalg.block_diag(9 * np.eye(2), prior))
    mean = linalg.solve(precision, both.T @ y / 0.49)
    scores = rng.normal(size=(1, 2, 1)), rng.normal(size=(1, 1, model.q))
    fixed, effects = joint.fixed(scores[0]), np.empty((1, model.q))
    effects[:, nest.inside] = joint.effects(fixed, scores[1])
    gap = np.append(model.coefficients(fixed), effects) - mean
    assert gap @ precision @ gap == pytest.approx(sum((z**2).sum() for z in scores))
    assert joint.effect_scores(fixed, effects[:, nest.inside]) == pytest.approx(scores[1])


def test_the_mode_solves_the_mixed_model_equations_of_crossed_factors():
    rng = np.random.default_rng(0)
    X, y, model = linear([grouping(rng.integers(k, size=ROWS)) for k in (9, 6, 4)], rng)
    mode, both = find_mode(model), np.hstack([X, model.Z.toarray()])
    prior = linalg.block_diag(9 * np.eye(2), effect_covariance(model, mode.theta))
    mean = linalg.solve(both.T @ both + 0.49 * linalg.inv(prior), both.T @ y)
    found = np.append(model.coefficients(mode.potential.fixed), mode.potential.effects)
    assert mode.settled and found == pytest.approx(mean, abs=0.01)


@given(st.lists(st.sampled_from([2, 3, 4, 5, 6, 12, 30, 60]), min_size=1, max_size=5))
def test_nests_are_chains_that_hold_every_nested_pair(moduli):
    nests = find_nests([grouping(np.arange(60) % modulus) for modulus in moduli])
    assert {t for nest in nests for t in nest} == set(range(len(moduli)))
    for s, t in permutations(range(len(moduli)), 2):
        related = moduli[s] % moduli[t] == 0 or moduli[t] % moduli[s] == 0
        assert any({s, t} <= set(nest) for nest in nests) == related


@pytest.mark.parametrize("d", [2, 3])
def test_the_correlation_matrix_is_uniform(d):
    """Then each correlation has the variance 1/(d + 1)."""
    axis = np.linspace(-6, 6, 31)
    z = np.stack(np.meshgrid(*[axis] * (d * (d - 1) // 2)), -1).reshape(-1, d * (d - 1) // 2)
    covariance = Covariance(np.hstack([np.zeros((len(z), d)), z]), d)
    mass = np.exp(covariance.log_density(np.ones(d), 0))
    variances = mass @ covariance.natural()[:, d:] ** 2 / mass.sum()
    assert variances == pytest.approx(1 / (d + 1), abs=1e-3)
