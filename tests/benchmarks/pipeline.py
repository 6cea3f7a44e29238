"""What the pipeline costs beyond the solve: ``python -m tests.benchmarks.pipeline``."""

import argparse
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
STORED = 300  # runs in the fuller store; --stored sets it
REPEATS = 3
SMALL = ["problem=gaussian", "solver=sde", "solver.particles=100", "step=constant", "iterations=10"]
ANSWER = "pareto_k "  # the line that follows the posterior's table


def timed(*words: str, until: str | None = None) -> tuple[float, float, float]:
    """Seconds of a Python process: to a line that starts with ``until``, to its end, and of CPU."""
    environment = os.environ | ENVIRONMENT | {"MLFLOW_TRACKING_URI": ""}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    before, started, seen = _cpu(), time.perf_counter(), []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "encoding": "utf-8"}
    with subprocess.Popen([sys.executable, *words], env=environment, **pipes) as process:
        for line in process.stdout:
            seen += [time.perf_counter()] * bool(until and line.startswith(until))
    if process.returncode or (until and not seen):
        raise RuntimeError(f"python {' '.join(words)} failed, or never printed {until!r}.")
    ended = time.perf_counter()
    return min([*seen, ended]) - started, ended - started, _cpu() - before


def _cpu() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def report(what: str, value: str, target: str = "", met: bool = True) -> None:
    verdict = f"  target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"{what:52}{value}{verdict}", flush=True)


def start_up(root: Path) -> None:
    """Medians of alternating runs. Each Pima run has a new split, so nothing is cached."""
    run = ["-m", "wpcg", "run", f"output_dir={root}"]
    timed(*run)  # makes the store
    rounds = [
        (
            timed("-c", "import torch"),
            timed(*run, f"problem.split_seed={k}", until=ANSWER),
            timed(*run, until="Skipped"),
        )
        for k in range(1, REPEATS + 1)
    ]
    torch, pima, skip = (
        [statistics.median(clock) for clock in zip(*times, strict=True)]
        for times in zip(*rounds, strict=True)
    )
    script = (
        f"import sys, wpcg.cli.main as c; c.main({run[2:]}); sys.exit(3 * ('torch' in sys.modules))"
    )
    status = subprocess.run([sys.executable, "-c", script], capture_output=True).returncode
    ratio = pima[0] / torch[0]
    report('python -c "import torch"', f"{torch[0]:6.2f} s")
    report("wpcg run, to the answer", f"{pima[0]:6.2f} s, {ratio:.2f}×", "1.3×", ratio <= 1.3)
    report("  to the end of figures and MLflow", f"{pima[1]:6.2f} s, {pima[2]:.2f} s CPU")
    report("a finished run, to the answer", f"{skip[0]:6.2f} s", "without torch", status == 0)
    report("  to the end of MLflow's check", f"{skip[1]:6.2f} s, {skip[2]:.2f} s CPU")


def sweep(root: Path, first: int, runs: int, *more: str) -> tuple[float, float]:
    """Wall and CPU seconds of a whole sweep, beyond its solves."""
    seeds = f"seed=range({first},{first + runs})"
    _, wall, cpu = timed("-m", "wpcg", "run", "-m", *SMALL, seeds, f"output_dir={root}", *more)
    solve = wpcg.load_runs(root / "runs").query(f"seed >= {first}").solve_seconds.sum()
    return wall - solve, cpu - solve


def stored(root: Path) -> int:
    with closing(sqlite3.connect(root / "mlflow.db")) as store:
        return int(
            store.execute("SELECT COUNT(*) FROM runs WHERE status = 'FINISHED'").fetchone()[0]
        )


def sweeps(root: Path, most: int) -> None:
    """A run's cost is a long sweep's less a short one's, which has the same start and end."""
    sweep(root, 0, 2)  # makes the store
    fixed, done = sweep(root, 2, 2), 4
    report("a sweep of 2 runs", f"{fixed[0]:6.2f} s, {fixed[1]:.2f} s CPU")
    for size in (done, most):
        if size > done:
            sweep(root, done, size - done, "figures=false", "uncertainty=false")
        before, done = stored(root), max(size, done) + RUNS
        whole = sweep(root, done - RUNS, RUNS)
        if stored(root) != before + RUNS + 1:
            raise RuntimeError("The sweep did not reach the store.")
        wall, cpu = ((a - b) / (RUNS - 2) for a, b in zip(whole, fixed, strict=True))
        what = f"each further run, with {before:,} in the store"
        report(what, f"{wall:6.3f} s, {cpu:.3f} s CPU", "0.1 s", wall <= 0.1)


def main(most: int = STORED) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        start_up(Path(scratch, "pima"))
        sweeps(Path(scratch, "sweeps"), most)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored", type=int, default=STORED, help="runs in the fuller store")
    main(parser.parse_args().stored)
