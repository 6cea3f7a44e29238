"""A run of a statistical model gives the posterior, and calls mean field by its name."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import wpcg
from tests.pipeline.support import OFFLINE, ROOT, SDE, only, run_folders, summary
from wpcg.pipeline.record import storage

# A normal with unit sds and correlation 0.9, whose mean-field sds are √(1 − 0.9²) = 0.436.
MODEL = "def density(a, b):\n    return -((a - 2) ** 2 - 1.8 * (a - 2) * b + b**2) / 0.38\n"
RUN = ["run", "problem=model", "problem.file=m.py", "problem.function=density", "reference=none"]
RUN += OFFLINE
INFER = import_module("wpcg.applications.posteriors.inference.infer")


@pytest.fixture(autouse=True)
def model_file(empty_folder):
    Path("m.py").write_text(MODEL)


def test_a_run_prints_plots_stores_and_verifies_the_posterior(cli):
    output = cli(*RUN, "figures=true", "uncertainty=true", "draws=3000")
    folder = only(run_folders())
    assert output.startswith("Posterior")
    assert "Warning" not in output
    assert "Mean-field solution" in output.partition("\nconverged: ")[0].splitlines()[-1]
    printed = next(line for line in output.splitlines() if line.startswith("a ")).split()
    assert [float(x) for x in printed[1:5]] == pytest.approx([2, 1, 0.04, 3.96], abs=0.15)

    result = wpcg.load(folder)
    assert result.posterior.reliable
    assert len(result.posterior.draws["a"]) == 3000
    for frame in (result.posterior.summary(), pd.read_csv(folder / "posterior.csv")):
        assert list(frame["sd"]) == pytest.approx([1, 1], abs=0.06)
    for frame in (result.summary(), pd.read_csv(folder / "mean_field.csv")):
        assert list(frame["sd"]) == pytest.approx([0.19**0.5] * 2, abs=2e-3)
    assert (folder / "figures/posterior.png").exists()
    assert wpcg.load_runs("outputs").posterior_reliable.item() == 1
    assert any("too narrow" in warning for warning in result.warnings)
    skipped = cli(*RUN, "figures=true", "uncertainty=true", "draws=3000")
    assert output in skipped
    assert "Warning" not in skipped
    assert "identical" in cli("verify", folder)

    result.posterior.draws["a"] += 1e-3
    inputs = {name: (folder / name).read_bytes() for name in ("config.yaml", "provenance.json")}
    storage.save(folder, result, summary(folder), inputs)
    assert "the posterior of a differs" in cli("verify", folder, status=1)


@pytest.mark.parametrize(
    "words", [["infer=false"], ["--config-path", ROOT / "tests/released/project/conf"]]
)
def test_mean_field_alone_is_stored_as_it_always_was(cli, words):
    output = cli(*RUN, *words)
    assert "Mean-field solution, not the posterior" in output
    assert "Warning: Mean field is too narrow" in output
    folder = only(run_folders())
    assert wpcg.load(folder).posterior is None
    assert list(pd.read_csv(folder / "posterior.csv").sd) == pytest.approx([0.436] * 2, abs=2e-3)


def test_the_keys_of_the_posterior_do_not_set_other_problems_apart(cli):
    cli("run", *SDE, *OFFLINE)
    assert "Skipped" in cli("run", *SDE, *OFFLINE, "infer=false")


def test_a_posterior_that_failed_a_check_says_so(cli, monkeypatch):
    sample = INFER.sample
    monkeypatch.setattr(INFER, "sample", lambda *a: replace(sample(*a), warnings=["Stuck."]))
    for _ in ("run", "skip"):
        output = cli(*RUN)
        assert "NOT RELIABLE" in output
        assert "Warning: Stuck." in output
    assert wpcg.load_runs("outputs").posterior_reliable.item() == 0


@pytest.mark.parametrize("error", [wpcg.InputError("No density."), KeyboardInterrupt()])
def test_mean_field_never_passes_for_a_posterior_that_could_not_be_had(cli, monkeypatch, error):
    def fail(*_):
        raise error

    interrupted = isinstance(error, KeyboardInterrupt)
    with monkeypatch.context() as patch:
        patch.setattr(INFER, "sample", fail)
        output = cli(*RUN, status=130 if interrupted else 1)
    assert not list(Path("outputs").rglob("posterior.csv"))
    if interrupted:
        assert "Posterior, by" in cli(*RUN)
    else:
        assert "No density." in output
        assert "not the posterior" in output
        assert wpcg.load_runs("outputs").posterior_reliable.item() == 0


def test_the_posterior_comes_first_and_outlives_a_diverged_mean_field(cli):
    output = cli(*RUN, "step=constant", "step.tau=5", "splitting=forward_backward", status=1)
    assert output.startswith("Posterior") and output.count("Posterior, by") == 1
    assert "diverged: " in output
    stored = pd.read_csv(only(run_folders()) / "posterior.csv")
    assert list(stored["sd"]) == pytest.approx([1, 1], abs=0.06)
