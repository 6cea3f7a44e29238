"""What MLflow is told of a run folder, in the forms that it accepts."""

import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mlflow.entities import Metric

from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest, slug
from wpcg.pipeline.record.folders import Record, Row

STATES = {
    "running": "RUNNING",
    "converged": "FINISHED",
    "max_iterations": "FINISHED",
    "finished": "FINISHED",
    "diverged": "FAILED",
    "failed": "FAILED",
    "interrupted": "KILLED",
    "killed": "KILLED",
}
MOST_BLOCKS = 64  # with more, the curves of single blocks stay in history.csv alone
LONGEST_VALUE = 5000  # MLflow cuts a param at 6,000 characters
LONGEST_NAME = 240  # and refuses a run name over 250


def key(name: str) -> str:
    """A metric's or param's name. A part that MLflow would refuse becomes a slug and a digest."""
    head, slash, block = name.partition("/")
    return _legal(head) + (slash + _legal(block) if slash else "")


def _legal(part: str) -> str:
    fine = re.fullmatch(r"[\w.\- ]{1,100}", part) and not part.startswith("..") and part != "."
    return part if fine else f"{slug(part)}-{digest(part)[:6]}"


def text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))[
        :LONGEST_VALUE
    ]


def params(record: Record) -> dict[str, str]:
    if "jobs" in record:
        values = {"swept": " ".join(record["swept"])}
    else:
        values = record["choices"] | folders.parameters(record)
    return {key(name): text(value) for name, value in values.items()}


def tags(record: Record, rows: Sequence[Row]) -> dict[str, str]:
    """What may change as a run goes on; MLflow's params may not."""
    values = {"mlflow.runName": name(record), "wpcg.status": record["status"]}
    values["wpcg.message"] = record.get("message", "")
    if "jobs" in record:
        values["wpcg.command"] = " ".join(["wpcg run -m", *record["overrides"]])
    else:
        values |= {
            "wpcg.iterations": record.get("iteration_limit"),
            "wpcg.code": record.get("code"),
        }
    if renamed := {key(n): n for n in _names(rows) if key(n) != n}:
        values["wpcg.metric_names"] = renamed
    return {tag: text(value) for tag, value in values.items() if value is not None}


def name(record: Record) -> str:
    if "jobs" in record:
        return f"{record['name']} sweep: {' × '.join(record['swept']) or 'one job'}"[:LONGEST_NAME]
    return str(record["name"])[:LONGEST_NAME]


def metrics(record: Record, rows: Sequence[Row], first: int) -> list[Metric]:
    """The rows from iteration ``first`` on, and a finished run's own figures.

    A timestamp depends only on the run and the row, so MLflow drops a metric that is sent twice.
    It would store an infinity as 1.8e308, so what is not finite is left out.
    """
    keys = {name: key(name) for name in _names(rows)}
    rows = [row for row in rows if row["iteration"] >= first]
    if rows and "files" in record:
        final = {n: float(v) for n, v in record["metrics"].items() if n not in keys}
        keys |= {name: key(name) for name in final}
        rows[-1] = rows[-1] | final
    return [
        Metric(
            keys[n], value, int(1000 * (record["started"] + row["seconds"])), int(row["iteration"])
        )
        for row in rows
        for n, value in row.items()
        if n in keys and math.isfinite(value)
    ]


def _names(rows: Sequence[Row]) -> list[str]:
    names = [n for n in dict.fromkeys(n for row in rows for n in row) if n != "iteration"]
    few = sum("/" in name for name in names) <= MOST_BLOCKS
    return names if few else [name for name in names if "/" not in name]


def artifacts(folder: Path, record: Record) -> dict[str, int]:
    """The size of each file to copy, by its path in the folder. None until the run has ended."""
    if record["status"] == "running":
        return {}
    if "files" not in record and "jobs" not in record:  # other files may be an earlier attempt's
        paths = [folder / folders.LOG]
    else:
        paths = [*folder.iterdir(), *(folder / folders.FIGURES).glob("*")]
    return {
        Path(os.path.relpath(path, folder)).as_posix(): path.stat().st_size
        for path in sorted(paths)
        if path.name[0] != "." and path.name != folders.CHECKPOINT and path.is_file()
    }
