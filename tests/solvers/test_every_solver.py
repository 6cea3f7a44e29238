"""What every solver must do, on blocks of each dimension that it takes."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

import wpcg
from tests.solvers.support import (
    COV,
    LEVELS,
    MEAN,
    five_dimensions,
    gaussian_errors,
    quantile_error,
    tensor,
)
from wpcg.applications.paper.gaussian import gaussian
from wpcg.core.fields import TILE

CLOUDS = [wpcg.Langevin, wpcg.Kernel, wpcg.Neural, wpcg.NeuralPaper]
DIFFUSING = [wpcg.Quantile, wpcg.Grid, *CLOUDS]
SOLVERS = [*DIFFUSING, wpcg.Particles]
UNCERTIFIED = [wpcg.Langevin, wpcg.NeuralPaper]  # they cannot tell that they have converged
ROUGH = 0.05  # of the paper's network, which is trained for a few steps and never checked


def sized(solver, particles):
    return solver(particles=particles) if solver in (*CLOUDS, wpcg.Particles) else solver()


def dimension(solver, most):
    return min({wpcg.Quantile: 1, wpcg.Grid: 2}.get(solver, most), most)


def allowance(result):
    """In sds: for ``sde`` its bias and four standard errors."""
    if result.info["solver"] == "neural_paper":
        return ROUGH
    if result.info["solver"] != "sde":
        return 0.005
    return 0.025 + 4 * math.sqrt(2 / len(next(iter(result.marginals.values())).points))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (wpcg.Kernel(), {}),
        (wpcg.Neural(), {}),
        (wpcg.Langevin(4000), {"iterations": 60}),
        pytest.param(
            wpcg.Langevin(2000), {"step": 0.02, "iterations": 1500}, marks=pytest.mark.slow
        ),
    ],
)
def test_recovers_a_full_covariance_in_five_dimensions(solver, options):
    result = wpcg.minimize(five_dimensions(), solver=solver, diagnostics=0, **options)
    assert max(gaussian_errors(result.marginals["x"], MEAN, COV)) < allowance(result)
    minimum = -float(torch.logdet(2 * math.pi * COV)) / 2
    assert result.objective == pytest.approx(minimum, abs=allowance(result))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (wpcg.Quantile(), {}),
        (wpcg.Grid(), {}),
        (wpcg.Kernel(particles=100), {}),
        (wpcg.Neural(particles=100), {}),
        pytest.param(
            wpcg.Langevin(4000), {"step": 0.02, "iterations": 100}, marks=pytest.mark.slow
        ),
    ],
)
def test_an_interaction_that_is_not_symmetric(solver, options):
    # W(ρ) = mᵀ·M·m + E‖x‖²/2 + e·m, so the minimiser is a Gaussian of precision 2.
    d = dimension(type(solver), 2)
    M, e = tensor([[0.5, 0.9], [-0.3, 0.2]])[:d, :d], tensor([1.5, -1])[:d]
    centre = tensor([-1, 2])[:d]
    block = wpcg.Block("x", d, interaction=lambda x, y: (x @ M * y + x * x / 2 + e * y).sum(-1))
    problem = wpcg.Problem([block], lambda x: (x - centre).square().sum(-1) / 2)
    result = wpcg.minimize(problem, solver=solver, diagnostics=0, **options)
    eye = torch.eye(d).double()
    mean = torch.linalg.solve(2 * eye + M + M.T, centre - e)
    assert max(gaussian_errors(result.marginals["x"], mean, eye / 2)) < allowance(result)


@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential(), wpcg.Random()])
@pytest.mark.parametrize("solver", DIFFUSING)
def test_every_scheme_finds_the_minimiser(solver, scheme):
    d = dimension(solver, 2)
    problem = gaussian(blocks=2, dim=d, correlation=0.4, mean=[1, 0, -1, 2][: 2 * d])
    result = wpcg.minimize(problem, scheme, sized(solver, 400), iterations=30, diagnostics=0)
    assert result.status == ("max_iterations" if solver in UNCERTIFIED else "converged")
    for found, exact in zip(result.marginals.values(), problem.solution, strict=True):
        assert max(gaussian_errors(found, exact.mean, exact.cov)) < allowance(result)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential(), wpcg.Random()])
def test_every_scheme_finds_the_minimiser_with_free_particles(scheme, dtype):
    # Two points, held at 0 and at 3 by unit springs, and joined by a third.
    wells = [lambda x: x.square().sum(-1) / 2, lambda x: (x - 3).square().sum(-1) / 2]
    problem = wpcg.species(wells, {(0, 1): lambda y: -y.square().sum(-1) / 2}, None, dim=1)
    result = wpcg.minimize(problem, scheme, wpcg.Particles(16), 1.0, dtype=dtype, diagnostics=0)
    assert result.status == "converged"
    assert [float(m.mean) for m in result.marginals.values()] == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("bounds", "potential", "law"),
    [
        ((0, None), lambda x: x * x / 2, stats.halfnorm()),
        ((None, 1), lambda x: (x - 1) ** 2 / 2, stats.truncnorm(-math.inf, 0, loc=1)),
        ((1, 3), lambda x: x, stats.truncexpon(2, loc=1)),
    ],
)
@pytest.mark.parametrize("solver", [s for s in DIFFUSING if s is not wpcg.NeuralPaper])
def test_bounds(solver, bounds, potential, law):
    block = wpcg.Block("x", bounds=bounds)
    problem = wpcg.Problem([block], lambda x: potential(x).sum(-1))
    result = wpcg.minimize(problem, solver=solver(), iterations=100, diagnostics=0)
    points, (lower, upper) = result.marginals["x"].quantile([0, 1]), block.interval
    assert lower <= points.min() and points.max() <= upper
    assert quantile_error(result, law.ppf(LEVELS)) < allowance(result)


@pytest.mark.parametrize("solver", [s for s in SOLVERS if s is not wpcg.Grid])  # it needs diffusion
def test_without_diffusion_the_mass_collapses_onto_the_minimum(solver):
    block = wpcg.Block("x", dimension(solver, 3), None)
    problem = wpcg.Problem([block], lambda x: (x - 2).square().sum(-1))
    iterations, reach = (20, ROUGH) if solver is wpcg.NeuralPaper else (200, 1e-3)
    result = wpcg.minimize(problem, solver=sized(solver, 50), iterations=iterations, diagnostics=0)
    assert (result.marginals["x"].nodes()[0] - 2).abs().max() < reach


@pytest.mark.parametrize("solver", DIFFUSING)
def test_first_variation_is_flat_at_the_minimiser_and_not_beside_it(solver):
    def variance(shift):
        d = dimension(solver, 2)
        law = MultivariateNormal(tensor([shift, 0][:d]), torch.eye(d).double())
        problem = wpcg.Problem([wpcg.Block("x", d, init=law)], lambda x: (x * x).sum(-1) / 2)
        result = wpcg.minimize(problem, solver=solver(), iterations=0)
        return result.history["first_variation_variance"][0]

    # Bare clouds estimate the density; quantile and grid leave out the far tails.
    floor = {wpcg.Langevin: 0.05, wpcg.NeuralPaper: 0.05, wpcg.Quantile: 1e-3, wpcg.Grid: 1e-8}.get(
        solver, 1e-12
    )
    assert variance(0) < floor
    assert variance(1) == pytest.approx(1, abs=2 * floor)  # the variance of x₁


@pytest.mark.parametrize("particles", [40, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("step", [0.05, "auto"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_seed_fixes_the_run_and_a_checkpoint_resumes_it(solver, step, particles):
    """Also at the default size, where sums over pairs are taken in other ways."""
    problem = wpcg.charged_species(
        charges=[1, -1], stiffness=[2, 3], centers=[[0], [1]], diffusion="entropy"
    )
    if solver is wpcg.Particles:
        wells = [lambda x: x.square().sum(-1), lambda x: (x - 1).square().sum(-1)]
        problem = wpcg.species(wells, [[lambda y: y.norm(dim=-1).log()] * 2] * 2, None)

    def run(**options):
        result = wpcg.minimize(
            problem,
            wpcg.Random(updates=2),
            sized(solver, particles) if particles else solver(),
            step,
            tolerance=0,
            diagnostics=0,
            **{"iterations": 3} | options,
        )
        return result, torch.cat(
            [m.nodes()[0] * m.nodes()[1][:, None] for m in result.marginals.values()]
        )

    whole, stored = run()[1], run(iterations=1)[0].checkpoint
    copies = tuple(m.from_arrays(m.to_arrays()) for m in stored.marginals)
    assert torch.equal(run(resume=replace(stored, marginals=copies))[1], whole)
    assert not torch.equal(run(seed=1)[1], whole)


@pytest.mark.parametrize("solver", DIFFUSING)
def test_single_precision(solver):
    problem = gaussian(blocks=2, dim=dimension(solver, 3), correlation=0.2)
    result = wpcg.minimize(
        problem,
        solver=sized(solver, 300),
        iterations=5 if solver in CLOUDS else None,
        dtype="float32",
        diagnostics=0,
    )
    assert result.status == ("max_iterations" if solver in UNCERTIFIED else "converged")
    found, exact = result.marginals["x1"], problem.solution[0]
    assert solver not in CLOUDS or found.points.dtype == torch.float32
    assert max(gaussian_errors(found, exact.mean, exact.cov)) < allowance(result)


@pytest.mark.parametrize("solver", CLOUDS)
def test_pairs_are_summed_a_tile_at_a_time(solver):
    sizes = []

    def interaction(x, y):
        sizes.append(x[..., 0].numel())
        return (x * y).sum(-1)

    problem = wpcg.Problem([wpcg.Block("x", interaction=interaction)], lambda x: (x * x).sum(-1))
    wpcg.minimize(problem, solver=solver(particles=600), step=0.1, iterations=1, diagnostics=0)
    assert TILE / 2 < max(sizes) <= TILE < 600**2


@pytest.mark.parametrize(
    ("solver", "settings", "message"),
    [
        (wpcg.Langevin, {"particles": 1}, "particles"),
        (wpcg.Langevin, {"particles": 10**12}, "particles"),
        (wpcg.Langevin, {"batch_size": 0}, "batch_size"),
        (wpcg.Kernel, {"particles": 2.5}, "particles"),
        (wpcg.Kernel, {"density": "KDE "}, "density"),
        (wpcg.Kernel, {"centers": 900}, "centers"),
        (wpcg.Kernel, {"length_scale": math.nan}, "length_scale"),
        (wpcg.Kernel, {"inner_rate": 1.0}, "inner_tolerance"),
        (wpcg.Neural, {"inner_tolerance": 1, "inner_decay": "geometric", "inner_rate": 2}, "rate"),
        (wpcg.Neural, {"activation": "gelu"}, "activation"),
        (wpcg.Neural, {"width": 4096, "depth": 50}, "weights"),
    ],
)
def test_bad_settings_are_named(solver, settings, message):
    with pytest.raises(wpcg.InputError, match=message):
        solver(**settings)
