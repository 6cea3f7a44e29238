"""The ``sde`` solver against the known laws of its own discretisation."""

import math

import numpy as np
import pytest
import torch

import wpcg
from tests.solvers.support import SPECIES, gaussian_errors, tensor
from wpcg.applications.paper.gaussian import gaussian


@pytest.mark.parametrize("tau", [0.1, 0.3])
@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential()])
def test_stationary_variance_of_the_discretisation(scheme, tau):
    n, problem = 40_000, gaussian(precision=[[2, 0.5], [0.5, 4]], mean=[1, -1])
    result = wpcg.minimize(problem, scheme, wpcg.Langevin(n), tau, 50, diagnostics=0)
    assert result.status == "max_iterations"
    for marginal, a, mean in zip(result.marginals.values(), (2, 4), (1, -1), strict=True):
        variance = 1 / (a * (1 - tau * a / 2))  # at least 11% above the exact 1/a
        assert float(marginal.cov) == pytest.approx(variance, rel=4 * math.sqrt(2 / n))
        assert float(marginal.mean) == pytest.approx(mean, abs=4 * math.sqrt(variance / n))


def test_the_weight_of_entropy_is_the_temperature():
    block = wpcg.Block("x", internal=wpcg.Entropy(0.25))
    problem = wpcg.Problem([block], lambda x: (x * x).sum(-1) / 2)
    result = wpcg.minimize(
        problem, solver=wpcg.Langevin(20_000), step=0.5, iterations=15, diagnostics=0
    )
    assert float(result.marginals["x"].cov) == pytest.approx(0.25 / 0.75, rel=0.04)


def test_a_tolerance_never_makes_it_converged():
    result = wpcg.minimize(gaussian(), solver=wpcg.Langevin(50), iterations=5, tolerance=10)
    assert result.status == "max_iterations" and "did not certify" in result.message


def test_other_diffusions_are_refused_with_a_solver_that_takes_them():
    with pytest.raises(wpcg.InputError, match=r"other than entropy.*Use grid.*neural"):
        wpcg.minimize(wpcg.charged_species(), solver=wpcg.Langevin())


def test_an_unstable_step_diverges_and_is_named():
    result = wpcg.minimize(gaussian(blocks=1), solver=wpcg.Langevin(50), step=2.5, diagnostics=0)
    assert result.status == "diverged" and "τ = 2.5" in result.message


def test_automatic_steps_keep_a_start_that_straddles_two_wells():
    block = wpcg.Block("x", init=torch.distributions.Normal(0.0, 3.0))
    problem = wpcg.Problem([block], lambda x: ((x * x - 4) ** 2 + x / 10).sum(-1))
    result = wpcg.minimize(problem, solver=wpcg.Langevin(), iterations=50, diagnostics=0)
    assert float((result.marginals["x"].points > 0).double().mean()) == pytest.approx(0.5, abs=0.05)


def attracting(counts):
    """V = (x − 1)²/2 and W = (x − x')²/2: each particle feels the precision 3."""

    def interaction(x, y):
        counts.append(x[..., 0].numel())
        return (x - y).square().sum(-1) / 2

    block = wpcg.Block("x", interaction=interaction)
    return wpcg.Problem([block], lambda x: (x - 1).square().sum(-1) / 2)


def test_random_batches_reach_the_law_of_all_pairs():
    n, tau = 10_000, 0.2
    solver = wpcg.Langevin(n, batch_size=8)
    result = wpcg.minimize(attracting([]), solver=solver, step=tau, iterations=25, diagnostics=0)
    cov = tensor([[1 / (3 * (1 - tau * 3 / 2))]])
    assert max(gaussian_errors(result.marginals["x"], tensor([1]), cov)) < 4 * math.sqrt(3 / n)


def test_random_batches_cost_pairs_in_proportion_to_the_particles():
    def pairs(n):
        counts = []
        wpcg.minimize(attracting(counts), solver=wpcg.Langevin(n), step=0.1, iterations=1)
        return sum(counts)

    assert pairs(50_000) <= 10 * pairs(5000) < 10 * 5000**2 / 2


@pytest.mark.slow
def test_random_batches_between_species_agree_with_the_grid():
    def errors(result):
        pairs = zip(result.marginals.values(), exact.marginals.values(), strict=True)
        return np.max([gaussian_errors(a, b.mean, b.cov) for a, b in pairs])

    centres = SPECIES["overlap"]["centers"]
    settings = {"centers": centres, "init_centers": centres, "init_sd": 0.5, "diffusion": "entropy"}
    problem = wpcg.charged_species(charges=[2, -2, 1], **settings)
    exact = wpcg.minimize(problem, solver=wpcg.Grid())
    n, tau = 10_000, 0.01
    result = wpcg.minimize(problem, None, wpcg.Langevin(n), tau, 100, diagnostics=0)
    uncharged = wpcg.minimize(wpcg.charged_species(charges=[0, 0, 0], **settings))
    bias = tau * 7 / 2  # in the stiffest well
    assert errors(result) < bias + 4 * math.sqrt(2 / n) < errors(uncharged) / 2
    assert result.objective == pytest.approx(exact.objective, abs=0.1)
