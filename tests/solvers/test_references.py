"""The paper's problems against solutions that were computed independently."""

import numpy as np
import pytest
import torch

import wpcg
from tests.solvers.support import (
    LEVELS,
    SPECIES,
    SPECIES_LIMITS,
    quantile_error,
    reference,
    species,
    species_errors,
)
from wpcg.applications.paper.logistic import logistic
from wpcg.applications.paper.pima import pima
from wpcg.core.sampling import seeded

DOUBLE = "cpu", torch.float64
SOLVERS = [wpcg.Kernel, wpcg.Neural]


@pytest.mark.slow
@pytest.mark.parametrize("case", SPECIES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_species_and_three_times_as_long(solver, case):
    first = wpcg.minimize(species(case), solver=solver(), diagnostics=0)
    assert (first.status, first.warnings) == ("converged", [])
    longer = wpcg.minimize(
        species(case),
        solver=solver(),
        iterations=3 * first.iterations,
        tolerance=0,
        diagnostics=0,
        resume=first.checkpoint,
    )
    before, after = species_errors(first, case), species_errors(longer, case)
    assert (np.maximum(before, after) < SPECIES_LIMITS).all()
    assert (after - before < np.array(SPECIES_LIMITS) / 20).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_overlapping_species_and_their_first_variation(solver):
    solver = solver(particles=200)
    result = wpcg.minimize(species("overlap"), solver=solver, diagnostics=0)
    assert (species_errors(result, "overlap") < SPECIES_LIMITS).all()

    def variance(shift):
        problem = wpcg.charged_species(centers=np.add(SPECIES["overlap"]["centers"], shift))
        state = result.checkpoint.state(solver.init(problem, seeded(0, 0), *DOUBLE))
        return sum(solver.first_variation_variance(state))

    assert variance(0) < variance(0.2) / 50


@pytest.mark.parametrize("solver", SOLVERS)
def test_pima(solver):
    result = wpcg.minimize(pima(test_size=0), solver=solver(), diagnostics=0)
    assert result.status == "converged"
    assert quantile_error(result, reference("pima")["quantiles"]) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"standardize": False}, {"batch_size": 64}])
def test_pima_raw_and_in_minibatches(options):
    result = wpcg.minimize(pima(test_size=0, **options), solver=wpcg.Kernel(), diagnostics=0)
    expected = reference("pima_raw" if "standardize" in options else "pima")
    assert result.status == "converged"
    assert quantile_error(result, expected["quantiles"]) < 0.005


@pytest.mark.parametrize("solver", SOLVERS)
def test_logistic(solver):
    exact = wpcg.minimize(logistic(), solver=wpcg.Quantile(), diagnostics=0)
    result = wpcg.minimize(logistic(), solver=solver(), diagnostics=0)
    quantiles = [marginal.quantile(LEVELS).numpy() for marginal in exact.marginals.values()]
    assert result.status == "converged" and quantile_error(result, quantiles) < 0.002


@pytest.mark.slow
def test_sde_on_the_quartic_case_agrees_within_its_bias():
    n, tau = 10_000, 0.004
    result = wpcg.minimize(species("quartic"), None, wpcg.Langevin(n), tau, 150, diagnostics=0)
    objective, mean, cov = species_errors(result, "quartic")
    variances = np.linalg.eigvalsh(reference("species_quartic")["cov"])
    least, most = variances.min(), variances.max()
    bias = 1 / (1 - tau / least / 2) - 1  # of a Gaussian as narrow as the narrowest direction
    assert objective < 0.002
    assert mean < 4 * np.sqrt(most / n) and cov < bias + 4 * np.sqrt(2 / n)


@pytest.mark.slow
def test_from_a_far_start_sde_diverges_and_neural_converges():
    problem, options = species("quartic", init_mean=10), {"step": 0.05, "diagnostics": 0}
    explicit = wpcg.minimize(problem, solver=wpcg.Langevin(), **options)
    assert explicit.status == "diverged" and "τ = 0.05" in explicit.message
    implicit = wpcg.minimize(problem, solver=wpcg.Neural(), **options)
    assert implicit.status == "converged"
    assert (species_errors(implicit, "quartic") < SPECIES_LIMITS).all()
