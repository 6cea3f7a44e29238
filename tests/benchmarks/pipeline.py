"""What the pipeline costs beyond the solve: ``python -m tests.benchmarks.pipeline``."""

import os
import resource
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import wpcg
from wpcg.pipeline.tracking.tracker import ENVIRONMENT

RUNS = 100
REPEATS = 5
SMALL = ["problem=gaussian", "solver=sde", "solver.particles=100", "step=constant", "iterations=10"]
IMPORTS = "import torch, scipy.special, pandas, matplotlib.pyplot, hydra, mlflow"


def timed(*words: str) -> tuple[float, float]:
    """Wall and CPU seconds of a Python process and its children."""
    environment = os.environ | ENVIRONMENT | {"MLFLOW_TRACKING_URI": ""}
    before, started = _cpu(), time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True, env=environment)
    return time.perf_counter() - started, _cpu() - before


def _cpu() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def report(what: str, wall: float, cpu: float, target: float | None = None) -> None:
    verdict = (
        "" if target is None else f"  target {target:g}: {'met' if wall <= target else 'MISSED'}"
    )
    print(f"{what:50}{wall:7.3f} s wall{cpu:7.3f} s CPU{verdict}", flush=True)


def start_up(root: Path) -> None:
    """Medians of alternating runs. Each Pima run has a new split, so nothing is cached."""
    run = ["-m", "wpcg", "run", f"output_dir={root}"]
    timed(*run)  # makes the store
    rounds = [
        (
            timed("-m", "wpcg", "--help"),
            timed("-c", IMPORTS),
            timed(*run, f"problem.split_seed={k}"),
        )
        for k in range(1, REPEATS + 1)
    ]
    usage, imports, pima = (
        [statistics.median(clock) for clock in zip(*times, strict=True)]
        for times in zip(*rounds, strict=True)
    )
    report("wpcg --help", *usage)
    report("importing the dependencies", *imports)
    report("wpcg run", *pima)
    report("wpcg run beyond the imports", pima[0] - imports[0], pima[1] - imports[1], target=2)


def sweep(root: Path, first: int, runs: int, *more: str) -> tuple[float, float]:
    """Seconds a run beyond the solve, start-up included."""
    seeds = f"seed=range({first},{first + runs})"
    wall, cpu = timed("-m", "wpcg", "run", "-m", *SMALL, seeds, f"output_dir={root}", *more)
    solve = wpcg.load_runs(root / "runs").query(f"seed >= {first}").solve_seconds.sum()
    return (wall - solve) / runs, (cpu - solve) / runs


def stored(root: Path) -> int:
    with closing(sqlite3.connect(root / "mlflow.db")) as store:
        return int(
            store.execute("SELECT COUNT(*) FROM runs WHERE status = 'FINISHED'").fetchone()[0]
        )


def sweeps(root: Path) -> None:
    """The same sweep into a store of 100 runs and into one of 1,000."""
    done = 0
    for size in (RUNS, 10 * RUNS):
        sweep(root, done, size - done, "figures=false", "uncertainty=false")
        before = stored(root)
        cost = sweep(root, size, RUNS)
        if stored(root) != before + RUNS + 1:
            raise RuntimeError("The sweep did not reach the store.")
        report(f"a run of a sweep of {RUNS}, {before:,} in the store", *cost, target=0.5)
        done = size + RUNS


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        start_up(Path(scratch, "pima"))
        sweeps(Path(scratch, "sweeps"))


if __name__ == "__main__":
    main()
