"""The views that the dashboard opens on: which runs, in what order, and which charts."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run

from wpcg.pipeline.tracking.entries import (
    AGAINST,
    GAP,
    MOST_CHARTS,
    ORDER,
    STARTED,
    SWEEP,
    TO_TARGET,
    TRACKED,
)

TAG = "mlflow.sharedViewState.{}"  # of the experiment
LATEST_SWEEP, ALL_RUNS = "wpcg-latest-sweep", "wpcg-all-runs"
LEADING = ("w2_sq", "first_variation_variance", GAP)
STAND_INS = ("optimality", "w2_sq_step")  # where the leading errors were not measured
SAMPLE = 10  # runs that are asked for their metrics
CHART_HEIGHT = 330  # pixels: two rows fit a laptop's screen


@dataclass(frozen=True)
class Work:
    """What a view shows: the sweep with that id, or else all of the experiment's runs."""

    experiment: str
    sweep: str | None = None
    stamp: str = ""  # differs for newer work

    @property
    def page(self) -> str:
        """The address of the charts, after that of the server."""
        mode = "workflowType=machine_learning&compareRunsMode=CHART"
        return f"/#/experiments/{self.experiment}/runs?{mode}"


def latest(client: MlflowClient, experiments: list[str]) -> Work | None:
    """The sweep or single run that last started or ended. A skipped single run does neither."""
    if not experiments:
        return None

    def last(order: str, condition: str = "") -> list[Run]:
        return list(client.search_runs(experiments, condition, 1, 1, [f"{order} DESC"]))

    sweeps = last(f"tags.`{STARTED}`", f"tags.`{STARTED}` != ''")
    runs = [*last("attributes.start_time"), *last("attributes.end_time")]
    if sweeps and sweeps[0].info.status == "RUNNING":  # it may be continuing an earlier one's runs
        runs = [run for run in runs if SWEEP not in run.data.tags]
    if (run := max([*sweeps, *runs], key=_touched, default=None)) is None:
        return None
    sweep = run.data.tags.get(SWEEP)
    return Work(run.info.experiment_id, sweep, sweep or f"{run.info.run_id} {run.info.end_time}")


def _touched(run: Run) -> float:
    repeated = 1000 * float(run.data.tags.get(STARTED, 0))
    return float(max(repeated, run.info.start_time, run.info.end_time or 0))


def view(client: MlflowClient, work: Work) -> dict[str, Any]:
    """A sweep's runs, the best first; or all runs, the latest first, with sweeps folded."""
    condition = f"tags.`{SWEEP}` = '{work.sweep}'" if work.sweep else ""
    sample = client.search_runs([work.experiment], condition, max_results=SAMPLE)
    charted = [run for run in sample if work.sweep or SWEEP not in run.data.tags]
    own = f"attributes.run_id = '{work.sweep}'"  # a search, since the parent may be gone
    parents = client.search_runs([work.experiment], own) if work.sweep else []
    against = [name for run in parents for name in json.loads(run.data.tags.get(AGAINST, "[]"))]
    return {
        # In the order of start times MLflow folds a sweep's runs under it, and charts none.
        "orderByKey": f"tags.`{ORDER}`" if work.sweep else "attributes.start_time",
        "orderByAsc": bool(work.sweep),
        "searchFilter": condition,
        "runsHiddenMode": "SHOW_ALL" if work.sweep else "FIRST_10_RUNS",
        "runsVisibilityMap": {work.sweep: False} if work.sweep else {},  # the parent has no curve
    } | _charts(charted, bool(work.sweep), against)


def _charts(runs: Sequence[Run], sweep: bool, against: Sequence[str]) -> dict[str, Any]:
    """Only of the metrics that the runs have, so that none is left empty."""
    metrics = {name for run in runs for name in run.data.metrics}
    sections: dict[str, list[dict[str, Any]]] = {}
    if against:
        number, *own = against
        names = [*(name for name in own if name in metrics), *TO_TARGET.values()]
        sections[f"Against {number}"] = [_scatter(number, name) for name in names]
    tracked = (name for run in runs for name in json.loads(run.data.tags.get(TRACKED, "[]")))
    if own := [name for name in dict.fromkeys(tracked) if name in metrics][:MOST_CHARTS]:
        sections["Your metrics"] = [_line(name, "linear") for name in own]
    errors = [name for name in (*LEADING, *STAND_INS) if name in metrics][: len(LEADING)]
    sections["Errors"] = [_line(name, "log") for name in errors]
    sections["Errors"] += [_line("objective", "linear")] * (GAP not in errors)
    if sweep:
        bars = [{"type": "BAR", "metricKey": name} for name in TO_TARGET.values()]
        sections["Cost of reaching the common error"] = bars
    return {
        "isAccordionReordered": True,
        "compareRunSections": [
            {"uuid": f"wpcg-{k}", "name": name, "display": True, "isReordered": True}
            | {"columns": min(len(charts), len(LEADING)), "cardHeight": CHART_HEIGHT}
            for k, (name, charts) in enumerate(sections.items())
        ],
        "compareRunCharts": [
            chart | {"uuid": f"wpcg-{k}-{j}", "metricSectionId": f"wpcg-{k}"}
            for k, charts in enumerate(sections.values())
            for j, chart in enumerate(charts)
        ],
    }


def _scatter(param: str, metric: str) -> dict[str, Any]:
    axes = {"xaxis": {"type": "PARAM", "key": param}, "yaxis": {"type": "METRIC", "key": metric}}
    return {"type": "SCATTER", "runsCountToCompare": 1000} | axes


def _line(metric: str, scale: str) -> dict[str, Any]:
    # Left unset, the curves are smoothed, which hides their rates.
    keys = {"metricKey": metric, "selectedMetricKeys": [metric], "lineSmoothness": 0}
    return {"type": "LINE", "scaleType": scale, "xAxisKey": "step", "displayPoints": False} | keys
