"""With a set τ the grid solver follows the gradient flow."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Beta, Normal

import wpcg


def flow(problem, tau, steps, **options):
    return wpcg.minimize(
        problem, None, wpcg.Grid(), tau, steps, tolerance=0, diagnostics=0, **options
    )


@pytest.mark.parametrize(
    ("exponent", "dim"),
    [(2, 1), (1.5, 1), (4, 1), pytest.param(2, 2, marks=pytest.mark.slow)],
)
def test_the_error_against_barenblatt_falls_at_first_order(exponent, dim):
    exact, problem = wpcg.Barenblatt(0.5, exponent, dim), wpcg.barenblatt(exponent, dim, 0.1)
    errors = [exact.distance(flow(problem, 0.4 / n, n).marginals["density"]) for n in (8, 16, 32)]
    assert -np.diff(np.log2(errors)) == pytest.approx([1, 1], abs=0.12)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("tau", [0.01, 0.3, 10])
def test_gaussian_steps_match_their_closed_form(tau, dim):
    mean, sd = 3.0, 0.3
    problem = wpcg.species([lambda x: x.square().sum(-1)], dim=dim, init=Normal(mean, sd))
    for _ in range(3):
        a = 2 + 1 / tau
        mean, sd = mean / (1 + 2 * tau), (sd / tau + math.sqrt((sd / tau) ** 2 + 4 * a)) / (2 * a)
    found = flow(problem, tau, 3).marginals["species_1"]
    assert found.mean.numpy() == pytest.approx(mean, abs=1e-4)
    assert found.sd.numpy() == pytest.approx(sd, rel=1e-4)


def test_heat_flow_between_walls():
    # Nothing here is a shift or a stretch. The mean is a cosine series in the start.
    problem = wpcg.species([None], dim=1, bounds=(0, 1), init=Beta(1.0, 2.0))
    k = np.pi * np.arange(1, 99, 2)
    exact = 0.5 - np.sum(16 / k**4 * np.exp(-(k**2) * 0.1))
    errors = [
        flow(problem, 0.1 / n, n).marginals["species_1"].mean.item() - exact for n in (20, 40)
    ]
    assert abs(errors[1]) < 2e-3
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.3)


@settings(max_examples=10)
@given(st.floats(-3, 2), st.floats(1.2, 4) | st.none(), st.floats(-2, 2))
def test_steps_keep_mass_and_sign_and_lower_the_objective(log_tau, exponent, charge):
    problem = wpcg.species(
        [lambda x: (x**4 / 4 - x**2 + x / 3).sum(-1)],
        [[lambda y: charge * torch.exp(-y.square().sum(-1))]],
        wpcg.Entropy() if exponent is None else wpcg.PorousMedium(exponent),
        dim=1,
    )
    seen = []
    result = flow(problem, 10**log_tau, 4, callback=lambda c: seen.append(c.marginals[0].mass))
    assert len(seen) == 4
    assert all(mass.min() >= 0 and mass.sum() == pytest.approx(1, abs=1e-12) for mass in seen)
    assert np.diff(result.history["objective"]).max() < 1e-5


def test_the_window_does_not_chase_noise_in_a_heavy_tail():
    problem = wpcg.species([lambda x: x[..., 0]], dim=1, bounds=(0, None))  # a log-normal start
    first, last = (flow(problem, 0.5, n).marginals["species_1"].axes[0][-1] for n in (1, 5))
    assert last < 1.1 * first  # a refit may move its edge a little


def test_a_flow_without_an_equilibrium_is_never_called_converged():
    result = wpcg.minimize(wpcg.barenblatt(), solver=wpcg.Grid(), step=1e-9, iterations=3)
    assert result.status == "max_iterations"
