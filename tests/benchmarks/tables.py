"""Tables that are hard for a coordinate method: ``python -m tests.benchmarks.tables``.

Each has a fresh process. Times include building the problem, but no imports.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

from tests.applications.regression.hard_tables import CASES
from tests.benchmarks.memory import peak_mb

TARGET_SECONDS = 10


def _run(name: str, method: str) -> str:
    import wpcg

    warnings.simplefilter("ignore", wpcg.WpcgWarning)
    solve, options = getattr(wpcg, method), CASES[name]()
    solve(wpcg.glm([[0.0], [1.0], [2.0]], [0, 1, 0]))  # loads the modules
    start = time.perf_counter()
    found = solve(wpcg.glm(**options), progress=False)
    seconds = time.perf_counter() - start
    if method == "infer":
        right, outcome = (
            found.reliable,
            f"{found.method}, {'' if found.reliable else 'NOT '}reliable",
        )
    else:
        right, outcome = found.status == "converged", f"{found.status} in {found.iterations}"
    verdict = "met   " if right and seconds <= TARGET_SECONDS else "MISSED"
    return f"{verdict} {name}, {method}: {seconds:.2g} s, {peak_mb():.0f} MB ({outcome})"


def main() -> None:
    print(f"Hard tables, each to be fitted within {TARGET_SECONDS} s")
    for name in CASES:
        for method in ("minimize", "infer"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(" ", pool.submit(_run, name, method).result(), flush=True)


if __name__ == "__main__":
    main()
