"""The grid solver against solutions that were computed without it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from tests.reference.species import CASES, LIMITS, errors, fixed_point, load, summary
from wpcg.solvers.grid.frame import moved


def check(result, reference):
    assert result.status == "converged", result.message
    for name, error in errors(summary(result), reference).items():
        assert error < LIMITS[name], name


@pytest.mark.parametrize("case", CASES)
def test_default_settings_match_the_reference(case):
    arguments, reference = load(case)
    result = wpcg.minimize(wpcg.charged_species(**arguments), diagnostics=0)
    assert result.info["solver"] == "grid"
    check(result, reference)
    peaks = [float(m.density.max()) for m in result.marginals.values()]
    assert peaks == pytest.approx(reference["peak_density"], rel=0.02)  # a peak lies between cells


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": wpcg.Sequential()},
        {"scheme": wpcg.Random()},
        {"dtype": "float32"},
        {"scheme": wpcg.Sequential(), "step": 50.0},
        pytest.param({"step": 0.5}, marks=pytest.mark.slow),
        pytest.param({"step": 0.1, "scheme": wpcg.Random()}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_fixed_point_depends_on_neither_scheme_nor_step(options):
    arguments, reference = load("overlap")
    check(wpcg.minimize(wpcg.charged_species(**arguments), diagnostics=0, **options), reference)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_random_species_match_a_plain_iteration(seed):
    random = np.random.default_rng(seed)
    m = random.integers(1, 4)
    arguments = {
        "charges": random.uniform(-1, 1, m).tolist(),
        "stiffness": random.uniform(3, 8, m).tolist(),
        "centers": random.uniform(-0.7, 0.7, (m, 2)).tolist(),
        "beta": random.uniform(0.5, 2),
    }
    result = wpcg.minimize(wpcg.charged_species(**arguments), diagnostics=0)
    check(result, fixed_point(**arguments, half=2.6, cells=200))


def test_a_tighter_accuracy_is_delivered():
    problem = wpcg.charged_species(charges=[0], stiffness=[6], centers=[[0.3, 0]])
    result = wpcg.minimize(problem, solver=wpcg.Grid(accuracy=1e-5), diagnostics=0)
    level = np.sqrt(2 * 6 / np.pi)  # ρ = (level − V)₊/2
    assert result.status == "converged"
    assert result.objective == pytest.approx(2 * level / 3, rel=1e-5)
    assert result.marginals["species_1"].sd.numpy() == pytest.approx((level / 18) ** 0.5, rel=2e-5)


@pytest.mark.parametrize("case", ["overlap", "quartic"])
def test_first_variation_variance_tells_a_solution_from_a_shifted_one(case):
    result = wpcg.minimize(wpcg.charged_species(**load(case)[0]))
    state = result.checkpoint.state(wpcg.Grid().init(result.problem, None, "cpu", torch.float64))
    shifted = state.moved({0: moved(state.marginals[0], np.array([0.1, 0.0]))})
    assert result.history["first_variation_variance"].iloc[-1] < 1e-9
    assert wpcg.Grid().first_variation_variance(shifted)[0] > 0.01


def test_first_variation_variance_of_a_shifted_gaussian():
    # With V = r‖x‖²/2 and ρ = N(a, 1/r), the first variation is r·a·x + a constant.
    start = torch.distributions.Normal(torch.tensor([0.3, 0.0]), 0.5)
    problem = wpcg.species([lambda x: 2 * x.square().sum(-1)], init=start)
    history = wpcg.minimize(problem, solver=wpcg.Grid(), iterations=0).history
    assert history["first_variation_variance"][0] == pytest.approx(4 * 0.3**2, rel=1e-4)


def test_coupled_blocks_of_a_black_box():
    blocks = [wpcg.Block("a", dim=2), wpcg.Block("b")]

    def potential(a, b):
        return (a - 1).square().sum(-1) + (b**2 + a[..., :1] * b).sum(-1)

    result = wpcg.minimize(wpcg.Problem(blocks, potential), solver=wpcg.Grid(), diagnostics=0)
    assert result.status == "converged"
    assert result.marginals["a"].mean.tolist() == pytest.approx([4 / 3, 1], abs=1e-4)
    assert result.marginals["b"].mean.item() == pytest.approx(-2 / 3, abs=1e-4)
    assert result.marginals["b"].cov.item() == pytest.approx(0.5, rel=1e-4)


def test_an_interaction_that_is_neither_symmetric_nor_a_convolution():
    # W = x·x'/2 + x adds m·x + x to the field, so that N(m, 1) has m = −(m + 1).
    block = wpcg.Block("a", interaction=lambda x, y: (x * y / 2 + x).sum(-1))
    problem = wpcg.Problem([block], lambda x: x.square().sum(-1) / 2)
    result = wpcg.minimize(problem, solver=wpcg.Grid(), diagnostics=0)
    assert result.status == "converged"
    assert result.marginals["a"].mean.item() == pytest.approx(-0.5, abs=1e-4)
    assert result.marginals["a"].cov.item() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("step", [None, 0.2])
def test_a_resumed_run_repeats_the_whole_one(step):
    problem = wpcg.charged_species(charges=[1, -1], stiffness=[6, 7], centers=[[0.5, 0], [0, 0]])
    options = {"step": step, "tolerance": 0, "diagnostics": 0}
    whole = wpcg.minimize(problem, iterations=2, **options)
    half = wpcg.minimize(problem, iterations=1, **options).checkpoint
    stored = tuple(type(m).from_arrays(m.to_arrays()) for m in half.marginals)
    rest = wpcg.minimize(problem, iterations=2, resume=replace(half, marginals=stored), **options)
    for name, marginal in whole.marginals.items():
        assert np.array_equal(marginal.mass, rest.marginals[name].mass)


def test_what_a_grid_cannot_take_is_refused_with_advice():
    cube = wpcg.charged_species(charges=[1], stiffness=[1], centers=[[0, 0, 0]])
    for problem, reason in ((cube, "3 dimensions"), (wpcg.charged_species(beta=0), "no internal")):
        with pytest.raises(wpcg.InputError, match=f"{reason}.*Use "):
            wpcg.minimize(problem, solver=wpcg.Grid())
