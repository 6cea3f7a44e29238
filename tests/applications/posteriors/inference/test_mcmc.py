"""The loop that runs chains, their diagnostics, and the tuning of a step."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.applications.posteriors.inference.adaptation import DualAveraging
from wpcg.applications.posteriors.inference.mcmc import Plan, Sampler, run_chains
from wpcg.applications.posteriors.inference.mixing import MIXED, mixing


class Counter(Sampler):
    """One chain whose state is its number of updates. Tuning adds 100."""

    def __init__(self, *plans, limit=math.inf):
        self.plans, self.limit, self.count = list(plans), limit, 0

    def warm_up(self, window):
        self.count += 100
        return window == 1

    def retune(self, draws):
        self.count += 100

    def update(self):
        self.count += 1

    def state(self):
        return [np.array([[self.count]])]

    def check(self, draws):
        return draws[0][0, :, 0].tolist()

    def next_plan(self, run, last):
        return self.plans.pop(0) if self.plans else None

    def snapshot(self):
        return {"count": self.count, "plans": len(self.plans)}

    def restore(self, snapshot):
        self.count = snapshot["count"]
        del self.plans[: len(self.plans) - snapshot["plans"]]

    def exhausted(self):
        return self.count >= self.limit


def test_a_run_is_extended_thinned_restarted_or_cut_short():
    assert run_chains(Counter(Plan(4)), 5, Plan(2)) == [201, 202, 203, 204]
    assert run_chains(Counter(Plan(4, 2)), 1, Plan(4)) == [102, 104, 106, 108]
    assert run_chains(Counter(Plan(2, 3, restart=True)), 0, Plan(2)) == [105, 108]
    assert run_chains(Counter(limit=3), 0, Plan(9)) == [1, 2, 3]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(8, 40), st.integers(0, 3))
def test_the_diagnostics_are_arvizs_over_every_coordinate(seed, length, digits):
    from arviz_stats.base import array_stats

    draws = np.random.default_rng(seed).normal(size=(4, 2 * length, 20)).cumsum(1).round(digits)
    found, chains = mixing(draws), np.moveaxis(draws, 2, 0)
    folded = np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True))
    assert found.r_hat == pytest.approx(array_stats.rhat(chains).max())
    least = min(array_stats.ess(chains).min(), 1.5 * array_stats.ess(folded).min())
    assert found.ess == pytest.approx(least)


@pytest.mark.parametrize("shift, scale", [(3, 1), (0, 10)])
def test_one_stray_chain_is_found_among_many_coordinates(shift, scale):
    draws = np.random.default_rng(0).normal(size=(4, 100, 300))
    draws[2, :, 217] = shift + scale * draws[2, :, 217]
    found = mixing(draws)
    assert found.coordinate == 217 and found.r_hat > MIXED


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.6, 0.98), st.floats(0.05, 5))
def test_dual_averaging_finds_the_size_with_the_target_rate(target, start):
    tuner, size = DualAveraging(start, target), start
    for _ in range(500):
        size = tuner.update(math.exp(-(size**2)))
    assert tuner.average == pytest.approx(math.sqrt(-math.log(target)), rel=0.1)
