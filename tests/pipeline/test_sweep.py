"""Sweeps: isolation, order, and reading one back."""

from pathlib import Path

import pandas as pd
import pytest

import wpcg
from tests.pipeline.support import FAULTY, OFFLINE, SDE, only, run_folders, sweep_numbers

SWEEP = ["run", "-m", *SDE, *OFFLINE]


def test_failing_jobs_stop_no_other(cli):
    words = [*FAULTY, "+problem.fault=raises,exits,none", "step.tau=1e100,0.1"]
    output = cli(*SWEEP, *words, status=1)
    runs = wpcg.load_runs(only(Path("outputs/sweeps").glob("[!.]*")))
    assert list(runs.status) == [*["failed"] * 4, "diverged", "max_iterations"]
    assert "6 jobs: 4 failed, 1 diverged, 1 max_iterations" in output
    logs = [Path(folder, "run.log").read_text() for folder in runs.run_dir]
    assert "RuntimeError: a fault in the user's code" in logs[0]
    assert "faults.py" in logs[0]
    assert "gave up" in logs[2]
    assert "1e+100" in logs[4]
    assert "Skipped 2 already finished" in cli(*SWEEP, *words, status=1)


def test_results_do_not_depend_on_the_order_of_jobs(cli):
    cli(*SWEEP, "scheme=random,parallel", "seed=1,2", "output_dir=a")
    cli(*SWEEP, "scheme=parallel,random", "seed=2,1", "output_dir=b")
    assert sweep_numbers("a") == sweep_numbers("b")
    assert len(set(sweep_numbers("a").values())) == 4


def test_a_sweep_reads_back_as_one_frame(cli):
    cli(*SWEEP, "step.tau=0.1,0.2", "iterations=4,2", "figures=null", "+tags.batch=first")
    sweep = only(Path("outputs/sweeps").glob("[!.]*"))
    runs = wpcg.load_runs(sweep)
    assert list(runs["step.tau"]) == [0.1, 0.2, 0.1, 0.2]
    assert list(runs.iterations) == [4, 4, 2, 2]
    assert runs.name[0] == "iterations=4 step.tau=0.1"
    assert set(runs["tags.batch"]) == {"first"}
    assert list(runs.objective) == [wpcg.load(folder).objective for folder in runs.run_dir]
    assert len(wpcg.load_runs(sweep, history=True)) == 2 * (5 + 3)
    assert len(wpcg.load_runs("outputs")) == len(pd.read_csv(sweep / "comparison.csv")) == 4
    assert (sweep / "figures/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_damaged_run_is_left_out_with_a_warning(cli):
    cli(*SWEEP, "seed=0,1")
    (run_folders()[0] / "summary.json").write_text("{")
    with pytest.warns(wpcg.WpcgWarning, match="damaged"):
        assert len(wpcg.load_runs("outputs/runs")) == 1
    assert "Skipped 1" in cli(*SWEEP, "seed=0,1")
    assert len(wpcg.load_runs("outputs")) == 2
