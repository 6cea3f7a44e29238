"""The constants against values worked out on paper, and the bounds against exact iterates."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg import InputError
from wpcg.diagnostics.bounds import Bounds


def test_constants():
    bounds = Bounds(blocks=5, lipschitz=2.0, convexity=3.0, step=0.1)
    assert bounds.parallel_limit == pytest.approx(4.5 / 16)
    assert bounds.inexact_limit == pytest.approx(1 / 8)
    assert bounds.c1 == pytest.approx((5 + 4 * 6) / (10 * 232))
    assert bounds.c2 == pytest.approx(1 / (12.8 + 80))
    assert bounds.c3 == pytest.approx(1 / (1 + 0.3 / (8 * 3.5036301)) + 0.1)
    assert bounds.contraction("random") == 1
    assert bounds.w2_squared("parallel", 6.0, 2) == pytest.approx(4 / 1.0375 ** np.arange(3))
    assert bounds.convex_gap("sequential", 6.0, 2, 3.0) == pytest.approx([6, 423.6, 211.8])
    assert bounds.convex_gap("random", 6.0, 1, 1.0)[1] == pytest.approx(0.4 * 360 / 0.64 + 6)
    assert bounds.inexact_gap(6.0, [0.1])[1] == pytest.approx((116 * 6 + 6.8) / 116.5)


def test_one_block_and_no_coupling_have_no_step_limit():
    for bounds in (Bounds(1, 2.0, 1.0, 1e6), Bounds(4, 0.0, 1.0, 1e6)):
        assert bounds.parallel_limit == bounds.inexact_limit == math.inf
        assert 0 < bounds.contraction("parallel") < 1
    assert Bounds(4, 0.0, 1.0, 1.0).contraction("random") == 1


def test_no_bound_is_given_outside_its_theorem():
    with pytest.raises(InputError, match=r"below 0\.28125"):
        Bounds(5, 2.0, 3.0, 0.3).objective_gap("parallel", 1.0, 5)
    with pytest.raises(InputError, match=r"below 0\.125"):
        Bounds(5, 2.0, 3.0, 0.2).inexact_gap(1.0, [0.1])
    with pytest.raises(InputError, match="convexity"):
        Bounds(5, 2.0, 0.0, 0.1).w2_squared("sequential", 1.0, 5)
    with pytest.raises(InputError, match="above 4"):
        Bounds(3, 1.0, 0.0, 0.1).convex_gap("random", 1.0, 5, 1.0)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.integers(0, 999), st.floats(0.05, 0.99))
def test_bounds_hold_for_proximal_steps_on_a_quadratic(m, seed, share):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(m, m))
    matrix, start = root @ root.T + 0.1 * np.eye(m), generator.normal(size=m)
    coupling = matrix - np.diag(matrix.diagonal())
    known = m, np.linalg.norm(coupling, axis=1).max(), np.linalg.eigvalsh(matrix)[0]
    limits = Bounds(*known, 1.0)

    def gaps(tau, seen, errors):
        """``seen`` couples a block to the new values of others."""
        points = [start]
        for error in errors:
            left = np.diag(1 / tau + matrix.diagonal()) + seen
            right = (points[-1] + error / math.sqrt(m)) / tau - (coupling - seen) @ points[-1]
            points.append(np.linalg.solve(left, right))
        return np.array([x @ matrix @ x / 2 for x in points]), np.square(points).sum(1)

    for scheme, tau, seen in (
        ("parallel", share * limits.parallel_limit, 0),
        ("sequential", 10 * share, np.tril(coupling)),
    ):
        bounds, (gap, distance) = Bounds(*known, tau), gaps(tau, seen, np.zeros(30))
        assert (gap <= bounds.objective_gap(scheme, gap[0], 30)).all()
        assert (distance <= bounds.w2_squared(scheme, gap[0], 30)).all()
        assert (gap <= bounds.convex_gap(scheme, gap[0], 30, distance.max() ** 0.5)).all()
    tau, errors = share * limits.inexact_limit, 3 / np.arange(1, 31)
    gap, _ = gaps(tau, 0, errors)
    assert (gap <= Bounds(*known, tau).inexact_gap(gap[0], errors)).all()
