"""Every criterion passes a curve that has the property, and fails curves that lack it."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.report import criteria

K = np.arange(101.0)
YES, NO, DOUBT = "reproduced", "not_reproduced", "inconclusive"


def curve(values):
    return pd.Series(values, dtype=float)


def spoiled(values, at=60):
    return curve(np.where(np.arange(len(values)) == at, np.nan, values))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.5, 0.9), st.floats(1e-6, 1e6))
def test_a_geometric_curve_is_exponential_at_its_own_rate(ratio, scale):
    errors = curve(scale * (ratio**K + 1e-9))
    assert criteria.exponential(errors, 1e-9 * scale).verdict == YES
    rate = criteria.decay_rate(criteria.fitted_stretch(errors, 1e-9 * scale))
    assert rate == pytest.approx(-math.log(ratio), rel=0.02)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.5, 6), st.floats(1e-6, 1e6))
def test_no_power_law_is_exponential(power, scale):
    assert criteria.exponential(curve(scale * (K + 1) ** -power), 0).verdict == NO


@pytest.mark.parametrize(
    "values",
    [
        curve(0.7**K + 1e-4),  # stalls far above its floor
        curve(0.99**K),  # too slow to tell from anything
        curve(1.1**K),
        curve(np.ones(101)),
        curve(0.7**K + 1.4**K * 1e-15),  # reaches the floor, then leaves
        spoiled(0.7**K),
    ],
)
def test_curves_that_are_not_exponential(values):
    assert criteria.exponential(values, 1e-7).verdict == NO


def test_a_curve_that_starts_near_its_floor_decides_nothing():
    assert criteria.exponential(curve(0.9**K + 0.01), 0.01).verdict == DOUBT
    assert criteria.exponential(curve(1e-3**K), 1e-9).verdict == DOUBT


def test_plateau():
    assert criteria.plateau(curve(0.7**K + 0.01), 0.001, 1e-3).verdict == YES
    assert criteria.plateau(curve(0.9**K), 1e-9, 1e-6).verdict == NO  # still falling
    assert criteria.plateau(curve(0.7**K + 0.01), 0.009, 1e-3).verdict == NO  # as good as its rival
    assert criteria.plateau(curve(np.ones(101)), 0.001, 1e-3).verdict == NO  # never fell
    assert criteria.plateau(spoiled(0.7**K + 0.01, 99), 0.001, 1e-3).verdict == NO
    assert criteria.plateau(curve([1, 0.1, 0.1]), 0.001, 1e-3).verdict == DOUBT


def test_unbiased():
    assert criteria.unbiased(curve(0.7**K + 0.0015), 1e-3).verdict == YES
    assert criteria.unbiased(curve(0.7**K + 0.003), 1e-3).verdict == NO
    assert criteria.unbiased(curve(0.97**K), 1e-3).verdict == DOUBT  # still falling
    assert criteria.unbiased(spoiled(0.7**K, 100), 1e-3).verdict == NO


def test_a_plateau_that_sampling_explains_decides_nothing():
    assert criteria.plateau(curve(0.7**K + 0.01), 0.001, 0.006).verdict == DOUBT


@pytest.mark.parametrize(
    ("verdicts", "whole"),
    [
        ([YES, YES, DOUBT], YES),
        ([NO, NO, DOUBT], NO),
        ([YES, YES, NO], DOUBT),
        ([YES, DOUBT, DOUBT], DOUBT),
        ([], DOUBT),
    ],
)
def test_a_verdict_may_not_rest_on_one_step(verdicts, whole):
    found = criteria.at_steps({k + 1: criteria.Finding(v, "") for k, v in enumerate(verdicts)})
    assert found.verdict == whole
    assert ("depends on the step" in found.measured) == ({YES, NO} <= set(verdicts))


@given(st.floats(0.2, 0.95), st.booleans())
@settings(max_examples=20, deadline=None, derandomize=True)
def test_a_curve_follows_its_own_rate_only(ratio, exactly):
    def verdict(measured):
        return criteria.follows([(measured, curve(ratio**K))], exactly=exactly).verdict

    assert verdict(curve(1.005 * ratio**K)) == YES
    assert verdict(curve(ratio ** (K / 2))) == NO
    assert verdict(spoiled(ratio**K, 1)) == NO


def test_under_bound():
    bound = 0.9**K
    assert criteria.under_bound(curve(0.8**K), bound).verdict == YES
    assert criteria.under_bound(curve(0.8**K)[::10], bound).verdict == YES
    assert criteria.under_bound(curve(np.where(K == 70, 1.001, 0.5) * bound), bound).verdict == NO
    assert criteria.under_bound(spoiled(0.8**K), bound).verdict == NO
    assert criteria.under_bound(curve(0.8**K), np.ones(101)).verdict == DOUBT


def test_power_law():
    assert criteria.power_law(curve(1 / (K + 1)), 1).verdict == YES
    assert criteria.power_law(curve((K + 1) ** -0.8), 1).verdict == NO
    assert criteria.power_law(curve(1 / (K + 1) + 0.01), 1).verdict == NO
    assert criteria.power_law(spoiled(1 / (K + 1)), 1).verdict == NO
    assert criteria.power_law(curve([1, 0.5, 0.3]), 1).verdict == DOUBT


def test_scaling():
    x = [4, 8, 16, 32]
    assert criteria.scaling(x, [3 * m for m in x], 0.9, 1.1).verdict == YES
    assert criteria.scaling(x, [m**0.5 for m in x], 0.9, 1.1).verdict == NO
    assert criteria.scaling(x, [m**2 for m in x], 0.9, 1.1).verdict == NO
    assert criteria.scaling(x, [4, 8, 16, math.inf], 0.9, 1.1).verdict == DOUBT


def test_descent():
    falling = curve([4, 2, 1, 1])
    assert criteria.descent([falling]).verdict == YES
    for values in ([4, 2, 2.001, 1], [4, 4, 4], [4, math.nan, 1]):
        assert criteria.descent([falling, curve(values)]).verdict == NO


def test_between():
    assert criteria.between([1, 2], 1, 2, "x") == criteria.Finding(YES, "x 1 to 2")
    for values in ([1, 2.1], [0.9, 2], [1, math.nan]):
        assert criteria.between(values, 1, 2, "x").verdict == NO
    assert criteria.between(math.inf, 1, math.inf, "x").verdict == NO
    assert criteria.between([], 1, 2, "x").verdict == DOUBT


def test_larger():
    low, high = [1.0, 1.1, 0.9], [2.0, 2.1, 1.9]
    assert criteria.larger(high, 1.0).verdict == YES
    assert criteria.larger(low, 2.0).verdict == NO
    assert criteria.larger([1.05, 1.15, 0.95], 1.0).verdict == DOUBT
    assert criteria.larger([2.0], 1.0).verdict == DOUBT


def test_typical():
    assert criteria.typical(20, K).verdict == YES
    assert criteria.typical(3, K).verdict == NO
    assert criteria.typical(97, K).verdict == NO
    assert criteria.typical(5, K[:10]).verdict == DOUBT


@pytest.mark.parametrize(
    "chains", [(1.02, 1000, 0), (1.0, 300, 0), (1.0, 1000, 1), (math.nan,) * 3]
)
def test_chains_that_did_not_mix_decide_nothing(chains):
    for verdict in (YES, NO):
        finding = criteria.Finding(verdict, "")
        assert criteria.given_mixing(finding, 1.0, 1000, 0).verdict == verdict
        assert criteria.given_mixing(finding, *chains).verdict == DOUBT


@pytest.mark.parametrize(
    ("parts", "whole"),
    [([YES, YES], YES), ([YES, DOUBT], DOUBT), ([YES, DOUBT, NO], NO), ([], DOUBT)],
)
def test_a_whole_is_as_weak_as_its_weakest_part(parts, whole):
    assert criteria.every(criteria.Finding(part, "") for part in parts).verdict == whole


def test_iterations_to():
    assert criteria.iterations_to(curve(0.5**K)[::2], 0.2) == 4
    assert criteria.iterations_to(curve(np.ones(5)), 0.2) == math.inf
