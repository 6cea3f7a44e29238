"""A kernel's Chebyshev series against the sum over all pairs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.core.marginals.lattice import Lattice
from wpcg.numerics.chebyshev import SLACK, expand, window

TOLERANCE = 1e-6


def skewed(y):
    return np.exp(-(y[..., 0] ** 2 + y[..., 0] * y[..., 1] + y[..., 1] ** 2) / 4)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_field_is_the_sum_over_pairs_in_both_directions(seed):
    random = np.random.default_rng(seed)
    corners, extents = random.normal(size=(2, 2)), random.uniform(0.1, 3, (2, 2))
    one, other = (
        Lattice.over(c, c + e, random.integers(5, 15, 2))
        for c, e in zip(corners, extents, strict=True)
    )
    series = expand(skewed, window(one), window(other), TOLERANCE)
    for table, source, target in ((series, one, other), (series.reversed(), other, one)):
        mass = random.dirichlet(np.full(source.size, 0.1))
        exact = skewed(target.points[:, None] - source.points) @ mass
        found = table.operator(target)(mass.reshape(source.shape))
        assert found.ravel() == pytest.approx(exact, abs=2 * SLACK * TOLERANCE)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda y: np.hypot(*y.T),
        lambda y: np.log(np.hypot(*y.T) + 1e-300),
        lambda y: np.exp(-np.square(y / 0.003).sum(1)),  # it falls between the nodes
    ],
)
def test_a_rough_kernel_gets_no_series(kernel):
    assert expand(kernel, (0, 0, 1, 1), (0, 0, 1, 1), TOLERANCE) is None
