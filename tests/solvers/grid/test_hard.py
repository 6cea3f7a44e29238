"""Awkward systems. The grid solver must get each right, or else not call it converged."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq
from torch.distributions import Normal

import wpcg
from wpcg import Entropy, PorousMedium, species

FAR = torch.tensor([1e5, -3e4], dtype=torch.float64)
POROUS_VARIANCE = math.sqrt(12 / math.pi) / 18  # in the well of stiffness 6


def square(x):
    return x.square().sum(-1)


def well(stiffness, centre=0.0):
    return lambda x: stiffness / 2 * square(x - centre)


def bell(height, width):
    return lambda y: height * torch.exp(-square(y) / (2 * width**2))


def logarithm(weight):
    return [[lambda y: weight / 2 * square(y).log()]]


def double_well(tilt):
    return lambda x: square(x) ** 2 / 4 - square(x) / 2 + tilt * x[..., 0]


def two_bells(x):
    return -torch.logaddexp(-square(x) / 2, -square(x - torch.tensor([30.0, 20.0])) / 2)


def solve(problem, **options):
    return wpcg.minimize(problem, solver=wpcg.Grid(**options), diagnostics=0)


# The first species' mean and variance; with a logarithm they follow from the virial identity.
KNOWN = {
    "narrow": (lambda: species([well(1e10)]), 0, 1e-10),
    "wide": (lambda: species([well(1e-10)]), 0, 1e10),
    "far": (lambda: species([well(1e4, FAR)]), FAR, 1e-4),
    "far porous": (lambda: species([well(6, FAR)], None, PorousMedium()), FAR, POROUS_VARIANCE),
    "own h": (lambda: species([well(6)], None, lambda r: r**2), 0, POROUS_VARIANCE),
    "point start": (lambda: species([well(1)], init=torch.tensor([2.0, 2.0])), 0, 1),
    "two bells": (lambda: species([two_bells]), [15, 10], [226, 101]),
    "student": (lambda: species([lambda x: 3 * torch.log1p(square(x) / 5)], dim=1), 0, 5 / 3),
    "wall": (lambda: species([lambda x: x[..., 0]], dim=1, bounds=(0, None)), 1, 1),
    "stiff spring": (
        lambda: species([well(1, 1), well(1, -1)], {(0, 1): well(-1000)}),
        1 / 2001,
        1 / 1001,
    ),
    "loose tether": (lambda: species([well(1e-3, 5), None], {(0, 1): well(-10)}), 5, 1 / 10.001),
    "keller-segel": (lambda: species([well(1)], logarithm(-2)), 0, 0.5),
    "coulomb gas": (lambda: species([well(1)], logarithm(1), Entropy(0.01)), 0, 0.26),
    "dyson gas": (lambda: species([well(1)], logarithm(1), Entropy(0.01), dim=1), 0, 0.51),
}


@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name):
    build, mean, variance = KNOWN[name]
    result = solve(build())
    found, sd = result.marginals["species_1"], np.sqrt(variance)
    assert result.status == "converged", result.message
    assert np.abs((found.mean.numpy() - np.asarray(mean)) / sd).max() < 4e-4
    assert np.abs(found.sd.numpy() / sd - 1).max() < 4e-4


UNSOLVABLE = {
    "free": lambda: species([None]),
    "free porous": lambda: species([None], None, PorousMedium(), dim=1),
    "slope": lambda: species([lambda x: x[..., 0]], dim=1),
    "deep but finite well": lambda: species([bell(-60, 0.7)]),
    "cliff far away": lambda: species([lambda x: 5 * square(x) - 0.01 * x[..., 0] ** 3], dim=1),
    "cauchy": lambda: species([lambda x: torch.log1p(square(x))], dim=1),
    "driven apart": lambda: species([well(1), well(1)], {(0, 1): well(0.6)}, dim=1),
    "no wells": lambda: wpcg.charged_species(alpha=0, diffusion="entropy"),
    "collapse": lambda: species([well(1)], logarithm(-4.4)),
    "pit between cells": lambda: species([lambda x: square(x) / 2 + bell(-12, 0.014)(x - 0.7)]),
    "kernel within a cell": lambda: species([well(1)], [[bell(-1600, 0.01)]]),
}


@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_false_convergence(name):
    result = solve(UNSOLVABLE[name](), max_cells=128**2)
    assert result.status != "converged"
    assert "species_" in result.message


def magnetisation(tilt, coupling, heat, low, high):
    """The mean m of the density ∝ exp(−(double well + coupling·(x − m)²)/heat)."""

    def excess(m):
        def weight(x):
            return math.exp(-(x**4 / 4 - x**2 / 2 + tilt * x + coupling * (x - m) ** 2) / heat)

        return quad(lambda x: (x - m) * weight(x), -3, 3, points=[m])[0]

    return brentq(excess, low, high)


def test_a_symmetric_saddle_is_left():
    result = solve(species([double_well(0)], [[well(-2)]], Entropy(0.2), dim=1))
    assert result.status == "converged"
    found = abs(result.marginals["species_1"].mean.item())
    assert found == pytest.approx(magnetisation(0, 1, 0.2, 0.3, 1.5), abs=1e-4)


@pytest.mark.parametrize("kernels", [{(0, 0): well(-2), (1, 1): well(-2)}, {(0, 1): well(-2)}])
def test_a_shallower_well_is_left_with_a_warning(kernels):
    problem = species([double_well(0.03)] * 2, kernels, Entropy(0.05), dim=1, init=Normal(1.0, 0.1))
    with pytest.warns(wpcg.WpcgWarning, match="several local minima"):
        result = solve(problem)
    assert result.status == "converged"
    for marginal in result.marginals.values():
        assert marginal.mean.item() == pytest.approx(
            magnetisation(0.03, 1, 0.05, -1.5, -0.5), abs=1e-4
        )


def test_a_gas_condenses_when_that_is_lower():
    with pytest.warns(wpcg.WpcgWarning, match="several local minima"):
        result = solve(species([well(1)], [[bell(24, 0.15)]]))
    v = np.logspace(-4, 0, 400)  # F of N(0, v) bounds the minimum from above
    bound = (v - np.log(2 * np.pi * np.e * v) - 12 / (1 + 2 * v / 0.15**2)).min()
    assert result.status == "converged"
    assert bound - 0.05 < result.objective <= bound


def test_species_that_start_on_the_wrong_sides_pass_each_other():
    starts = [Normal(-1.0, 0.1), Normal(1.0, 0.1)]
    wells, kernels = [well(1, 1), well(1, -1)], {(0, 1): bell(-30, 0.5)}
    result = solve(species(wells, kernels, Entropy(0.05), dim=1, init=starts))
    first, second = (m.mean.item() for m in result.marginals.values())
    assert result.status == "converged"
    assert first > 1
    assert second == pytest.approx(-first, abs=1e-4)


def test_segregation_in_a_round_well_converges_though_any_angle_would_do():
    result = solve(species([well(1, 2)] * 2, {(0, 1): bell(-3, 0.7)}, PorousMedium()))
    first, second = (m.mean.numpy() - 2 for m in result.marginals.values())
    assert result.status == "converged"
    assert result.iterations < 20
    assert np.linalg.norm(first) > 0.5
    assert second == pytest.approx(-first, abs=1e-3)


def test_a_swarm_that_holds_itself_together():
    # Newtonian attraction on a line gives the logistic law, wherever it may sit.
    result = solve(species([None], [[lambda y: -y.abs().sum(-1)]], dim=1))
    assert result.status == "converged"
    assert result.marginals["species_1"].cov.item() == pytest.approx(math.pi**2 / 3, rel=4e-4)


def test_a_guest_waits_for_its_host_to_settle():
    internal = [Entropy(), PorousMedium(2, 0.3)]
    result = solve(
        species([well(20, 1), None], {(0, 1): bell(3, 0.3)}, internal, init=Normal(1.0, 3))
    )
    assert result.status == "converged"
    assert result.marginals["species_2"].mean.tolist() == pytest.approx([1, 1], abs=1e-3)


def test_an_energy_with_a_ceiling_gives_the_fermi_dirac_law():
    result = solve(species([well(10)], None, lambda r: r * r.log() + (1 - r) * (1 - r).log()))
    found = result.marginals["species_1"]
    x, y = found.axes
    level = math.log(math.expm1(10 / (2 * math.pi)))
    assert result.status == "converged"
    assert (found.density - torch.sigmoid(level - 5 * (x[:, None] ** 2 + y**2))).abs().max() < 1e-4
