"""Brings a store up to date with run and sweep folders. Doing it twice changes nothing."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlflow.entities import Param, Run, RunTag

from wpcg.core.errors import InputError
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.tracking import entries
from wpcg.pipeline.tracking.store import Store

ATTEMPT = "wpcg.attempt"  # ties an MLflow run to its folder, wherever that moves
PARENT = "mlflow.parentRunId"
# In its usual order MLflow folds a sweep's runs under their parent, and then charts none of them.
CHARTS = (
    "/#/experiments/{}/runs?workflowType=machine_learning&compareRunsMode=CHART"
    "&orderByKey=attributes.end_time"
)


class Mirror:
    """``thorough`` also looks for artifacts that have gone missing from the store."""

    def __init__(self, store: Store, thorough: bool, warn: Callable[[str], None]) -> None:
        self.store, self.thorough, self.warn = store, thorough, warn
        self.counts: Counter[str] = Counter()
        self._experiment: str | None = None
        self._recovered = False
        self._seen: dict[Any, tuple[str, str]] = {}  # by folder and parent: signature, run id
        self._settled: dict[Any, str] = {}  # finished jobs' run ids: they need no second look
        self._unreadable: set[Path] = set()

    def update(self, watched: Sequence[Path]) -> None:
        with self.store.session():  # so that a store in trouble is noticed even between changes
            pass
        sweeps = {f: r for f in watched if (f / folders.SWEEP).exists() and (r := self._read(f))}
        # A run that several sweeps share is shown under the latest.
        done: set[Path] = set()
        for folder in sorted(sweeps, key=lambda f: -sweeps[f]["started"]):
            self._sweep(folder, sweeps[folder], done)
        for folder in watched:
            if folder not in sweeps and folder not in done:
                self._run(folder)
        if not self._recovered:
            self._recover()
            self._recovered = True

    def report(self) -> dict[str, Any]:
        """What was done, and where to look at it."""
        with self.store.session():
            number = self._experiment
            if number is None and (ids := self._experiment_ids()):
                latest = self.store.client.search_runs(ids, max_results=1)
                number = latest[0].info.experiment_id if latest else ids[0]
        page = CHARTS.format(number)
        url = self.store.uri + page if self.store.server else None
        return {"counts": self.counts, "page": page, "url": url, "file": str(self.store.file or "")}

    def _sweep(self, folder: Path, record: Record, done: set[Path]) -> None:
        ended = record["status"] != "running"
        known = self._seen.get((folder, None))
        # The parent is opened first and closed last.
        parent = known[1] if known else self._find_or_create(record).info.run_id
        self._seen.setdefault((folder, None), ("", parent))
        children: set[str | None] = set()
        for job in record["jobs"]:
            key = (folder, record["started"], job["number"])
            if key in self._settled:
                children.add(self._settled[key])
                continue
            ending = folders.read_job(folder, job["number"])
            if (run := ending["folder"]) and run not in done:
                done.add(run)
                children.add(child := self._run(run, (parent, job["name"])))
                if child and ending["status"] in folders.USABLE:
                    self._settled[key] = child
        if ended and self._seen[folder, None][0] != self._signature(folder, record):
            self._release(record, parent, children)
        self._run(folder, record=record)

    def _release(self, record: Record, parent: str, children: set[str | None]) -> None:
        """Drop from a repeated sweep the children that it no longer has."""
        with self.store.session():
            experiment = self.store.experiment(record["experiment"])
            for run in self._search([experiment], f"tags.`{PARENT}` = '{parent}'"):
                if run.info.run_id in children or ATTEMPT not in run.data.tags:
                    continue
                if run.data.tags.get("wpcg.status") == "failed" and not run.data.metrics:
                    self.store.client.delete_run(run.info.run_id)
                else:
                    self.store.client.delete_tag(run.info.run_id, PARENT)

    def _run(
        self, folder: Path, parent: tuple[str, str] | None = None, record: Record | None = None
    ) -> str | None:
        """Mirror one folder, under a parent's id with a name, if it has changed."""
        if (record := record or self._read(folder)) is None:
            return None
        signature = self._signature(folder, record)
        if (known := self._seen.get((folder, parent))) and known[0] == signature:
            return known[1]
        with self._reading(folder):
            rows = [] if "jobs" in record else folders.read_rows(folder, record)
            run = self._find_or_create(record | ({"name": parent[1]} if parent else {}))
            with self.store.session():
                self._write(run, folder, record, rows, parent)
            self._seen[folder, parent] = signature, run.info.run_id
            return str(run.info.run_id)
        return None

    def _signature(self, folder: Path, record: Record) -> str:
        checkpoint = folder / folders.CHECKPOINT
        with suppress(FileNotFoundError):
            saved = checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0
            return digest(record, saved, entries.artifacts(folder, record))
        return str(time.time())  # its files are changing just now

    def _find_or_create(self, record: Record) -> Run:
        with self.store.session():
            client = self.store.client
            self._experiment = experiment = self.store.experiment(record["experiment"])
            if found := client.search_runs(
                [experiment], f"tags.`{ATTEMPT}` = '{record['attempt']}'"
            ):
                return found[0]
            for earlier in record.get("replaces", ()):
                for run in client.search_runs([experiment], f"tags.`{ATTEMPT}` = '{earlier}'"):
                    client.delete_run(run.info.run_id)
            self.counts["new"] += 1
            started, tags = int(1000 * record["started"]), {ATTEMPT: record["attempt"]}
            return client.create_run(experiment, started, tags, entries.name(record))

    def _write(
        self,
        run: Run,
        folder: Path,
        record: Record,
        rows: list[folders.Row],
        parent: tuple[str, str] | None,
    ) -> None:
        client, number, had = self.store.client, run.info.run_id, run.data.tags
        files = entries.artifacts(folder, record)
        tags = entries.tags(record, rows) | {
            "wpcg.run_dir": str(folder),
            "wpcg.folder": Path(os.path.relpath(folder, self.store.root)).as_posix(),
            "wpcg.files": digest(files, record.get("ended")),
        }
        if parent:
            tags |= {PARENT: parent[0], "mlflow.runName": parent[1][: entries.LONGEST_NAME]}
        elif PARENT in had:
            del tags["mlflow.runName"]
        # The last row is sent again, since a run's own figures join it only at the end.
        first = int(had.get("wpcg.last_step", 0))
        tags["wpcg.last_step"] = str(max([first, *(int(row["iteration"]) for row in rows[-1:])]))
        tags = {key: value for key, value in tags.items() if had.get(key) != value}
        params = [Param(*p) for p in entries.params(record).items() if p[0] not in run.data.params]
        metrics = entries.metrics(record, rows, first) if tags else []
        if params or metrics:
            client.log_batch(number, metrics, params, synchronous=True)
        if "wpcg.files" in tags or (self.thorough and self._lacks(number, files)):
            for name in files:
                client.log_artifact(number, str(folder / name), name.rpartition("/")[0] or None)
        if tags:  # last: they say that the rest has arrived
            client.log_batch(number, tags=[RunTag(*t) for t in tags.items()], synchronous=True)
        state = entries.STATES[record["status"]]
        if state == "RUNNING" and run.info.status != state:
            client.update_run(number, status=state)
        elif state != "RUNNING" and (tags or run.info.status != state):
            ended = record.get("ended", record["started"] + (rows[-1]["seconds"] if rows else 0))
            client.set_terminated(number, state, int(1000 * ended))
        self.counts["changed" if tags else "unchanged"] += 1

    def _lacks(self, run: str, files: dict[str, int]) -> bool:
        places = {name.rpartition("/")[0] or None for name in files}
        there = {f.path for place in places for f in self.store.client.list_artifacts(run, place)}
        return not there >= files.keys()

    def _recover(self) -> None:
        """Put right the runs that a killed command left RUNNING."""
        with self.store.session():
            ids = self._experiment_ids()
            left = list(self._search(ids, "attributes.status = 'RUNNING'")) if ids else []
        ours = [run for run in left if ATTEMPT in run.data.tags]
        local: dict[str, Path] = {}
        if any("wpcg.folder" not in run.data.tags for run in ours):  # killed at its very start
            local = {
                r["attempt"]: f
                for f in folders.find_folders(self.store.root)
                if (r := self._read(f))
            }
        for run in ours:
            tags = run.data.tags
            folder = local.get(tags[ATTEMPT]) or self.store.root / tags.get("wpcg.folder", "")
            record = self._read(folder)
            if record and record["attempt"] == tags[ATTEMPT]:
                if record["status"] != "running" and "jobs" in record:
                    self._sweep(folder, record, set())
                elif record["status"] != "running":
                    self._run(folder, record=record)
            elif self.store.embedded and folder not in self._unreadable:  # its folder has gone
                with self.store.session():
                    self.store.client.set_terminated(run.info.run_id, "KILLED")

    def _experiment_ids(self) -> list[str]:
        return [experiment.experiment_id for experiment in self.store.client.search_experiments()]

    def _search(self, experiments: list[str], condition: str) -> list[Run]:
        page = self.store.client.search_runs(experiments, condition)
        runs = list(page)
        while page.token:
            page = self.store.client.search_runs(experiments, condition, page_token=page.token)
            runs += page
        return runs

    def _read(self, folder: Path) -> Record | None:
        with self._reading(folder):
            return folders.read_record(folder)
        return None

    @contextmanager
    def _reading(self, folder: Path) -> Iterator[None]:
        """One damaged folder must not keep the others out of the store."""
        try:
            yield
        except (InputError, FileNotFoundError) as error:
            if self.thorough and folder not in self._unreadable:
                self.counts["unreadable"] += 1
                self.warn(f"{error} It is not mirrored.")
            self._unreadable.add(folder)
