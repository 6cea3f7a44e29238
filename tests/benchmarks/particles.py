"""The solvers side by side, and ``sde`` at scale: ``python -m tests.benchmarks.particles``.

Each run has a fresh process, so its peak memory is its own. Times include set-up but not imports.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch

import wpcg
from tests.benchmarks.memory import peak_mb
from tests.solvers import support
from wpcg.applications.paper.pima import pima
from wpcg.core.solver import Solver

NEURAL_SECONDS, NEURAL_MB = 180, 2000
SDE_MB, SDE_GROWTH = 1000, 13


class Run(NamedTuple):
    status: str
    iterations: int
    wall: float
    cpu: float
    peak_mb: float
    errors: list[float]


def _case(name: str):
    """A problem, and the errors of a result."""
    if name == "pima":
        quantiles = support.reference("pima")["quantiles"]
        return pima(test_size=0), lambda result: [support.quantile_error(result, quantiles)]
    if name == "gaussian_5d":
        mean, cov = support.MEAN, support.COV
        return support.five_dimensions(), lambda r: support.gaussian_errors(
            r.marginals["x"], mean, cov
        )
    return support.species(name), lambda result: support.species_errors(result, name)


def _run(name: str, solver: Solver, options: dict) -> Run:
    warnings.simplefilter("ignore", wpcg.WpcgWarning)
    (problem, errors), minimize = _case(name), wpcg.minimize
    wall, cpu = time.perf_counter(), time.process_time()
    result = minimize(problem, solver=solver, diagnostics=0, progress=False, **options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return Run(result.status, result.iterations, wall, cpu, peak_mb(), list(errors(result)))


def measure(name: str, solver: Solver, note: str = "", **options: float) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run = pool.submit(_run, name, solver, options).result()
    print(
        f"{name:14}{solver.name:9}{note:19}{run.status:15}{run.iterations:4} its{run.wall:7.2f} s "
        f"wall{run.cpu:7.2f} s CPU{run.peak_mb:5.0f} MB  errors",
        *(f"{error:.1e}" for error in run.errors),
        flush=True,
    )
    return run


def target(what: str, value: float, limit: float) -> None:
    print(f"  {what}: {value:.1f}, target {limit}: {'met' if value <= limit else 'MISSED'}")


def main() -> None:
    print(f"{torch.get_num_threads()} threads. Species errors: F, means, covariances.")
    maps = [wpcg.Kernel(), wpcg.Neural()]
    for solver in (wpcg.Quantile(), *maps):
        measure("pima", solver)
    measure("pima", wpcg.Langevin(), iterations=100)
    for solver in (*maps, wpcg.Langevin()):
        measure("gaussian_5d", solver)
    for name in ("alpha1_beta1", "quartic"):
        for solver in (wpcg.Grid(), *maps):
            measure(name, solver)

    flow = measure("alpha1_beta1", wpcg.Neural(), "τ = 0.04", step=0.04)
    target("neural along the flow, s", flow.wall, NEURAL_SECONDS)
    target("neural along the flow, MB", flow.peak_mb, NEURAL_MB)

    measure("quartic", wpcg.Langevin(10_000), "10,000, τ = 0.004", step=0.004, iterations=150)
    small, large = (
        measure("quartic", wpcg.Langevin(n), f"{n:,}", step=0.004, iterations=10)
        for n in (10_000, 100_000)
    )
    target("sde at 100,000 particles a species, MB", large.peak_mb, SDE_MB)
    target("time for ten times the particles, ratio", large.wall / small.wall, SDE_GROWTH)
    target("memory for ten times the particles, ratio", large.peak_mb / small.peak_mb, SDE_GROWTH)


if __name__ == "__main__":
    main()
