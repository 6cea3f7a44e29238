"""The MLflow mirror, on real stores."""

import json
import math
import shutil
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import wpcg
from tests.pipeline.support import BARE, FAULTY, OFFLINE, SDE, Dashboard, only, run_folders
from wpcg.pipeline.config.credentials import hide, reveal
from wpcg.pipeline.run import run as run_command
from wpcg.pipeline.tracking.tracker import Trackers

RUN = ["run", *SDE, *BARE]
NAMES = ["<b>x</b>", "=1+1", "$a_b$", "a/b [%]", "..", "Größe"]


def test_a_sweep_is_a_parent_with_named_children(cli, store):
    words = [*FAULTY, "+problem.fault=none,raises", "step.tau=0.1,1e100", "figures=null"]
    cli(*RUN, "-m", *words, status=1)
    board = Dashboard()
    (parent,) = board.parents
    assert {run.data.tags["mlflow.parentRunId"] for run in board.runs} == {parent.info.run_id}
    assert board.states() == [*["FAILED"] * 4, "FINISHED"]
    assert "comparison.csv" in board.files(parent)
    assert board.files(parent, "figures") == {"figures/comparison.png"}
    good = only_run(run for run in board.runs if run.info.status == "FINISHED")
    assert good.info.run_name == "problem.fault=none step.tau=0.1"
    groups = {"problem": "gaussian", "scheme": "parallel", "solver": "sde", "step": "constant"}
    assert good.data.params.items() >= groups.items()
    history = wpcg.load(good.data.tags["wpcg.run_dir"]).history
    assert board.curve(good, "w2_sq") == list(enumerate(history.w2_sq))
    assert board.files(good, "figures") == {"figures/convergence.png"}


def only_run(runs):
    (run,) = runs
    return run


@pytest.mark.slow
def test_continuing_and_forcing_keep_one_run(cli, store):
    for words in ([], ["iterations=9"], ["iterations=9", "force=true"]):
        cli(*RUN, *words)
        Dashboard().assert_mirrors()


@pytest.mark.slow
def test_commands_can_share_a_tracker(store, capsys):
    with Trackers() as trackers:
        for name, seeds in (("a", "0,1"), ("a", "1,2"), ("b", "3")):
            run_command(
                [*SDE, *BARE, "-m", f"seed={seeds}", f"tracking.experiment={name}"], trackers
            )
    assert capsys.readouterr().out.count("Dashboard") == 1
    assert len(Dashboard().parents) == 3
    Dashboard().assert_mirrors()


def test_hostile_names_stay_text(cli, store):
    rows = [[math.sin(i * (j + 2) ** 2) for j in range(len(NAMES))] + [i % 2] for i in range(11)]
    lines = [",".join(map(str, row)) for row in ([*NAMES, "<i>y</i>"], *rows)]
    Path("d.csv").write_text("\n".join(lines), encoding="utf-8")
    words = ["problem=glm", "problem.data=d.csv", "problem.target=<i>y</i>", "iterations=1"]
    output = cli("run", *words, *BARE, "reference=none", "tracking.experiment=a/b [%] é")
    assert "MLflow" not in output
    board = Dashboard()
    run, history = only_run(board.runs), wpcg.load(only(run_folders())).history
    assert run.data.params["problem.target"] == "<i>y</i>"
    assert board.client.get_experiment(run.info.experiment_id).name == "a/b [%] é"
    renamed = {name: key for key, name in json.loads(run.data.tags["wpcg.metric_names"]).items()}
    for name in (f"first_variation_variance/{name}" for name in NAMES):
        assert run.data.metrics[renamed.get(name, name)] == history[name].iloc[-1]


@given(st.text())
def test_mlflow_accepts_every_key(name):
    from mlflow.utils.validation import _validate_metric_name

    from wpcg.pipeline.tracking.entries import key

    _validate_metric_name(key(f"variance/{name}"))
    assert key(f"variance/{name}") != key(f"variance/{name}%")


@pytest.mark.slow
def test_sync_makes_a_store_adds_no_duplicates_and_repairs_a_move(cli):
    cli("run", "-m", *SDE, *OFFLINE, "seed=0,1")
    assert "3 new" in cli("sync")
    assert "0 new, 0 updated, 3 already there" in cli("sync")
    shutil.move("outputs", moved := "é 50% #1?")
    assert "0 new" in cli("sync", moved)
    shutil.copy(f"{moved}/mlflow.db", "copy.db")
    board = Dashboard("copy.db")
    board.assert_mirrors(moved)
    assert all("summary.json" in board.files(run) for run in board.runs)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["locked", "damaged"])
def test_a_store_in_trouble_costs_no_result(cli, store, fault):
    if fault == "damaged":
        store.write_bytes(b"not a database" * 100)
    with closing(sqlite3.connect(store, isolation_level=None)) as other:
        if fault == "locked":
            other.execute("BEGIN EXCLUSIVE")
        output = cli(*RUN)
    assert output.count("cannot be written") == 1
    assert ("locked" if fault == "locked" else "not a database") in output
    if fault == "damaged":
        store.unlink()
    cli("sync")
    Dashboard().assert_mirrors()


@pytest.mark.slow
def test_a_deleted_experiments_name_can_be_used_again(cli, store):
    client = Dashboard().client
    client.delete_experiment(client.create_experiment("wpcg"))
    cli(*RUN)
    Dashboard().assert_mirrors()


@pytest.mark.parametrize(
    "source", ["override", *(pytest.param(s, marks=pytest.mark.slow) for s in ("variable", "file"))]
)
def test_a_server_that_is_down_warns_and_no_password_shows(cli, monkeypatch, source):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))  # and never listens
        uri = f"http://ada:hunter2@127.0.0.1:{taken.getsockname()[1]}"
        words = [f"tracking.uri={uri}"] if source == "override" else []
        if source == "variable":
            monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        if source == "file":
            Path("experiment").mkdir()
            Path("experiment/e.yaml").write_text(f"# @package _global_\ntracking:\n  uri: {uri}\n")
            words = ["--config-dir", ".", "experiment=e"]
        output = cli(*RUN, "-m", "seed=0,1", *words) + cli(*RUN, "--cfg", "all", *words)
    output += cli("run", "--cfg", "all", f"tracking={{uri:'{uri}'}}")
    assert "connection refused" in output
    assert "hunter2" not in output
    assert len(run_folders()) == 2
    assert not [
        p for p in Path("outputs").rglob("*.*") if p.is_file() and b"hunter2" in p.read_bytes()
    ]


@given(st.text("abc@/:%#?", min_size=1))
def test_any_password_is_hidden_and_restored(password):
    uri = f"postgresql://ada:{password}@host/db"
    assert hide(uri) == "postgresql://***@host/db"
    assert reveal(hide(hide(uri))) == uri


def test_there_is_no_dashboard_without_runs(cli):
    assert "no folder" in cli("ui", status=2)
    assert "holds no runs" in cli("ui", ".", status=2)
