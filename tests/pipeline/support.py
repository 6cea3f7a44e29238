"""Helpers of the pipeline's tests: real commands, real stores, and runs as plain values."""

import fcntl
import json
import os
import socket
import sqlite3
import struct
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import wpcg

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {"PYTHONPATH": os.pathsep.join([str(ROOT / "src"), str(ROOT)])}
SDE = ["problem=gaussian", "solver=sde", "solver.particles=50", "step=constant", "iterations=6"]
BARE = ["figures=false", "uncertainty=false"]
OFFLINE = [*BARE, "tracking.enabled=false"]
FAULTY = ["problem._target_=tests.pipeline.faults.faulty"]
HELD = ["problem._target_=tests.pipeline.faults.held", "checkpoint_seconds=1000"]
GATED = ["problem._target_=tests.pipeline.faults.gated"]


def start(*words, module="wpcg", env=None, within=(), **options):
    """The command in a process group of its own, with both outputs in ``stdout``."""
    return subprocess.Popen(
        [*within, sys.executable, "-m", module, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | ENVIRONMENT | (env or {}),
        start_new_session=True,
        **options,
    )


def finish(process, status=0):
    """The output of a process, which must end with this exit status."""
    try:
        output = process.communicate(timeout=900)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def command(*words, status=0, **options):
    return finish(start(*words, **options), status)


def wait_for(condition, process=None):
    deadline = time.monotonic() + 600
    while not (value := condition()):
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def enable_loopback() -> None:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This network namespace has more than loopback.")
    set_flags, up = 0x8914, 1  # SIOCSIFFLAGS, IFF_UP
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))


def read(name):
    return Path(name).exists() and Path(name).read_text()


def only(paths):
    (path,) = paths
    return Path(path)


def run_folders(root="outputs"):
    return sorted(Path(root).glob("runs/[!.]*"))


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def numbers(folder):
    """All that a run computed but its times, in a form that compares bit for bit."""
    result = wpcg.load(folder)
    history = result.history.drop(columns="seconds").sort_index(axis=1).to_csv()
    return result.status, history, (Path(folder) / "marginals.npz").read_bytes()


def sweep_numbers(root):
    runs = wpcg.load_runs(only(Path(root).glob("sweeps/[!.]*")))
    return {name: numbers(folder) for name, folder in zip(runs.name, runs.run_dir, strict=True)}


def count(database, rows):
    """How many rows a store has just now, as in ``count(file, "runs WHERE ...")``."""
    uri = f"{Path(database).resolve().as_uri()}?mode=ro"
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(uri, uri=True)) as store:
        return store.execute(f"SELECT COUNT(*) FROM {rows}").fetchone()[0]
    return 0


class Dashboard:
    """What MLflow's own client finds in a store."""

    def __init__(self, database="outputs/mlflow.db"):
        from mlflow import MlflowClient

        self.client = MlflowClient(f"sqlite:///{Path(database).resolve()}")
        experiments = [e.experiment_id for e in self.client.search_experiments()]
        everything = self.client.search_runs(experiments)
        self.parents = [run for run in everything if "swept" in run.data.params]
        self.runs = [run for run in everything if "swept" not in run.data.params]

    def states(self):
        return sorted(run.info.status for run in (*self.parents, *self.runs))

    def curve(self, run, metric):
        points = self.client.get_metric_history(run.info.run_id, metric)
        return sorted((point.step, point.value) for point in points)

    def files(self, run, place=None):
        return {file.path for file in self.client.list_artifacts(run.info.run_id, place)}

    def assert_mirrors(self, root="outputs"):
        """Each run folder is there once, finished, with each step once."""
        folders = [Path(run.data.tags["wpcg.run_dir"]) for run in self.runs]
        assert sorted(folders) == run_folders(Path(root).resolve())
        for run, folder in zip(self.runs, folders, strict=True):
            history = wpcg.load(folder).history
            assert self.curve(run, "objective") == list(enumerate(history.objective))
            assert run.info.status == "FINISHED"
