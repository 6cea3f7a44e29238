"""How a sweep and its runs are counted, named and shown."""

import math
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline.test_tracking import OFFLINE, Dashboard, sync
from wpcg.pipeline import rerun
from wpcg.pipeline.tracking import entries, views


@pytest.mark.slow
def test_unreliable_fits_are_counted_and_named_so(cli, store):
    rows = "".join(f"{i - 9.5},{i * 7 % 5},{int(i > 9)}\n" for i in range(20))
    Path("sep.csv").write_text("x,z,y\n" + rows)
    keys = ["prior_sd=1000", "effort=0.02", "draws=200", "seed=0,1"]
    assert "2 jobs: 2 NOT RELIABLE" in cli("fit", "-m", "sep.csv", "y ~ x + z", *keys, *OFFLINE)
    page = next(Path("outputs/sweeps").glob("*/index.html")).read_text()
    assert "Runs: 2 NOT RELIABLE" in page and "2 converged" not in page
    sync()
    assert [run.info.run_name[:13] for run in Dashboard().runs] == ["NOT RELIABLE:"] * 2


def test_a_single_run_keeps_its_entry_and_the_parent_is_not_charted(cli, store):
    one = ["run", "problem=gaussian", "problem.blocks=2", "step=constant", "iterations=4", *OFFLINE]
    cli(*one, "seed=0")
    client = sync().store.client
    name = Dashboard().runs[0].info.run_name
    for forced in ("false", "true"):
        cli(*one, "-m", "seed=0,1", f"force={forced}")
        sync()
        runs = Dashboard().runs
        assert [r.info.run_name for r in runs if entries.PARENT not in r.data.tags] == [name]
        assert (len(runs), sync().counts["new"]) == (3, 0)
    parent = Dashboard().parents[0].info
    view = views.view(client, views.Work(parent.experiment_id, parent.run_id))
    assert view["runsVisibilityMap"] == {parent.run_id: False}


@given(st.text("a '\"$`\\\\!"))
def test_the_command_is_quoted_plainly_and_safely(word):
    command = rerun.command({"overrides": ["data='a.csv'", "b='$x'", word]})
    assert command.startswith("wpcg run -m \"data='a.csv'\" 'b=")
    assert shlex.split(command)[3:] == ["data='a.csv'", "b='$x'", word]


def test_a_sweep_that_was_cut_short_leaves_the_costs_alone():
    had = {"iterations_to_target": 8.0, "seconds_to_target": 1.0}
    assert entries.costs({}, had, 0) == entries.costs({"place": {"order": 0}}, had, 0) == []
    missed = {"place": {"iterations": math.inf, "seconds": math.inf}}
    assert [math.isnan(cost.value) for cost in entries.costs(missed, had, 0)] == [True, True]
