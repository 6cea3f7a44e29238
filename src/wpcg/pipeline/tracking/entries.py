"""What MLflow is told of a run folder, in the forms that it accepts."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlflow.entities import Metric

from wpcg.diagnostics.ranking import GAP
from wpcg.driver.job import Outline
from wpcg.pipeline.jobs import JOBS, job_of
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest, slug
from wpcg.pipeline.record.folders import Record, Row
from wpcg.pipeline.rerun import command
from wpcg.pipeline.tracking.mirrored import CHECKSUM

ATTEMPT = "wpcg.attempt"  # ties an MLflow run to its folder, wherever that moves
PARENT = "mlflow.parentRunId"
SWEEP = "wpcg.sweep"  # the parent's id, on the parent too, so that one filter finds them all
ORDER = "wpcg.order"  # in the sweep's ranking
STARTED = "wpcg.sweep_started"  # of its latest repeat; MLflow's start time cannot change
JOB = "wpcg.job"
TRACKED = "wpcg.tracked"  # a run's curves of the user's own, as a JSON list of their keys
AGAINST = "wpcg.against"  # a sweep's number of the problem and then its metrics, likewise
GIVEN_NAME = "wpcg.name"  # a run that is called otherwise was renamed by the user
NAME, NOTE = "mlflow.runName", "mlflow.note.content"
TO_TARGET = {"iterations": "iterations_to_target", "seconds": "seconds_to_target"}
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
MOST_CHARTS = 9  # of the user's or the problem's metrics, in a saved view
LONGEST_VALUE = 5000  # MLflow cuts a param at 6,000 characters
LONGEST_NAME = 240  # and refuses a run name over 250
LONGEST_WORD = 16  # of a value in a name: the dashboard's list shows about 25 characters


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
    return {key(name): text(_as_typed(value)) for name, value in values.items()}


def _as_typed(value: Any) -> Any:
    """MLflow compares params as text, and people write 4 for 4.0."""
    if isinstance(value, list):
        return [_as_typed(item) for item in value]
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e16
    return int(value) if whole else value


def tags(record: Record, rows: Sequence[Row]) -> dict[str, str]:
    """What may change as a run goes on; MLflow's params may not."""
    values = {"wpcg.status": record["status"], "wpcg.message": record.get("message", "")}
    if "jobs" in record:
        values |= {"wpcg.command": command(record), STARTED: f"{record['started']:020.6f}"}
        values[AGAINST] = _against(record)
    else:
        values |= {
            "wpcg.iterations": record.get("iteration_limit"),
            "wpcg.code": record.get("code"),
            CHECKSUM: record.get("checksum"),
            "wpcg.algorithm": algorithm(record),
            "wpcg.verdict": outline(record).verdict,
            TRACKED: [key(name) for name in _tracked(record)[:MOST_CHARTS]] or None,
        }
    if renamed := {key(n): n for n in _names(record, rows) if key(n) != n}:
        values["wpcg.metric_names"] = renamed
    return {tag: text(value) for tag, value in values.items() if value is not None}


def algorithm(record: Record) -> str | None:
    """``paper`` or ``accelerated``. A run under way, or of the first release, has only its step."""
    if known := record.get("info", {}).get("algorithm"):
        return str(known)
    step = record.get("config", {}).get("step", {}).get("_target_")
    return step and ("accelerated" if step.rpartition(".")[2] == "Auto" else "paper")


def name(record: Record) -> str:
    if "jobs" in record:
        return f"{record['name']} sweep: {' × '.join(record['swept']) or 'one job'}"[:LONGEST_NAME]
    told, words = outline(record), title(record) or record["name"]
    return f"{told.verdict + ': ' if told.doubtful else ''}{words}"[:LONGEST_NAME]


def title(record: Record) -> str | None:
    return next(filter(None, (kind().title(record) for kind in reversed(JOBS))), None)


def outline(record: Record) -> Outline:
    return job_of(record.get("info", {})).outline(record)


def short_names(jobs: Sequence[Record]) -> list[str]:
    """What tells a sweep's jobs apart, in few characters: ``sequential tau=0.5``."""
    # The list cuts a name's end, and the seed alone tells apart runs that share a rank.
    keys = sorted(jobs[0]["values"], key=lambda key: key != "seed") if jobs else []
    lasts = [key.rpartition(".")[2] for key in keys]
    columns = []
    for swept, last in zip(keys, lasts, strict=True):
        values = [job["values"][swept] for job in jobs]
        words = _short_words({value for value in values if value is not None})
        plain = all(re.fullmatch(r"(?!true|false|null)[a-zA-Z].*", w) for w in words.values())
        prefix = "" if plain else f"{last if lasts.count(last) == 1 else swept}="
        columns.append([value and prefix + words[value] for value in values])
    names = [" ".join(filter(None, words)) for words in zip(*columns, strict=True)]
    return [
        short or job["name"] for short, job in zip(names or [""] * len(jobs), jobs, strict=True)
    ]


