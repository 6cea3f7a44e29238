"""``kernel`` and ``neural`` against closed forms, step by step and at the minimiser."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, Uniform

import wpcg
from tests.solvers.support import (
    LEVELS,
    gaussian_errors,
    quantile_error,
    species,
    tensor,
)
from wpcg.applications.paper.gaussian import gaussian
from wpcg.applications.species.barenblatt import barenblatt

SOLVERS = [wpcg.Kernel, wpcg.Neural]
A, MU = np.array([[2, 0.8], [0.8, 1]]), np.array([1.0, -1.0])


def gaussian_iteration(mean, sd, tau, sequential, explicit):
    new_mean, new_sd = mean.copy(), sd.copy()
    for j, a in enumerate(A.diagonal()):
        force = A[j] @ ((new_mean if sequential else mean) - MU)
        new_mean[j] -= tau * force / (1 if explicit else 1 + tau * a)
        terms = [1, -abs(1 - tau * a) * sd[j], -tau] if explicit else [1 + tau * a, -sd[j], -tau]
        new_sd[j] = np.roots(terms).max()
    return new_mean, new_sd


@pytest.mark.parametrize("tau", [0.01, 0.6])
@pytest.mark.parametrize("splitting", ["proximal", "forward_backward"])
@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential()])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_iterate_matches_the_gaussian_closed_form(solver, scheme, splitting, tau):
    seen, problem = [], gaussian(precision=A.tolist(), mean=MU.tolist())
    wpcg.minimize(
        problem,
        scheme,
        solver(particles=200),
        tau,
        4,
        0,
        splitting=splitting,
        diagnostics=0,
        callback=seen.append,
    )
    mean, sd = np.full(2, 3.0), np.full(2, 0.5)
    assert len(seen) == 4
    for checkpoint in seen:
        mean, sd = gaussian_iteration(
            mean, sd, tau, not scheme.simultaneous, splitting != "proximal"
        )
        assert [float(m.mean) for m in checkpoint.marginals] == pytest.approx(mean, abs=1e-4)
        assert [float(m.cov) ** 0.5 for m in checkpoint.marginals] == pytest.approx(sd, abs=1e-4)


@pytest.mark.slow
def test_forward_backward_has_the_fixed_point_of_the_proximal_step():
    problem, solver = species("overlap"), wpcg.Kernel(particles=100)
    proximal = wpcg.minimize(problem, solver=solver, diagnostics=0)
    explicit = wpcg.minimize(
        problem, None, solver, 0.1, splitting="forward_backward", diagnostics=0
    )
    assert proximal.status == explicit.status == "converged"
    for a, b in zip(explicit.marginals.values(), proximal.marginals.values(), strict=True):
        assert max(gaussian_errors(a, b.mean, b.cov)) < 0.01


@pytest.mark.parametrize(
    ("internal", "exponent"),
    [(wpcg.PorousMedium(), 2), (wpcg.PorousMedium(3), 3), (lambda rho: rho**1.5, 1.5)],
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_porous_medium_in_three_dimensions(solver, internal, exponent):
    # ρ = (c·(R² − ‖x‖²))^p, so ‖x‖²/R² is Beta(3/2, p + 1).
    p, c = 1 / (exponent - 1), 1 / (2 * exponent)
    mass = c**p * math.pi**1.5 * math.gamma(p + 1) / math.gamma(p + 2.5)
    variance = mass ** (-2 / (2 * p + 3)) / (2 * p + 5)
    problem = wpcg.Problem([wpcg.Block("x", 3, internal)], lambda x: (x * x).sum(-1) / 2)
    result = wpcg.minimize(problem, solver=solver(), diagnostics=0)
    assert result.status == "converged"
    cov = variance * torch.eye(3).double()
    assert max(gaussian_errors(result.marginals["x"], 0, cov)) < 0.01
    assert result.objective == pytest.approx(variance * (1.5 + p), rel=0.01)  # the virial identity


def test_the_kernel_density_estimate_is_biased_and_says_so():
    problem = wpcg.Problem([wpcg.Block("x", 2, wpcg.PorousMedium())], lambda x: 3 * (x * x).sum(-1))
    result = wpcg.minimize(problem, solver=wpcg.Neural(particles=300, density="kde"))
    assert result.status == "max_iterations" and "biases" in result.message
    assert 0.93 < result.objective / (2 / 3 * math.sqrt(12 / math.pi)) < 0.995


@pytest.mark.parametrize(
    "init", [tensor([2.0]), tensor([1.0, 2.0, 2.5]), Uniform(2.0, 3.0), Normal(-50.0, 20.0)]
)
@pytest.mark.parametrize("step", [1.0, "auto"])
def test_every_kind_of_start(init, step):
    problem = wpcg.Problem([wpcg.Block("x", init=init)], lambda x: (x * x).sum(-1) / 2)
    result = wpcg.minimize(problem, solver=wpcg.Kernel(), step=step, diagnostics=0)
    assert result.status == "converged"
    assert quantile_error(result, stats.norm.ppf(LEVELS)) < 0.05


@settings(max_examples=10)
@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3), st.floats(-100, 100))
def test_units_do_not_matter(log_scales, shift):
    scales = 10 ** tensor(log_scales)
    mean, cov = shift * scales, (0.5 + 0.5 * torch.eye(3).double()) * scales * scales[:, None]
    law = torch.distributions.MultivariateNormal(mean, cov)
    problem = wpcg.Problem([wpcg.Block("x", 3)], lambda x: -law.log_prob(x))
    result = wpcg.minimize(problem, solver=wpcg.Kernel(particles=100), diagnostics=0)
    assert result.status == "converged"
    assert max(gaussian_errors(result.marginals["x"], mean, cov)) < 0.005


@pytest.mark.parametrize("tau", [0.001, 0.3, 1000])
def test_sequential_steps_never_raise_the_objective(tau):
    solver = wpcg.Neural(particles=60)
    result = wpcg.minimize(species("overlap"), wpcg.Sequential(), solver, tau, 3, 0, diagnostics=0)
    assert result.history["objective"].diff().max() < 1e-6


@pytest.mark.parametrize(
    ("decay", "rate", "bounds"),
    [("polynomial", 2, [1, 1 / 4, 1 / 9, 1 / 16]), ("geometric", 0.1, [0.1, 0.01, 1e-3, 1e-4])],
)
def test_residuals_respect_a_shrinking_inner_tolerance(decay, rate, bounds):
    problem = wpcg.Problem([wpcg.Block("x")], lambda x: ((x - 2) ** 4).sum(-1))
    solver = wpcg.Kernel(inner_tolerance=0.1, inner_decay=decay, inner_rate=rate)
    result = wpcg.minimize(problem, solver=solver, step=0.1, iterations=4, tolerance=0)
    residuals = result.history["residual"][1:]
    assert (residuals <= 0.1 * np.array(bounds)).all() and residuals.max() > 1e-4


def test_an_inner_tolerance_that_is_missed_is_reported():
    problem = wpcg.Problem([wpcg.Block("x")], lambda x: ((x - 2) ** 4).sum(-1))
    solver = wpcg.Kernel(inner_tolerance=1e-9, inner_iterations=1)
    with pytest.warns(wpcg.WpcgWarning, match="did not reach inner_tolerance"):
        wpcg.minimize(problem, solver=solver, step=0.1, iterations=1)


def test_training_improves_on_the_hidden_layers_as_drawn():
    def excess(steps):
        problem = wpcg.Problem([wpcg.Block("x")], lambda x: (x.exp() - x).sum(-1))  # F ≥ 0
        solver = wpcg.Neural(width=2, depth=1, training_steps=steps)
        return wpcg.minimize(problem, solver=solver, iterations=2, tolerance=0).objective

    assert -1e-3 < excess(60) < excess(0) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("width", "depth"), [(1000, 3), (800, 2)])
def test_the_networks_of_the_paper_run(width, depth):
    problem = wpcg.Problem([wpcg.Block("x")], lambda x: (x.exp() - 2 * x).sum(-1))
    solver = wpcg.Neural(particles=200, width=width, depth=depth, activation="relu")
    result = wpcg.minimize(problem, solver=solver, iterations=2)
    assert quantile_error(result, stats.loggamma(2).ppf(LEVELS)) < 0.05


def test_a_start_that_can_only_be_sampled_follows_barenblatts_flow():
    result = wpcg.minimize(barenblatt(dim=2), None, wpcg.Kernel(), 0.01, 5, 0, diagnostics=0)
    (marginal,) = result.marginals.values()
    variance = math.sqrt(8 * 0.15 / math.pi) / 3  # R²/6 with R⁴ = 32t/π, at t = 0.15
    assert float(marginal.cov.trace()) / 2 == pytest.approx(variance, rel=0.01)
