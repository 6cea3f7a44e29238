"""Cases that go wrong without one of the solver's safeguards, and that no other test has."""

import pytest
import torch
from torch.distributions import Normal, Uniform

import wpcg
from tests.solvers.grid.test_hard import bell, double_well, magnetisation, solve, well
from wpcg import Congestion, Entropy, PorousMedium, species


def tilted_wells(x):
    return (x**4 / 4 - x**2 + x / 3).sum(-1)


def test_a_shallow_saddle_is_left_under_a_hard_limit():
    # The limit never binds, so the answer is that of the entropy alone.
    result = solve(species([double_well(0)], [[well(-2)]], Congestion(9.0, Entropy(0.63)), dim=1))
    assert result.status == "converged"
    found = abs(result.marginals["species_1"].mean.item())
    assert found == pytest.approx(magnetisation(0, 1, 0.63, 0.1, 1.5), abs=2e-4)


def test_the_cells_do_not_pin_a_swarm_in_a_very_weak_well():
    result = solve(species([well(1e-6, 0.1)], [[bell(3, 1)]], PorousMedium(3), dim=1))
    assert result.status == "converged"
    # Pinned, it is 0.013 short. Shifting the lattices leaves 5e-4, which is still above `accuracy`.
    assert result.marginals["species_1"].mean.item() == pytest.approx(0.1, abs=1e-3)


def test_a_guest_that_only_a_gathered_host_can_hold():
    internal, start = [Entropy(), PorousMedium(1.5, 0.3)], Normal(1.0, 30.0)
    result = solve(
        species([well(20, 1), None], {(0, 1): bell(3, 0.3)}, internal, dim=1, init=start)
    )
    assert result.status == "converged"
    assert result.marginals["species_2"].mean.item() == pytest.approx(1, abs=1e-4)


def test_a_well_a_billion_sds_from_the_start_is_found():
    found = solve(species([well(1, 1e9)], dim=1)).marginals["species_1"]
    assert [found.mean.item() - 1e9, found.sd.item()] == pytest.approx([0, 1], abs=2e-4)


def test_species_that_overshoot_together_converge_in_turn():
    kernels = dict.fromkeys([(0, 1), (0, 2), (1, 2)], bell(-4, 0.7))
    result = solve(species([well(1)] * 3, kernels, PorousMedium(), dim=1))
    assert result.status == "converged"
    assert sum(m.mean.item() for m in result.marginals.values()) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("kernels", "internal", "start", "cells", "tau"),
    [
        ([[bell(1, 0.7)]], PorousMedium(3), Normal(3.0, 0.2), None, 1),
        (None, Congestion(1.0, Entropy(0.1)), Uniform(2.0, 4.0), 200, 100),
        (None, Entropy(0.1), Uniform(2.0, 4.0), 200, 1e12),
    ],
)
def test_long_steps_into_empty_space_are_solved(kernels, internal, start, cells, tau):
    problem = species([tilted_wells], kernels, internal, dim=1, init=start)
    result = wpcg.minimize(problem, None, wpcg.Grid(cells), tau, 3, 0, diagnostics=0)
    objective = result.history["objective"]
    assert result.iterations == 3, result.message
    assert objective.diff().max() < 1e-4 and objective.iloc[-1] < 0


def test_a_start_with_a_jump_keeps_its_moments():
    problem = species([well(1)], init=Uniform(torch.zeros(2), torch.tensor([1.0, 3.0])))
    found = wpcg.minimize(problem, solver=wpcg.Grid(), iterations=0).marginals["species_1"]
    assert found.mean.tolist() == pytest.approx([0.5, 1.5], abs=1e-6)
    assert found.cov.diag().tolist() == pytest.approx([1 / 12, 9 / 12], rel=1e-6)
