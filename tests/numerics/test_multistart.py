"""Local descents from many starts, on functions whose minima are known."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

from wpcg.numerics.multistart import dips, lbfgs, pattern_search, radii


def test_every_start_reaches_the_bottom_of_rosenbrocks_valley():
    starts = radii(8, 0.1, 10) * np.random.default_rng(0).normal(size=(8, 2))
    found = lbfgs(lambda x: (rosen(x.T), rosen_der(x.T).T), starts, 500, 1e-12)
    assert found.ended.all()
    np.testing.assert_allclose(found.points, 1, atol=1e-4)
    np.testing.assert_array_equal(found.paths[[0, -1]], [starts, found.points])


@settings(max_examples=25)
@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-50, 50))
def test_with_strides_the_units_do_not_matter(log_length, log_depth, centre):
    length, depth, stiffness = 10**log_length, 10**log_depth, np.array([1.0, 30.0])

    def bowl(x):
        u = x / length - centre
        return depth * (u * u @ stiffness) / 2, depth * u * stiffness / length

    reach = length * radii(4, 1, 100)
    found = lbfgs(bowl, reach * [1.0, -0.5], 25, strides=reach / 4)
    np.testing.assert_allclose(found.points / length, centre, atol=1e-3)


def test_a_start_where_the_function_is_undefined_spoils_no_other():
    found = lbfgs(lambda x: ((x - np.log(x))[:, 0], 1 - 1 / x), np.array([[-1.0], [30.0]]), 99)
    assert found.values[0] == np.inf
    np.testing.assert_allclose(found.points[1], 1, atol=1e-4)


def test_a_projected_descent_ends_on_the_wall():
    found = lbfgs(
        lambda x: (((x - [3, 0.5]) ** 2).sum(1), 2 * (x - [3, 0.5])),
        np.array([[0.0, 0.0], [-1.0, 1.0]]),
        50,
        restrict=lambda x, move: (x + move).clip(-1, 1) - x,
    )
    np.testing.assert_allclose(found.points, [[1, 0.5]] * 2, atol=1e-3)


def test_pattern_search_finds_a_kink_beside_a_wall():
    def cone(x):
        return np.where(x[:, 0] < 2.5, np.abs(x - [2.3, -1.7]).sum(1), np.inf)

    points, values = pattern_search(cone, np.zeros((1, 2)), np.ones((1, 2)))
    np.testing.assert_allclose(points, [[2.3, -1.7]], atol=1e-6)
    assert values[0] < 1e-6


def test_dips_are_the_troughs_of_a_wave():
    x = np.linspace(0, 4, 41)
    wave = np.cos(np.pi * x)
    rows, columns = dips((wave[:, None] + wave)[None])[0].nonzero()
    assert set(zip(x[rows], x[columns], strict=True)) == {(1, 1), (1, 3), (3, 1), (3, 3)}
    assert not dips(1e-12 * wave[None], margin=1e-9).any()
