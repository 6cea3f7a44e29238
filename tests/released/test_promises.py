"""What was written for, or by, the release c4d3097 still works.

``project`` is a user's folder of that time: a copy of ``conf``, a table, a script, and the runs and
MLflow store that c4d3097 made there. Never regenerate it.
"""

import lzma
import math
import re
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

import wpcg
from tests.pipeline.conftest import cli  # noqa: F401
from tests.pipeline.support import OFFLINE, SDE, Dashboard, only, run_folders, summary
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record.storage import load_checkpoint

# ruff: noqa: F811
PROJECT = Path(__file__).with_name("project")
SOLVERS = ["grid", "kernel", "neural", "quantile", "sde"]


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(PROJECT, tmp_path / "project"))


def stored(**choices):
    return [f for f in run_folders() if choices.items() <= summary(f)["choices"].items()]


def resumed(folder, iterations):
    settings = Settings.parse(summary(folder)["config"] | {"iterations": iterations})
    problem, options = settings.build()
    checkpoint = load_checkpoint(folder, summary(folder)["attempt"])
    return wpcg.minimize(problem, **options, resume=checkpoint)


def test_the_runs_load_whole():
    runs = wpcg.load_runs("outputs")
    assert sorted(set(runs.solver)) == SOLVERS
    for folder, objective in zip(runs.run_dir, runs.objective, strict=True):
        assert wpcg.load(folder).history.objective.iloc[-1] == objective
    folder = only(stored(problem="glm"))
    written = pd.read_csv(folder / "posterior.csv")
    for column in ("mean", "sd", "corrected_sd"):
        assert list(wpcg.load(folder).summary()[column]) == pytest.approx(list(written[column]))


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solvers_checkpoint_resumes(solver):
    """The target has the mean (1, -2) and a unit diagonal in its precision."""
    folder = only(stored(problem="gaussian", solver=solver, step="auto"))
    result = resumed(folder, 4)
    assert list(result.history.objective[:3]) == list(wpcg.load(folder).history.objective)
    assert result.iterations == 4
    error = 0.3 if solver == "sde" else 0.01
    assert list(result.summary()["mean"]) == pytest.approx([1, -2], abs=error)
    assert result.objective == pytest.approx(-math.log(2 * math.pi), abs=error)


def test_a_resumed_run_takes_the_papers_next_step():
    folder = only(stored(scheme="parallel", step="constant"))
    a, b = wpcg.load(folder).summary()["mean"] - [1, -2]
    expected = [1 + (a - 0.05 * b) / 1.1, -2 + (b - 0.05 * a) / 1.1]  # τ = 0.1, coupling 0.5
    assert list(resumed(folder, 4).summary()["mean"]) == pytest.approx(expected, abs=1e-4)


def test_the_runs_verify(cli):
    for folder in (*stored(problem="glm"), *stored(step="constant")):
        assert "Verified" in cli("verify", folder)


@pytest.mark.slow
def test_the_store_opens_and_syncs_without_duplicates(cli):
    database = Path("outputs/mlflow.db")
    database.write_bytes(lzma.decompress(Path("outputs/mlflow.db.xz").read_bytes()))
    assert "0 new" in cli("sync")
    dashboard = Dashboard()
    dashboard.assert_mirrors()
    assert len(dashboard.parents) == 1
    assert all("history.csv" in dashboard.files(run) for run in dashboard.runs)


def test_every_option_in_the_copy_of_conf_is_accepted():
    base = summary(only(stored(problem="glm")))["config"]
    for path in Path("conf").glob("[ps]*/*.yaml"):
        group, node = path.parent.name, yaml.safe_load(path.read_bytes())
        settings = Settings.parse(base | {group: node.get(group, node)})
        assert getattr(settings, group).keys() == node.get(group, node).keys()


@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_the_copy_of_conf_runs(cli, flag):
    words = ["problem=glm", "problem.data=trial.csv", "problem.target=cured", "output_dir=new"]
    cli("run", flag, "conf", *words, *OFFLINE)
    then, now = wpcg.load(only(stored(problem="glm"))), wpcg.load(only(run_folders("new")))
    assert list(now.summary()["mean"]) == pytest.approx(list(then.summary()["mean"]), abs=2e-3)


def test_an_old_target_and_its_new_path_are_one_run(cli):
    old = re.search("_target_: (.*)", Path("conf/problem/gaussian.yaml").read_text("utf-8"))[1]
    assert "Skipped" not in cli("run", *SDE, *OFFLINE)
    assert "Skipped" in cli("run", *SDE, *OFFLINE, f"problem._target_={old}")


def test_the_client_script_runs():
    assert runpy.run_path("client.py")["result"].status == "converged"
