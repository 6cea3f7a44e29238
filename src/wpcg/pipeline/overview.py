"""The end of a sweep: its ranking, tables, figures and page, and the exit status."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from wpcg.core import printing
from wpcg.core.errors import InputError
from wpcg.diagnostics import scaling
from wpcg.diagnostics.ranking import Ranking, Trial, rank
from wpcg.driver.job import Outline
from wpcg.pipeline import console, paper, rerun, signals, winners
from wpcg.pipeline.jobs import job_of
from wpcg.pipeline.record import folders, outputs
from wpcg.pipeline.record.files import digest, write_files
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.record.runs import load_runs

RUNS, RANKING, SCALING, PAGE = "comparison.csv", "ranking.csv", "scaling.csv", "index.html"
LEGEND = (
    "Medians over the seeds, with their range. The rate is the factor by which an iteration "
    "multiplies the error."
)


def conclude(folder: Path, record: Record, figures: bool, allow_diverged: bool) -> int:
    jobs = [job | folders.read_job(folder, job["number"]) for job in record["jobs"]]
    if not jobs:
        raise InputError("No job of this sweep can run.")
    for job in jobs:
        job["status"] = "killed" if job["status"] == "running" else job["status"]
    fine = (*folders.USABLE, "diverged") if allow_diverged else folders.USABLE
    bad = [job for job in jobs if job["status"] not in fine]
    cut_short = bool(signals.received) or any(job["status"] == "interrupted" for job in jobs)
    status = "finished" if not bad else "interrupted" if cut_short else "failed"
    trials = [trial_of(job["values"], job["folder"], job["status"]) for job in jobs]
    counts = Counter(trial.verdict or trial.status for trial in trials)
    record = record | {
        "status": status,
        "message": ", ".join(f"{n} {s}" for s, n in counts.items()),
    }
    _show_trouble(jobs)
    if changed := _changed_inputs(jobs):
        record |= {"status": "failed", "message": f"{record['message']}; {changed}"}

    rankings = rank(trials, record.get("target"))
    record |= _standings(rankings, dict(zip(trials, record["jobs"], strict=True)), cut_short)
    for ranking in rankings:
        _show(ranking)
    faults: list[str] = []
    _write(folder, record, rankings, figures and not cut_short, faults.append)
    if figures and not cut_short:
        _draw_winners(record, rankings, dict(zip(trials, jobs, strict=True)), faults.append)
    for fault in faults:
        console.warn(fault)
    folders.write_versioned(folder / folders.SWEEP, record | {"ended": time.time()})

    left_out = f" {len(record['left_out'])} left out." if record["left_out"] else ""
    console.say(f"\n{len(jobs)} job{'s' * (len(jobs) != 1)}: {record['message']}.{left_out}")
    if skipped := sum(bool(job.get("skipped")) for job in jobs):
        console.say(f"Skipped {skipped} already finished. force=true reruns them.")
    console.say(f"Sweep folder: {console.near(folder)}")
    if (folder / PAGE).exists():
        console.say(f"Page: {console.near(folder / PAGE)}")
    if status == "interrupted":
        forced = any(word.lstrip("+").lower() == "force=true" for word in record["overrides"])
        saved = any(job["folder"] and _holds_work(job["folder"]) for job in jobs)
        console.say(signals.advice(saved, forced))
        return signals.exit_status() if signals.received else 1
    if all(job.get("bad_input") for job in jobs):
        return 2
    lacking = any(isinstance(fault, outputs.Lack) for fault in faults)
    return 1 if bad or changed or lacking or counts["diverged"] == len(jobs) else 0


def _changed_inputs(jobs: Sequence[Record]) -> str | None:
    """A clause if two runs of one problem read different data, and so cannot be compared."""
    first: dict[str, tuple[str, str | None]] = {}
    for job in jobs:
        with suppress(OSError, InputError):
            if job["folder"] and "files" in (run := folders.read_record(job["folder"]) or {}):
                mine = job["name"], run["data_hash"]
                name, data = first.setdefault(digest(run["config"]["problem"]), mine)
                if data != run["data_hash"]:
                    return (
                        f"the data changed between {name} and {job['name']}, so the ranking mixes "
                        "two problems. Repeat the command"
                    )
    return None


def _holds_work(run: Path) -> bool:
    return folders.has_saved_work(run) or (run / folders.SUMMARY).exists()


def trial_of(values: Mapping[str, str | None], folder: Path | None, status: str) -> Trial:
    """A job as the ranking takes it."""
    with suppress(OSError, InputError):
        if folder and (record := folders.read_record(folder)):
            tracked = record.get("info", {}).get("tracked", ())
            rows = [
                {name: value for name, value in row.items() if "/" not in name or name in tracked}
                for row in folders.read_rows(folder, record)
            ]
            metrics = {name: float(value) for name, value in record.get("metrics", {}).items()}
            trial = Trial(values, status, status in folders.USABLE, rows, metrics, tracked=tracked)
            told = outline_of(record, status)
            trial.verdict, trial.doubtful = told.verdict, told.doubtful
            return trial
    return Trial(values, status, False)


def outline_of(record: Record, status: str) -> Outline:
    """A run with an answer is counted by its job's verdict, and any other by its status."""
    if status in folders.USABLE:
        return job_of(record.get("info", {})).outline(record)
    return Outline(status, "")


