"""One run, from the command line to its folder."""

import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import wpcg
from tests.pipeline.support import FAULTY, OFFLINE, ROOT, SDE, numbers, only, run_folders, summary
from wpcg.applications.paper.gaussian import gaussian
from wpcg.cli.main import main


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from wpcg.cli.main import main; main([]); "
        "print(*{'torch', 'mlflow', 'hydra', 'numpy', 'matplotlib'} & sys.modules.keys(), end='.')"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "verify" in output
    assert output.endswith("\n.")


def test_the_default_run_fits_pima(cli):
    output = cli("run", "tracking.enabled=false")
    folder = only(run_folders())
    assert "\nconverged: " in output
    assert "glucose" in output.lower()
    assert str(folder) in output
    assert "could not be made" not in output
    files = {path.relative_to(folder).as_posix() for path in folder.rglob("*.*")}
    assert files >= {"posterior.csv", "figures/convergence.png", "figures/marginals.png"}
    assert {"objective", "w2_sq", "seconds"} <= set(wpcg.load(folder).history)
    assert wpcg.load(folder).uncertainty.pareto_k is not None
    provenance = json.loads((folder / "provenance.json").read_text())
    assert provenance["versions"]["torch"].startswith(torch.__version__.split("+")[0])
    assert provenance["data_hash"]
    assert {"commit", "dirty", "seed", "threads"} <= provenance.keys()
    for archive in folder.glob("*.npz"):
        with np.load(archive, allow_pickle=False) as arrays, zipfile.ZipFile(archive) as names:
            assert len([arrays[key] for key in arrays.files]) == len(names.namelist())


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["seed=3", "scheme=random"], {"seed": 3, "scheme": wpcg.Random()}),
        (["dtype=float32", "device=cpu"], {"dtype": torch.float32}),
        (["splitting=forward_backward"], {"splitting": "forward_backward"}),
        (["inexact.size=0.1"], {"inexact": wpcg.Inexact(0.1, "geometric", 0.5)}),
    ],
)
def test_a_run_stores_what_the_library_computes(cli, words, options):
    cli("run", "problem=gaussian", "step=constant", "iterations=3", *OFFLINE, *words)
    stored = wpcg.load(only(run_folders()))
    direct = wpcg.minimize(gaussian(), step=0.1, iterations=3, **options)
    plain = wpcg.minimize(gaussian(), step=0.1, iterations=3)
    assert stored.objective == direct.objective != plain.objective
    for a, b in zip(stored.marginals.values(), direct.marginals.values(), strict=True):
        assert a.mean.dtype == b.mean.dtype
        assert torch.equal(a.quantile([0.1, 0.7]), b.quantile([0.1, 0.7]))


@pytest.mark.parametrize("words", [SDE, ["problem=logistic", "scheme=random", "iterations=3"]])
def test_the_same_config_and_seed_repeat_exactly(cli, words):
    for place, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("run", *words, *OFFLINE, f"output_dir={place}", f"seed={seed}")
    a, b, c = (numbers(only(run_folders(place))) for place in "abc")
    assert a == b != c


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["iteration=3"], "Did you mean iterations?"),
        (["+iteration=3"], "Did you mean iterations?"),
        (["problem.test_sise=3"], "Did you mean problem.test_size?"),
        (["iterations=many"], "iterations must be a whole number"),
        (["iterations=-1"], "iterations must be"),
        (["step.tau=0.1"], "step=constant"),
        (["solver=kernel", "solver.bandwidth=0.3"], "+solver.bandwidth="),
        (["hydra.job.chdir=true"], "not supported"),
        (["+hydra.callbacks.mine._target_=no.Such"], "no.Such"),
        (["step=constant", "step.tau=-1"], "positive"),
        (["scheme=paralel"], "greedy, parallel, permutation, random, sequential"),
        (["seed=1,2"], "Add -m"),
        (["dtype=float16"], "float64, float32"),
        (["device=abacus"], "abacus"),
        (["splitting=forward_backward"], "step=constant"),
        (["pima"], "key=value"),
        (["problem=glm"], "problem.data"),
        (["problem=glm", "problem.data=no.csv", "problem.target=y"], "no.csv"),
        (["problem=species", "solver=sde"], "grid"),
        (["--config-dir", "nowhere"], "nowhere"),
        (["-m", "seed=1,x"], "seed must be a whole number"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_run(cli, words, message):
    output = cli("run", *OFFLINE, *words, status=2)
    assert message in output
    assert len(output.splitlines()) == 1
    assert not run_folders()


def test_a_file_cannot_be_the_output_dir(cli):
    Path("taken").touch()
    assert "it is a file" in cli("run", *SDE, *OFFLINE, "output_dir=taken", status=2)


def test_a_divergence_is_stored_and_fails_the_command(cli):
    words = ["problem=tightness", "step=constant", "step.tau=50", "problem.blocks=4"]
    output = cli("run", *words, "problem.alpha=0.9", *OFFLINE, status=1)
    result = wpcg.load(only(run_folders()))
    assert result.status == "diverged"
    assert "τ = 50" in output
    assert len(result.history) == result.iterations + 1 > 2


def test_a_terminal_without_greek_letters_gets_the_message(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["run", *SDE, *OFFLINE, "step.tau=1e100"]) == 1
    assert b"\\u03c4 = 1e+100" in stream.buffer.getvalue()


def test_running_out_of_iterations_warns(cli):
    assert "Warning: Not converged" in cli("run", *SDE, *OFFLINE)


def test_a_users_exit_is_a_failure(cli, capsys):
    assert main(["run", *SDE, *OFFLINE, *FAULTY, "+problem.fault=exits"]) == 1
    assert "the user's code gave up" in capsys.readouterr().err


def test_hydras_flags_print_without_running(cli):
    assert yaml.safe_load(cli("run", "--cfg", "job", "seed=7"))["seed"] == 7
    usage = cli("run", "--help", "step=decay")
    assert "scheme: greedy, parallel, permutation, random, sequential" in usage
    assert "power: 0.5  # τ_k" in usage
    for path in (ROOT / "conf").glob("*/*.yaml"):
        assert re.search(rf"(?m)^[ *] {path.stem} +\S", usage), f"{path} opens with no comment"
    assert not Path("outputs").exists()


def test_an_animation_is_drawn(cli):
    cli("run", *SDE, *OFFLINE, "animate=true", "iterations=2")
    assert (only(run_folders()) / "figures/animation.gif").read_bytes().startswith(b"GIF")


def test_a_change_to_the_users_code_is_a_new_run(cli, monkeypatch):
    source = (
        "from wpcg.problems.gaussian import gaussian as g\ndef make(**keys): return g(**keys)\n"
    )
    for edit in ("", "# edited\n"):
        Path("edited_problem.py").write_text(source + edit)
        monkeypatch.delitem(sys.modules, "edited_problem", raising=False)  # as in a new command
        assert "Skipped" not in cli("run", *SDE, *OFFLINE, "problem._target_=edited_problem.make")
    assert len({summary(folder)["code"] for folder in run_folders()}) == 2


def test_make_clean_spares_results():
    for name in ("outputs/runs/a/summary.json", ".pytest_cache/x", "src/x", "tests/x"):
        Path(name).parent.mkdir(parents=True)
        Path(name).touch()
    subprocess.run(["make", "-f", ROOT / "Makefile", "clean"], check=True, capture_output=True)
    assert Path("outputs/runs/a/summary.json").exists()
    assert not Path(".pytest_cache").exists()
