"""A run is what was read, and repeating its command makes whatever it lacks."""

import errno
import gzip
import hashlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wpcg
from tests.pipeline.support import ENVIRONMENT, OFFLINE, SDE, only, run_folders, summary
from wpcg.applications.regression import table
from wpcg.cli.main import main
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record import folders, storage
from wpcg.tables import files

QUICK = ["iterations=1", "draws=400", "reference=none", *OFFLINE]
FIT = ["fit", "d.csv", "y ~ x", "predict=new.csv", *QUICK]
FLOW = ["run", "problem=barenblatt", "evolve.times=[0.02]", "evolve.accuracy=0.01", *OFFLINE]
INFER = import_module("wpcg.applications.posteriors.inference.infer")


def line(slope):
    """Rows of one width, so that tables of any slope have one size."""
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    rows = (f"{a:+.4f},{slope * a + 0.05 * e:+.4f}\n" for a, e in zip(x, noise, strict=True))
    return "x,y\n" + "".join(rows)


def swap(name, text):
    """Replace a file's text, keeping its size and its date."""
    before = Path(name).stat()
    Path(name).write_text(text)
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert Path(name).stat().st_size == before.st_size


def printed_slope(output):
    return next(float(row.split()[1]) for row in output.splitlines() if row.startswith("x "))


def contents(folder):
    """Every file of a run, less times and the command's own words."""
    paths = {p.relative_to(folder).as_posix(): p for p in folder.rglob("*") if p.is_file()}
    found = {name: path.read_bytes() for name, path in paths.items()}
    found["history.csv"] = wpcg.load(folder).history.drop(columns="seconds").to_csv()
    kept = ("status", "objective", "metrics", "warnings", "notes", "missing", "config", "id")
    found["summary.json"] = [summary(folder)[key] for key in kept], set(summary(folder)["files"])
    if "checkpoint.npz" in found:
        saved = storage.load_checkpoint(folder, summary(folder)["attempt"])
        found["checkpoint.npz"] = storage.pack(saved.marginals, memory=saved.memory)
    assert not folders.changed_files(folder)
    return found | {name: None for name in found if name in ("run.log", "provenance.json")}


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def no_memory(*_, **__):
    raise MemoryError


@pytest.fixture(autouse=True)
def tables(empty_folder):
    Path("d.csv").write_text(line(0.5))
    Path("new.csv").write_text("x\n1\n")


@pytest.fixture
def quick_figures(monkeypatch):
    """The figures are made but not rendered, which takes most of a small run's time."""
    monkeypatch.setattr("wpcg.plots.pdf.panels", lambda figure: ())
    monkeypatch.setattr("wpcg.plots.style.png", lambda figure: b"%d axes" % len(figure.axes))


def test_a_table_replaced_during_the_fit_keeps_its_own_answer(cli, monkeypatch):
    build = table.build
    with monkeypatch.context() as patch:
        patch.setattr(table, "build", lambda *a: (build(*a), swap("d.csv", line(-0.5)))[0])
        assert printed_slope(cli(*FIT)) == pytest.approx(0.5, abs=0.03)
    assert printed_slope(cli(*FIT)) == pytest.approx(-0.5, abs=0.03)
    swap("d.csv", line(0.5))
    assert printed_slope(output := cli(*FIT)) == pytest.approx(0.5, abs=0.03)
    assert "Skipped" in output


def test_a_sweep_whose_table_changes_between_its_runs_fails(cli, monkeypatch):
    build, words = table.build, [FIT[0], "-m", *FIT[1:], "seed=0,1", "figures=false"]
    with monkeypatch.context() as patch:
        patch.setattr(table, "build", lambda *a: (build(*a), swap("d.csv", line(-0.5)))[0])
        assert "the data changed between seed=0 and seed=1" in cli(*words, status=1)
    assert "changed" not in cli(*words)


def test_a_table_that_is_another_only_while_it_is_read_leaves_no_receipt(cli, monkeypatch):
    build = Settings.build

    def disturbed(settings):
        swap("d.csv", line(-0.5))
        built = build(settings)
        swap("d.csv", line(0.5))
        return built

    with monkeypatch.context() as patch:
        patch.setattr(Settings, "build", disturbed)
        assert printed_slope(cli(*FIT)) == pytest.approx(-0.5, abs=0.03)
    assert printed_slope(cli(*FIT)) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "t.xlsx"])
