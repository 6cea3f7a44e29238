"""Stored runs as one table."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from wpcg.core.errors import InputError, WpcgWarning
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.folders import Record

if TYPE_CHECKING:
    import pandas as pd

LEADING = ("name", "status", "problem", "scheme", "solver", "step")


def load_runs(path: str | Path, history: bool = False) -> "pd.DataFrame":
    """The runs of a sweep folder, or all the runs at or below any other folder: a row a run.

    The columns are ``name``, ``status``, the four group choices, ``iterations`` (those completed),
    ``objective``, ``solve_seconds``, each metric's last value, the config's keys with dots
    (``seed``, ``step.tau``), ``message`` and ``run_dir``. A job that failed has a row too.

    Args:
        path: A sweep folder, an ``output_dir`` or a run folder.
        history: Give a row for each iteration of each run, numbered in ``iteration``.
    """
    import pandas as pd

    if not (root := Path(path).expanduser()).is_dir():
        raise InputError(f"There is no folder {root}.")
    rows: list[Record] = []
    for folder, record in _records(root.resolve()):
        before, after = _described(folder, record)
        if not history:
            figures = record.get("last", {}) | record.get("metrics", {})
            figures = {k: float(v) for k, v in figures.items() if k not in ("iteration", "seconds")}
            rows.append(before | figures | after)
        elif folder:
            before.pop("objective", None)
            rows += [before | row | after for row in folders.read_rows(folder, record)]
    frame = pd.DataFrame(rows)
    middle = [name for name in frame if name not in (*LEADING, "message", "run_dir")]
    return frame.reindex(columns=[*LEADING, *middle, "message", "run_dir"])


def _records(root: Path) -> Iterator[tuple[Path | None, Record]]:
    found = list(folders.find_folders(root))
    seen = set(found)
    for folder in found:
        if not (folder / folders.SWEEP).exists():
            if record := _read(folder):
                yield folder, record
            continue
        for job in folders.read_versioned(folder / folders.SWEEP)["jobs"]:
            ending = folders.read_job(folder, job["number"])
            if (run := ending["folder"]) is None:
                if folder == root:
                    yield None, job | ending
            elif folder == root or run not in seen:
                seen.add(run)
                missing = {"status": "missing", "message": f"{run} holds no readable run."}
                yield run, job | (_read(run) or missing) | {"name": job["name"]}


def _read(folder: Path) -> Record | None:
    try:
        return folders.read_record(folder)
    except folders.DamagedError as error:
        warnings.warn(f"{error} It is left out.", WpcgWarning, stacklevel=4)
        return None


def _described(folder: Path | None, record: Record) -> tuple[Record, Record]:
    """The columns that go before a run's metrics, and those that go after."""
    before = {"name": record["name"], "status": record["status"], **record["choices"]}
    if "files" in record:
        before |= {key: float(record[key]) for key in ("objective", "solve_seconds")}
        before["iterations"] = record["iterations"]
    after = folders.parameters(record) | {"iteration_limit": record.get("iteration_limit")}
    return before, after | {"message": record.get("message"), "run_dir": folder and str(folder)}
