"""Building species problems, and Barenblatt's solution."""

import math

import pytest
import torch

import wpcg
from wpcg.core.sampling import draw, seeded


def square(x):
    return x.square().sum(-1)


def test_the_ways_to_give_kernels_agree_with_the_closed_form():
    # Gaussians with precision 2 + 2·(0.5 + 1) and 2 + 2·0.5, whose means the spring draws together.
    def spring(y):
        return -square(y) / 2

    def own(y):
        return -square(y)

    wells = [lambda x: square(x - 1), lambda x: square(x + 1)]
    for kernels in (
        [[own, spring], [spring, None]],
        {(0, 0): own, (1, 0): spring},
        {("a", "a"): own, ("a", "b"): spring},
    ):
        problem = wpcg.species(wells, kernels, dim=1, names=["a", "b"])
        a, b = wpcg.minimize(problem, solver=wpcg.Grid(), diagnostics=0).marginals.values()
        found = [a.mean.item(), b.mean.item(), a.cov.item(), b.cov.item()]
        assert found == pytest.approx([0.5, -0.5, 1 / 5, 1 / 3], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernels": {(0, 1): lambda y: y.sum(-1)}}, r"K\(y\) = K\(−y\)"),
        ({"kernels": [[None, square], [lambda y: 2 * square(y), None]]}, "K_ij = K_ji"),
        ({"kernels": [[None, square], [None, None]]}, "K_ij = K_ji"),
        ({"kernels": [[square]]}, "2 × 2"),
        ({"kernels": {(0, 2): square}}, "names species 2"),
        ({"kernels": {0: square}}, "must be pairs"),
        ({"kernels": {(0, 1): lambda y: y**2}}, "returned shape"),
        ({"kernels": {(0, 1): lambda x, y: square(x - y)}}, "TypeError"),
        ({"potentials": square}, "must be a list"),
        ({"potentials": [lambda x: x.numpy().sum(-1)]}, "not a tensor"),
        ({"internal": [wpcg.Entropy()]}, "internal has 1 entries"),
        ({"names": ["a", "a"]}, "used twice"),
        ({"names": "ab"}, "names must be a list"),
    ],
)
def test_bad_species_are_refused(arguments, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.species(**{"potentials": [square, square]} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"charges": [1, 2]}, "one entry for each species"),
        ({"centers": [[0, 0], [1], [2, 2]]}, "points of one dimension"),
        ({"stiffness": [1, -1, 1]}, "negative stiffness"),
        ({"charges": [1, math.nan, 1]}, "finite numbers"),
        ({"diffusion": "heat"}, "porous, entropy"),
        ({"exponent": 1}, "must exceed 1"),
        ({"init_centers": [[0, 0]]}, "3 rows of 2"),
    ],
)
def test_bad_charged_species_are_refused(arguments, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.charged_species(**arguments)


def test_the_papers_convexity():
    assert wpcg.charged_species().convexity == pytest.approx(0.5)
    assert wpcg.charged_species(alpha=0.5).convexity is None


@pytest.mark.parametrize(("exponent", "dim"), [(2, 1), (1.5, 2), (3, 2), (2, 3)])
def test_barenblatt_solves_the_porous_medium_equation(exponent, dim):
    def density(time, x):
        return wpcg.Barenblatt(time, exponent, dim).log_prob(x).exp()

    x = torch.full((dim,), 0.3, dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(lambda x: density(1, x) ** exponent, x)
    rate = (density(1 + 1e-5, x) - density(1 - 1e-5, x)) / 2e-5
    assert rate.item() == pytest.approx(hessian.trace().item(), rel=1e-6)

    law = wpcg.Barenblatt(1, exponent, dim)
    radii = torch.linspace(0, law.radius, 20001, dtype=torch.float64)
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    shells = sphere * radii ** (dim - 1) * density(1, radii[:, None] * torch.eye(dim)[0])
    assert torch.trapezoid(shells, radii).item() == pytest.approx(1, abs=1e-5)
    variance = torch.trapezoid(shells * radii**2, radii).item() / dim
    assert law.variance.numpy() == pytest.approx(variance, rel=1e-5)
    assert draw(law, 20000, seeded(0)).var(0).numpy() == pytest.approx(variance, rel=0.03)


def test_barenblatt_reports_its_error_at_the_time_reached():
    problem = wpcg.barenblatt(start_time=1)
    result = wpcg.minimize(problem, None, wpcg.Grid(), wpcg.Decay(0.02, 1), 3, tolerance=0)
    (row,) = problem.artifacts(result)["barenblatt.csv"].to_dict("records")
    assert row["time"] == pytest.approx(1 + 0.02 * 11 / 6)
    assert result.metrics["time_by_variance"] == pytest.approx(row["time"], abs=1e-3)
    assert row["w2_error"] < 1e-3