def test_a_table_replaced_at_any_read_is_refused_or_has_its_own_hash(name, monkeypatch):
    versions = {}
    for sign in (1, 2):
        frame = pd.DataFrame({"x": [sign] * 20, "y": [sign] * 20})
        text = frame.to_csv(index=False).encode()
        Path(name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
        if writer := {"t.parquet": frame.to_parquet, "t.xlsx": frame.to_excel}.get(name):
            writer(name, index=False)
        versions[sign] = Path(name).read_bytes()
    monkeypatch.setattr(files, "BLOCK", len(versions[1]) // 3)
    block, outcomes = files.Source.block, set()
    for moment in itertools.count():
        Path(name).write_bytes(versions[1])
        reads = itertools.count()

        def disturbed(source, number, moment=moment, reads=reads):
            if next(reads) == moment:
                Path(name).write_bytes(versions[2])
            return block(source, number)

        monkeypatch.setattr(files.Source, "block", disturbed)
        try:
            source = files.Source(name)
            (sign,) = np.unique(wpcg.read_table(source).frame.to_numpy(int))
            assert source.sha256 == hashlib.sha256(versions[sign]).hexdigest()
            outcomes.add(sign)
        except wpcg.InputError:
            outcomes.add("refused")
        if next(reads) <= moment:
            break
    assert outcomes >= {1, "refused"}


def test_the_quick_skip_reads_examples_and_tables_to_predict(cli, monkeypatch):
    monkeypatch.setattr(files, "example_file", lambda name: Path("d.csv"))
    words = ["fit", "example:line", *FIT[2:]]
    cli(*words)
    swap("d.csv", line(-0.5))
    assert printed_slope(cli(*words)) == pytest.approx(-0.5, abs=0.03)
    swap("new.csv", "x\n2\n")
    assert "Skipped" not in cli(*words)
    monkeypatch.setattr(Settings, "build", no_memory)
    assert "Skipped" in cli(*words)


# Each turns its own 1.0 into 7.0 as it runs, and keeps its size and date.
SELF_EDIT = """import os, pathlib
MEAN = 1.0
file = pathlib.Path(__file__)
date = file.stat().st_mtime_ns
file.write_text(file.read_text().replace("MEAN = " + "1.0", "MEAN = " + "7.0"))
os.utime(file, ns=(date, date))
"""
DENSITY = "def density(a):\n    return -(a - MEAN) ** 2 / 2\n"
MAKER = f"import wpcg\n{DENSITY}def make(**_):\n    return wpcg.model(density)\n"
MODEL = ["problem=model", "problem.file=m.py"]


@pytest.mark.parametrize(
    ("sources", "words"),
    [
        ({"m.py": SELF_EDIT + DENSITY}, MODEL),
        ({"m.py": "from mine import MEAN\n" + DENSITY, "mine.py": SELF_EDIT}, MODEL),
        ({"mine.py": SELF_EDIT + MAKER}, ["problem=gaussian", "problem._target_=mine.make"]),
    ],
)
def test_code_is_known_by_the_source_that_ran(cli, monkeypatch, sources, words):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    for name, text in sources.items():
        Path(name).write_text(text)
    for _ in range(2):
        output = cli("run", *words, *QUICK, "infer=false", "iterations=20")
        sys.modules.pop("mine", None)  # as in a new command
        assert "Skipped" not in output
    means = [wpcg.load(folder).summary()["mean"].item() for folder in run_folders()]
    assert sorted(means) == pytest.approx([1, 7], abs=0.01)


def test_a_config_file_is_read_whatever_its_date(cli):
    Path("conf/step").mkdir(parents=True)
    text = "_target_: wpcg.Constant\ntau: 0.3\n"
    Path("conf/step/mine.yaml").write_text(text)
    for tau in ("0.3", "0.2"):
        swap("conf/step/mine.yaml", text.replace("0.3", tau))
        cli("run", "--config-dir", "conf", *SDE, "step=mine", *OFFLINE)
    assert {summary(folder)["config"]["step"]["tau"] for folder in run_folders()} == {0.3, 0.2}


@pytest.mark.slow
@pytest.mark.parametrize("words", [FIT, FLOW], ids=["fit", "flow"])
def test_a_failure_at_any_write_is_mended_by_repeating(cli, monkeypatch, words):
    """Each file's writing fails in turn, and so does its move into place."""
    pictures = {"figures/a.png": b"a", "figures/b.png": b"b"}  # drawing is slow, and writes nothing
    monkeypatch.setattr("wpcg.pipeline.record.outputs._figures", lambda *_: pictures)
    words = [*words, "figures=true", "uncertainty=true"]
    cli(*words)
    whole = contents(only(run_folders()))
    for number in itertools.count():
        shutil.rmtree("outputs")
        writes = itertools.count()

        def failing(write, number=number, writes=writes):
            def call(*arguments):
                return no_space() if next(writes) == number else write(*arguments)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", failing(lambda _: None))
            patch.setattr(Path, "replace", failing(Path.replace))
            status = main(words)
        if status == 0:  # only what is no part of the run may have failed
            assert contents(only(run_folders())) == whole, number
        cli(*words)
        assert contents(only(run_folders())) == whole, number
        if next(writes) <= number:
            break
    assert number > 2 * len(whole)


@pytest.mark.parametrize("sweep", [[], pytest.param(["-m"], marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("target", "name"),
    [
        ((INFER, "infer"), "posterior.npz"),
        (("wpcg.tables.csv_safe.write_csv",), "predictions.csv"),
        (("wpcg.plots.history.convergence",), "figures/convergence.png"),
    ],
)
def test_what_could_not_be_made_fails_the_run_until_it_is(
    cli, monkeypatch, quick_figures, target, name, sweep
):
    words = [*FIT, f"figures={name.endswith('png')}", *sweep]
    cli(*words)
    whole = contents(folder := only(run_folders()))
    shutil.rmtree("outputs")
    with monkeypatch.context() as patch:
        patch.setattr(*target, no_memory)
        for _ in range(2):
            output = cli(*words, status=1)
            assert "could not be made (MemoryError" in output
            assert "Skipped" not in output
    assert not (folder / name).exists()
    assert "could not be made" in cli("verify", folder, status=1)
    assert "Skipped" not in cli(*words)
    assert contents(folder) == whole
    output = cli(*words)
    assert "Skipped" in output
    assert "could not be made" not in output


def test_a_sweep_without_its_own_tables_fails_until_it_has_them(cli, monkeypatch):
    words = ["run", "-m", *SDE, *OFFLINE, "seed=0,1"]
    with monkeypatch.context() as patch:
        patch.setattr("wpcg.pipeline.overview.write_files", no_space)
        assert "No space left" in cli(*words, status=1)
    assert "Skipped 2" in cli(*words)
    assert only(Path("outputs").glob("sweeps/*/ranking.csv")).stat().st_size


def test_only_an_animation_needs_the_temporary_disk(cli, monkeypatch):
    words = ["run", *SDE, *OFFLINE, "iterations=1", "animate=true"]
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "mkdtemp", no_space)
        cli(*words, status=1)
        assert (only(run_folders()) / "posterior.csv").exists()
    cli(*words)
    assert (only(run_folders()) / "figures/animation.gif").exists()


@pytest.mark.parametrize(
    "words",
    [FIT, pytest.param(FLOW, marks=pytest.mark.slow), ["run", "-m", *SDE, *OFFLINE]],
    ids=["fit", "flow", "sweep"],
)
@pytest.mark.slow
def test_a_deleted_or_edited_file_is_made_again_and_the_edit_kept(cli, quick_figures, words):
    cli(*words, "figures=true")
    whole = contents(folder := only(run_folders()))
    (folder / "notes.csv").write_bytes(b"mine")
    for name in whole:
        (folder / name).unlink()
        assert "Skipped" not in cli(*words, "figures=true")
        (folder / name).write_bytes(edited := (folder / name).read_bytes() + b"\n")
        attempt = summary(folder)["attempt"]
        assert "Skipped" not in cli(*words, "figures=true")
        assert summary(folder)["attempt"] == attempt  # so MLflow keeps its run, and notes on it
        if name == "run.log":
            assert (folder / name).read_bytes().startswith(edited)
        elif name != "checkpoint.npz":
            copy = only(folder.rglob("*.edited-*"))
            assert copy.read_bytes() == edited
            copy.unlink()
        assert contents(folder) == whole | {"notes.csv": b"mine"}, name


def test_tables_come_back_without_a_solve_and_a_forced_rerun_keeps_an_edit(cli, monkeypatch):
    cli(*FIT)
    (file := only(run_folders()) / "predictions.csv").write_text("mine")
    assert "is kept as predictions.edited-" in cli(*FIT, "force=true")
    assert only(file.parent.glob("predictions.edited-*")).read_text() == "mine"
    file.unlink()
    monkeypatch.setattr(INFER, "infer", no_memory)
    assert "predictions.csv is missing" in cli(*FIT)
    assert pd.read_csv(file)["mean"].item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_mixed_models_tables_come_back_byte_for_byte(cli):
    pd.read_csv("d.csv").assign(g=list("abcde") * 8).to_csv("g.csv", index=False)
    cli(*(words := ["fit", "g.csv", "y ~ x + (1 | g)", *QUICK]))
    whole = contents(folder := only(run_folders()))
    for path in set(folder.glob("*.csv")) - {folder / "history.csv"}:
        path.unlink()
    assert "Making the tables again" in cli(*words)
    assert contents(folder) == whole


def test_verify_notices_a_file_that_only_the_rerun_has(cli):
    cli(*FIT)
    stored = summary(folder := only(run_folders()))
    del stored["files"]["predictions.csv"]
    storage.add_files(folder, stored, {})
    assert "predictions.csv is missing: the rerun has it" in cli("verify", folder, status=1)


@pytest.mark.slow
def test_a_repeat_starts_mlflow_only_if_the_store_lacks_something(cli, store):
    words = ["run", *SDE, "figures=false"]
    script = "import subprocess, sys; from wpcg.cli import main, run; subprocess.Popen = None; "
    script += f"main.main({words}); print(sorted(sys.modules))"

    def repeat():
        command = [sys.executable, "-c", script]
        return subprocess.run(command, capture_output=True, env=os.environ | ENVIRONMENT)

    cli(*words, "tracking.enabled=false")
    empty = store.read_bytes()
    assert "Dashboard: " in cli(*words)
    done = repeat()
    assert done.returncode == 0
    assert b"Skipped" in done.stdout and b"Dashboard: " in done.stdout
    assert b"'mlflow'" not in done.stdout
    store.write_bytes(empty)
    assert b"'NoneType' object is not callable" in repeat().stderr  # it starts the worker
