import json
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import wpcg
from tests.pipeline.support import OFFLINE, SDE, only, run_folders, summary
from wpcg.cli.main import main
from wpcg.pipeline.record import folders, storage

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
    storage.add_files(folder, summary(folder), {name: text.replace(old, new).encode()})


def test_an_untouched_run_passes_from_anywhere_and_stays_untouched(cli, folder, monkeypatch):
    before = {path: path.stat().st_mtime_ns for path in Path.cwd().rglob("*")}
    monkeypatch.chdir(folder)
    assert "identical\nVerified." in cli("verify", ".")
    assert {path: path.stat().st_mtime_ns for path in folder.parents[2].rglob("*")} == before


CONFIGS = st.tuples(
    st.sampled_from(["problem=gaussian problem.blocks=2", "problem=flat", "problem=tightness"]),
    st.sampled_from(["scheme=parallel", "scheme=sequential", "scheme=random"]),
    st.sampled_from(["solver=auto", "solver=sde solver.particles=20"]),
    st.sampled_from(["step=auto", "step=decay", "step=constant", "step=constant step.tau=1e90"]),
    st.sampled_from(["iterations=0", "iterations=3", "iterations=4 tolerance=0"]),
    st.sampled_from(["diagnostics=0", "diagnostics=2 reference=none", "dtype=float32 seed=7"]),
)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(config=CONFIGS, place=st.floats(0, 1, exclude_max=True), mask=st.integers(1, 255))
def test_any_run_verifies_and_none_with_a_changed_file(cli, config, place, mask):
    with tempfile.TemporaryDirectory() as root:
        main(["run", *" ".join(config).split(), *OFFLINE, f"output_dir={root}"])
        folder = only(run_folders(root))
        assert "identical\nVerified." in cli("verify", folder)
        for path in folder.iterdir():
            content = path.read_bytes()
            flipped = bytearray(content)
            flipped[int(place * len(content))] ^= mask
            for changed in (flipped, content + b"\n", content[:-1]):
                path.write_bytes(changed)
                with suppress(wpcg.InputError):  # a summary that can no longer be read
                    assert folders.changed_files(folder), path.name
            path.write_bytes(content)


def test_a_set_step_verifies_beyond_the_limit_of_the_automatic_one(cli, monkeypatch):
    monkeypatch.setattr(wpcg.Quantile, "default_iterations", 3)
    monkeypatch.setattr(wpcg.Quantile, "set_step_iterations", 6)
    cli("run", "problem=gaussian", "step=constant", "step.tau=0.01", "diagnostics=0", *OFFLINE)
    stored = summary(folder := only(run_folders()))
    assert stored["iterations"] == stored["iteration_limit"] == 6
    assert "identical" in cli("verify", folder)
    storage.add_files(folder, stored | {"iteration_limit": 3}, {})  # as c4d3097 wrote it
    assert "identical" in cli("verify", folder)


def test_a_replaced_figure_fails_and_a_users_note_does_not(cli):
    cli("run", *SDE, *OFFLINE, "figures=true", "animate=true", "iterations=1")
    folder = only(run_folders())
    (folder / "notes.txt").write_text("mine")
    assert "no checksum: notes.txt" in cli("verify", folder)
    for name in ("marginals.png", "animation.gif"):
        shutil.copy(folder / "figures/convergence.png", folder / "figures" / name)
    output = cli("verify", folder, status=1)
    assert "figures/marginals.png has changed" in output
    assert "figures/animation.gif has changed" in output
    cli("run", *SDE, *OFFLINE, "figures=true", "animate=true", "iterations=1")  # blesses neither
    wrong = (folder / "figures/convergence.png").read_bytes()
    for name in ("marginals.png", "animation.gif"):
        assert (folder / "figures" / name).read_bytes() != wrong
    assert "Verified" in cli("verify", folder)


def test_other_code_may_take_another_path_but_not_to_another_answer(cli):
    cli("run", "problem=gaussian", *OFFLINE)
    folder = only(run_folders())
    first = repr(wpcg.load(folder).rows[0]["objective"])
    rewrite(folder, "history.csv", first, "99.0")
    cli("verify", folder, status=1)
    rewrite(folder, "provenance.json", summary(folder)["code"], "older")
    assert "another path to the same answer" in cli("verify", folder)
    cli("verify", folder, "--tolerance", "1e-6", status=1)
    cli("run", "problem=gaussian", "problem.mean=[0,0,0.05]", "output_dir=other", *OFFLINE)
    shifted = (only(run_folders("other")) / "marginals.npz").read_bytes()
    storage.add_files(folder, summary(folder), {"marginals.npz": shifted})
    assert "results:     the mean of x" in cli("verify", folder, status=1)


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
