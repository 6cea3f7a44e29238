"""A sweep over the problem's own number, from the command to its page and its dashboard."""

import base64
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.support import OFFLINE, Dashboard, only
from tests.pipeline.test_sweep import crossing
from wpcg.applications.paper.tightness import tightness
from wpcg.pipeline.tracking import entries, views

NAME = "<b>$x_1$ | first"
SWEEP = ["run", "-m", "problem=tightness", "problem.blocks=2,3,5", "problem.start=unstable"]
SWEEP += ["solver=quantile", "step=constant", "step.tau=0.25", "iterations=12"]


def tracking(**options):
    problem = tightness(**options)
    problem.track = lambda marginals: {NAME: marginals["x1"].mean}
    return problem


def factor(blocks):
    """Of a parallel step at τ = 1/4 and α = 1/2, on a start of all ones."""
    return (1 - (blocks - 1) / 8) / 1.25


def test_the_slope_and_the_tracked_metric_match_the_exact_steps(cli):
    words = [f"problem._target_={__name__}.tracking", "+hydra.sweep.target=1e-3"]
    output = cli(*SWEEP, *words, *OFFLINE)
    folder, blocks = only(Path("outputs/sweeps").glob("[!.]*")), np.array([2, 3, 5])
    counts = [crossing((1 + np.eye(m)) / 2, np.ones(m), 0.25, False, 1e-3 * m) for m in blocks]
    ranking = pd.read_csv(folder / "ranking.csv")
    assert ranking.iterations_median.tolist() == counts
    assert ranking[NAME].tolist() == pytest.approx(factor(blocks) ** 12, rel=1e-4)
    slope = np.polyfit(np.log(blocks), np.log(counts), 1)[0]
    assert pd.read_csv(folder / "scaling.csv").slope.tolist() == pytest.approx([slope])
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert f"{slope:.2f} ±" in output and f"{slope:.2f} ±" in page
    assert NAME in output and "<b>" not in page


@pytest.mark.parametrize("target", ["0", "1.5", "true", "small"])
def test_a_target_that_is_no_share_is_refused_before_any_run(cli, target):
    assert "above 0 and below 1" in cli(*SWEEP, *OFFLINE, f"+hydra.sweep.target={target}", status=2)
    assert not Path("outputs/runs").exists()


@pytest.mark.slow
def test_the_page_and_the_dashboard_lead_with_the_metrics_against_the_number(cli, store):
    cli(*SWEEP, f"problem._target_={__name__}.tracking", "uncertainty=false")
    folder = only(Path("outputs/sweeps").glob("[!.]*"))
    page = (folder / "index.html").read_text(encoding="utf-8")
    picture = base64.b64encode((folder / "figures/metrics.png").read_bytes()).decode()
    assert page.index(picture) < page.index("<table")
    board, key = Dashboard(), entries.key(NAME)
    (parent,) = board.parents
    note = parent.data.tags[entries.NOTE]
    assert note.index("metrics.png") < note.index("slope") < note.index("final error")
    for run in board.runs:
        exact = factor(int(run.data.params["problem.blocks"])) ** np.arange(13)
        assert [value for _, value in board.curve(run, key)] == pytest.approx(exact, rel=1e-4)
    tags = board.client.get_experiment(parent.info.experiment_id).tags
    charts = json.loads(tags[views.TAG.format(views.LATEST_SWEEP)])["compareRunCharts"]
    assert (charts[0]["xaxis"]["key"], charts[0]["yaxis"]["key"]) == ("problem.blocks", key)
    assert key in [chart["metricKey"] for chart in charts if chart["type"] == "LINE"]
