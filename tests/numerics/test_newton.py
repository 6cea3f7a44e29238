"""Damped Newton, on functions whose minima are known and on which full steps fail."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.numerics.newton import Direction, damped_newton


def search(value, slope, bend, start, tolerance=1e-12, **options):
    def direction(x, work):
        assert work is x or (work == x).all()  # the work of the accepted point, and of no other
        return Direction(-slope(x) / bend(x), float(np.sum(slope(x) ** 2 / bend(x))), bend(x))

    with np.errstate(invalid="ignore", divide="ignore"):
        return damped_newton(
            lambda x: (value(x).sum(), x), direction, np.array(start), tolerance, **options
        )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-50, 50), st.floats(-50, 50))
def test_it_converges_where_full_steps_diverge(centre, start):
    """A full step on √(1 + x²) goes from x to −x³."""

    def value(x):
        return np.hypot(1, x - centre)

    found = search(value, lambda x: (x - centre) / value(x), lambda x: value(x) ** -3, [start])
    assert found.converged and found.point == pytest.approx([centre], abs=1e-5)
    assert found.last.hessian == pytest.approx([1])


def test_it_steps_back_from_where_the_function_is_undefined():
    found = search(lambda x: x - np.log(x), lambda x: 1 - 1 / x, lambda x: x**-2, [30.0])
    assert found.converged and found.point == pytest.approx([1], abs=1e-5)


@pytest.mark.parametrize("slope", [lambda x: -2 * x, lambda x: x * np.nan])
def test_a_useless_direction_leaves_the_start_unconverged(slope):
    found = search(np.square, slope, lambda x: 2 + 0 * x, [3.0])
    assert not found.converged and found.point == [3.0]


@pytest.mark.parametrize(("extrapolate", "end"), [(False, -5), (True, -10)])
def test_extrapolation_doubles_the_steps_towards_infinity(extrapolate, end):
    found = search(np.exp, np.exp, np.exp, [0.0], steps=5, extrapolate=extrapolate)
    assert not found.converged and found.point == [end]
