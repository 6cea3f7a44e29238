"""``evolve`` beside py-pde, and many free particles: ``python -m tests.benchmarks.flows``.

The flow is ∂ρ/∂t = Δρ² in the plane, from Barenblatt's profile at t = 0.1 to t = 0.5. The error is
W2 between the laws of ‖x‖. Each side gets the least effort on a ladder that reaches the target, and
finding it is not timed. py-pde also gets a box that just holds the final support, and the faster of
its adaptive steps and Euler steps near the limit of stability. ``evolve`` finds its own window, and
its time includes the coarser passes that estimate its error.
"""

import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch

import wpcg
from tests.benchmarks.memory import peak_mb
from wpcg.core.marginals import GridMarginal
from wpcg.core.marginals.lattice import Lattice

START, SPAN, ERROR, SOONER = 0.1, 0.4, 5e-4, 5
EXACT = wpcg.Barenblatt(START + SPAN, 2, 2)
ACCURACIES = [1e-2 * 0.7**k for k in range(12)]
CELLS = range(32, 400, 8)
PARTICLES, MOST_SECONDS, MOST_MB = 10_000, 30, 1000


def timed(solve, repeats=5):
    """The median seconds, and the error."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        found = solve()
        times.append(time.perf_counter() - start)
    return statistics.median(times), EXACT.distance(found)


def ours(accuracy):
    return wpcg.evolve(wpcg.barenblatt(2, 2, START), [SPAN], accuracy).last["density"]


def py_pde(cells, adaptive=False, backend="numpy"):
    """A function that solves the flow, with its stepper made."""
    import pde

    half = 1.05 * EXACT.radius
    grid = pde.CartesianGrid([[-half, half]] * 2, cells)
    first = wpcg.Barenblatt(START, 2, 2).log_prob(torch.tensor(grid.cell_coords)).exp().numpy()
    first /= first.sum() * (spacing := 2 * half / cells) ** 2
    equation = pde.PDE({"u": "laplace(u**2)"}, bc={"derivative": 0})
    stable = 0.98 * spacing**2 / (8 * first.max())
    solver = pde.solvers.EulerSolver(equation, backend=backend, adaptive=adaptive)
    stepper = solver.make_stepper(pde.ScalarField(grid, first), stable)

    def solve():
        field, solver.info["dt"] = pde.ScalarField(grid, first.copy()), stable
        stepper(field, 0.0, SPAN)
        mass = field.data.clip(0) / field.data.clip(0).sum()
        return GridMarginal(Lattice.over(np.full(2, -half), np.full(2, half), cells), mass)

    return solve


def beside_py_pde() -> None:
    accuracy = next(a for a in ACCURACIES if EXACT.distance(ours(a)) <= ERROR)
    seconds, error = timed(partial(ours, accuracy))
    print(f"evolve, accuracy={accuracy:.2g}: {seconds:.3g} s, error {error:.2g}", flush=True)
    plain = timed(partial(ours, None), 3)
    print(f"evolve, default accuracy: {plain[0]:.3g} s, error {plain[1]:.2g}", flush=True)
    cells = next(n for n in CELLS if EXACT.distance(py_pde(n)()) <= ERROR)
    times = {}
    for backend in ("numpy", "numba"):
        start = time.perf_counter()
        (solve := py_pde(cells, False, backend))()
        first = time.perf_counter() - start
        tried = [timed(solve), timed(py_pde(cells, True, backend))]
        again, error = min(pair for pair in tried if pair[1] <= ERROR)
        times |= {f"{backend}, set-up and solve": first, f"{backend}, its stepper reused": again}
    print(f"py-pde, {cells}² cells: error {error:.2g}")
    for what, theirs in times.items():
        verdict = "met   " if theirs / seconds >= SOONER else "MISSED"
        print(f"  {verdict} {SOONER} times sooner than {what}: {theirs:.3g} s", flush=True)


def _disc() -> str:
    def kernel(y):
        return y.square().sum(-1).log() / 2 - y.square().sum(-1) / 2

    problem, start = wpcg.species([None], [[kernel]], None), time.perf_counter()
    result = wpcg.minimize(problem, solver=wpcg.Particles(particles=PARTICLES), progress=False)
    seconds, disc = time.perf_counter() - start, result.marginals["species_1"]
    radii = (disc.points - disc.mean).norm(dim=1).sort().values.numpy()
    error = np.sqrt(np.mean((radii - np.sqrt((np.arange(PARTICLES) + 0.5) / PARTICLES)) ** 2))
    met = result.status == "converged" and seconds <= MOST_SECONDS and peak_mb() <= MOST_MB
    return (
        f"  {'met   ' if met else 'MISSED'} {PARTICLES:,} particles reach the unit disc within "
        f"{MOST_SECONDS} s and {MOST_MB} MB ({result.status}, {seconds:.2g} s, {peak_mb():.0f} MB; "
        f"radii off by {error:.1g}, F by {abs(result.objective - 3 / 8):.1g})"
    )


def main() -> None:
    beside_py_pde()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(_disc).result())


if __name__ == "__main__":
    main()
