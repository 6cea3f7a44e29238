"""The quantile solver on default settings, against independent solutions."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

import wpcg
from tests.closed_forms import (
    LEVELS,
    REFERENCE,
    coordinate_ascent,
    error,
    normal_quantiles,
    quantiles,
    reference_error,
)
from wpcg import Block
from wpcg.applications.paper.pima import pima

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")


def solved(problem, *args, **options):
    result = wpcg.minimize(problem, *args, diagnostics=0, **options)
    assert result.status == "converged", result.message
    return result


def regression(name, **options):
    if name != "separable":
        return pima(test_size=0, standardize=name == "pima", **options)
    table = pd.read_csv(REFERENCE / "separable.csv")
    return wpcg.glm(table.iloc[:, :-1], table.iloc[:, -1], prior_sd=2.0, standardize=False)


@pytest.mark.parametrize("scheme", [wpcg.Parallel, wpcg.Sequential, wpcg.Random])
@pytest.mark.parametrize(
    ("name", "most"), [("pima", 1e-3), ("pima_raw", 2e-3), ("separable", 5e-3)]
)
def test_logistic_references(name, most, scheme):
    assert reference_error(solved(regression(name), scheme()), name) < most


def test_the_papers_own_steps_reach_the_same_answer():
    assert reference_error(solved(regression("pima"), wpcg.Sequential(), step=1.0), "pima") < 1e-3


def test_float32():
    result = solved(regression("pima"), dtype="float32")
    assert result.marginals["intercept"].mean.dtype == torch.float32
    assert reference_error(result, "pima") < 1e-3


@pytest.mark.parametrize(
    ("name", "options"),
    [("pima", {}), ("pima_raw", {}), ("pima", {"step": 0.003, "tolerance": 0.01})],
)
def test_minibatches_reach_the_full_data_solution(name, options):
    result = solved(regression(name, batch_size=64), **options)
    assert reference_error(result, name) < 0.02
    assert result.history.passes.iloc[-1] < result.iterations / 3


def test_minibatches_are_random():
    options = {"step": 0.002, "iterations": 3, "tolerance": 0, "diagnostics": 0}
    a, b = (wpcg.minimize(regression("pima", batch_size=64), seed=s, **options) for s in (0, 1))
    assert error(a, quantiles(b)) > 0.01


@pytest.mark.parametrize(
    ("law", "bounds", "potential"),
    [
        (stats.gumbel_r(), None, lambda x: x + (-x).exp()),
        (stats.laplace(2), None, lambda x: (x - 2).abs()),
        (stats.t(3), None, lambda x: 2 * (x * x / 3).log1p()),
        (stats.cauchy(), None, lambda x: (x * x).log1p()),
        (stats.expon(), (0, None), lambda x: x),
        (stats.beta(0.5, 3), (0, 1), lambda x: x.log() / 2 - 2 * (1 - x).log()),
        (stats.uniform(-1, 3), (-1, 2), lambda x: 0 * x),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", ""),
)
def test_known_laws(law, bounds, potential):
    result = solved(wpcg.Problem([Block("x", bounds=bounds)], lambda x: potential(x[..., 0])))
    np.testing.assert_allclose(law.cdf(quantiles(result)[0]), LEVELS, atol=5e-4)


@settings(max_examples=15)
@given(st.floats(-1e4, 1e4), st.floats(-6, 6), st.floats(-6, 6), st.floats(-0.999, 0.999))
def test_the_answer_does_not_depend_on_units(centre, log_a, log_b, coupling):
    sd = np.array([10**log_a, 10**log_b])

    def potential(a, b):
        u, v = a[..., 0] / sd[0] - centre, b[..., 0] / sd[1] + 3
        return (u * u + v * v) / 2 + coupling * u * v

    result = solved(wpcg.Problem([Block("a"), Block("b")], potential))
    assert error(result, normal_quantiles(sd * [centre, -3], sd)) < 1e-3


@pytest.mark.parametrize(
    "potential",
    [
        lambda a, b: a * a / 2 + 5 * (b - a * a) ** 2,
        lambda a, b: (a - b).abs() + (a - 1).abs() + b * b / 2,
        lambda a, b: (a * a - 2) ** 2 + a * b / 2 + (b - 0.5) ** 2,
    ],
    ids=["banana", "kinks", "two wells"],
)
def test_coupled_blocks_against_brute_force(potential):
    grid = np.linspace(-8, 8, 1601)
    energy = potential(torch.from_numpy(grid[:, None]), torch.from_numpy(grid)).numpy()
    result = solved(wpcg.Problem([Block("a"), Block("b")], lambda a, b: potential(a, b)[..., 0]))
    assert error(result, coordinate_ascent(energy, [grid, grid], 100)) < 3e-3


def test_porous_medium():
    block = Block("x", internal=wpcg.PorousMedium(2, 1.0))
    result = solved(wpcg.Problem([block], lambda x: x[..., 0] ** 2 / 2))
    t = quantiles(result)[0] / 3 ** (1 / 3)  # ρ = (r² − x²)/4 with r³ = 3
    np.testing.assert_allclose(0.5 + 0.75 * t - t**3 / 4, LEVELS, atol=5e-4)


def test_an_interaction_that_is_not_symmetric():
    block = Block("x", interaction=lambda x, y: ((x - y) ** 2 / 2 + x)[..., 0])
    result = solved(wpcg.Problem([block], lambda x: x[..., 0] ** 2 / 2))
    assert error(result, normal_quantiles([-1], [3**-0.5])) < 1e-3


def test_no_internal_energy():
    blocks = [Block("a", internal=None), Block("b")]
    result = solved(wpcg.Problem(blocks, lambda a, b: ((a - 2) ** 2 + (a - b) ** 2)[..., 0]))
    np.testing.assert_allclose(
        quantiles(result), normal_quantiles([2, 2], [0, 0.5**0.5]), atol=1e-3
    )
    repelled = Block("a", internal=None, interaction=lambda x, y: -(x - y).abs()[..., 0])
    result = solved(wpcg.Problem([repelled], lambda a: a[..., 0] ** 2))
    np.testing.assert_allclose(quantiles(result)[0], 2 * LEVELS - 1, atol=5e-3)


def test_a_symmetric_start_does_not_end_on_a_saddle():
    def potential(a, b):
        return ((a * b - 4) ** 2 + (a * a + b * b) / 20)[..., 0]

    problem = wpcg.Problem([Block("a"), Block("b")], potential)
    result = solved(problem)
    assert float(result.marginals["a"].mean * result.marginals["b"].mean) > 3
    assert any("another mode" in warning for warning in result.warnings)


def test_a_mixture_model_finds_both_components():
    rng = np.random.default_rng(0)
    left, right = rng.normal(-2, 1, 60), rng.normal(3, 1, 140)
    y = torch.from_numpy(np.append(left, right))

    def potential(a, b, sd):
        both = torch.logaddexp(Normal(a, sd).log_prob(y), Normal(b, sd).log_prob(y))
        return (sd + (a * a + b * b) / 200)[..., 0] - (both - math.log(2)).sum(-1)

    result = solved(
        wpcg.Problem([Block("a"), Block("b"), Block("sd", bounds=(0, None))], potential)
    )
    means = sorted(float(result.marginals[name].mean) for name in "ab")
    np.testing.assert_allclose(means, [left.mean(), right.mean()], atol=0.15)


def test_a_narrow_mode_far_from_the_start_gets_its_share():
    def potential(x):  # N(0, 1) and N(503, 1/4), with masses 2 : 1
        return -torch.logaddexp(-x * x / 2, -2 * (x - 503) ** 2)[..., 0]

    marginal = solved(wpcg.Problem([Block("x")], potential)).marginals["x"]
    assert float(marginal.mean) == pytest.approx(503 / 3, rel=1e-3)


def test_the_centre_of_a_narrow_lopsided_valley():
    def potential(a, b):  # F is stationary under a joint shift only where E[a + b] = 3
        return ((300 * (a - b)).exp() - 300 * (a - b) + (a + b - 3) ** 2 / 8)[..., 0]

    a, b = solved(wpcg.Problem([Block("a"), Block("b")], potential)).marginals.values()
    assert abs(float(a.mean + b.mean) - 3) < 0.02 * float(a.sd)


def test_a_shallow_saddle_is_left_for_good():
    # The symmetric state is unstable once the coupling exceeds 1.479·0.9^¼ = 1.44.
    blocks = [Block("a", internal=wpcg.Entropy(0.9)), Block("b")]
    result = solved(wpcg.Problem(blocks, lambda a, b: ((a**4 + b**4) / 4 - 1.48 * a * b)[..., 0]))
    assert float(result.marginals["a"].mean * result.marginals["b"].mean) > 0.05
