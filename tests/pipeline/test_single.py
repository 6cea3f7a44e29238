"""The command for one run: what comes first, what a skip loads, and Hydra's own settings."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hydra.experimental.callback import Callback

import wpcg
from tests.pipeline.support import ENVIRONMENT, OFFLINE, SDE, only, run_folders, summary
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record import outputs
from wpcg.pipeline.tracking.tracker import Trackers

GLM = ["run", "problem=glm", "problem.data=d.csv", "problem.target=y", "iterations=1", *OFFLINE]
TABLE = "x,y\n1.5,0\n2,1\n3,0\n0.5,1\n"


def test_the_answer_comes_before_figures_and_mlflow(cli, capsys, monkeypatch):
    seen, to = [], Trackers.to
    monkeypatch.setattr("wpcg.pipeline.single.PATIENCE", 600)
    monkeypatch.setattr(outputs, "draw_figures", lambda *_: seen.append("figures") or {})
    monkeypatch.setattr(Trackers, "to", lambda *a: seen.append(capsys.readouterr().out) or to(*a))
    cli("run", *SDE, *OFFLINE, "figures=true")
    assert "objective" in seen[0]
    assert seen[1] == "figures"


def test_a_skip_repeats_the_answer_without_torch(cli):
    Path("d.csv").write_text(TABLE)
    answer = [line for line in cli(*GLM).splitlines() if line]
    script = f"from wpcg.cli.main import main; import sys; main({GLM}); print(sorted(sys.modules))"
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        stderr=subprocess.STDOUT,
        env=os.environ | ENVIRONMENT | {"PYTHONUTF8": "1"},
        encoding="utf-8",
    )
    assert "Skipped" in output
    assert set(answer) <= set(output.splitlines())
    assert "'hydra'" in output
    assert not any(f"'{name}'" in output for name in ("torch", "numpy", "pandas"))


@pytest.mark.parametrize("change", ["data", "result", "folder", "environment"])
def test_a_skip_notices_what_has_changed(cli, monkeypatch, change):
    Path("d.csv").write_text(TABLE)
    words = [*GLM, "seed=${oc.env:SEED,0}"]
    cli(*words)
    if change == "data":  # with its size and its date unchanged
        date = Path("d.csv").stat().st_mtime_ns
        Path("d.csv").write_text(TABLE.replace("1.5", "1.6"))
        os.utime("d.csv", ns=(date, date))
    elif change == "result":
        (only(run_folders()) / "marginals.npz").write_bytes(b"")
    elif change == "folder":
        only(run_folders()).rename("elsewhere")
    else:
        monkeypatch.setenv("SEED", "1")
    assert "Skipped" not in cli(*words)


def test_a_users_own_code_is_always_asked(cli, monkeypatch):
    """It may read files that the config does not name."""
    Path("asked.py").write_text("from wpcg.problems.gaussian import gaussian as make\n")
    words = ["run", *SDE, *OFFLINE, "problem._target_=asked.make"]
    cli(*words)
    built, build = [], Settings.build
    monkeypatch.setattr(Settings, "build", lambda self: built.append(self) or build(self))
    assert "Skipped" in cli(*words)
    assert built


def test_hydra_run_dir_is_the_runs_folder(cli):
    words = ["run", *SDE, *OFFLINE, "hydra.run.dir=my/seed${seed}"]
    assert "my/seed0" in cli(*words)
    assert "Skipped" in cli(*words)
    assert "from iteration 6" in cli(*words, "iterations=8")
    assert "identical" in cli("verify", "my/seed0")
    assert "holds a run of another config" in cli(*words, "step.tau=0.2", status=2)
    assert wpcg.load("my/seed0").iterations == 8
    cli(*words, "step.tau=0.2", "force=true")
    assert summary(Path("my/seed0"))["config"]["step"]["tau"] == 0.2
    assert not run_folders()


def test_hydra_run_dir_never_overwrites_a_users_files(cli):
    Path("config.yaml").write_text("mine")
    for place, cause in ((".", "holds other files"), ("config.yaml", "is a file")):
        words = [f"hydra.run.dir={place}", "force=true"]
        assert cause in cli("run", *SDE, *OFFLINE, *words, status=2)
    assert Path("config.yaml").read_text() == "mine"


class Diary(Callback):
    def on_run_start(self, config, **_):
        print("run starts")

    def on_job_start(self, config, **_):
        print("job starts with", os.environ["COLOUR"])

    def on_job_end(self, config, job_return, **_):
        print("job ends at", job_return.return_value, "in", config.hydra.runtime.output_dir)

    def on_run_end(self, config, **_):
        print("run ends")


def test_hydras_callbacks_are_called(cli):
    hook = "+hydra.callbacks.diary._target_=tests.pipeline.test_single.Diary"
    output = cli("run", *SDE, *OFFLINE, hook, "+hydra.job.env_set.COLOUR=red")
    folder = only(run_folders()).resolve()
    assert output.startswith("run starts\njob starts with red\n")
    assert f"job ends at {wpcg.load(folder).objective} in {folder}\nrun ends" in output
