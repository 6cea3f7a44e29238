"""Brings a store up to date with run and sweep folders. Doing it twice changes nothing."""

import json
import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlflow.entities import Param, Run, RunTag
from mlflow.exceptions import MlflowException

from wpcg.core.errors import InputError
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.tracking import entries, views
from wpcg.pipeline.tracking.descriptions import description
from wpcg.pipeline.tracking.entries import (
    ATTEMPT,
    GIVEN_NAME,
    JOB,
    NAME,
    NOTE,
    ORDER,
    PARENT,
    STARTED,
    SWEEP,
)
from wpcg.pipeline.tracking.store import Store

# Runs that one search looks for, in one turn at the store. A search costs more the fuller the
# store is, and other commands wait for the turn to end.
BATCH = 50
Tags = dict[str, str]
Found = defaultdict[str, list[Run]]  # by attempt


class Mirror:
    """``thorough`` also looks for artifacts that have gone missing from the store."""

    def __init__(self, store: Store, thorough: bool, warn: Callable[[str], None]) -> None:
        self.store, self.thorough, self.warn = store, thorough, warn
        self.counts: Counter[str] = Counter()
        self._experiment: str | None = None
        self._recovered = self._swept = False
        self._seen: dict[Any, tuple[str, str | None]] = {}  # by folder and parent: signature, id
        self._settled: dict[
            Any, str | None
        ] = {}  # finished jobs' run ids: they need no second look
        self._standing: dict[str, bool] = {}  # by sweep: whether it has not been deleted
        self._unreadable: set[Path] = set()

    def update(self, watched: Sequence[Path]) -> None:
        with self.store.session():  # so that a store in trouble is noticed even between changes
            pass
        sweeps = {f: r for f in watched if (f / folders.SWEEP).exists() and (r := self._read(f))}
        done: set[Path] = set()
        for folder in sorted(sweeps, key=lambda f: sweeps[f]["started"]):
            done |= self._sweep(folder, sweeps[folder])
        self._runs({f: {} for f in watched if f not in sweeps and f not in done})
        if not self._recovered:
            self._recover()
            self._recovered = True

    def report(self) -> dict[str, Any]:
        """What was done, and where to look: at this command's work, or else at the latest."""
        with self.store.session():
            own = None if self.thorough else self._experiment
            if own and not self._swept:
                work: views.Work | None = views.Work(own)
            else:
                ids = [own] if own else [e.experiment_id for e in self.store.experiments()]
                work = views.latest(self.store.client, ids)
            page = self._show(work) if work else "/#/"
        url = self.store.uri + page if self.store.server else None
        return {"counts": self.counts, "page": page, "url": url, "file": str(self.store.file or "")}

    def _show(self, work: views.Work) -> str:
        """Save its view, for any server of this store, and return the view's address."""
        client, key = self.store.client, views.LATEST_SWEEP if work.sweep else views.ALL_RUNS
        view = json.dumps(views.view(client, work))
        with suppress(MlflowException):  # a user who may only read a server still gets its page
            client.set_experiment_tag(work.experiment, views.TAG.format(key), view)
        return f"{work.page}&viewStateShareKey={key}"

    def _sweep(self, folder: Path, record: Record) -> set[Path]:
        """The parent is opened first and closed last. Returns the run folders that it mirrored."""
        self._swept, ended = True, record["status"] != "running"
        signature = self._signature(folder, record)
        if (folder, None) not in self._seen:
            with self.store.session():
                run = self._find_or_create(
                    record, self._find([record]), {STARTED: entries.tags(record, [])[STARTED]}
                )
            # A closed parent that is up to date says that its children are.
            whole = (
                run
                and ended
                and not self.thorough
                and not self._changes(run, folder, record, [], {})
            )
            self._seen[folder, None] = signature if whole else "", run.info.run_id if run else None
        known, parent = self._seen[folder, None]
        if ended and known == signature and not self.thorough:
            return set()
        family = {PARENT: parent, SWEEP: parent} if parent else {}
        waiting: dict[Path, Tags] = {}
        jobs, children = {}, {}
        for job, name in zip(record["jobs"], entries.short_names(record["jobs"]), strict=True):
            key = folder, record["started"], job["number"], job.get("drawn")
            tags = entries.child_tags(job, name)
            if key in self._settled:
                children[self._settled[key]] = job, tags
            elif (
                run_folder := (ending := folders.read_job(folder, job["number"]))["folder"]
            ) and run_folder not in waiting:
                waiting[run_folder] = family and family | tags
                jobs[run_folder] = key, job, tags, ending["status"] in folders.USABLE
        for run_folder, child in self._runs(waiting).items():
            key, job, tags, finished = jobs[run_folder]
            children[child] = job, tags
            if finished:
                self._settled[key] = child
        if ended and parent and known != signature:
            self._rank(record, parent, children)
        self._runs({folder: {}}, {folder: record})
        return set(waiting)

    def _rank(self, record: Record, parent: str, children: dict[Any, tuple[Record, Tags]]) -> None:
        """Give an ended sweep's children their places, and drop those that it no longer has."""
        with self.store.session():
            client, experiments = self.store.client, self.store.namesakes(record["experiment"])
            for run in self.store.search(experiments, f"tags.`{PARENT}` = '{parent}'"):
                number, had = run.info.run_id, run.data.tags
                if number in children:
                    job, tags = children[number]
                    costs = entries.costs(job, run.data.metrics, record.get("ended", 0))
                    changed = [RunTag(*tag) for tag in tags.items() if had.get(tag[0]) != tag[1]]
                    if costs or changed:
                        client.log_batch(number, costs, tags=changed, synchronous=True)
                elif ATTEMPT in had:
                    self._release(run, experiments)

    def _release(self, run: Run, experiments: list[str]) -> None:
        """Out of its sweep, a run stands alone, unless it is empty or another sweep shows it."""
        had = run.data.tags
        empty = had.get("wpcg.status") == "failed" and not run.data.metrics
        if empty or len(self.store.search(experiments, f"tags.`{ATTEMPT}` = '{had[ATTEMPT]}'")) > 1:
            self._drop(run)
        else:
            for tag in had.keys() & {PARENT, SWEEP}:
                self.store.client.delete_tag(run.info.run_id, tag)

    def _runs(
        self, wanted: dict[Path, Tags], records: dict[Path, Record] | None = None
    ) -> dict[Path, str | None]:
        """Mirror the folders that have changed, each with a child's tags. Returns the runs' ids."""
        ids, changed = {}, []
        for folder, tags in wanted.items():
            if record := (records or {}).get(folder) or self._read(folder):
                signature = self._signature(folder, record)
                known = self._seen.get((folder, tags.get(PARENT)))
                if known and known[0] == signature:
                    ids[folder] = known[1]
                else:
                    changed.append((folder, record, signature))
        changed.sort(key=lambda item: item[1]["started"])
        for first in range(0, len(changed), BATCH):
            batch = changed[first : first + BATCH]
            with self.store.session():
                found = self._find([record for _, record, _ in batch])
                for folder, record, signature in batch:
                    with self._reading(folder):
                        ids[folder] = self._write(folder, record, found, wanted[folder])
                        self._seen[folder, wanted[folder].get(PARENT)] = signature, ids[folder]
        return ids

    def _signature(self, folder: Path, record: Record) -> str:
        checkpoint = folder / folders.CHECKPOINT
        with suppress(FileNotFoundError):
            saved = checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0
            return digest(record, saved, entries.artifacts(folder, record))
        return str(time.time())  # its files are changing just now

    def _find(self, records: Sequence[Record]) -> Found:
        """The runs that the store has of these, deleted or not."""
        found: Found = defaultdict(list)
        for name in {record["experiment"] for record in records}:
            own = [record for record in records if record["experiment"] == name]
            # Attempts cannot be searched for several at a time, but a span of start times can.
            starts = [int(1000 * record["started"]) for record in own]
            conditions = [f"tags.`{ATTEMPT}` = '{r['attempt']}'" for r in own]
            if len(own) > 1:
                clock = "attributes.start_time"
                conditions = [f"{clock} >= {min(starts)} and {clock} <= {max(starts)}"]
            for condition in conditions:
                for run in self.store.search(self.store.namesakes(name), condition, deleted=True):
                    found[run.data.tags.get(ATTEMPT, "")].append(run)
        return found

    def _find_or_create(self, record: Record, found: Found, tags: Tags) -> Run | None:
        """None if the user deleted it. Work done on it since then brings it back."""
        known = found[record["attempt"]]
        if not known and record.get("replaces"):
            self._replace(record, known)
        run = self._choose(known, tags.get(PARENT))
        if run and run.info.lifecycle_stage == "active":
            self._experiment = run.info.experiment_id
            return run
        if run:
            now = time.time() if record["status"] == "running" else record.get("ended", 0)
            if run.info.status == "RUNNING" or int(1000 * now) <= (run.info.end_time or 0):
                return None
        known.append(run := self._create(record, tags))
        return run

    def _choose(self, known: list[Run], sweep: str | None) -> Run | None:
        """An MLflow run has one parent, name and rank, so each sweep that shares a run folder has
        its own. A sweep that has none yet takes over one that a sweep has let go, but never
        a single run's."""
        if sweep:
            own = [run for run in known if run.data.tags.get(PARENT) == sweep]
            known = own or [run for run in known if not _single(run) and not self._held(run)]
        # One that was deleted and then continued is there twice: the later counts.
        return max(known, key=_recency, default=None)

    def _held(self, run: Run) -> bool:
        if not (parent := run.data.tags.get(PARENT)):
            return False
        if parent not in self._standing:
            condition = f"attributes.run_id = '{parent}'"
            self._standing[parent] = bool(self.store.search([run.info.experiment_id], condition))
        return self._standing[parent]

    def _replace(self, record: Record, known: list[Run]) -> None:
        """Drop the earlier attempts. The new one takes their places, in sweeps or alone."""
        experiment = self.store.experiment(record["experiment"])
        for earlier in record["replaces"]:
            for old in self.store.search([experiment], f"tags.`{ATTEMPT}` = '{earlier}'"):
                self._drop(old)
                had = old.data.tags
                taken = {run.data.tags.get(PARENT) for run in known}
                if (_single(old) or self._held(old)) and had.get(PARENT) not in taken:
                    place = {
                        tag: had[tag] for tag in had.keys() & {PARENT, SWEEP, ORDER, NAME, JOB}
                    }
                    known.append(self._create(record, place))

    def _create(self, record: Record, tags: Tags) -> Run:
        self._experiment = experiment = self.store.experiment(record["experiment"])
        self.counts["new"] += 1
        name = entries.name(record)
        tags = {NAME: name, GIVEN_NAME: name, ATTEMPT: record["attempt"]} | tags
        return self.store.client.create_run(experiment, int(1000 * record["started"]), tags)

    def _drop(self, run: Run) -> None:
        """Without its attempt, it does not pass for a run that the user deleted."""
        self.store.client.delete_tag(run.info.run_id, ATTEMPT)
        self.store.client.delete_run(run.info.run_id)

    def _tags(self, folder: Path, record: Record, rows: list[folders.Row]) -> Tags:
        return entries.tags(record, rows) | {
            "wpcg.run_dir": str(folder),
            "wpcg.folder": Path(os.path.relpath(folder, self.store.root)).as_posix(),
        }

    def _changes(
        self, run: Run, folder: Path, record: Record, rows: list[folders.Row], child: Tags
    ) -> Tags:
        """The tags that the run lacks. They change whenever anything else of it does."""
        number, had = run.info.run_id, run.data.tags
        files = entries.artifacts(folder, record)
        last = max([int(had.get("wpcg.last_step", 0)), *(int(r["iteration"]) for r in rows[-1:])])
        tags = self._tags(folder, record, rows) | {
            "wpcg.files": digest(files, record.get("ended")),
            "wpcg.last_step": str(last),
        }
        if "jobs" in record:
            tags |= {SWEEP: number, ORDER: "0" * 6, NAME: entries.name(record)}
        elif child and had.get(SWEEP) != child[SWEEP]:  # from then on, its sweep names it
            tags |= child
        elif SWEEP not in had and had.get(NAME) == had.get(GIVEN_NAME, record["name"]):
            tags |= dict.fromkeys((NAME, GIVEN_NAME), entries.name(record))
        if NOTE not in had or had.get("wpcg.note") == digest(had[NOTE]):  # the user's own stays
            tags[NOTE] = description(folder, record, number, files)
            tags["wpcg.note"] = digest(tags[NOTE])
        return {key: value for key, value in tags.items() if had.get(key) != value}

    def _write(self, folder: Path, record: Record, found: Found, child: Tags) -> str | None:
        rows = [] if "jobs" in record else folders.read_rows(folder, record)
        # Tags cost least when they come with the run.
        run = self._find_or_create(record, found, self._tags(folder, record, rows) | child)
        for other in found[record["attempt"]]:  # in other sweeps
            if other is not run and other.info.lifecycle_stage == "active":
                self._send(other, folder, record, rows, {})
        if run is None:
            self.counts["deleted"] += 1
            return None
        self.counts["changed" if self._send(run, folder, record, rows, child) else "unchanged"] += 1
        return str(run.info.run_id)

    def _send(
        self, run: Run, folder: Path, record: Record, rows: list[folders.Row], child: Tags
    ) -> bool:
        """Give the run what it lacks, and say whether there was any."""
        client, number = self.store.client, run.info.run_id
        files, tags = (
            entries.artifacts(folder, record),
            self._changes(run, folder, record, rows, child),
        )
        params = [Param(*p) for p in entries.params(record).items() if p[0] not in run.data.params]
        # The last row is sent again, since a run's own figures join it only at the end.
        first = int(run.data.tags.get("wpcg.last_step", 0))
        metrics = entries.metrics(record, rows, first) if tags else []
        if params or metrics:
            client.log_batch(number, metrics, params, synchronous=True)
        copies = self.store.artifacts(run) if files else None
        if copies and ("wpcg.files" in tags or (self.thorough and _lacks(copies, files))):
            for name in files:
                copies.log_artifact(str(folder / name), name.rpartition("/")[0] or None)
        if tags:  # last: they say that the rest has arrived
            client.log_batch(number, tags=[RunTag(*t) for t in tags.items()], synchronous=True)
        state = entries.STATES[record["status"]]
        if state == "RUNNING" and run.info.status != state:
            client.update_run(number, status=state)
        elif state != "RUNNING" and (tags or run.info.status != state):
            ended = record.get("ended", record["started"] + (rows[-1]["seconds"] if rows else 0))
            client.set_terminated(number, state, int(1000 * ended))
        return bool(tags)

    def _recover(self) -> None:
        """Put right the runs that a killed command left RUNNING."""
        with self.store.session():
            ids = [experiment.experiment_id for experiment in self.store.experiments()]
            left = self.store.search(ids, "attributes.status = 'RUNNING'")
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
                    self._sweep(folder, record)
                elif record["status"] != "running":
                    self._runs({folder: {}}, {folder: record})
            elif self.store.embedded and folder not in self._unreadable:  # its folder has gone
                with self.store.session():
                    self.store.client.set_terminated(run.info.run_id, "KILLED")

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


def _lacks(copies: Any, files: dict[str, int]) -> bool:
    places = {name.rpartition("/")[0] or None for name in files}
    return not {f.path for place in places for f in copies.list_artifacts(place)} >= files.keys()


def _single(run: Run) -> bool:
    """Whether it has never been in a sweep."""
    return not run.data.tags.keys() & {PARENT, JOB}


def _recency(run: Run) -> tuple[bool, int]:
    return run.info.lifecycle_stage == "active", run.info.end_time or 0
