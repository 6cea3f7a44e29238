"""One sweep gives the same numbers under every launcher."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import joblib
import pytest

from tests.pipeline.support import (
    BARE,
    GATED,
    HELD,
    OFFLINE,
    ROOT,
    SDE,
    Dashboard,
    command,
    finish,
    only,
    read,
    run_folders,
    start,
    summary,
    sweep_numbers,
    wait_for,
)

pytestmark = pytest.mark.slow
SWEEP = ["run", "-m", "problem=gaussian", "scheme=random", "step=constant", "iterations=3", *BARE]
SWEEP += ["threads=1", "solver=quantile,sde", "seed=0,1"]
ALONE = ["unshare", "--map-root-user", "--net"]


@pytest.fixture
def expected(cli):
    cli(*SWEEP, "output_dir=basic", "tracking.enabled=false")
    numbers = sweep_numbers("basic")
    assert len(set(numbers.values())) == 4
    return numbers


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_changes_no_number(expected, launcher):
    command(*SWEEP, f"hydra/launcher={launcher}", "tracking.enabled=false")
    assert sweep_numbers("outputs") == expected


def test_ray_changes_no_number_and_a_stopped_server_loses_nothing(expected, empty_store):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    probe = [sys.executable, "-c", "import tests.pipeline.cluster as c; c.enable_loopback()"]
    if not shutil.which("unshare") or subprocess.run([*ALONE, *probe], cwd=ROOT).returncode:
        pytest.skip("Ray is started only in a network namespace, and none can be made here.")
    Path("server").mkdir()
    shutil.copy(empty_store, "server")
    output = finish(start(*SWEEP, *GATED, module="tests.pipeline.cluster", within=ALONE))
    assert "cannot be written" in output
    assert {path.name for path in Path().glob("ran-on-*")} == {"ran-on-head", "ran-on-second"}
    assert sweep_numbers("outputs") == expected
    Dashboard("server/mlflow.db").assert_mirrors()
    assert Dashboard("server/mlflow.db").states() == ["FINISHED"] * 5


@pytest.mark.parametrize("number", [signal.SIGUSR2, signal.SIGTERM])
def test_a_job_that_a_scheduler_stops_is_requeued_and_continues(number):
    process = start("run", "-m", *SDE, *OFFLINE, *HELD, "hydra/launcher=submitit_local", "seed=0")
    os.kill(int(wait_for(lambda: read("held-0"), process)), number)
    assert "1 job: 1 max_iterations" in finish(process)
    assert "from iteration 2" in only(Path("outputs").rglob("*_0_log.out")).read_text()


def test_a_dead_job_does_not_get_a_healthy_one_submitted_again():
    words = [*SDE, *OFFLINE, *HELD, "+problem.mark=${seed}", "hydra/launcher=submitit_local"]
    process = start("run", "-m", *words, "seed=0,1")
    doomed, _ = (wait_for(lambda k=k: read(f"held-{k}"), process) for k in (0, 1))
    os.kill(int(doomed), signal.SIGKILL)
    time.sleep(18)  # submitit gives a dead job's result 15 seconds to appear, and then raises
    Path("go").touch()
    assert "2 jobs: 1 failed, 1 max_iterations" in finish(process, 1)
    assert len(list(Path("outputs").rglob("*_0_log.out"))) == 2


def test_joblib_divides_the_threads(monkeypatch):
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(variable)
    command("run", "-m", *SDE, *OFFLINE, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert summary(only(run_folders()))["threads"] == max(1, joblib.cpu_count() // 2)


@pytest.mark.parametrize(("name", "plugin"), [("slurm", "Slurm"), ("ray_cluster", "Ray")])
def test_the_ready_configs_compose(cli, name, plugin):
    assert f"{plugin}Launcher" in cli("run", f"hydra/launcher={name}", "--cfg", "hydra")
