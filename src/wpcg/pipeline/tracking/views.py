"""The saved views that the dashboard opens on: which runs, in what order, and which charts."""

import json
from collections.abc import Collection
from typing import Any

from wpcg.pipeline.tracking.entries import GAP, ORDER, SWEEP, TO_TARGET

TAG = "mlflow.sharedViewState.{}"  # of the experiment
LATEST_SWEEP, ALL_RUNS = "wpcg-latest-sweep", "wpcg-all-runs"
LEADING = ("w2_sq", "first_variation_variance", GAP)
STAND_INS = ("optimality", "w2_sq_step")  # where the leading errors were not measured
SAMPLE = 10  # runs that are asked for their metrics
CHART_HEIGHT = 330  # pixels: two rows fit a laptop's screen


def page(experiment: str, key: str) -> str:
    """The address of a view, after that of the server."""
    mode = "workflowType=machine_learning&compareRunsMode=CHART"
    return f"/#/experiments/{experiment}/runs?{mode}&viewStateShareKey={key}"


def view(metrics: Collection[str], sweep: str | None = None) -> str:
    """The runs of the sweep with that id, the best first; without one all runs, the latest first.

    Args:
        metrics: Those that the runs have; no chart is left empty.
        sweep: The id of the sweep's parent run.
    """
    errors = [name for name in (*LEADING, *STAND_INS) if name in metrics][: len(LEADING)]
    sections = {"Errors": [_line(name, "log") for name in errors]}
    sections["Errors"] += [_line("objective", "linear")] * (GAP not in errors)
    if sweep:
        bars = [{"type": "BAR", "metricKey": name} for name in TO_TARGET.values()]
        sections["Cost of reaching the common error"] = bars
    state: dict[str, Any] = {
        # In its usual order MLflow folds a sweep's runs under their parent, and charts none.
        "orderByKey": f"tags.`{ORDER}`" if sweep else "attributes.end_time",
        "orderByAsc": bool(sweep),
        "searchFilter": f"tags.`{SWEEP}` = '{sweep}'" if sweep else "",
        "runsHiddenMode": "SHOW_ALL" if sweep else "FIRST_10_RUNS",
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
    return json.dumps(state)


def _line(metric: str, scale: str) -> dict[str, Any]:
    # Left unset, the curves are smoothed, which hides their rates.
    keys = {"metricKey": metric, "selectedMetricKeys": [metric], "lineSmoothness": 0}
    return {"type": "LINE", "scaleType": scale, "xAxisKey": "step", "displayPoints": False} | keys
