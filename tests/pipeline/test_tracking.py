"""The MLflow mirror, on real stores."""

import itertools
import json
import math
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
import tomllib
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import wpcg
from tests.pipeline.support import (
    BARE,
    ENVIRONMENT,
    FAULTY,
    OFFLINE,
    ROOT,
    SDE,
    Dashboard,
    command,
    count,
    only,
    run_folders,
)
from wpcg.cli.ui import _free_port, serving
from wpcg.pipeline.config.credentials import hide, reveal
from wpcg.pipeline.record.folders import find_folders
from wpcg.pipeline.run import run as run_command
from wpcg.pipeline.tracking import entries
from wpcg.pipeline.tracking.mirror import Mirror
from wpcg.pipeline.tracking.store import Store
from wpcg.pipeline.tracking.tracker import Trackers

RUN = ["run", *SDE, *BARE]
NAMES = ["<b>x</b>", "=1+1", "$a_b$", "a/b [%]", "..", "Größe"]


def test_a_sweep_is_a_parent_with_named_children(cli, store):
    words = [*FAULTY, "+problem.fault=none,raises", "step.tau=0.1,1e100", "figures=true"]
    cli(*RUN, "-m", *words, status=1)
    board = Dashboard()
    (parent,) = board.parents
    assert {run.data.tags["mlflow.parentRunId"] for run in board.runs} == {parent.info.run_id}
    assert board.states() == [*["FAILED"] * 4, "FINISHED"]
    assert board.files(parent) >= {"comparison.csv", "ranking.csv", "index.html"}
    assert board.files(parent, "figures") >= {"figures/comparison.png", "figures/ranking.png"}
    assert "|1&emsp;|0.1&emsp;|" in parent.data.tags[entries.NOTE]
    good = only_run(run for run in board.runs if run.info.status == "FINISHED")
    names = {"1. none tau=0.1", "none tau=1e+100 diverged", "raises tau=0.1 failed"}
    assert names < {run.info.run_name for run in board.runs}
    assert good.data.tags["wpcg.job"] == "problem.fault=none step.tau=0.1"
    assert good.data.tags["wpcg.algorithm"] == "paper"
    groups = {"problem": "gaussian", "scheme": "parallel", "solver": "sde", "step": "constant"}
    assert good.data.params.items() >= groups.items()
    history = wpcg.load(good.data.tags["wpcg.run_dir"]).history
    assert board.curve(good, "w2_sq") == list(enumerate(history.w2_sq))
    least = 1.5 * math.log(1 / (2 * math.pi))  # F* of three unit Gaussians
    assert [gap for _, gap in board.curve(good, "objective_gap")] == pytest.approx(
        list(history.objective - least)
    )
    assert "figures/convergence.png" in board.files(good, "figures")
    assert f"convergence.png&run_uuid={good.info.run_id}" in good.data.tags[entries.NOTE]


@pytest.mark.parametrize(("step", "name"), [("Auto", "accelerated"), ("Theory", "paper")])
def test_a_run_that_does_not_name_its_algorithm_has_it_from_its_step(step, name):
    assert entries.algorithm({"config": {"step": {"_target_": f"wpcg.{step}"}}}) == name


VALUES = st.floats(0, 1).map(str) | st.text("ab/.", min_size=1, max_size=20)


@given(st.lists(VALUES, min_size=2, max_size=5, unique=True))
def test_short_names_tell_jobs_apart(values):
    jobs = [{"values": {"a.x": v, "b.x": w}, "name": ""} for v in values for w in ("1", None)]
    assert len(set(entries.short_names(jobs))) == len(jobs)


def test_the_seed_leads_a_name():
    jobs = [{"values": {"scheme": "sequential", "seed": seed}, "name": ""} for seed in "01"]
    assert entries.short_names(jobs) == ["seed=0 sequential", "seed=1 sequential"]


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
    assert [len(names) for names in families().values()] == [2, 2, 1]


def families():
    """The names of each sweep's runs, the earliest sweep first."""
    board = Dashboard()
    return {
        parent.info.run_id: sorted(
            run.info.run_name
            for run in board.runs
            if run.data.tags.get(entries.PARENT) == parent.info.run_id
        )
        for parent in sorted(board.parents, key=lambda run: run.info.start_time)
    }


@pytest.mark.slow
def test_a_sweep_keeps_the_runs_that_a_later_one_shares(cli, store):
    one = ["run", "problem=gaussian", "problem.blocks=2", "step=constant", "iterations=4", *OFFLINE]
    later = [*one, "-m", "step.tau=1,2"]
    cli(*one, "-m", "step.tau=0.25,1")
    client = sync().store.client
    cli(*later)
    # From a symmetric start the factor is |1 − τ/2| / (1 + τ), so up to 2 the longer step wins.
    ranked = [["1. tau=1", "2. tau=0.25"], ["1. tau=2", "2. tau=1"]]
    for again in ([], later, [*later, "force=true"], [*one, "step.tau=1", "force=true"]):
        if again:
            cli(*again)
        sync()
        assert list(families().values()) == ranked
        assert (len(run_folders()), len(Dashboard().runs), sync().counts["new"]) == (3, 4, 0)

    client.delete_run(list(families())[1])  # the sweep alone: its repeat takes up its runs again
    cli(*later)
    sync()
    assert list(families().values()) == ranked and len(Dashboard().runs) == 4

    cli(*one, "step.tau=1", "iterations=5")
    (mirror := Mirror(Store(store.parent, None), False, pytest.fail)).update(
        [folder.resolve() for folder in run_folders()]
    )
    shared = client.search_runs([mirror.store.experiment("wpcg")], "params.`step.tau` = '1'")
    assert [len(Dashboard().curve(run, "objective")) for run in shared] == [6, 6]


