"""The end of a sweep: a table of every job's status, a comparison figure, and the exit status."""

import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from wpcg.core.errors import InputError
from wpcg.pipeline import console, signals
from wpcg.pipeline.record import folders, outputs
from wpcg.pipeline.record.files import write_files
from wpcg.pipeline.record.folders import Record, Row
from wpcg.pipeline.record.runs import load_runs

TABLE = "comparison.csv"
FIGURE = "comparison.png"


def conclude(folder: Path, record: Record, figures: bool) -> int:
    jobs = [job | folders.read_job(folder, job["number"]) for job in record["jobs"]]
    for job in jobs:
        job["status"] = "killed" if job["status"] == "running" else job["status"]
        job["rows"] = _rows(job["folder"])
    bad = [job for job in jobs if job["status"] not in folders.USABLE]
    cut_short = signals.received or any(job["status"] == "interrupted" for job in jobs)
    status = "finished" if not bad else "interrupted" if cut_short else "failed"
    counts = Counter(job["status"] for job in jobs)
    message = ", ".join(f"{count} {name}" for name, count in counts.items())
    _show(jobs, bad)

    with outputs.optional("The sweep's table", console.warn):
        write_files(folder, {TABLE: outputs.to_csv(load_runs(folder))})
    if figures and not cut_short and (curves := {j["name"]: j["rows"] for j in jobs if j["rows"]}):
        with outputs.optional("The sweep's figure", console.warn):
            from wpcg.plots.history import comparison

            write_files(folder / folders.FIGURES, {FIGURE: comparison(curves)})
    ending = {"status": status, "message": message, "ended": time.time()}
    folders.write_versioned(folder / folders.SWEEP, record | ending)

    console.say(f"\n{len(jobs)} job{'s' * (len(jobs) != 1)}: {message}.")
    if skipped := sum(bool(job.get("skipped")) for job in jobs):
        console.say(f"Skipped {skipped} already finished. force=true reruns them.")
    console.say(f"Sweep folder: {console.near(folder)}")
    if status == "interrupted":
        console.say("Repeat the command to continue.")
        return signals.exit_status()
    return 2 if all(job.get("bad_input") for job in jobs) else 1 if bad else 0


def _rows(folder: Path | None) -> list[Row]:
    with suppress(OSError, InputError):
        if folder and (record := folders.read_record(folder)):
            return [
                {name: value for name, value in row.items() if "/" not in name}
                for row in folders.read_rows(folder, record)
            ]
    return []


def _show(jobs: list[Record], bad: list[Record]) -> None:
    lasts = [folders.last_values(job["rows"]) for job in jobs]
    columns = [
        c for c in ("iteration", "objective", "w2_sq", "seconds") if any(c in x for x in lasts)
    ]
    rows = [
        [job["name"], job["status"], *map(last.get, columns), job["folder"] and job["folder"].name]
        for job, last in zip(jobs, lasts, strict=True)
    ]
    console.say("\n" + console.table(["job", "status", *columns, "folder"], rows))
    warned = defaultdict(list)
    for job in jobs:
        for warning in job.get("warnings", ()):
            warned[warning].append(job["name"])
        if job["status"] == "max_iterations":
            warned["Ended without converging."].append(job["name"])
    for warning, names in warned.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        console.warn(f"{warning} ({names[0]}{others})")
    for job in bad:
        if job["status"] in ("failed", "diverged"):
            log = f" See {console.near(job['folder'] / folders.LOG)}" if job["folder"] else ""
            console.say(f"{job['name']} {job['status']}: {job['message']}{log}", error=True)
