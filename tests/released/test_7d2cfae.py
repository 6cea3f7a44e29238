"""What was written for, or by, the release 7d2cfae still works.

``project_7d2cfae`` is a user's folder of that time: a copy of ``conf``, a table, a log density, two
scripts, and the runs and MLflow store that 7d2cfae made there. Only its absolute path was replaced,
with the checksums that cover it, and the store's copies of files left out. Never regenerate it.
"""

import json
import lzma
import math
import pkgutil
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import wpcg
from tests.pipeline.conftest import cli  # noqa: F401
from tests.pipeline.support import Dashboard, only, run_folders, summary
from tests.released.test_promises import resumed, stored
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record.folders import changed_files
from wpcg.released import current_target

# ruff: noqa: F811
PROJECT = Path(__file__).with_name("project_7d2cfae")
RUNS = {
    "mixed": "glm-quantile-e2199c9373d3",
    "regression": "glm-quantile-fe11338d3e75",
    "density": "model-quantile-e35d56005dad",
    "flow": "barenblatt-evolve-df69226f4696",
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(PROJECT, tmp_path / "project"))


def run(name):
    return Path("outputs/runs", RUNS[name]).resolve()


def test_every_run_loads_with_its_history():
    runs = wpcg.load_runs("outputs")
    assert len(runs) == len(run_folders()) == 10
    for folder, objective in zip(runs.run_dir, runs.objective, strict=True):
        assert not changed_files(Path(folder))
        assert wpcg.load(folder).history.objective.iloc[-1] == objective


@pytest.mark.parametrize("name", ["mixed", "regression", "density"])
def test_a_posterior_loads_whole(name):
    result = wpcg.load(folder := run(name))
    assert result.posterior.reliable
    assert result.posterior.method == summary(folder)["info"]["posterior"]["method"]
    for table, file in ((result.posterior, "posterior.csv"), (result, "mean_field.csv")):
        frame, written = table.summary(), pd.read_csv(folder / file, index_col="parameter")
        pd.testing.assert_frame_equal(frame, written[frame.columns], check_dtype=False)
    if name == "mixed":  # the groups' effects are among the draws, though not in the summary
        means = result.posterior.summary(names=result.posterior.hidden)["mean"]
        assert list(means) == pytest.approx(list(pd.read_csv(folder / "group_effects.csv")["mean"]))


def test_a_flow_loads_whole():
    flow = wpcg.load(run("flow")).flow
    assert (flow.status, flow.times) == ("finished", [0.1, 0.4])
    pd.testing.assert_frame_equal(flow.summary(), pd.read_csv(run("flow") / "flow.csv"))
    for time, laws in zip(flow.times, flow.marginals, strict=True):
        assert wpcg.Barenblatt(0.1 + time).distance(laws["density"]) < 0.01


@pytest.mark.parametrize("name", [pytest.param("mixed", marks=pytest.mark.slow), *list(RUNS)[1:]])
def test_a_run_verifies(cli, name):
    assert "Verified" in cli("verify", run(name))


@pytest.mark.parametrize("solver", ["grid", "kernel", "quantile"])
def test_a_checkpoint_resumes(solver):
    """The target has the mean 0 and a unit diagonal in its precision."""
    folder = only(stored(problem="gaussian", solver=solver, step="auto"))
    result = resumed(folder, 4)
    assert list(result.history.objective[:3]) == list(wpcg.load(folder).history.objective)
    assert result.iterations == 4
    assert list(result.summary()["mean"]) == pytest.approx([0, 0], abs=0.01)
    assert result.objective == pytest.approx(-math.log(2 * math.pi), abs=0.01)


def test_a_checkpoint_of_particles_resumes():
    """The swarm rests on a ring of radius 1/√3."""
    ring = resumed(only(stored(solver="particles")), 4).marginals["swarm"]
    assert np.allclose((ring.points - ring.mean).norm(dim=1), 3**-0.5, atol=1e-3)


@pytest.mark.parametrize("name", ["regression", "flow"])
def test_an_old_command_makes_one_new_run_and_spares_the_old(cli, name):
    """The code is part of a run's identity, and the spelling of a ``_target_`` is not."""
    before, old = run_folders(), run(name)
    words = [*json.loads((old / "provenance.json").read_bytes())["overrides"]]
    words += ["tracking.enabled=false"]
    assert "Skipped" not in cli("run", "--config-path", "conf", *words)
    assert "Skipped" in cli("run", *words)
    new = only(set(run_folders()) - set(before))
    assert not changed_files(old)
    assert summary(new)["files"].keys() >= summary(old)["files"].keys()
    then, now = (wpcg.load(folder).summary()[["mean", "sd"]] for folder in (old, new))
    pd.testing.assert_frame_equal(then, now, atol=2e-3)


@pytest.mark.slow
def test_the_store_syncs_without_duplicates_and_takes_a_repeated_sweep(cli):
    database = Path("outputs/mlflow.db")
    database.write_bytes(lzma.decompress(Path("outputs/mlflow.db.xz").read_bytes()))
    assert "0 new" in cli("sync")
    dashboard = Dashboard()
    dashboard.assert_mirrors()
    assert len(dashboard.parents) == 1
    assert all("history.csv" in dashboard.files(run) for run in dashboard.runs)
    sweep = json.loads(only(Path("outputs").glob("sweeps/*/sweep.json")).read_bytes())
    cli("run", "-m", *sweep["overrides"])
    Dashboard().assert_mirrors()
    assert len(run_folders()) == 12


def test_every_target_in_the_copy_of_conf_resolves():
    text = "".join(path.read_text("utf-8") for path in Path("conf").rglob("*.yaml"))
    targets = set(re.findall(r"_target_: (wpcg[\w.]+)", text))
    assert len(targets) > 20
    for target in targets:
        assert pkgutil.resolve_name(target) is pkgutil.resolve_name(current_target(target))


def test_every_option_in_the_copy_of_conf_is_accepted():
    base = summary(run("regression"))["config"]
    for path in Path("conf").glob("[ps]*/*.yaml"):
        group, node = path.parent.name, yaml.safe_load(path.read_bytes())
        node = {k: "x" if v == "???" else v for k, v in node.get(group, node).items()}
        assert getattr(Settings.parse(base | {group: node}), group).keys() == node.keys()


@pytest.mark.slow
def test_the_client_script_runs(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    assert runpy.run_path("client.py")["flow"].status == "finished"
