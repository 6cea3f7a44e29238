"""The error of a refinement study, on sequences whose limit is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wpcg.numerics.extrapolation import refinement_error


@given(st.floats(1 / 3, 1), st.integers(3, 8), st.floats(-5, 5))
def test_a_power_law_gives_its_own_error(order, levels, limit):
    errors = 2.0 ** (-order * np.arange(levels))
    found = refinement_error((limit + errors)[:, None], 1 / 3, 1)
    assert found == pytest.approx(errors[-1], rel=0.1)


def test_two_levels_that_agree_by_chance_do_not_hide_the_error():
    errors = 2.0 ** (-np.arange(6) / 2)
    errors[-1] = errors[-2]
    assert refinement_error(errors[:, None], 1 / 3, 1) > errors[-1] / 3


def test_noise_hardly_moves_the_estimate():
    errors = 2.0 ** (-np.arange(7)[:, None] / 2)
    noisy = errors * (1 + 0.05 * np.random.default_rng(0).normal(size=(7, 200)))
    ratios = refinement_error(noisy, 1 / 3, 1) / errors[-1]
    assert 0.5 < ratios.min() < ratios.max() < 2.5
