"""Run folders of format version 1 must always open. Never regenerate those in ``format_1``."""

import json
import shutil
from pathlib import Path

import pytest

import wpcg
from tests.pipeline.support import OFFLINE, SDE, only, run_folders, summary
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record.storage import load_checkpoint

STORED = Path(__file__).with_name("format_1")


@pytest.mark.parametrize(("solver", "error"), [("quantile", 2e-3), ("grid", 2e-3), ("sde", 0.4)])
def test_a_stored_run_opens(solver, error):
    """Each is of the Gaussian with mean (1, -2) and a unit diagonal in its precision."""
    result = wpcg.load(STORED / solver)
    assert summary(STORED / solver)["format_version"] == 1
    assert result.status == ("max_iterations" if solver == "sde" else "converged")
    assert list(result.marginals) == ["x1", "x2"]
    assert list(result.summary()["mean"]) == pytest.approx([1, -2], abs=error)
    assert list(result.summary()["sd"]) == pytest.approx([1, 1], abs=error)
    assert list(result.summary()["corrected_sd"]) == pytest.approx([0.75**-0.5] * 2, abs=error)
    assert result.marginals["x2"].quantile([0.5]).item() == pytest.approx(-2, abs=error)
    assert result.history.objective.iloc[-1] == result.objective
    assert Settings.parse(summary(STORED / solver)["config"]).options()["solver"].name == solver


def test_a_stored_checkpoint_and_the_frame_open():
    checkpoint = load_checkpoint(STORED / "sde", summary(STORED / "sde")["attempt"])
    assert checkpoint.iteration == wpcg.load(STORED / "sde").iterations
    assert list(wpcg.load_runs(STORED).solver) == ["grid", "quantile", "sde"]


def make_newer(folder):
    text = json.dumps(summary(folder) | {"format_version": 2})
    (folder / "summary.json").write_text(text)
    return text


def test_a_newer_version_is_refused(cli):
    make_newer(folder := Path(shutil.copytree(STORED / "quantile", "run")))
    for read in (wpcg.load, wpcg.load_runs):
        with pytest.raises(wpcg.InputError, match=r"version 2.*Upgrade wpcg"):
            read(folder)
    assert "Upgrade wpcg" in cli("verify", folder, status=2)


def test_a_newer_version_is_never_overwritten(cli):
    cli("run", *SDE, *OFFLINE)
    text = make_newer(folder := only(run_folders()))
    assert "Upgrade wpcg" in cli("run", *SDE, *OFFLINE, "force=true", status=2)
    assert (folder / "summary.json").read_text() == text
