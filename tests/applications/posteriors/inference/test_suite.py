"""``infer`` against posteriors that are known by other means."""

import pytest

import wpcg
from tests.applications.posteriors.inference.suite import CASES, error

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")

QUICK = ["banana", "two_modes", "moving_support", "heavy_tails"]


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_the_draws_are_within_a_tenth_of_an_sd_and_reliable(name):
    problem, answer = CASES[name]()
    posterior = wpcg.infer(problem)
    assert posterior.warnings == [] and posterior.reliable
    assert set(posterior.draws) == set(answer)
    assert error(posterior, answer) < 0.1
