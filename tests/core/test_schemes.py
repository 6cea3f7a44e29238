"""The three schemes and forward-backward steps against the Gaussian closed form."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import wpcg
from tests import closed_forms

A = np.array([[2.0, 0.8, -0.5], [0.8, 1.0, 0.3], [-0.5, 0.3, 3.0]])
MU, MEAN, SD = np.array([1.0, -2.0, 0.5]), [3.0, 0.0, -4.0], [0.5, 2.0, 1.0]

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")


def black_box(A=A, mu=MU, mean=MEAN, sd=SD):
    def potential(*xs):
        offset = torch.cat(xs, -1) - torch.from_numpy(mu)
        return (offset @ torch.from_numpy(A) * offset).sum(-1) / 2

    starts = Normal(*torch.from_numpy(np.array([mean, sd])))
    pairs = enumerate(zip(starts.loc, starts.scale, strict=True))
    return wpcg.Problem([wpcg.Block(f"x{j}", init=Normal(*pair)) for j, pair in pairs], potential)


def worst_gap(problem, expected, **options):
    found = []
    wpcg.minimize(problem, tolerance=0, diagnostics=0, callback=found.append, **options)
    return max(
        np.abs(m.quantile(closed_forms.LEVELS).numpy() - row).max()
        for checkpoint, moments in zip(found, expected, strict=True)
        for m, row in zip(
            checkpoint.marginals, closed_forms.normal_quantiles(*moments), strict=True
        )
    )


@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential()], ids=lambda s: s.name)
@pytest.mark.parametrize(
    ("tau", "splitting"),
    [(0.001, "proximal"), (0.3, "proximal"), (1000.0, "proximal"), (0.2, "forward_backward")],
)
def test_every_iterate_is_the_closed_form(scheme, tau, splitting):
    parallel, explicit = scheme.name == "parallel", splitting != "proximal"
    expected = closed_forms.gaussian_iterates(A, MU, MEAN, SD, tau, 8, parallel, explicit)
    options = {"scheme": scheme, "step": tau, "iterations": 8, "splitting": splitting}
    assert worst_gap(black_box(), expected, **options) < 1e-4


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 7), st.floats(-3, 2))
def test_so_it_is_for_any_gaussian(seed, m, log_tau):
    rng, tau = np.random.default_rng(seed), 10**log_tau
    root, (mu, mean) = rng.normal(size=(m, m + 2)), rng.normal(0, 3, (2, m))
    A, sd = root @ root.T, rng.uniform(0.1, 3, m)
    expected = closed_forms.gaussian_iterates(A, mu, mean, sd, tau, 2, parallel=False)
    options = {"scheme": wpcg.Sequential(), "step": tau, "iterations": 2}
    assert worst_gap(black_box(A, mu, mean, sd), expected, **options) < 1e-4


@pytest.mark.parametrize("scheme", [wpcg.Sequential(), wpcg.Random(4)], ids=lambda s: s.name)
@pytest.mark.parametrize("tau", [0.001, 0.1, 10.0, 1000.0])
def test_the_objective_never_rises(scheme, tau):
    result = wpcg.minimize(black_box(), scheme, step=tau, iterations=12, tolerance=0, diagnostics=0)
    changes = np.diff(result.history.objective)
    assert changes[0] < 0
    assert changes.max() < 1e-10


def test_forward_backward_has_the_same_fixed_point():
    def potential(a, b):
        return (torch.cosh(a / 2) + (a - b) ** 2 / 4 + torch.nn.functional.softplus(2 * b)).sum(-1)

    grid = torch.linspace(-14, 10, 1201, dtype=torch.float64)
    energy = potential(grid[:, None, None], grid[None, :, None]).numpy()
    problem = wpcg.Problem([wpcg.Block("a"), wpcg.Block("b")], potential)
    result = wpcg.minimize(problem, wpcg.Sequential(), step=0.4, splitting="forward_backward")
    assert result.status == "converged"
    expected = closed_forms.coordinate_ascent(energy, [grid.numpy()] * 2)
    assert closed_forms.error(result, expected) < 1e-3


def test_the_random_scheme_draws_the_theorems_number_of_blocks_with_replacement():
    generator = torch.Generator().manual_seed(0)
    groups = wpcg.Random().groups(5, lambda: 3.0, generator)
    assert len(groups) == math.ceil(10 * math.log(15))
    assert len(wpcg.Random().groups(5, lambda: 0.1, generator)) == 5
    draws = np.array(wpcg.Random(20_000).groups(4, lambda: 1.0, generator))[:, 0]
    np.testing.assert_allclose(np.bincount(draws) / len(draws), 0.25, atol=0.015)
    assert np.mean(draws[1:] == draws[:-1]) == pytest.approx(0.25, abs=0.015)


def test_step_rules():
    def taus(step, scheme=None):
        result = wpcg.minimize(black_box(), scheme, step=step, iterations=3, tolerance=0)
        return result.history.tau[1:].to_numpy(), result.info

    np.testing.assert_allclose(taus(wpcg.Decay(0.6, 1))[0], [0.6, 0.3, 0.2])
    found, info = taus("theory")
    np.testing.assert_allclose(found, 1 / (math.hypot(0.8, 0.5) * math.sqrt(2)))
    assert info["lipschitz_estimated"]
