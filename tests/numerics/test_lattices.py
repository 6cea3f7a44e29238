"""Windows, remapping and starts, against closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Categorical, MixtureSameFamily, Normal, Poisson, Uniform

import wpcg
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.numerics.lattices.remap import remap, remap_masses
from wpcg.numerics.lattices.start import deposit, start_density, tabulate
from wpcg.numerics.lattices.window import Window


def line(low, high, cells):
    return Lattice.over(np.array([low], float), np.array([high], float), cells)


def normal_masses(lattice):
    return np.diff(stats.norm.cdf(np.linspace(*lattice.lower, *lattice.upper, lattice.size + 1)))


def test_the_occupied_range_leaves_out_the_tail_of_mass_and_variance():
    lattice, edge = line(-10, 10, 2000), 4.0
    tail = 2 * stats.norm.sf(edge) + edge * stats.norm.pdf(edge)  # ∫ (1 + x²) φ beyond the edge
    window = Window(wpcg.Box([None], [None]), 100, tail)
    low, high = window.occupied(GridMarginal(lattice, normal_masses(lattice)))
    assert [*low, *high] == pytest.approx([-edge, edge], abs=0.011)


def test_a_lattice_stops_at_a_wall_and_covers_a_period():
    window = Window(wpcg.Box([0, 0], [None, 2], periodic=[False, True]), 10, 1e-6, most=400)
    low, high = np.array([-1, 0.5]), np.array([3, 1.0])
    lattice = window.lattice(low, high, np.full(2, 0.01))
    assert [*lattice.lower, *lattice.upper] == pytest.approx([0, 0, 3, 2])
    assert 300 < lattice.size <= 400
    below, above = window.near_sides(lattice, low, high, lattice.spacing)
    assert (below.tolist(), above.tolist()) == ([False, False], [True, False])


def test_remapping_is_of_high_order():
    new = line(-7.3, 7.1, 77)
    errors = [
        np.abs(remap_masses(normal_masses(old)[None], old, new)[0] - normal_masses(new)).sum()
        for old in (line(-8, 8, 40), line(-8, 8, 80))
    ]
    assert errors[0] / errors[1] > 2**5


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(8, 60), st.integers(8, 60))
def test_remapping_keeps_mass_sign_and_empty_space(seed, rows, columns):
    old = Lattice.over(np.zeros(2), np.ones(2), 20)
    mass = np.random.default_rng(seed).exponential(size=old.shape) ** 3
    mass[8:14] = 0
    new = Lattice.over(np.full(2, -0.13), np.full(2, 1.2), (rows, columns))
    found = remap(GridMarginal(old, mass / mass.sum()), new, rough=True).mass
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert not found[np.abs(new.axes[0] - 0.55) < 0.15 - new.spacing[0] / 2].any()


def test_a_jump_is_placed_within_its_cell():
    lattice = line(-1, 2, 10)
    table = tabulate(start_density(wpcg.Block("a", init=Uniform(0.0, 1.0))), lattice)
    assert table == pytest.approx([0, 0, 0, 2 / 3, 1, 1, 2 / 3, 0, 0, 0], abs=2e-3)


def test_a_start_many_periods_away_is_wound_round():
    circle, lattice = wpcg.Box(0, 2 * np.pi, periodic=True), line(0, 2 * np.pi, 64)
    table = tabulate(
        start_density(wpcg.Block("a", init=Normal(100.0, 1.5), domain=circle)), lattice
    )
    wave = table @ np.exp(1j * lattice.axes[0]) / table.sum()
    assert wave == pytest.approx(np.exp(100j - 1.5**2 / 2), abs=1e-9)


def test_a_mixture_has_a_density_and_a_discrete_law_has_none():
    weights, centres = torch.tensor([0.25, 0.75]), torch.tensor([-2.0, 2.0])
    mixture = MixtureSameFamily(Categorical(weights), Normal(centres, 1.0))
    lattice = line(-9, 9, 90)
    table = tabulate(start_density(wpcg.Block("a", init=mixture)), lattice)
    assert table @ lattice.axes[0] / table.sum() == pytest.approx(1, abs=1e-5)
    assert start_density(wpcg.Block("a", init=Poisson(3.0))) is None


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_depositing_keeps_the_count_and_the_mean(seed):
    points = np.random.default_rng(seed).uniform(0.1, 0.9, (7, 2))
    lattice = Lattice.over(np.zeros(2), np.ones(2), (9, 13))
    counts = deposit(points, lattice, np.zeros(2, bool)).ravel()
    assert counts.sum() == pytest.approx(7)
    assert counts @ lattice.points / 7 == pytest.approx(points.mean(0))
