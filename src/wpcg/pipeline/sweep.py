"""A sweep: Hydra's sweeper and launcher, watched so that no job's fate decides another's."""

import shutil
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from wpcg.core.errors import InputError
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.compose import activate, choices_of, plain, plain_errors, settings_of
from wpcg.pipeline.config.credentials import scrub
from wpcg.pipeline.config.hydra_internals import Callbacks, Hydra
from wpcg.pipeline.config.jobs import JobLoader
from wpcg.pipeline.config.overrides import split
from wpcg.pipeline.config.settings import Destination
from wpcg.pipeline.overview import conclude
from wpcg.pipeline.record import folders, provenance
from wpcg.pipeline.record.files import digest, slug
from wpcg.pipeline.record.folders import HOUSEKEEPING, Record
from wpcg.pipeline.resume import locked
from wpcg.pipeline.task import STOP, Task, here, job_key
from wpcg.pipeline.tracking.tracker import Tracker

Batch = Sequence[Sequence[str]]


def run_sweep(
    hydra: Hydra, master: DictConfig, destination: Destination, origin: Record, tracker: Tracker
) -> tuple[int, Path]:
    """Run every job; return the exit status and the sweep's folder."""
    folder, record = _identify(master, destination, origin["overrides"])
    master.hydra.sweep.dir = str(folder).replace("${", r"\${")

    def stop() -> None:
        with suppress(OSError):
            (folder / STOP).touch()

    destination.create()
    with signals.caught(stop), locked(folder, console.say):
        loader, callbacks = JobLoader(hydra.config_loader), Callbacks(master)
        task = Task(folder, origin, here())
        context = HydraContext(loader, callbacks)  # type: ignore[arg-type]
        name = master.hydra.job.config_name
        with plain_errors():
            sweeper: Any = Plugins.instance().instantiate_sweeper(
                config=master, hydra_context=context, task_function=task
            )
        engine = getattr(sweeper, "sweeper", sweeper)  # some plug-ins wrap their sweeper
        supervisor = Supervisor(hydra, master, loader, engine, folder, record, tracker)
        callbacks.on_multirun_start(config=master, config_name=name)
        try:
            with plain_errors(hydra, name, origin["overrides"]):
                sweeper.sweep(arguments=list(master.hydra.overrides.task))
        except KeyboardInterrupt:
            if not record["jobs"]:
                raise
        finally:
            if not (folder / folders.SWEEP).exists():  # refused before any work
                shutil.rmtree(folder, ignore_errors=True)
        callbacks.on_multirun_end(config=master, config_name=name)
        status = conclude(folder, record, supervisor.figures)
    return status, folder


def _identify(
    master: DictConfig, destination: Destination, overrides: list[str]
) -> tuple[Path, Record]:
    """The same command on the same code has the same folder, whatever its launcher."""
    typed = [(split(o), o) for o in master.hydra.overrides.task]
    words = [o for (key, _), o in typed if key.partition(".")[0] not in HOUSEKEEPING]
    config = {k: v for k, v in plain(master, resolve=False).items() if k not in HOUSEKEEPING}
    params = OmegaConf.to_container(master.hydra.sweeper).get("params")  # type: ignore[union-attr]
    identity = digest(sorted(words), config, params, destination.experiment)
    chosen = master.hydra.runtime.choices
    label = chosen.get("experiment") or chosen.get("problem") or "sweep"
    name = f"{slug(label)}-{digest(identity, provenance.package_version())}"
    folder = destination.root / "sweeps" / name
    attempt = uuid.uuid4().hex
    with suppress(FileNotFoundError, KeyError, folders.DamagedError):
        attempt = folders.read_versioned(folder / folders.SWEEP)["attempt"]
    return folder, {
        "name": label,
        "preset": chosen.get("experiment"),
        "experiment": destination.experiment,
        "overrides": overrides,
        "launcher": chosen.get("hydra/launcher"),
        "attempt": attempt,
        "started": time.time(),
        "status": "running",
        "swept": [],
        "jobs": [],
    }


