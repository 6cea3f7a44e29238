"""``Solver.slopes`` against closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Exponential, MultivariateNormal, Normal, Uniform

import wpcg
from wpcg.core.sampling import seeded
from wpcg.potentials.black_box import with_averages
from wpcg.potentials.quadratic import Quadratic

DENSITIES = [wpcg.Quantile(), wpcg.Grid(), wpcg.Kernel(), wpcg.Neural()]
CLOUDS = [wpcg.Langevin(), wpcg.NeuralPaper()]
ATOMS = [wpcg.Quantile(), wpcg.Particles(), wpcg.Kernel(), wpcg.Neural(), *CLOUDS]
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])


def each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda solver: solver.name)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def slopes(problem, solver):
    return solver.slopes(start(problem, solver))


def answer(problem, solver, **options):
    """The last state of a run."""
    seen = []
    wpcg.minimize(problem, solver=solver, callback=seen.append, **options)
    return seen[-1].state(start(problem, solver))


def start(problem, solver):
    return solver.init(with_averages(problem), seeded(0), torch.device("cpu"), torch.float64)


def well(x):
    return x.square().sum(-1) / 2


def gaussians(means, sds, black_box=False):
    """Two blocks under xᵀAx/2, and their slopes: the force on the mean and that on the spread."""
    blocks = [
        wpcg.Block(name, init=Normal(tensor(mean), tensor(sd)))
        for name, mean, sd in zip("ab", means, sds, strict=True)
    ]
    potential = Quadratic(tensor(MATRIX), tensor([0.0, 0.0]))
    problem = wpcg.Problem(blocks, (lambda a, b: potential(a, b)) if black_box else potential)
    return problem, np.hypot(MATRIX @ means, MATRIX.diagonal() * sds - 1 / np.array(sds))


@each(DENSITIES)
@pytest.mark.parametrize("black_box", [False, True])
def test_gaussians_under_a_quadratic(solver, black_box):
    problem, exact = gaussians([1.0, -2.0], [1.5, 0.4], black_box)
    assert slopes(problem, solver) == pytest.approx(exact, rel=0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(*[st.floats(-50, 50)] * 2), st.tuples(*[st.floats(1e-3, 1e3)] * 2))
def test_quantile_at_any_place_and_scale(means, sds):
    problem, exact = gaussians(means, sds)
    assert slopes(problem, wpcg.Quantile()) == pytest.approx(exact, rel=2e-3, abs=1e-4)


@each(DENSITIES[1:])
def test_a_gaussian_in_the_plane(solver):
    mean, cov = tensor([1.0, 0.5]), tensor([[2.0, 0.5], [0.5, 0.5]])
    problem = wpcg.Problem([wpcg.Block("x", 2, init=MultivariateNormal(mean, cov))], well)
    exact = math.sqrt(mean @ mean + cov.trace() + cov.inverse().trace() - 4)
    assert slopes(problem, solver) == pytest.approx([exact], rel=0.02)


@each(DENSITIES)
def test_porous_medium_from_a_gaussian(solver):
    """E(x + 2ρ')² for ρ = N(0, 1), from the integrals of x²ρ² and x²ρ³."""
    problem = wpcg.Problem([wpcg.Block("x", internal=wpcg.PorousMedium(2))], well)
    exact = math.sqrt(1 - 1 / math.sqrt(math.pi) + 2 / (3 * math.sqrt(3) * math.pi))
    assert slopes(problem, solver) == pytest.approx([exact], rel=0.01)


@each(DENSITIES[:2])
def test_barenblatt_in_a_stiffer_well(solver):
    """In the well x²/2 it has 2ρ' = −x. Under x² the force x is left, whose norm is R/√5."""
    block = wpcg.Block("x", internal=wpcg.PorousMedium(2))
    state = answer(wpcg.Problem([block], well), solver)
    assert solver.slopes(state)[0] < 0.01
    stiffer = wpcg.Problem([block], Quadratic(tensor([[2.0]]), tensor([0.0])))
    state = start(stiffer, solver).moved({0: state.marginals[0]})
    assert solver.slopes(state) == pytest.approx([3 ** (1 / 3) / math.sqrt(5)], rel=0.01)


@each(DENSITIES)
@pytest.mark.parametrize(
    ("potential", "bounds"),
    [
        (lambda x: (x.exp() - 2 * x).sum(-1), None),
        (lambda x: x.sum(-1), (0, None)),
        (lambda x: 3 * x.sum(-1), (0, 1)),
    ],
    ids=["skewed", "wall", "two walls"],
)
def test_a_density_has_next_to_none_at_its_minimiser(solver, potential, bounds):
    problem = wpcg.Problem([wpcg.Block("x", bounds=bounds)], potential)
    assert solver.slopes(answer(problem, solver))[0] < 0.02 * slopes(problem, solver)[0]


@each(DENSITIES[:2])
def test_a_density_against_a_wall(solver):
    """Under V = 3x, ρ = exp(−x) feels the force 2 everywhere."""
    block = wpcg.Block("x", bounds=(0, None), init=Exponential(tensor(1.0)))
    problem = wpcg.Problem([block], lambda x: 3 * x.sum(-1))
    assert slopes(problem, solver) == pytest.approx([2], rel=0.02)


@each(DENSITIES)
def test_a_density_that_attracts_itself(solver):
    """W = (x − y)²/2 pulls with the force 2(x − mean)."""
    init = Normal(tensor(1.0), tensor(2.0))
    block = wpcg.Block("x", interaction=lambda x, y: well(x - y), init=init)
    exact = math.hypot(1, 3 * 2 - 1 / 2)
    assert slopes(wpcg.Problem([block], well), solver) == pytest.approx([exact], rel=0.01)


@each(ATOMS)
def test_point_masses_feel_the_gradient(solver):
    starts = [tensor([[1.0]]), tensor([[-2.0]])]
    kernels = {(0, 1): lambda y: -well(y)}
    problem = wpcg.species([well, well], kernels, None, dim=1, init=starts)
    assert slopes(problem, solver) == pytest.approx([4, 5], rel=1e-3)


@each(ATOMS)
def test_atoms_that_attract_each_other(solver):
    block = wpcg.Block("x", internal=None, interaction=lambda x, y: well(x - y))
    assert slopes(wpcg.Problem([block], well), solver) == pytest.approx([3], rel=0.05)


@each([wpcg.Quantile(), wpcg.Particles()])
def test_a_wall_bears_the_force_on_atoms(solver):
    block = wpcg.Block("x", internal=None, bounds=(1, 2))
    problem = wpcg.Problem([block], well)
    assert slopes(problem, solver)[0] > 1
    assert solver.slopes(answer(problem, solver))[0] < 1e-6


def test_particles_have_next_to_none_on_the_semicircle():
    problem = wpcg.species([well], [[lambda y: y.abs().log().sum(-1)]], None, dim=1)
    solver = wpcg.Particles(particles=128)
    state = answer(problem, solver, step=1.0, iterations=30)
    assert solver.slopes(state)[0] < 0.02 * slopes(problem, solver)[0]


def test_quantile_takes_atoms_and_densities_together():
    init = Normal(tensor(-2.0), tensor(2.0))
    blocks = [wpcg.Block("a", internal=None, init=tensor(1.0)), wpcg.Block("b", init=init)]
    problem = wpcg.Problem(blocks, Quadratic(tensor(MATRIX), tensor([0.0, 0.0])))
    exact = [1, math.hypot(1.5, 1.5)]
    assert slopes(problem, wpcg.Quantile()) == pytest.approx(exact, rel=2e-3)


def test_grid_counts_the_face_that_closes_a_circle():
    circle = wpcg.Box([0], [2 * math.pi], periodic=True)
    init = Uniform(tensor(0.0), tensor(2 * math.pi))
    problem = wpcg.Problem([wpcg.Block("x", domain=circle, init=init)], lambda x: x.sin().sum(-1))
    assert slopes(problem, wpcg.Grid()) == pytest.approx([math.sqrt(0.5)], rel=5e-4)


@each(CLOUDS)
def test_a_cloud_has_no_gradient_of_its_entropy(solver):
    assert slopes(wpcg.Problem([wpcg.Block("x")], well), solver) is None


def test_grid_does_not_guess_the_pressure_at_a_limit():
    problem = wpcg.Problem([wpcg.Block("x", internal=wpcg.Congestion(1.0))], well)
    assert slopes(problem, wpcg.Grid()) is None


def test_greedy_gets_past_a_slope_that_is_only_discretisation():
    def potential(a, b, c):
        return (a.exp() - 2 * a + b * b / 2 + 0.3 * a * b + c + 0.05 * (c - b) ** 2).sum(-1)

    blocks = [wpcg.Block("a"), wpcg.Block("b"), wpcg.Block("c", bounds=(0, None))]
    result = wpcg.minimize(wpcg.Problem(blocks, potential), wpcg.Greedy(), iterations=25)
    assert result.status == "converged"
