"""Masses, periodic axes, obstacles, hard limits and local energies, under any step rule."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal, Uniform

import wpcg
from tests.applications.species.literature import CASES, square, total, well
from wpcg import Box, Congestion, species
from wpcg.core.marginals.grid import GridMarginal


def flow(problem, tau, steps, cells=None):
    result = wpcg.minimize(problem, None, wpcg.Grid(cells), tau, steps, 0, diagnostics=0)
    assert result.iterations == steps, result.message
    return list(result.marginals.values())


@pytest.mark.parametrize("solver", [wpcg.Grid(), wpcg.Quantile()], ids=lambda s: s.name)
def test_a_step_of_a_heavy_species_matches_its_closed_form(solver):
    # The well moves the mean whatever the mass, and the attraction adds the mass to its stiffness.
    mass, tau, sd = 3.0, 0.2, 0.3
    problem = species([well(2)], [[well(-1)]], dim=1, masses=mass, init=Normal(1.0, sd))
    found = wpcg.minimize(problem, None, solver, tau, 1, 0).marginals["species_1"]
    a = 2 + mass + 1 / tau
    assert found.mean.item() == pytest.approx(1 / (1 + 2 * tau), abs=1e-3)
    assert found.sd.item() == pytest.approx(
        (sd / tau + math.hypot(sd / tau, 2 * a**0.5)) / (2 * a), rel=1e-3
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_heat_flows_across_the_ends_of_a_periodic_axis(dim):
    problem = species([None], dim=dim, domain=Box(0, 2 * math.pi, True), init=Normal(0.3, 0.8))
    points, weights = flow(problem, 0.02, 5, 128 if dim == 1 else 32)[0].nodes()
    wave = (weights * torch.exp(1j * points[:, -1])).sum().item()
    assert wave == pytest.approx(np.exp(0.3j - 0.32 - 0.1), abs=3e-3)


@pytest.mark.parametrize(
    ("dim", "width", "internal"),
    [
        (1, 0.2, wpcg.Entropy()),
        (1, 0.004, wpcg.PorousMedium()),
        pytest.param(2, 0.2, wpcg.Entropy(), marks=pytest.mark.slow),
    ],
)
def test_no_mass_crosses_a_strip(dim, width, internal):
    def strip(x):
        return torch.where((x[..., 0] > 0) & (x[..., 0] < width), math.inf, square(x - 2))

    start = Uniform(torch.full((dim,), -3.0), -2.0)
    (found,) = flow(species([strip], None, internal, dim=dim, init=start), 0.3, 4, 200 // dim**3)
    points, weights = found.nodes()
    assert found.mean[0] > -0.7  # it has reached the strip
    assert weights[points[:, 0] > 0].sum() < 1e-9


def test_a_crowd_falls_rigidly_and_then_queues_at_the_wall():
    start = Uniform(2.0, 4.0)
    problem = species(
        [lambda x: x[..., 0]], None, Congestion(), dim=1, bounds=(0, None), init=start
    )
    assert flow(problem, 0.1, 5, 100)[0].mean.item() == pytest.approx(2.5, abs=0.01)
    result = wpcg.minimize(problem, step=2.0, diagnostics=0)
    found = result.marginals["species_1"]
    assert result.status == "converged", result.message
    assert found.mean.item() == pytest.approx(0.5, abs=1e-4)
    assert found.density.max() < 1 + 1e-6


def test_the_sum_of_two_species_spreads_as_a_porous_medium():
    # Under (a + b)²/2 the sum has ∂ρ/∂t = Δρ²/2: Barenblatt's flow at half its speed.
    start = wpcg.Barenblatt(0.1)
    problem = species([None] * 2, None, None, dim=1, init=start, masses=[0.25, 0.75], local=total)
    for found in flow(problem, 0.02, 20, 100):
        assert found.cov.item() == pytest.approx(wpcg.Barenblatt(0.3).variance.item(), rel=0.02)


def test_segregated_species_meet_within_a_few_cells():
    result = wpcg.minimize(CASES["segregation, line"]().problem)
    a, b = (m.density for m in result.marginals.values())
    assert 0 < ((a > 1e-6) & (b > 1e-6)).sum() <= 6 or not (a * b).any()
    assert result.history["first_variation_variance"].iloc[-1] < 1e-6


def test_a_local_energy_that_is_concave_at_a_front_is_not_called_converged():
    problem = species([well(3), well(1)], None, None, dim=1, local=lambda a, b: total(a, b) + a * b)
    result = wpcg.minimize(problem, diagnostics=0)
    assert result.status == "max_iterations"
    assert "not convex" in result.message


def test_an_obstacle_holds_no_mass_and_survives_storage():
    def room(x):
        return torch.where(square(x - 1) < 0.25, math.inf, x[..., 0])

    problem = species([room], None, Congestion(), masses=3, domain=Box([0, 0], [4, 2]))
    found = wpcg.minimize(problem, diagnostics=0).marginals["species_1"]
    stored = GridMarginal.from_arrays(found.to_arrays())
    assert square(stored.nodes()[0] - 1).min() >= 0.25
    assert 3 * stored.density.max().item() == pytest.approx(1, abs=1e-8)
    assert stored.mass.sum() == pytest.approx(1, abs=1e-8)


@settings(max_examples=4)
@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-3, 3))
def test_a_crowd_in_a_well_fills_an_interval_at_any_scale(log_mass, log_limit, log_stiffness):
    mass, limit, stiffness = 10**log_mass, 10**log_limit, 10**log_stiffness
    problem = species([well(stiffness, 0.5)], None, Congestion(limit), dim=1, masses=mass)
    result = wpcg.minimize(problem, diagnostics=0)
    assert result.status == "converged", result.message
    assert result.marginals["species_1"].sd.item() == pytest.approx(
        mass / limit / 12**0.5, rel=2e-4
    )
    assert result.objective == pytest.approx(stiffness * mass**3 / limit**2 / 24, rel=4e-4)


@pytest.mark.parametrize(
    ("cells", "dim", "cause"),
    [(100_000, 2, "max_cells"), (10**7, 1, "max_cells"), (4, 1, "at least")],
)
def test_a_number_of_cells_that_cannot_be_honoured_is_refused(cells, dim, cause):
    with pytest.raises(wpcg.InputError, match=cause):
        wpcg.minimize(species([well(1)], dim=dim), solver=wpcg.Grid(cells))


def test_a_start_on_an_obstacle_is_refused():
    def pillar(x):
        return torch.where(square(x) < 4, math.inf, square(x))

    for start in (Normal(0.0, 0.1), torch.zeros(1, 2)):
        with pytest.raises(wpcg.InputError, match="outside its domain, on an obstacle"):
            wpcg.minimize(species([pillar], init=start))
