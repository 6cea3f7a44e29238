"""The layout of runs and sweeps (docs/reference/run-folders.md). Needs no torch or pandas."""

import csv
import io
import json
import math
import os
import re
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from wpcg.core.errors import InputError
from wpcg.driver.job import USABLE as USABLE
from wpcg.pipeline.record.files import (
    DamagedError,
    checksum,
    flatten,
    is_locked,
    read_json,
    to_json,
    write_files,
)

FORMAT_VERSION = 1
SUMMARY = "summary.json"  # written last: with it, the result is whole
WRITTEN = ".written"  # checksums of what unfinished saves set out to write, which is no edit
PENDING = "pending.json"  # there while a run is under way, and after it failed or was killed
HISTORY = "history.csv"
MARGINALS = "marginals.npz"
UNCERTAINTY = "uncertainty.npz"
CHECKPOINT = "checkpoint.npz"
SNAPSHOTS = ".snapshots"  # of chains, a flow or a posterior, until the run has ended
CONFIG = "config.yaml"
PROVENANCE = "provenance.json"
LOG = "run.log"
FIGURES = "figures"
SWEEP = "sweep.json"
JOBS = "jobs"
JOB = "job.json"
HEADER = "header.json"  # inside an .npz file
DATABASE = "mlflow.db"  # beside the runs and sweeps, with ARTIFACTS
ARTIFACTS = "artifacts"
# Keys that say where and how a run is made and kept, and leave its numbers alone.
HOUSEKEEPING = ("output_dir", "force", "checkpoint_seconds", "figures", "tracking", "workers")
_BLANK = "0" * 64
_CHANGED = "has changed since it was written"
_SUMMARY_KEYS = {
    *("status", "iterations", "iteration_limit", "last", "blocks", "files"),
    *("choices", "config", "threads", "data_hash", "code"),
}

Record = dict[str, Any]
Row = dict[str, float]
# What can be made again alone. All but the result itself are made from the stored result.
Part = Literal["result", "tables", "figures", "log"]


class NewerFormatError(InputError):
    """Written by a later wpcg. Unlike a damaged file, it must never be replaced."""


def read_versioned(path: Path) -> Record:
    record = read_json(path)
    if type(version := record.get("format_version")) is not int:
        raise DamagedError(f"{path} is damaged: it has no format_version.")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}, but this wpcg reads only versions up to "
            f"{FORMAT_VERSION}. Upgrade wpcg to open it."
        )
    return record


def write_versioned(path: Path, record: Record) -> None:
    write_files(path.parent, {path.name: to_json({"format_version": FORMAT_VERSION} | record)})


def read_record(folder: Path) -> Record | None:
    """A run or a sweep as it stands. Its status may be ``running``, ``killed`` or ``failed``."""
    for path in (folder / name for name in (SWEEP, PENDING, SUMMARY)):
        with suppress(FileNotFoundError):
            record = read_versioned(path)
            if missing := {"status", "name", "attempt", "experiment", "started"} - record.keys():
                raise DamagedError(f"{path} is damaged: it has no {min(missing)}.")
            if record["status"] == "running" and not is_locked(folder):
                record = read_versioned(path)  # it may have ended just now
                if record["status"] == "running":
                    record |= {"status": "killed", "message": "Its process died."}
            return record
    return None


def read_summary(folder: Path) -> Record:
    """The summary of a stored result. Raises InputError, with the cause, if there is none."""
    if (path := folder / SUMMARY).is_file():
        summary = read_versioned(path)
        if missing := _SUMMARY_KEYS - summary.keys():
            raise DamagedError(f"{path} is damaged: it has no {min(missing)}.")
        return summary
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}.")
    if (folder / SWEEP).is_file():
        raise InputError(f"{folder} is a sweep: wpcg.load_runs lists its runs and their folders.")
    if record := read_record(folder):
        raise InputError(f"{folder} holds no result: its status is {record['status']}.")
    raise InputError(f"{folder} is not a run folder: it has no {SUMMARY}.")


def sealed(summary: Record) -> bytes:
    """A summary with its own checksum: that of its bytes with zeros in the checksum's place."""
    blank = to_json({"checksum": _BLANK} | {k: v for k, v in summary.items() if k != "checksum"})
    return blank.replace(_BLANK.encode(), checksum(blank).encode(), 1)


def changed_files(folder: Path) -> list[str]:
    """A sentence for each file of a stored result that is not as it was written."""
    return [f"{name} {fault}" for name, fault in _changes(folder).items()]


def lost_parts(folder: Path) -> dict[Part, str]:
    """The parts of a stored result that were never made or have changed, each with a cause."""
    lost = dict(read_summary(folder).get("missing", {}))
    for name, fault in _changes(folder).items():
        part = {".csv": "tables", ".png": "figures", ".log": "log"}.get(Path(name).suffix, "result")
        lost["result" if name == HISTORY else part] = f"{name} {fault}."
    return lost