def _short_words(values: set[str]) -> dict[str, str]:
    """Numbers are rounded, and long paths lose their folders, if they stay distinct."""
    try:
        words = {v: v if len(v) <= 6 else f"{float(v):.3g}" for v in values}
    except ValueError:
        long = max(map(len, values)) > LONGEST_WORD
        words = {value: Path(value).name if long else value for value in values}
    return words if len(set(words.values()) - {""}) == len(values) else {v: v for v in values}


def child_tags(job: Record, short_name: str) -> dict[str, str]:
    """A job's name and its place in the list; once its sweep has ended, they show its rank."""
    place = job.get("place", {"order": job["number"]})
    if place.get("rank"):
        short_name = f"{place['rank']}. {short_name}"
    elif place.get("status") in ("diverged", "failed"):
        short_name = f"{short_name} {place['status']}"
    if place.get("doubt"):  # in front, since the list cuts a name's end
        short_name = f"{place['doubt']}: {short_name}"
    return {
        NAME: short_name[:LONGEST_NAME],
        ORDER: f"{place['order'] + 1:06}",
        JOB: text(job["name"]),
    }


def metrics(record: Record, rows: Sequence[Row], first: int) -> list[Metric]:
    """The rows from iteration ``first`` on, and a finished run's own figures.

    A timestamp depends only on the run and the row, so MLflow drops a metric that is sent twice.
    It would store an infinity as 1.8e308, so what is not finite is left out.
    """
    keys = {name: key(name) for name in _names(record, rows)}
    earlier = [row for row in rows if row["iteration"] < first]
    rows = [row for row in rows if row["iteration"] >= first]
    # An interrupted run goes on, and MLflow would keep its figures at this step too.
    if rows and "files" in record and record["status"] != "interrupted":
        final = {n: float(v) for n, v in record["metrics"].items() if n not in keys}
        keys |= {name: key(name) for name in final}
        rows[-1] = rows[-1] | final
    if (least := record.get("info", {}).get("reference_objective")) is not None:
        keys[GAP] = GAP  # F* is on record only at the end, so the earlier rows lack their gaps
        clocks = [{n: row[n] for n in ("iteration", "seconds")} for row in earlier]
        pairs = zip([*clocks, *rows], [*earlier, *rows], strict=True)
        rows = [sent | {GAP: row["objective"] - float(least)} for sent, row in pairs]
    return [
        Metric(
            keys[n], value, int(1000 * (record["started"] + row["seconds"])), int(row["iteration"])
        )
        for row in rows
        for n, value in row.items()
        if n in keys and math.isfinite(value)
    ]


def costs(job: Record, had: Mapping[str, float], ended: float) -> list[Metric]:
    """What a job took to reach its sweep's target. NaN covers the figure of an earlier sweep."""
    found, place = [], job.get("place", {})
    for measure, name in TO_TARGET.items():
        if measure not in place:  # the sweep was cut short, and says nothing new
            continue
        value = float(place[measure])
        if value != had.get(name) and (value < math.inf or not math.isnan(had.get(name, math.nan))):
            found.append(
                Metric(name, value if value < math.inf else math.nan, int(1000 * ended), 0)
            )
    return found


def _names(record: Record, rows: Sequence[Row]) -> list[str]:
    names = [n for n in dict.fromkeys(n for row in rows for n in row) if n != "iteration"]
    blocks = {name for name in names if "/" in name} - set(_tracked(record))
    return names if len(blocks) <= MOST_BLOCKS else [n for n in names if n not in blocks]


def _tracked(record: Record) -> list[str]:
    return list(record.get("info", {}).get("tracked", ()))


def _against(record: Record) -> list[str] | None:
    for ranking in record.get("rankings", ()):
        if "against" in ranking:
            return [key(name) for name in (ranking["against"], *ranking["metrics"][:MOST_CHARTS])]
    return None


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
        if path.name[0] != "."
        and path.name not in (folders.CHECKPOINT, folders.PENDING)
        and path.is_file()
    }