def warn_once(jobs: Mapping[str, Sequence[str]]) -> None:
    """Each warning, with the first of the jobs that gave it."""
    for warning, names in jobs.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        console.warn(f"{warning} ({names[0]}{others})")


def _show_trouble(jobs: list[Record]) -> None:
    warned = defaultdict(list)
    for job in jobs:
        for warning in job.get("warnings", ()):
            warned[warning].append(job["name"])
        if job["status"] == "max_iterations":
            warned["Ended without converging."].append(job["name"])
    warn_once(warned)
    for job in jobs:
        if job["status"] in ("failed", "diverged"):
            log = f" See {console.near(job['folder'] / folders.LOG)}" if job["folder"] else ""
            console.say(f"{job['name']} {job['status']}: {job['message']}{log}", error=True)


def _show(ranking: Ranking) -> None:
    _show_table(ranking.title, *ranking.table(), RANKING)
    for line in ranking.verdict():
        console.say(line)
    _show_table(scaling.TITLE, *scaling.table(ranking), SCALING)
    for line in scaling.advice(ranking):
        console.say(line)


def _show_table(title: str, header: list[str], rows: list[list[str]], file: str) -> None:
    if rows:
        console.say(f"\n{title}\n{printing.table(header, rows[: printing.MOST_ROWS])}")
    if len(rows) > printing.MOST_ROWS:
        console.say(f"... and {len(rows) - printing.MOST_ROWS:,} more in {file}")


def _standings(rankings: Sequence[Ranking], jobs: Mapping[Trial, Record], partial: bool) -> Record:
    """What the dashboard shows of the ranking: each job's place, and the tables' first rows."""
    settings = [setting for ranking in rankings for setting in ranking.settings]
    for order, (setting, trial) in enumerate((s, t) for s in settings for t in s.trials):
        place: Record = {"order": order, "rank": setting.place, "status": trial.status}
        place |= {"doubt": trial.verdict} if trial.doubtful else {}
        if not partial:  # the target will move, and MLflow never forgets a figure
            place |= {"iterations": trial.iterations, "seconds": trial.seconds}
        jobs[trial]["place"] = place
    return {"rankings": [_standing(ranking) for ranking in rankings[: printing.MOST_ROWS]]}


def _standing(ranking: Ranking) -> Record:
    header, rows = ranking.table()
    found: Record = {"title": ranking.title, "verdict": ranking.verdict()}
    found["table"] = [header, *rows[: printing.MOST_ROWS]]
    if ranking.numbers:
        header, rows = scaling.table(ranking)
        found |= {"against": ranking.numbers[0], "metrics": ranking.metrics}
        found["slopes"] = [header, *rows[: printing.MOST_ROWS + 1]] if rows else []
    return found


def _draw_winners(
    record: Record, rankings: Sequence[Ranking], jobs: Mapping[Trial, Record], warn: outputs.Warn
) -> None:
    """The first run of each ranking's best setting."""
    best = [ranking.settings[0] for ranking in rankings[: printing.MOST_ROWS]]
    with suppress(KeyboardInterrupt):
        for job in (jobs[setting.trials[0]] for setting in best if setting.rank):
            if not signals.received:
                winners.draw(job["folder"], record["launcher"] == "basic", warn)
                record["jobs"][job["number"]]["drawn"] = True  # the mirror must look at it again


def _write(
    folder: Path, record: Record, rankings: Sequence[Ranking], figures: bool, warn: outputs.Warn
) -> None:
    with outputs.optional("The sweep's tables", warn, needed=True):
        import pandas as pd

        ranked = pd.DataFrame([row for ranking in rankings for row in ranking.records()])
        ranked = ranked.astype({"rank": "Int64", "seconds_rank": "Int64"})
        tables = {RANKING: ranked}
        if slopes := scaling.records(rankings):
            tables[SCALING] = pd.DataFrame(slopes)
        for table in tables.values():
            for key in table.columns.intersection(record["swept"]):
                with suppress(ValueError):  # or a number would be kept as text
                    table[key] = pd.to_numeric(table[key])
        tables[RUNS] = load_runs(folder)
        write_files(folder, {name: outputs.to_csv(table) for name, table in tables.items()})
        paper.write_table(folder, rankings, LEGEND)
    pictures, leading = {}, []
    if figures:
        from wpcg.plots import style, sweep

        leading = sweep.leading(rankings)
        for name, draw in sweep.figures(rankings).items():
            with outputs.optional(f"The sweep's figure {name}", warn):
                png = style.png(figure := draw())
                write_files(folder / folders.FIGURES, {f"{name}.png": png})
                pictures[name] = png, sweep.CAPTIONS[name.partition("-")[0]]
                paper.write_panels(folder, name, figure)
    with outputs.optional("The sweep's page", warn):
        from wpcg.pipeline import pages

        page = pages.render(
            "pipeline/sweep.html",
            sweep=record,
            command=rerun.command(record),
            rankings=rankings,
            legend=LEGEND,
            scaling=scaling,
            leading=[pictures.pop(name) for name in leading if name in pictures],
            figures=pictures.values(),
        )
        write_files(folder, {PAGE: page})