@given(st.integers(-(10**9), 10**9), st.floats(allow_nan=False, allow_infinity=False))
def test_a_whole_number_is_stored_as_it_is_typed_and_no_number_changes(whole, other):
    config = {"a": float(whole), "b": [float(whole)], "c": other}
    stored = entries.params({"choices": {}, "config": config})
    assert (stored["a"], stored["b"], float(stored["c"])) == (str(whole), f"[{whole}]", other)


def test_the_latest_work_is_a_sweep_or_a_run_whichever_came_last(cli, store):
    sweep = ["run", "-m", *SDE, *OFFLINE, "seed=0,1"]
    shown = []
    for words in (sweep, ["run", *SDE, *OFFLINE, "seed=2"], sweep):
        cli(*words)
        shown.append(sync().report()["page"].rpartition("=")[2])
    assert shown == ["wpcg-latest-sweep", "wpcg-all-runs", "wpcg-latest-sweep"]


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

    _validate_metric_name(entries.key(f"variance/{name}"))
    assert entries.key(f"variance/{name}") != entries.key(f"variance/{name}%")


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


def sync(uri=None):
    """What `wpcg sync` does, in this process."""
    mirror = Mirror(Store(Path("outputs").resolve(), uri), True, pytest.fail)
    mirror.update(list(find_folders(mirror.store.root)))
    return mirror


def test_what_the_user_deleted_stays_deleted_until_it_is_run_further(cli, store):
    cli("run", "-m", *SDE, *OFFLINE, "seed=0,1")
    client = sync().store.client
    gone, kept = sorted(Dashboard().runs, key=lambda run: run.data.params["seed"])
    client.delete_run(gone.info.run_id)
    client.set_tag(kept.info.run_id, entries.NOTE, "my own words")
    assert sync().counts == {"deleted": 1, "unchanged": 2}
    assert [run.info.run_id for run in Dashboard().runs] == [kept.info.run_id]

    for seed in (0, 1):
        cli("run", *SDE, *OFFLINE, f"seed={seed}", "iterations=8")
    sync()
    Dashboard().assert_mirrors()
    assert client.get_run(kept.info.run_id).data.tags[entries.NOTE] == "my own words"

    client.delete_experiment(kept.info.experiment_id)
    assert sync().counts.keys() == {"deleted"}
    cli("run", *SDE, *OFFLINE, "seed=2")
    assert (sync().counts["new"], sync().counts["new"], len(Dashboard().runs)) == (1, 0, 1)


def test_a_sweep_searches_the_store_a_few_times_and_not_once_a_run(cli, store, monkeypatch):
    from mlflow import MlflowClient

    cli("run", "-m", *SDE, *OFFLINE, "iterations=1", "seed=range(10)")
    searches, search = [], MlflowClient.search_runs
    monkeypatch.setattr(
        MlflowClient, "search_runs", lambda *a, **k: searches.append(a) or search(*a, **k)
    )
    assert sync().counts["new"] == 11
    assert len(searches) <= 5


@pytest.mark.slow
def test_a_server_that_often_says_429_gets_everything(cli, empty_store):
    cli("run", "-m", *SDE, *OFFLINE, "seed=0,1")
    database = Path(shutil.copy(empty_store, "server.db")).resolve()
    port, refused = _free_port(0), []

    class RateLimiter(BaseHTTPRequestHandler):
        """Turns every fourth request away."""

        count = itertools.count()

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, answer = 429, b"Too Many Requests"
            if next(self.count) % 4:
                with closing(HTTPConnection("127.0.0.1", port)) as server:
                    server.request(self.command, self.path, body, dict(self.headers))
                    status, answer = (reply := server.getresponse()).status, reply.read()
            refused.extend([self.path] * (status == 429))
            self.send_response_only(status)
            self.send_header("Content-Length", len(answer))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = relay

    with (
        serving(database, Path("copies").resolve(), port),
        ThreadingHTTPServer(("127.0.0.1", 0), RateLimiter) as limiter,
    ):
        threading.Thread(target=limiter.serve_forever, daemon=True).start()
        output = cli("sync", f"http://127.0.0.1:{limiter.server_port}")
        limiter.shutdown()
    assert "3 new" in output and len(set(refused)) > 2
    Dashboard(database).assert_mirrors()


@pytest.mark.slow
def test_the_oldest_mlflow_allowed_tracks_a_sweep_under_an_accent(tmp_path_factory):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest = [n.replace(">=", "==") for n in needs if n.startswith(("mlflow", "sqlalchemy"))]
    place = tmp_path_factory.mktemp("oldest")
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target", place]
    subprocess.run([*pip, *oldest], check=True)
    env = {"PYTHONPATH": os.pathsep.join([str(place), ENVIRONMENT["PYTHONPATH"]])}
    env["PYTHONDONTWRITEBYTECODE"] = ""
    output = command("run", "-m", *SDE, *BARE, "seed=0,1", "output_dir=données 50%", env=env)
    assert "MLflow" not in output
    assert count("données 50%/mlflow.db", "runs WHERE status = 'FINISHED'") == 3
    assert len(list(Path("données 50%/artifacts").rglob("summary.json"))) == 2
    assert [path.name for path in Path().iterdir()] == ["données 50%"]
    assert list(place.glob("mlflow/__pycache__")), "the old release was not the one in use"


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
