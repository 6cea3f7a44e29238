"""Real processes on a real store: started together, killed and interrupted."""

import os
import random
import resource
import signal
import urllib.request
from pathlib import Path

import pytest

import wpcg
from tests.pipeline.support import (
    BARE,
    FAULTY,
    GATED,
    OFFLINE,
    SDE,
    Dashboard,
    command,
    count,
    finish,
    numbers,
    only,
    run_folders,
    start,
    sweep_numbers,
    wait_for,
)

pytestmark = pytest.mark.slow
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


def test_eight_processes_share_a_fresh_store():
    for process in [start("run", *SDE, *BARE, f"seed={seed}") for seed in range(8)]:
        assert "MLflow" not in finish(process)
    assert len(run_folders()) == 8
    Dashboard().assert_mirrors()


def test_a_joblib_sweep_fills_a_fresh_store():
    command("run", "-m", *SDE, *BARE, "seed=range(8)", *JOBLIB)
    assert len(run_folders()) == 8
    Dashboard().assert_mirrors()


def test_a_worker_that_dies_stops_no_other_job():
    words = [*FAULTY, "+problem.fault=dies,none,raises", *JOBLIB]
    output = command("run", "-m", *SDE, *OFFLINE, *words, status=1)
    runs = wpcg.load_runs(only(Path("outputs/sweeps").glob("[!.]*")))
    assert list(runs.status) == ["failed", "max_iterations", "failed"]
    assert "SIGKILL" in output


def test_a_sweep_killed_again_and_again_ends_as_if_it_never_was(cli, store):
    """Each solver is killed once in mid-run, at a seeded checkpoint, under the random scheme."""
    solvers, iterations = ["quantile", "sde", "grid", "kernel", "neural"], 4
    words = ["run", "-m", "problem=gaussian", "problem.blocks=2", "scheme=random", *BARE]
    words += ["scheme.updates=2", "step=constant", f"iterations={iterations}"]
    words += [f"solver={','.join(solvers)}", "checkpoint_seconds=0"]
    cli(*words, "output_dir=whole", "tracking.enabled=false")
    points = random.Random(0)
    for number, solver in enumerate(solvers):
        at = points.randint(2, iterations)
        pattern = f"gaussian-{solver}-*/checkpoint.npz"
        process = start(pattern, at, *words, module="tests.pipeline.faults")
        wait_for(Path("frozen").exists, process)
        steps = number * (iterations + 1) + at  # so that the store holds a part of the curve
        wait_for(lambda n=steps: count(store, "metrics WHERE key = 'objective'") == n, process)
        process.kill()
        finish(process, -signal.SIGKILL)
        Path("frozen").unlink()
        assert list(wpcg.load_runs("outputs/runs").status).count("killed") == 1
    output = cli(*words)
    assert f"from iteration {at - 1}" in output
    assert "Skipped 4" in output
    assert sweep_numbers("outputs") == sweep_numbers("whole")
    Dashboard().assert_mirrors()
    assert set(Dashboard().states()) == {"FINISHED"}


def test_the_next_command_puts_a_killed_run_right(cli, store):
    words = ["run", "-m", *SDE, *BARE, "checkpoint_seconds=0"]
    process = start("checkpoint.npz", 3, *words, module="tests.pipeline.faults")
    wait_for(lambda: count(store, "tags WHERE key = 'wpcg.last_step' AND value = '2'"), process)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert Dashboard().states() == ["RUNNING", "RUNNING"]
    cli("run", *SDE, *BARE, "seed=5")
    assert Dashboard().states() == ["FINISHED", "KILLED", "KILLED"]


@pytest.mark.parametrize(
    ("number", "how"),
    [
        (signal.SIGINT, []),
        (signal.SIGTERM, ["-m", "seed=0,1"]),
        (signal.SIGINT, ["-m", "seed=0,1,2", *JOBLIB]),
    ],
)
def test_a_signal_checkpoints_and_exits_cleanly(cli, store, number, how):
    words = ["run", *SDE, *BARE, "scheme=random", "threads=1", "checkpoint_seconds=1000"]
    process = start(*words, *how, "iterations=1000000")
    wait_for(lambda: list(Path("outputs").glob("runs/*/pending.json")), process)
    os.killpg(process.pid, number)  # as a terminal or a scheduler does
    assert "Repeat the command" in finish(process, 128 + number)
    assert set(Dashboard().states()) == {"KILLED"}
    run = wpcg.load_runs("outputs/runs").query("iterations > 0").iloc[0]
    assert run.status == "interrupted"
    words += [f"seed={run.seed}", f"iterations={run.iterations + 2}", "tracking.enabled=false"]
    assert f"from iteration {run.iterations}" in cli(*words)
    cli(*words, "output_dir=whole")
    assert numbers(run.run_dir) == numbers(only(run_folders("whole")))


def test_a_disk_with_no_room_harms_no_earlier_result(cli):
    """A limit on file size makes the system refuse a write partway, as a full disk does."""
    words = ["run", *SDE, *OFFLINE, "solver.particles=2000"]
    cli(*words)
    before = numbers(only(run_folders()))

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    output = command(*words, "iterations=9", status=1, preexec_fn=limit)
    assert "File too large" in output
    assert "checkpoint.npz" in output
    assert numbers(only(run_folders())) == before


def test_a_store_deleted_in_mid_sweep_costs_no_result(cli, store):
    process = start("run", "-m", *SDE, *BARE, *GATED, "seed=0,1")
    wait_for(lambda: count(store, "runs WHERE status = 'FINISHED'"), process)
    store.unlink()
    Path("go").touch()
    assert "cannot be written" in finish(process)
    assert "3 new" in cli("sync")
    Dashboard().assert_mirrors()


def test_the_dashboard_serves_the_runs(cli):
    cli("run", *SDE, *OFFLINE)
    process = start("ui", "--no-browser", "--port", "0")
    try:
        url = next(line for line in process.stdout if line.startswith("Dashboard")).split()[1]
        assert url.startswith("http://127.0.0.1:")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url) as reply:  # the page itself goes on to the latest work
            assert b"compareRunsMode=CHART" in reply.read()
        query = f"{url.rstrip('/')}/api/2.0/mlflow/experiments/get-by-name?experiment_name=wpcg"
        with opener.open(query) as reply:
            assert b'"wpcg"' in reply.read()
    finally:
        process.terminate()
    finish(process)
