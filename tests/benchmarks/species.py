"""The grid solver beside a plain FFT iteration: ``python -m tests.benchmarks.species``.

The plain iteration is given a window that just holds the answer and the fewest cells that reach the
accuracy asked of it. Finding those is not timed. The grid solver's time includes both, and its
check of its own error.
"""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

from scipy.fft import next_fast_len

import wpcg
from tests.reference.species import LIMITS, errors, fixed_point, load, summary
from wpcg.numerics import chebyshev

REPEATS = 9
TARGET, AIM = 5, 10  # times faster than the plain iteration, at equal accuracy
# Sizes whose padded FFT is fast.
CELLS = [n for n in range(16, 641) if next_fast_len(2 * n, real=True) == 2 * n]
HALF_WIDTHS = {"alpha1_beta1": 4.2, "overlap": 1.7}


def score(found: dict, reference: dict) -> float:
    """The largest error in F, a mean or a covariance, as a share of what is allowed."""
    return max(error / LIMITS[name] for name, error in errors(found, reference).items())


def grid(settings: dict) -> dict:
    chebyshev._split.cache_clear()  # or a repeat would find this problem's tables ready
    problem = wpcg.charged_species(**settings)
    result = wpcg.minimize(problem, solver=wpcg.Grid(), diagnostics=0, progress=False)
    if result.status != "converged":
        raise RuntimeError(result.message)
    return summary(result)


def plain(settings: dict, reference: dict, half: float, wanted: float) -> Callable[[], dict]:
    """The plain iteration on the coarsest grid that scores ``wanted``."""
    for cells in CELLS:
        solve = partial(fixed_point, **settings, half=half, cells=cells)
        if score(solve(), reference) <= wanted:
            break
    return solve


def measure(solvers: dict[str, Callable[[], dict]], reference: dict) -> dict[str, float]:
    """Print each solver's figures; repeats are interleaved, so that a busy spell hits them all."""
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in solvers}
    for _ in range(REPEATS):
        for name, solve in solvers.items():
            wall, cpu = time.perf_counter(), time.process_time()
            solve()
            times[name].append((time.perf_counter() - wall, time.process_time() - cpu))
    seconds = {}
    for name, solve in solvers.items():
        wall, seconds[name] = map(statistics.median, zip(*times[name], strict=True))
        tracemalloc.start()
        found = errors(solve(), reference)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        cells = f"{solve.keywords['cells']}²" if name != "grid" else ""
        print(
            f"  {name:26}{cells:5}{wall:7.3f} s wall{seconds[name]:7.3f} s CPU",
            f"{peak:4.0f} MB traced",
            *(f" {key} {value:.0e}" for key, value in found.items()),
        )
    return seconds


def main() -> None:
    for case, half in HALF_WIDTHS.items():
        settings, reference = load(case)
        ours = partial(grid, settings)
        print(case)
        solvers = {
            "grid": ours,
            "plain, as accurate": plain(settings, reference, half, score(ours(), reference)),
            "plain, just within limits": plain(settings, reference, half, 1.0),
        }
        seconds = measure(solvers, reference)
        ratio = seconds["plain, as accurate"] / seconds["grid"]
        print(f"  {ratio:.1f} times as fast as the plain iteration at equal accuracy, by CPU time")
        if case == "alpha1_beta1":
            for label, bar in (("target", TARGET), ("aim", AIM)):
                print(f"  {label} of {bar} times: {'met' if ratio >= bar else 'MISSED'}")


if __name__ == "__main__":
    main()
