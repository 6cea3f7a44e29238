"""What a run offers its job: the configured solve, with checkpoints, frames and a reference."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from wpcg.core.errors import WorkerError
from wpcg.core.problem import Problem
from wpcg.driver.loop import check_growth
from wpcg.driver.minimize import minimize
from wpcg.driver.result import Checkpoint, Result
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record import outputs, storage
from wpcg.pipeline.record.files import digest
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.record.references import cached_reference
from wpcg.pipeline.resume import LockedRun, Say
from wpcg.pipeline.snapshots import RunSnapshots


@dataclass(kw_only=True)
class RunContext:
    """The ``Context`` of a job whose run folder is locked."""

    problem: Problem
    options: dict[str, Any]  # the arguments of ``minimize``
    settings: Settings
    stored: LockedRun
    record: Record
    progress: bool | None
    begin: Callable[[], None]  # puts the run on record
    should_stop: Callable[[], bool]
    on_preview: Say | None
    tell: Say
    warn: Say
    warnings: list[str]  # those given so far
    until: Mapping[str, Any]

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def animate(self) -> bool:
        return self.settings.animate

    def interruptible(self) -> AbstractContextManager[None]:
        return signals.interruptible()

    @contextmanager
    def resumable(self) -> Iterator[None]:
        with self.snapshots.in_use(), signals.interruptible():
            yield

    @cached_property
    def snapshots(self) -> RunSnapshots:
        return RunSnapshots(
            folder=self.stored.folder,
            owner=[self.record["id"], self.record["threads"]],
            seconds=self.settings.checkpoint_seconds,
            warnings=self.warnings,
            begin=self.begin,
            should_stop=self.should_stop,
            tell=self.tell,
            warn=self.warn,
        )

    def optional(self, what: str) -> AbstractContextManager[None]:
        return outputs.optional(what, self.warn, "result", needed=True)

    def preview(self, describe: Callable[[], str]) -> None:
        if self.on_preview:
            with outputs.optional("The table on the screen", self.warn):
                self.on_preview(describe())

    def start(self) -> Result:
        idle: dict[str, Any] = {"iterations": 0, "diagnostics": 0, "progress": False}
        with signals.interruptible():
            return minimize(self.problem, **self.options | idle)

    def minimize(self) -> Result:
        problem, settings, record = self.problem, self.settings, self.record
        folder, checkpoint = self.stored.folder, self.stored.checkpoint
        key = digest(settings.problem, settings.reference, record["data_hash"], record["code"])
        path = settings.root / "references" / f"{key}.npz"
        measured = settings.reference != "none" and settings.diagnostics
        if checkpoint:
            self.tell(f"Continuing {console.near(folder)} from iteration {checkpoint.iteration}.")
        with self._saved_if_a_worker_dies(), signals.interruptible():
            config = settings.problem if settings.reference == "independent" else None
            reference = cached_reference(problem, path, config) if measured else None
            problem.solution = None  # ``reference`` alone decides what w2_sq is measured against
            if settings.animate:
                outputs.Frames(folder).keep(0, list(self.start().marginals.values()))
            result = minimize(
                problem,
                **self.options,
                reference=reference.marginals if reference else None,
                progress=self.progress,
                callback=self._saver(),
                resume=checkpoint,
            )
        result.info["reference"] = reference and reference.kind
        if reference:
            result.info["reference_objective"] = reference.objective
            result.info["reference_file"] = Path(os.path.relpath(path, folder)).as_posix()
        elif measured:
            result.notes.append("This problem has no reference solution, so w2_sq is left out.")
        return result

    @contextmanager
    def _saved_if_a_worker_dies(self) -> Iterator[None]:
        try:
            yield
        except WorkerError as error:
            if error.checkpoint:
                storage.save_checkpoint(
                    self.stored.folder, error.checkpoint, self.record["attempt"]
                )
            raise WorkerError(f"{error} Repeat the command to continue.") from error

    def _saver(self) -> Callable[[Checkpoint], None]:
        """What follows each iteration: a frame, now and then a checkpoint, and a chance to stop."""
        settings, folder, saved = self.settings, self.stored.folder, time.monotonic()

        def each_iteration(checkpoint: Checkpoint) -> None:
            nonlocal saved
            with signals.interruptible(False):
                self.begin()
                if settings.animate:
                    outputs.Frames(folder).keep(checkpoint.iteration, checkpoint.marginals)
                if time.monotonic() - saved >= settings.checkpoint_seconds:
                    check_growth(checkpoint.rows)  # or a resumed run would diverge a step later
                    storage.save_checkpoint(folder, checkpoint, self.record["attempt"])
                    saved = time.monotonic()
            if signals.received or self.should_stop():
                raise KeyboardInterrupt

        return each_iteration
