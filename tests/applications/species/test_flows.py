"""``evolve`` against exact flows."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import special, stats
from torch.distributions import Beta, Normal, Uniform, VonMises

import wpcg

LEVELS = (np.arange(2000) + 0.5) / 2000
CIRCLE = wpcg.Box(-math.pi, math.pi, periodic=True)
rough = pytest.mark.filterwarnings("ignore:The accuracy")


def squares(x):
    return x.square().sum(-1)


def well(x):
    return squares(x) / 2


def strip(x):
    """A push towards a strip where V is infinite."""
    return torch.where((x[..., 0] > 1) & (x[..., 0] < 1.02), math.inf, well(x - 3))


def first(marginals):
    return next(iter(marginals.values()))


def quantile_error(marginals, exact):
    found = first(marginals)
    return np.sqrt(np.mean((found.quantile(LEVELS).numpy() - exact) ** 2)) / float(found.sd)


def ornstein_uhlenbeck(t):
    """The mean and sd at time t, from N(2, 0.5²) in the well x²/2."""
    return 2 * math.exp(-t), math.sqrt(1 - 0.75 * math.exp(-2 * t))


def keller_segel(strength, **options):
    return wpcg.species([None], [[lambda y: -4 * strength * y.norm(dim=-1).log()]], **options)


@pytest.mark.parametrize(
    ("exponent", "dim", "accuracy"),
    [
        (2, 1, 1e-4),
        (2, 2, 2e-3),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1.5, 1, 1e-5), (4, 1, 1e-4)]),
    ],
)
def test_barenblatt_to_the_accuracy_asked(exponent, dim, accuracy):
    flow = wpcg.evolve(wpcg.barenblatt(exponent, dim, 0.1), [0, 0.1, 0.4], accuracy)
    assert (flow.status, flow.times, flow.reached) == ("finished", [0, 0.1, 0.4], 0.4)
    for time, marginals in zip(flow.times, flow.marginals, strict=True):
        found, exact = marginals["density"], wpcg.Barenblatt(0.1 + time, exponent, dim)
        assert exact.distance(found) < accuracy * float(found.sd[0])


def test_the_order_on_barenblatts_flow():
    problem, exact = wpcg.barenblatt(2, 1, 0.1), wpcg.Barenblatt(0.5)
    flows = [wpcg.evolve(problem, [0.4], 1.0, cells=n, step=0.2 / n) for n in (24, 96)]
    coarse, fine = (exact.distance(flow.last["density"]) for flow in flows)
    assert math.log(coarse / fine, 4) > 1.9


def test_the_order_in_time_on_the_ornstein_uhlenbeck_flow():
    problem = wpcg.species([well], dim=1, init=Normal(2.0, 0.5), bounds=(-6, 7))
    exact = stats.norm.ppf(LEVELS, *ornstein_uhlenbeck(0.4))
    flows = [wpcg.evolve(problem, [0.4], 0.1, cells=160, step=0.4 / n) for n in (10, 20)]
    assert [flow.steps for flow in flows] == [10, 20]
    coarse, fine = (quantile_error(flow.last, exact) for flow in flows)
    assert math.log2(coarse / fine) > 1.9


@pytest.mark.parametrize("mass", [1.0, pytest.param(5.0, marks=pytest.mark.slow)])
def test_a_travelling_gaussian_in_the_plane(mass):
    flow = wpcg.evolve(wpcg.species([well], init=Normal(2.0, 0.5), masses=mass), [0.3, 1.0])
    assert flow.status == "finished"
    for time, marginals, objective in zip(flow.times, flow.marginals, flow.objectives, strict=True):
        (mean, sd), found = ornstein_uhlenbeck(time), first(marginals)
        assert [*found.mean, *found.sd] == pytest.approx([mean, mean, sd, sd], abs=1e-3 * sd)
        exact = mass * (mean**2 + sd**2 + math.log(mass / (2 * math.pi * math.e * sd**2)))
        assert objective == pytest.approx(exact, abs=2e-3 * mass)


def test_heat_between_walls():
    flow = wpcg.evolve(wpcg.species([None], dim=1, bounds=(0, 1), init=Beta(1.0, 2.0)), [0.1])
    k = np.pi * np.arange(1, 99, 2)
    exact = 0.5 - np.sum(16 / k**4 * np.exp(-(k**2) * 0.1))
    assert first(flow.last).mean.item() == pytest.approx(exact, abs=1e-3 * 0.29)


@pytest.mark.slow
def test_heat_from_a_point():
    flow = wpcg.evolve(wpcg.species([None], dim=1, init=torch.ones(1)), [0.5])
    assert quantile_error(flow.last, stats.norm.ppf(LEVELS, 1, 1)) < 1e-3


def test_kuramoto_on_the_circle_settles_at_its_order_parameter():
    kernel, order = [[lambda y: 4 * y[..., 0].cos()]], 1.0
    flow = wpcg.evolve(wpcg.species([None], kernel, domain=CIRCLE, init=VonMises(3.0, 1.0)), [8])
    for _ in range(100):
        order = special.i1(4 * order) / special.i0(4 * order)
    points, weights = first(flow.last).nodes()
    assert float(weights @ (points[:, 0] - 3).cos()) == pytest.approx(order, abs=1e-3)


@rough
def test_a_crowd_queues_at_a_wall():
    problem = wpcg.species(
        [lambda x: x[..., 0]],
        None,
        wpcg.Congestion(1),
        dim=1,
        bounds=(0, None),
        init=Uniform(0.2, 2.2),
    )
    flow = wpcg.evolve(problem, [0.7], cells=64)
    error = quantile_error(flow.last, np.maximum(LEVELS, 2 * LEVELS - 0.5))
    assert error < min(0.015, 3 * flow.errors[0]) and flow.status == "max_iterations"
    assert first(flow.last).density.max() <= 1 + 1e-9


@pytest.mark.slow
def test_two_halves_under_cross_diffusion_spread_as_one_porous_medium():
    halves = {"masses": [0.3, 0.7], "dim": 1, "init": wpcg.Barenblatt(0.1)}
    problem = wpcg.species([None, None], None, None, local=lambda a, b: (a + b) ** 2, **halves)
    flow = wpcg.evolve(problem, [0.2])
    assert all(wpcg.Barenblatt(0.3).distance(m) < 1e-3 * float(m.sd) for m in flow.last.values())


@pytest.mark.parametrize("dim", [1, 3])
def test_species_without_diffusion_follow_their_characteristics(dim):
    problem = wpcg.species(
        [well], [[lambda y: -well(y)]], None, dim=dim, masses=2, init=Normal(1.0, 1.0)
    )
    flow = wpcg.evolve(problem, [0.5], 2e-3)
    assert flow.status == "finished" and isinstance(found := first(flow.last), wpcg.Cloud)
    assert found.mean.numpy() == pytest.approx(math.exp(-0.5), abs=2e-3 * math.exp(-1.5))
    assert found.sd.numpy() == pytest.approx(math.exp(-1.5), rel=2e-3)


def test_given_points_are_followed_as_they_are():
    pair = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])  # their distance² grows at the rate 2
    problem = wpcg.species([None], [[lambda y: y.norm(dim=-1).log()]], None, init=pair)
    assert first(wpcg.evolve(problem, [2.5], 1e-6).last).points == pytest.approx(
        1.5 * pair, abs=1e-6
    )


@rough
@pytest.mark.parametrize(("dim", "internal"), [(1, wpcg.Entropy()), (2, wpcg.Entropy()), (1, None)])
def test_no_mass_crosses_a_strip(dim, internal):
    problem = wpcg.species([strip], None, internal, dim=dim, init=Uniform(-1.0, 0.9))
    found = first(wpcg.evolve(problem, [1.0], cells=32, max_cells=4096).last)
    x = found.lattice.axes[0]
    assert found.mass[x > 1.02].sum() == 0 and found.mass[x > 0.5].sum() > 0.5


def test_keller_segel_blows_up_at_twice_the_critical_mass():
    kernel = [[lambda y: -y.norm(dim=-1).log() / (2 * math.pi)]]
    flow = wpcg.evolve(wpcg.species([None], kernel, masses=16 * math.pi), [0.1, 1.0], 1e-2)
    assert (flow.status, flow.times) == ("blow_up", [0.1])
    # The second moment falls from 2 at the rate 4. Without diffusion the peak would take 1/8.
    assert float(first(flow.marginals[0]).cov.trace()) == pytest.approx(1.6, rel=1e-3)
    assert 1 / 8 < flow.reached < 0.5 and f"Blow-up at t = {flow.reached:.4g}" in flow.message


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.5, 0.95])
def test_keller_segel_spreads_below_it(strength):
    flow = wpcg.evolve(keller_segel(strength), [1.0])
    assert flow.status == "finished"
    assert float(first(flow.last).cov.trace()) == pytest.approx(6 - 4 * strength, rel=1e-3)


@rough
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(1.2, 4) | st.none(), st.floats(-2, 2), st.floats(0.2, 3))
def test_mass_and_sign_are_kept_and_the_objective_falls(exponent, charge, mass):
    problem = wpcg.species(
        [lambda x: (x**4 / 4 - x**2 + x / 3).sum(-1)],
        [[lambda y: charge * torch.exp(-squares(y))]],
        wpcg.Entropy() if exponent is None else wpcg.PorousMedium(exponent),
        dim=1,
        masses=mass,
        init=Uniform(-1.0, 1.5),
    )
    flow = wpcg.evolve(problem, [0.05, 0.3], 1e-2, cells=32)
    for found in map(first, flow.marginals):
        assert found.mass.min() >= 0 and found.mass.sum() == pytest.approx(1, abs=1e-12)
    assert np.diff(flow.history["objective"]).max() < 1e-6


def test_an_accuracy_out_of_reach_is_reported():
    with pytest.warns(wpcg.WpcgWarning, match="accuracy 1e-07 is not met"):
        flow = wpcg.evolve(wpcg.barenblatt(), [0.01], 1e-7, max_cells=256)
    assert flow.status == "max_iterations" and flow.errors[0] > 1e-7


def test_the_animation_has_a_frame_for_each_time(tmp_path):
    flow = wpcg.evolve(wpcg.barenblatt(), [0, 0.05, 0.1], 0.1, cells=16)
    with Image.open(flow.animate(tmp_path / "flow.gif")) as film:
        assert film.n_frames == 3


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (wpcg.barenblatt(), {"times": [0.2, 0.1]}, "increasing"),
        (wpcg.barenblatt(), {"times": []}, "increasing"),
        (wpcg.barenblatt(), {"times": [math.nan]}, "finite"),
        (wpcg.barenblatt(), {"times": [1], "accuracy": 0}, "accuracy"),
        (wpcg.barenblatt(), {"times": [1], "step": 0.1}, "set cells"),
        (wpcg.barenblatt(dim=3), {"times": [1]}, "one or two dimensions"),
        (wpcg.Problem([wpcg.Block("a"), wpcg.Block("b")], torch.mul), {"times": [1]}, "general V"),
        ("species", {"times": [1]}, "wpcg.species"),
    ],
)
def test_refusals(problem, options, reason):
    with pytest.raises(wpcg.InputError, match=reason):
        wpcg.evolve(problem, **options)
