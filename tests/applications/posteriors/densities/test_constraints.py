"""Constrained parameters: each map's Jacobian against autograd, and what users may write."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import constraints

import wpcg
from wpcg.applications.posteriors.densities.constraints import NAMED


@pytest.mark.parametrize("name", NAMED)
@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_the_jacobian_and_the_inverse(name, seed, size):
    transform, matrix = NAMED[name], name.startswith("co")
    shape = transform.inverse_shape(torch.Size([size] * (1 + matrix)))
    x = torch.tensor(np.random.default_rng(seed).normal(size=shape))

    def free_entries(x):
        if not matrix:
            return transform(x)[: len(x)]
        return transform(x)[tuple(torch.tril_indices(size, size, -name.startswith("corr")))]

    expected = torch.autograd.functional.jacobian(free_entries, x).slogdet()[1]
    y = transform(x)
    assert float(transform.log_abs_det_jacobian(x, y)) == pytest.approx(float(expected), abs=1e-8)
    np.testing.assert_allclose(transform.inv(y), x, atol=1e-7)
    if name == "correlation":
        np.testing.assert_allclose(y.diagonal(), 1)


def test_flat_densities_give_the_uniform_laws():
    def density(p, steps, R):
        return -(steps**2).sum() / 2 + 0 * (p.sum() + R.sum())

    shapes = {
        "p": {"shape": 3, "constraint": constraints.simplex, "init": [0.2, 0.3, 0.5]},
        "steps": {"shape": 2, "constraint": "ordered"},
        "R": {"shape": (3, 3), "constraint": "correlation"},
    }
    draws = wpcg.infer(wpcg.model(density, shapes)).draws
    assert list(draws) == ["p", "steps", "R"]
    assert stats.kstest(draws["p"][:, 2], stats.beta(1, 2).cdf).statistic < 0.03
    assert stats.kstest(draws["steps"][:, 1], lambda x: stats.norm.cdf(x) ** 2).statistic < 0.03
    assert stats.kstest(draws["R"][:, 2, 1], stats.beta(1.5, 1.5, -1, 2).cdf).statistic < 0.03


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"constraint": "simplex"}, "needs a shape such as 3"),
        ({"constraint": "covariance", "shape": (2, 3)}, r"such as \(3, 3\)"),
        ({"constraint": "sorted", "shape": 3}, "not one of simplex, ordered"),
        ({"constraint": constraints.nonnegative_integer}, "discrete.*Sum it out"),
        ({"constraint": "ordered", "shape": 2, "init": [2, 1]}, "meet its constraint"),
        ({"constraint": "ordered", "shape": 2, "bounds": (0, 1)}, "not both"),
    ],
)
def test_mistakes_get_advice(description, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.model(lambda x: -(x**2).sum(), {"x": description})