@dataclass
class Supervisor:
    """Stands between sweeper and launcher: checks every job first, and outlives dead workers."""

    hydra: Hydra
    master: DictConfig
    loader: JobLoader
    sweeper: Any
    folder: Path
    record: Record
    tracker: Tracker
    figures: bool = False
    _jobs: dict[str, Record] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.launcher, self.sweeper.launcher = self.sweeper.launcher, self
        self.sweeper.validate_batch_is_legal = self._plan

    def launch(self, batch: Batch, initial_job_idx: int) -> Sequence[JobReturn]:
        self._plan(batch)
        jobs = [self._jobs[job_key(overrides)] for overrides in batch]
        self._launch(list({job["key"]: job for job in jobs}.values()), initial_job_idx)
        if signals.received:
            raise KeyboardInterrupt
        return [self._returned(job) for job in jobs]

    def _plan(self, batch: Batch) -> None:
        """Check the jobs and put them on record. Hydra's own sweeper knows all its batches."""
        batches = [*(getattr(self.sweeper, "overrides", None) or ()), batch]
        new = {k: o for b in batches for o in b if (k := job_key(o)) not in self._jobs}
        if not new:
            return
        with signals.interruptible():
            checked = [self._check(key, list(overrides)) for key, overrides in new.items()]
        if not self._jobs:
            (self.folder / STOP).unlink(missing_ok=True)
            shutil.rmtree(self.folder / folders.JOBS, ignore_errors=True)
        for job in checked:
            self._jobs[job["key"]] = job | {"number": len(self._jobs)}
        jobs = self.record["jobs"] = list(self._jobs.values())
        values = [dict(map(split, job["overrides"])) for job in jobs]
        swept = [key for key in values[0] if any(v.get(key) != values[0][key] for v in values)]
        self.record["swept"] = swept
        for job, own in zip(jobs, values, strict=True):
            job["values"] = {key: own.get(key) for key in swept}
            words = [f"{key}={value}" for key, value in job["values"].items()]
            job["name"] = " ".join(words or job["choices"].values())
        folders.write_versioned(self.folder / folders.SWEEP, self.record)
        self.tracker.watch(self.folder)

    def _check(self, key: str, overrides: list[str]) -> Record:
        with plain_errors(self.hydra, self.master.hydra.job.config_name, overrides):
            config = self.loader.load_sweep_config(self.master, overrides)
        config.hydra.job.num = config.hydra.job.id = 0  # the launcher sets them; a key may use them
        activate(config)
        self.figures |= settings_of(config).figures is not False
        return {"key": key, "overrides": overrides, "choices": choices_of(config.hydra)}

    def _launch(self, jobs: list[Record], first: int) -> None:
        """A worker that dies ends its whole pool, so each job that was under way is tried alone."""
        while jobs and not signals.received:
            try:
                returns = self.launcher.launch(
                    [j["overrides"] for j in jobs], initial_job_idx=first
                )
                errors = [r._return_value for r in returns if r.status == JobStatus.FAILED]
                cause = _sentence(errors[0]) if errors else "The job left no record."
            except Exception as error:
                cause = f"Its worker or the launcher failed. {_sentence(error)}"
            statuses = [folders.read_job(self.folder, job["number"])["status"] for job in jobs]
            suspects = [j for j, s in zip(jobs, statuses, strict=True) if s == "running"]
            waiting = [j for j, s in zip(jobs, statuses, strict=True) if s == "not started"]
            if signals.received:
                return
            if len(jobs) == 1 or len(waiting) == len(jobs):
                for job in (*suspects, *waiting):
                    self._fail(job, cause)
                return
            for job in suspects:
                self._launch([job], job["number"])
            jobs = waiting

    def _fail(self, job: Record, message: str) -> None:
        number = job["number"]
        console.say(f"[{number + 1}/{len(self._jobs)}] {job['name']}: failed ({message})")
        with suppress(OSError, InputError):
            folder = folders.read_job(self.folder, number)["folder"]
            known = folder and folders.read_record(folder)
            if not known:
                folder = folders.job_folder(self.folder, number)
                known = {key: job[key] for key in ("name", "choices")} | {
                    "experiment": self.record["experiment"],
                    "config": {},
                    "attempt": uuid.uuid4().hex,
                    "started": time.time(),
                }
            if "files" not in known:  # it may have died after saving its result
                folders.write_failure(folder, known, message, message)
            folders.write_job(self.folder, number, "failed", folder, message=message)

    def _returned(self, job: Record) -> JobReturn:
        """Always a success to the sweeper, which would otherwise stop; a failure's value is NaN."""
        objective = "nan"
        with suppress(OSError, InputError):
            ending = folders.read_job(self.folder, job["number"])
            if ending["status"] in folders.USABLE:
                objective = folders.read_versioned(ending["folder"] / folders.SUMMARY)["objective"]
        return JobReturn(
            job["overrides"], status=JobStatus.COMPLETED, _return_value=float(objective)
        )


def _sentence(error: BaseException) -> str:
    if isinstance(error, OSError):
        return console.explain(error)
    return scrub(f"{type(error).__name__}: {' '.join(str(error).split())[:500]}")
