"""The paper's function approximation: its gradients, and its iterates against closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import wpcg
from wpcg.applications.paper.gaussian import gaussian
from wpcg.core.sampling import seeded
from wpcg.solvers.neural_paper.network import random_layers
from wpcg.solvers.neural_paper.step import Loss, Transport, train

SMALL = {"particles": 200, "width": 32}


def solve(problem, tau, iterations, **options):
    solver = wpcg.NeuralPaper(**SMALL | options)
    return wpcg.minimize(
        problem, solver=solver, step=tau, iterations=iterations, diagnostics=0, progress=False
    )


def well(x):
    return x.pow(4).sum(-1) / 4 + x[..., 0]


def kernel(x, y):
    return (x - 2 * y).square().sum(-1).atan()


def example(dim, depth, seed, internal):
    generator = seeded(seed)
    x = 1 + 2 * torch.randn(12, dim, generator=generator, dtype=torch.float64)
    log_density = -torch.rand(12, generator=generator, dtype=torch.float64)
    loss = Loss(x, log_density, wpcg.FunctionField(well), internal, kernel, tau=0.3)
    return loss, random_layers(dim, 5, depth, generator)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(2, 4), st.integers(0, 99), st.booleans())
def test_the_gradient_is_that_of_the_papers_loss(dim, depth, seed, porous):
    loss, layers = example(dim, depth, seed, wpcg.PorousMedium(3, 2) if porous else wpcg.Entropy())
    layers[-1] = 0.05 * torch.randn(layers[-1].shape, generator=seeded(seed, 1))
    weights = [layer.double().requires_grad_() for layer in layers]
    x, sd = loss.points, loss.points.std(0, correction=0)

    def network(point):
        values = (point - x.mean(0)) / sd
        for layer in weights[:-1]:
            values = (values @ layer[:-1] + layer[-1]).relu()
        return sd * (values @ weights[-1][:-1])

    images = x + network(x) - network(x).mean(0) + sd * weights[-1][-1]
    volume = (torch.eye(dim) + torch.vmap(torch.func.jacrev(network))(x)).det().abs()
    internal = 2 * (loss.log_density.exp() / volume) ** 2 if porous else -volume.log()
    moved = (images - x).square().sum(1) / (2 * loss.tau)
    value = (well(images) + internal + moved).mean() + kernel(images[:, None], images).mean()

    found = Transport.of(layers, x).gradient(loss)
    for ours, exact in zip(found, torch.autograd.grad(value, weights), strict=True):
        assert (ours - exact).norm() <= 1e-3 * exact.norm() + 1e-6


def test_every_layer_is_trained():
    loss, layers = example(2, 3, 0, wpcg.Entropy())
    before = [layer.clone() for layer in layers]
    train(layers, loss, steps=3, rate=0.5)
    for old, new in zip(before, layers, strict=True):
        assert (old[:-1] != new[:-1]).any() and (old[-1] != new[-1]).any()


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
def test_each_step_is_the_proximal_step_in_any_units(unit):
    block = wpcg.Block("x", init=Normal(3 * unit, 0.5 * unit))
    problem = wpcg.Problem([block], lambda x: (x[..., 0] / unit) ** 2 / 2)
    mean, sd, tau = 3.0, 0.5, 0.4
    for _ in range(3):
        mean, sd = mean / (1 + tau), (sd + math.sqrt(sd**2 + 4 * tau * (1 + tau))) / (2 + 2 * tau)
    found = solve(problem, tau * unit**2, 3, width=64).marginals["x"]
    assert float(found.mean) / unit == pytest.approx(mean, abs=0.03)
    assert float(found.sd) / unit == pytest.approx(sd, abs=0.03)


@pytest.mark.parametrize("dim", [1, 2])
def test_training_reaches_the_gaussian_closed_form(dim):
    problem = gaussian(blocks=2, dim=dim, correlation=0.3)
    found = solve(problem, 0.8, 14)
    assert found.status == "max_iterations"
    for marginal, exact in zip(found.marginals.values(), problem.solution, strict=True):
        assert torch.allclose(marginal.mean, exact.mean, atol=0.01)
        assert torch.allclose(marginal.cov, exact.cov, atol=0.06)
    assert found.objective == pytest.approx(problem.minimum, abs=0.15)


def test_without_training_nothing_moves_from_the_sdes_start():
    problem = gaussian(blocks=2, dim=2)
    untrained = solve(problem, 0.8, 5, training_steps=0)
    start = wpcg.minimize(problem, solver=wpcg.Langevin(particles=200), step=0.1, iterations=0)
    assert untrained.status == "max_iterations"
    for name, marginal in untrained.marginals.items():
        assert torch.equal(marginal.points, start.marginals[name].points)


def test_a_porous_medium_nears_its_parabola():
    """Under V = x²/2 and h = ρ², ρ* = (R² − x²)/4 with R³ = 3, whose variance is R²/5."""
    block = wpcg.Block("x", internal=wpcg.PorousMedium(2.0))
    found = solve(wpcg.Problem([block], lambda x: x[..., 0] ** 2 / 2), 0.5, 12).marginals["x"]
    assert float(found.sd) == pytest.approx(math.sqrt(3 ** (2 / 3) / 5), rel=0.04)


def test_a_resumed_run_is_the_same_run():
    problem, solver = gaussian(blocks=2), wpcg.NeuralPaper(**SMALL)
    first = solve(problem, 0.5, 1).checkpoint
    resumed = wpcg.minimize(problem, solver=solver, step=0.5, iterations=2, resume=first)
    assert torch.equal(
        resumed.marginals["x2"].points, solve(problem, 0.5, 2).marginals["x2"].points
    )


@pytest.mark.parametrize(
    ("block", "options", "message"),
    [
        ({"bounds": (0, 1)}, {}, "bounds"),
        ({"init": torch.zeros(1, 1)}, {}, "no spread"),
        ({}, {"depth": 1}, "depth"),
        ({}, {"learning_rate": 0}, "learning_rate"),
        ({}, {"width": 10**6}, "weights"),
    ],
)
def test_what_it_cannot_do_is_refused(block, options, message):
    with pytest.raises(wpcg.InputError, match=message):
        solve(wpcg.Problem([wpcg.Block("x", **block)], well), 0.1, 1, **options)
