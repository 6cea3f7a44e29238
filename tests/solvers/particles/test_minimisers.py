"""Species without diffusion against closed forms. W = −K throughout."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import gamma
from torch.distributions import Normal

import wpcg

ACCURACY = wpcg.Particles().accuracy
CIRCLE = wpcg.Box(0, 2 * math.pi, periodic=True)


def norm(y):
    return y.norm(dim=-1)


def log_gas(y):
    return -norm(y).log()


def power_law(a, b):
    return lambda y: norm(y) ** a / a + (-(norm(y) ** b) / b if b else log_gas(y))


def swarm(w, dim, well=None, **options):
    return wpcg.species([well], [[w and (lambda y: -w(y))]], None, dim=dim, **options)


def solve(problem, **options):
    result = wpcg.minimize(problem, diagnostics=0, **options)
    return result, next(iter(result.marginals.values()))


def shell_sd(a, b, dim):
    """Of the sphere on which the forces of a power law balance."""
    mean = [gamma((p + dim - 1) / 2) / gamma((p + 2 * dim - 2) / 2) for p in (a, b)]
    return (mean[1] / mean[0]) ** (1 / (a - b)) / 2 / math.sqrt(dim)


def riesz_sd(s, dim):
    """Of ρ ∝ (R² − ‖x‖²)^((s + 2 − dim)/2), the minimiser for W = ‖y‖²/2 + ‖y‖^−s/s."""
    radius = (gamma(2 + s / 2) * gamma((dim - s) / 2) / gamma(1 + dim / 2)) ** (1 / (2 + s))
    return radius / math.sqrt(s + 4)


def test_the_ring():
    result, ring = solve(swarm(power_law(4, 2), 2))
    assert (result.status, result.info["solver"]) == ("converged", "particles")
    assert norm(ring.points - ring.mean).numpy() == pytest.approx(3**-0.5, abs=1e-5)
    assert result.objective == pytest.approx(-1 / 12, abs=1e-7)


def test_the_semicircle():
    result, found = solve(swarm(power_law(2, 0), 1))
    assert (result.status, result.info["solver"]) == ("converged", "particles")
    assert result.objective == pytest.approx(3 / 8 + math.log(2) / 4, abs=5e-5)
    levels = np.linspace(0.01, 0.99, 99)
    exact = stats.semicircular.ppf(levels, scale=math.sqrt(2))
    assert (found.quantile(levels) - found.mean).numpy() == pytest.approx(exact, abs=5e-3)


# The problem, its sd along every axis, and F where that is known.
LITERATURE = {
    "disc": (swarm(power_law(2, 0), 2), 0.5, 3 / 8),
    "interval": (swarm(power_law(2, 1), 1), 3**-0.5, -1 / 6),
    "ball": (swarm(power_law(2, -1), 3), 5**-0.5, 0.9),
    "two points": (swarm(power_law(5, 3), 1), 0.5, -1 / 30),
    "triangle": (swarm(power_law(6, 3), 2), 6**-0.5, -1 / 18),
    "ring": (swarm(power_law(4, 1.5), 2), shell_sd(4, 1.5, 2), None),
    "sphere": (swarm(power_law(3, 1.5), 3), shell_sd(3, 1.5, 3), None),
    "riesz line": (swarm(power_law(2, -0.5), 1), riesz_sd(0.5, 1), None),
    # Its F is from the virial identity.
    "riesz plane": (swarm(power_law(2, -1), 2), riesz_sd(1, 2), 3 * riesz_sd(1, 2) ** 2),
    "root": (swarm(power_law(2, 0.5), 1), riesz_sd(-0.5, 1), None),
    "edge-heavy disc": (swarm(power_law(2, 1), 2), riesz_sd(-1, 2), None),
    "arcsine": (swarm(log_gas, 1, bounds=(-1, 1)), 0.5**0.5, math.log(2) / 2),
    "marchenko-pastur": (swarm(log_gas, 1, lambda x: x[..., 0] / 2, bounds=(0, None)), 1, 0.75),
    "quartic gas": (swarm(log_gas, 1, lambda x: norm(x) ** 4 / 4), (8 / 3) ** 0.75 / 8**0.5, None),
    "kinked well": (swarm(log_gas, 1, norm), math.pi / 24**0.5, None),
    # r² runs from 1 to the golden ratio, with the density (4r² − 2)/(2π).
    "annulus": (
        swarm(log_gas, 2, lambda x: norm(x) ** 4 / 4 - norm(x) ** 2 / 2),
        math.sqrt((5 * 5**0.5 + 5) / 24),
        None,
    ),
    "circular gas": (
        swarm(lambda y: -(2 * (norm(y) / 2).sin()).log(), 1, domain=CIRCLE),
        math.pi / 3**0.5,
        0,
    ),
    "heavy disc": (
        swarm(log_gas, 2, lambda x: norm(x) ** 2 / 2, masses=4.0),
        1,
        6 - 8 * math.log(2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LITERATURE)
def test_known_minimisers_to_the_stated_accuracy(name):
    problem, sd, minimum = LITERATURE[name]
    result, found = solve(problem)
    assert result.status == "converged"
    assert torch.linalg.eigvalsh(found.cov).sqrt().numpy() == pytest.approx(sd, rel=ACCURACY)
    assert minimum is None or result.objective == pytest.approx(minimum, abs=ACCURACY)


@pytest.mark.slow
def test_two_charged_species_form_a_disc_inside_an_annulus():
    # Each has the density stiffness/π, so r² is below 1/2 in the first and 1 to 2 in the second.
    wells = [lambda x: norm(x) ** 2, lambda x: norm(x) ** 2 / 2]
    kernel = [lambda y: norm(y).log()] * 2
    result = wpcg.minimize(wpcg.species(wells, [kernel, kernel], None), diagnostics=0)
    assert result.status == "converged"
    for found, variance in zip(result.marginals.values(), (1 / 8, 3 / 4), strict=True):
        assert found.sd.numpy() == pytest.approx(variance**0.5, rel=3 * ACCURACY)


def test_mass_jumps_to_the_deeper_well_or_the_run_says_that_it_could():
    def well(x):
        return torch.minimum(norm(x) ** 2, norm(x - 8) ** 2 - 1)

    problem, solver = swarm(None, 2, well), wpcg.Particles(particles=64)
    result, found = solve(problem, solver=solver)
    assert result.status == "converged" and found.points.numpy() == pytest.approx(8)
    result, found = solve(problem, solver=solver, step=5.0)
    assert result.status == "max_iterations" and "local minimum" in result.message


def test_too_few_particles_are_not_called_converged():
    result, _ = solve(swarm(power_law(2, -0.5), 1), solver=wpcg.Particles(particles=12))
    assert result.status == "max_iterations" and "estimated error" in result.message


def test_a_set_step_is_the_proximal_one():
    # The mean feels V alone, and the spread feels V and W.
    problem = swarm(lambda y: norm(y) ** 2, 2, lambda x: norm(x) ** 2 / 2, init=Normal(3.0, 1.0))
    _, found = solve(problem, solver=wpcg.Particles(64), step=0.25, iterations=3, tolerance=0)
    assert found.mean.numpy() == pytest.approx(3 / 1.25**3, rel=1e-6)
    assert found.sd.numpy() == pytest.approx(1 / 1.75**3, rel=1e-6)


@pytest.mark.parametrize("step", ["auto", 0.05])
def test_a_checkpoint_resumes_to_the_same_particles_on_a_mesh(step):
    problem = swarm(power_law(2, 0), 2)
    options = {"solver": wpcg.Particles(300), "step": step, "tolerance": 0}
    first = solve(problem, iterations=1, **options)[0].checkpoint
    whole, resumed = (solve(problem, iterations=2, resume=c, **options)[1] for c in (None, first))
    assert torch.equal(whole.points, resumed.points)


@pytest.mark.parametrize(
    ("w", "well", "cause"),
    [
        (lambda y: norm(y).log(), None, "collapses"),
        (log_gas, None, "infinity"),
        (log_gas, lambda x: torch.where(x[..., 0] < 0, math.inf, norm(x) ** 2), "obstacle"),
    ],
)
def test_what_it_cannot_solve_is_named(w, well, cause):
    result, _ = solve(swarm(w, 2, well), solver=wpcg.Particles(32))
    assert result.status != "converged" and cause in result.message


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (wpcg.charged_species(), "internal energy"),
        (swarm(power_law(2, -1), 1), "not integrable"),
        (wpcg.species([None, None], {(0, 1): log_gas}, None), "singular attraction"),
    ],
)
def test_refusals(problem, reason):
    with pytest.raises(wpcg.InputError, match=reason):
        wpcg.minimize(problem, solver=wpcg.Particles())
