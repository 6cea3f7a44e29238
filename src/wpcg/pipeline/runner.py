"""One run: find its folder, skip, continue or start it, and store the result."""

import os
import sys
import time
import traceback
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from wpcg.core.errors import InputError
from wpcg.core.problem import Problem
from wpcg.core.steps import Auto
from wpcg.driver.job import Job, Minimize
from wpcg.driver.result import Result
from wpcg.pipeline import console, signals, snapshots
from wpcg.pipeline.config.settings import GROUPS, Settings
from wpcg.pipeline.context import RunContext
from wpcg.pipeline.record import folders, outputs, provenance, storage
from wpcg.pipeline.record.files import checksum, digest, slug, to_json
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.resume import LockedRun, lock_run

DEFAULT_THREADS = torch.get_num_threads()  # as the launcher and the environment set it


@dataclass
class Ending:
    """How a run ended: with its result's status, or ``failed`` if that or a part of it lacks."""

    status: str
    message: str
    folder: Path | None = None
    skipped: bool = False
    bad_input: bool = False
    result: Result | None = None
    seal: str | None = None  # the checksum of summary.json, taken under the run's lock
    data_hash: str | None = None


@dataclass
class Runner:
    """Runs one config. Nothing that goes wrong in it escapes ``run``."""

    settings: Settings
    choices: dict[str, str]  # the option taken from each config group
    origin: dict[str, Any]  # the overrides, working directory and import path
    name: str | None = None
    in_sweep: bool = False
    separate: bool = False  # never share a folder with a run of other ``iterations``
    place: Path | None = None  # the run's folder, if the user has named one
    failure_folder: Path | None = None  # for a failure that comes before there is a run folder
    progress: bool | None = None
    until: Record = field(default_factory=dict)  # see ``Context.until``
    on_folder: Callable[[Path], None] = lambda folder: None
    on_preview: Callable[[str], None] | None = None  # gets the start of the answer, if it is early
    # Called before any saving, with whether the run was skipped.
    on_answer: Callable[[Job, Result, bool], None] = lambda job, result, skipped: None
    should_stop: Callable[[], bool] = lambda: False
    tell: Callable[[str], None] = console.say
    show_warning: Callable[[str], None] = console.warn
    warnings: list[str] = field(default_factory=list, init=False)
    _record: Record = field(default_factory=dict, init=False)
    _job: Job = field(default=Minimize(), init=False)
    _folder: Path | None = field(default=None, init=False)  # set once it is ours to write

    def run(self) -> Ending:
        try:
            with console.plain_warnings(self.warn):
                return self._run()
        except KeyboardInterrupt:
            return Ending("interrupted", "Interrupted before the work began.")
        except (Exception, SystemExit) as error:
            return self._failed(error, self.failure_folder)

    def warn(self, message: str) -> None:
        if message not in self.warnings and not self._job.is_moot(message):
            self.warnings.append(message)
            self.show_warning(message)

    def _run(self) -> Ending:
        settings = self.settings
        set_threads(settings.threads)
        with signals.interruptible():
            torch.manual_seed(settings.seed)  # a user's problem may draw from it
            problem, options = settings.build()
        self._job, solver = settings.job(problem), options["solver"]
        if not self._job.iterative:
            self.choices, options["iterations"] = self.choices | {"solver": self._job.name}, 0
            if (settings.workers or 1) > 1:
                self.warn(f"workers gains nothing in {self._job.name}, which takes no WPCG steps.")
        elif self.choices["solver"] == "auto":
            self.choices = self.choices | {"solver": solver.name}
        if options["iterations"] is None:
            longer = None if isinstance(options["step"], Auto) else solver.set_step_iterations
            options["iterations"] = longer or solver.default_iterations
        limit = options["iterations"]
        code = provenance.code_version(getattr(settings, g)["_target_"] for g in GROUPS)
        identity = {"data_hash": problem.data_hash, "code": code}
        identity["id"] = key = digest(settings.essentials(problem), identity)
        name = "-".join(slug(self.choices[group]) for group in ("problem", "solver"))
        base = self.place or settings.root / "runs" / f"{name}-{key}"
        with lock_run(base, key, limit, settings, self.separate, self.tell) as stored:
            for part, cause in stored.lost.items():
                self.tell(f"Making the {part} again: {cause}")
            if stored.finished:
                stored.finished.problem = problem
                return self._repeat(stored.folder, stored.finished, stored.lost)
            self._record = self._describe(stored, limit) | identity
            set_threads(self._record["threads"])
            if settings.force:
                snapshots.discard(stored.folder)
            try:
                result = self._job.run(problem, self._context(problem, options, stored))
                self._begin(stored.folder)
                return self._finish(stored.folder, result)
            except KeyboardInterrupt:
                return self._interrupted(stored.folder)
            except (Exception, SystemExit) as error:
                refused = isinstance(error, InputError) and self._folder is None
                return self._failed(error, self.failure_folder if refused else stored.folder)

    def _repeat(self, folder: Path, result: Result, lost: Collection[folders.Part]) -> Ending:
        """Answer from a stored result, and make from it whatever else its folder has lost."""
        self.on_folder(folder)
        self._answer(result, skipped=not lost)
        makers: dict[folders.Part, Callable[[outputs.Warn], dict[str, bytes]]] = {
            "tables": lambda warn: outputs.tables(self._job, result, warn),
            "log": lambda _: folders.longer_log(folder, ["This log had been removed or edited."]),
        }
        for part, make in makers.items():
            if part in lost:
                self._kept(outputs.remake(folder, part, make, self.warn))
        return self._close(folder, result, skipped=not lost, redraw="figures" in lost)

    def _kept(self, copies: dict[str, str]) -> None:
        for name, copy in copies.items():
            self.tell(f"The edited {name} is kept as {copy}.")

    def _describe(self, stored: LockedRun | None, limit: int | None) -> Record:
        """What is known of a run from its start; one that continues keeps its attempt."""
        record: Record = {
            "name": self.name or " ".join(self.choices.values()),
            "experiment": self.settings.experiment,
            "choices": self.choices,
            "config": self.settings.as_dict(),
            "iteration_limit": limit,
            "attempt": uuid.uuid4().hex,
            "started": time.time(),
            "threads": torch.get_num_threads(),
        }
        if stored and (before := stored.record):
            record["replaces"] = before.get("replaces", [])
            traces = (stored.folder / name for name in (folders.CHECKPOINT, folders.SUMMARY))
            if (stored.folder / folders.SNAPSHOTS).exists() and not self.settings.force:
                record["threads"] = before.get("threads", record["threads"])
            if stored.checkpoint or stored.lost:
                record |= {key: before[key] for key in ("attempt", "started", "threads")}
            elif any(path.exists() for path in traces):  # MLflow may hold its rows
                record["replaces"] = [*record["replaces"], before["attempt"]]
            else:
                record["attempt"] = before["attempt"]
        return record

    def _context(self, problem: Problem, options: dict[str, Any], stored: LockedRun) -> RunContext:
        return RunContext(
            problem=problem,
            options=options,
            settings=self.settings,
            stored=stored,
            record=self._record,
            progress=self.progress,
            begin=lambda: self._begin(stored.folder),
            should_stop=self.should_stop,
            on_preview=self.on_preview,
            tell=self.tell,
            warn=self.warn,
            warnings=self.warnings,
            until=self.until,
        )

    def _begin(self, folder: Path) -> None:
        """Put the run on record. Until its first iteration, bad input leaves no folder behind."""
        if self._folder is None:
            folders.write_versioned(folder / folders.PENDING, self._record | {"status": "running"})
            self._folder = folder
            self.on_folder(folder)

    def _finish(self, folder: Path, result: Result) -> Ending:
        settings, job = self.settings, self._job
        # Only an answer that is the result itself waits for the result's uncertainty check.
        if waits := job.answer(result) is result:
            outputs.assess(result, settings.uncertainty, self.warn)
        self._answer(result)
        if not waits:
            outputs.assess(result, settings.uncertainty, self.warn)
        if result.checkpoint and result.status in ("max_iterations", "interrupted"):
            storage.save_checkpoint(folder, result.checkpoint, self._record["attempt"])
        files = outputs.tables(job, result, self.warn) | self._inputs(folder)
        if settings.animate and result.status != "interrupted":
            files |= outputs.animation(folder, job, result, self.warn)
        lines = [*(f"Warning: {w}" for w in self.warnings), result.message]
        files |= folders.longer_log(folder, lines)
        lasting = [w for w in self.warnings if not isinstance(w, outputs.Lack)]
        result.warnings = list(dict.fromkeys([*lasting, *result.warnings]))
        facts = {"ended": time.time(), "missing": outputs.missing(self.warnings)}
        self._kept(storage.save(folder, result, self._record | facts, files))
        if result.status in ("converged", "diverged"):  # it will never be continued
            outputs.Frames(folder).discard()
        return self._close(folder, result)

    def _answer(self, result: Result, skipped: bool = False) -> None:
        for message in self._job.warnings(result):
            self.warn(message)
        with outputs.optional("The table on the screen", self.warn):
            self.on_answer(self._job, result, skipped)

    def _close(
        self, folder: Path, result: Result, skipped: bool = False, redraw: bool = False
    ) -> Ending:
        if result.status != "interrupted" and "result" not in outputs.missing(self.warnings):
            snapshots.discard(folder)
        # One figure costs more than many a small solve, so a sweep has to ask for them.
        wanted = not self.in_sweep if self.settings.figures is None else self.settings.figures
        if (wanted or redraw) and result.status != "interrupted" and not signals.received:
            self._kept(outputs.draw_figures(folder, self._job, result, self.warn))
        ending = Ending(result.status, result.message, folder, skipped, result=result)
        lacks = [w for w in self.warnings if isinstance(w, outputs.Lack)]
        if lacks and result.status != "interrupted":
            ending.status, ending.skipped = "failed", False
            ending.message = f"{lacks[0]} The rest is stored; repeat the command to try again."
            return ending
        ending.seal = checksum(folder / folders.SUMMARY)
        ending.data_hash = folders.read_summary(folder)["data_hash"]
        return ending

    def _inputs(self, folder: Path) -> dict[str, bytes]:
        known = {key: self._record.get(key) for key in ("threads", "data_hash", "code")}
        facts = provenance.environment() | known | {"seed": self.settings.seed} | self.origin
        return {
            folders.CONFIG: outputs.to_yaml(self.settings.as_dict()),
            folders.PROVENANCE: to_json(facts | {"folder": folder}),
        }

    def _interrupted(self, folder: Path) -> Ending:
        """The job has no result to store, though it may have saved some of its work."""
        said = {"status": "interrupted", "message": "Interrupted before there was a result."}
        if self._folder and (folder / folders.PENDING).exists():
            with suppress(OSError):
                record = self._record | said | {"ended": time.time()}
                folders.write_versioned(folder / folders.PENDING, record)
        return Ending(said["status"], said["message"], folder if folder.exists() else None)

    def _failed(self, error: BaseException, folder: Path | None) -> Ending:
        bad_input = isinstance(error, InputError)
        message = str(error) if bad_input else f"{type(error).__name__}: {error}"
        if isinstance(error, OSError):
            message = console.explain(error)
        detail = message if bad_input else "".join(traceback.format_exception(error))
        ending = Ending("failed", message, bad_input=bad_input)
        if folder is None:
            if not isinstance(error, InputError | OSError):
                console.say(detail, error=True)
            return ending
        with suppress(OSError):  # the disk may be what failed
            record = self._record or self._describe(None, self.settings.iterations)
            folders.write_failure(folder, record, message, detail)
            ending.folder = folder
            self.on_folder(folder)
        return ending


def set_threads(threads: int | None) -> None:
    """Set the threads of torch and of NumPy's BLAS; None restores the default."""
    if (threads := threads or DEFAULT_THREADS) != torch.get_num_threads():
        from threadpoolctl import threadpool_limits

        threadpool_limits(threads)
        torch.set_num_threads(threads)


def enter(origin: dict[str, Any]) -> None:
    """Make relative paths and the user's modules mean here what they did on the command line."""
    with suppress(OSError):
        os.chdir(origin["cwd"])
    sys.path.extend(path for path in origin["import_path"] if path not in sys.path)