def is_sealed(content: bytes) -> bool:
    """Whether these are the bytes of a summary as ``sealed`` gave them."""
    own = re.search(rb'"checksum": "(\w{64})"', content)
    return bool(own and checksum(content.replace(own[1], _BLANK.encode(), 1)) == own[1].decode())


def _changes(folder: Path) -> dict[str, str]:
    summary, changed = read_summary(folder), {}
    expected = dict(summary["files"])
    if (folder / PENDING).exists():  # a later attempt writes to these two before it has a result
        expected = {name: v for name, v in expected.items() if name not in (LOG, CHECKPOINT)}
    for name, value in expected.items():
        if not (folder / name).is_file():
            changed[name] = "is missing"
        elif checksum(folder / name) != value:
            changed[name] = _CHANGED
    has_seal = "checksum" in summary or LOG in summary["files"]  # the first release wrote neither
    if has_seal and not is_sealed((folder / SUMMARY).read_bytes()):
        changed[SUMMARY] = _CHANGED
    return changed


def has_saved_work(folder: Path) -> bool:
    return (folder / CHECKPOINT).exists() or any(folder.glob(f"{SNAPSHOTS}/*.npz"))


def write_failure(folder: Path, record: Record, message: str, detail: str) -> None:
    """Put a failure on record. A checkpoint or an earlier result in the folder stays."""
    ending = {"status": "failed", "message": message, "ended": time.time()}
    write_versioned(folder / PENDING, record | ending)
    log(folder, [detail])


def log(folder: Path, lines: Sequence[str]) -> None:
    with suppress(OSError):
        write_files(folder, longer_log(folder, lines))


def longer_log(folder: Path, lines: Sequence[str]) -> dict[str, bytes]:
    """The log with further lines, as a file to write."""
    text = "".join(f"[{time.strftime('%Y-%m-%d %H:%M:%S')}] {line}\n" for line in lines)
    before = (folder / LOG).read_bytes() if (folder / LOG).exists() else b""
    return {LOG: before + text.encode(errors="replace")}


def parameters(record: Record) -> Record:
    """The keys that set a run's numbers, with dots. ``iterations`` may be raised later."""
    config = record.get("config", {})
    flat = flatten({k: v for k, v in config.items() if k not in (*HOUSEKEEPING, "iterations")})
    return {key: value for key, value in flat.items() if not key.endswith("._target_")}


def read_rows(folder: Path, record: Record) -> list[Row]:
    """The history that goes with ``record``: that of the checkpoint, until the run has ended."""
    if "files" in record:
        return read_history(folder / HISTORY)
    with suppress(OSError, zipfile.BadZipFile, KeyError, ValueError):
        header = read_header(folder / CHECKPOINT)
        if header["attempt"] == record["attempt"]:
            return list(header["rows"])
    return []


def read_header(path: Path) -> Record:
    with zipfile.ZipFile(path) as archive:
        return dict(json.loads(archive.read(HEADER)))


def history_csv(rows: Sequence[Row]) -> bytes:
    """Floats are written in full, so they read back exactly; a metric not measured is blank."""
    stream = io.StringIO()
    writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({k: v if k == "iteration" else float(v) for k, v in r.items()} for r in rows)
    return stream.getvalue().encode()


def read_history(path: Path) -> list[Row]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as stream:
            return [
                {k: int(v) if k == "iteration" else float(v) for k, v in row.items() if v}
                for row in csv.DictReader(stream)
            ]
    except (ValueError, TypeError, csv.Error) as error:
        raise DamagedError(f"{path} is damaged: {error}.") from error


def last_values(rows: Sequence[Row]) -> Row:
    """The last measurement of each metric that is not a single block's."""
    return {k: v for row in rows for k, v in row.items() if "/" not in k and not math.isnan(v)}


def find_folders(root: Path) -> Iterator[Path]:
    """Every run folder and sweep folder at or below ``root``, in order of name."""
    for folder, below, names in os.walk(root):
        if {SUMMARY, PENDING, SWEEP}.isdisjoint(names):
            # MLflow keeps its copies of a run's files in <its run id>/artifacts.
            copies = re.fullmatch("[0-9a-f]{32}", Path(folder).name)
            below[:] = sorted(b for b in below if b[0] != "." and not (copies and b == ARTIFACTS))
        else:
            below.clear()
            yield Path(folder)


def job_folder(sweep: Path, number: int) -> Path:
    return sweep / JOBS / str(number)


def write_job(sweep: Path, number: int, status: str, folder: Path | None, **more: Any) -> None:
    run = folder and Path(os.path.relpath(folder, sweep)).as_posix()
    record = {"status": status, "message": "", "run": run} | more
    write_files(job_folder(sweep, number), {JOB: to_json(record)})


def read_job(sweep: Path, number: int) -> Record:
    """A job's last word, with ``folder`` for its run folder (None if it has none)."""
    try:
        job = read_json(job_folder(sweep, number) / JOB)
    except (FileNotFoundError, InputError):
        return {"status": "not started", "message": "", "folder": None}
    return job | {"folder": (sweep / job["run"]).resolve() if job.get("run") else None}
