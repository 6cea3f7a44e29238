import hashlib
import json
import shutil
from pathlib import Path

import pytest

from tests.pipeline.support import OFFLINE, SDE, only, run_folders, summary

TABLE = "x,y\n1.5,0\n2,1\n3,0\n0.5,1\n4,1\n"


@pytest.fixture
def folder(cli):
    Path("d.csv").write_text(TABLE)
    words = ["problem=glm", "problem.data=d.csv", "problem.target=y", "reference=none"]
    cli("run", *words, "iterations=2", "figures=false", "tracking.enabled=false")
    return only(run_folders()).resolve()


def rewrite(folder, name, old, new):
    """Change a file and its checksum, so that only a rerun can tell."""
    text = (folder / name).read_bytes().decode()
    assert old in text
    (folder / name).write_bytes(data := text.replace(old, new).encode())
    stored = summary(folder)
    stored["files"][name] = hashlib.sha256(data).hexdigest()
    (folder / "summary.json").write_text(json.dumps(stored))


def test_an_untouched_run_passes_from_anywhere_and_stays_untouched(cli, folder, monkeypatch):
    before = {path: path.stat().st_mtime_ns for path in Path.cwd().rglob("*")}
    monkeypatch.chdir(folder)
    assert "identical\nVerified." in cli("verify", ".")
    assert {path: path.stat().st_mtime_ns for path in folder.parents[2].rglob("*")} == before


def test_a_continued_run_passes(cli):
    for iterations in (3, 7):
        cli("run", *SDE, *OFFLINE, "scheme=random", f"iterations={iterations}")
    assert "identical" in cli("verify", only(run_folders()))


def test_changed_data_fails(cli, folder):
    Path("d.csv").write_text(TABLE.replace("1.5", "1.6"))
    output = cli("verify", folder, status=1)
    assert "data_hash changed" in output
    assert "objective differs" in output


def test_moved_data_can_be_named(cli, folder):
    shutil.move("d.csv", "e.csv")
    assert "d.csv" in cli("verify", folder, status=1)
    cli("verify", folder, "problem.data=e.csv")


@pytest.mark.parametrize("name", ["history.csv", "marginals.npz", "posterior.csv", "config.yaml"])
@pytest.mark.parametrize("damage", ["cut", "deleted"])
def test_a_changed_file_fails(cli, folder, name, damage):
    path = folder / name
    path.write_bytes(path.read_bytes()[:-20]) if damage == "cut" else path.unlink()
    assert f"files:       {name}" in cli("verify", folder, status=1)


@pytest.mark.parametrize(("key", "value"), [("objective", 1.0), ("status", "converged")])
def test_a_changed_summary_fails(cli, folder, key, value):
    (folder / "summary.json").write_text(json.dumps(summary(folder) | {key: value}))
    assert f"results:     {key}" in cli("verify", folder, status=1)


def test_changed_numbers_fail_even_with_a_matching_checksum(cli, folder):
    rewrite(folder, "posterior.csv", "intercept,", "intercept,1")
    assert "posterior.csv differs" in cli("verify", folder, status=1)
    objective = summary(folder)["objective"]
    rewrite(folder, "history.csv", repr(objective), repr(objective * (1 + 1e-7)))
    assert "history of objective differs" in cli("verify", folder, status=1)
    assert "agree to" in cli("verify", folder, "--tolerance", "1e-6")


def test_other_code_and_libraries_are_reported_but_pass(cli, folder):
    rewrite(folder, "provenance.json", summary(folder)["code"], "older")
    rewrite(folder, "provenance.json", '"numpy": "', '"numpy": "0.')
    output = cli("verify", folder)
    assert "code changed from older" in output
    assert "numpy changed from 0." in output


def test_a_folder_without_a_run_is_refused(cli):
    assert "not a run folder" in cli("verify", ".", status=2)
