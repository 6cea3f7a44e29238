"""Sweeps over a problem's own number, on curves whose costs are known in closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import linregress

from tests.diagnostics.test_ranking import geometric, trial
from wpcg.diagnostics import scaling
from wpcg.diagnostics.ranking import rank

SHARE = 1e-6


def taking(count, first=1.0, length=None, **values):
    """A run whose error falls to SHARE of ``first`` in exactly ``count`` iterations."""
    errors = [first * SHARE ** (k / (count - 0.5)) for k in range(length or 2 * count)]
    return trial(errors, "max_iterations", **values)


@settings(max_examples=20)
@given(st.integers(0, 2), st.integers(5, 9), st.floats(-8, 8))
def test_the_slope_is_the_power_whatever_the_scale_of_the_errors(power, factor, growth):
    trials = [
        taking(factor * m**power, m**growth, pace=m, problem__m=m, scheme="a") for m in (8, 2, 4)
    ]
    (row,) = scaling.records(rank(trials, SHARE))
    assert (row["scheme"], row["against"], row["caveat"]) == ("a", "problem.m", None)
    assert (row["slope"], row["seconds_slope"]) == pytest.approx((power, power + 1), abs=1e-9)
    assert "problem.m" not in row


def test_the_standard_error_is_the_textbooks_and_a_peak_is_no_power_law():
    counts = {1: 10, 2: 40, 3: 200, 4: 30, 5: 12}
    (row,) = scaling.records(rank([taking(n, problem__k=k) for k, n in counts.items()], SHARE))
    exact = linregress(np.log(list(counts)), np.log(list(counts.values())))
    assert (row["slope"], row["slope_error"]) == pytest.approx((exact.slope, exact.stderr))
    assert "no power law" in row["caveat"]


@pytest.mark.parametrize("share", [None, 1e-3])
def test_methods_are_ranked_within_each_value_and_none_wins_at_its_start(share):
    rates = {(4, "a"): 0.2, (4, "b"): 0.3, (64, "a"): 0.9, (64, "b"): 0.8}
    trials = [
        trial([m**6 * e for e in geometric(rate, 1e-5)], scheme=name, problem__m=m)
        for (m, name), rate in rates.items()
    ]
    (ranking,) = rank(trials[::-1], share)
    places = [(row["problem.m"], row["scheme"], row["rank"]) for row in ranking.records()]
    assert places == [("4", "a", 1), ("4", "b", 2), ("64", "b", 1), ("64", "a", 2)]
    assert ranking.target == (share or 1e-4)
    for row in ranking.records():
        m = int(row["problem.m"])
        assert row["iterations_median"] == math.ceil(
            math.log(ranking.target, rates[m, row["scheme"]])
        )
        assert row["target"] == pytest.approx(ranking.target * m**6)
    assert ranking.verdict()[1] == "Fewest iterations at problem.m=64: scheme=b."


def test_a_value_that_one_seed_missed_is_left_out_and_named():
    trials = [taking(5 * m, problem__m=m, seed=s) for m in (1, 2, 4) for s in range(3)]
    trials += [taking(n, length=30, problem__m=8, seed=s) for s, n in enumerate((20, 25, 90))]
    trials += [taking(7, problem__m=0, seed=0)]
    (ranking,) = rank(trials, SHARE)
    (row,) = scaling.records([ranking])
    assert (row["slope"], row["missed"], row["fitted_max"]) == (pytest.approx(1), 1, 4)
    assert row["caveat"] == "target missed at 8; no logarithm at 0"
    assert scaling.advice(ranking)


def test_without_a_common_error_each_value_has_its_own_least_objective():
    trials = [trial(geometric(0.5), column="other", problem__m=m) for m in (1, 2)]
    for row in trials[1].rows:
        row["objective"] += 100
    (ranking,) = rank(trials, 1e-3)
    assert [s.iterations.median for s in ranking.settings] == [10, 10]
    trials[1].status = "max_iterations"
    assert "no convergence at 2" in scaling.records([ranking])[0]["caveat"]


def test_two_numbers_of_the_problem_each_get_slopes():
    trials = [taking(5 * m * n * n, problem__m=m, problem__n=n) for m in (1, 2, 3) for n in (1, 2)]
    rows = scaling.records(rank(trials, SHARE))
    assert [row["against"] for row in rows] == ["problem.m"] * 2 + ["problem.n"] * 3
    assert [row["slope"] for row in rows] == pytest.approx([1, 1, 2, 2, 2])


def test_a_tracked_metric_is_ranked_by_its_last_value_and_replaces_no_column():
    one = trial(geometric(0.5), tau=1)
    one.tracked = ["rate", "a/b"]
    for row in one.rows:
        row |= {"rate": 7.0, "a/b": row["iteration"]}
    (ranking,) = rank([one])
    (row,) = ranking.records()
    assert (row["rate"], row["last_rate"], row["a/b"]) == (pytest.approx(0.5), 7, 30)
    header, (cells,) = ranking.table()
    assert cells[header.index("a/b")] == "30" and not scaling.records([ranking])
