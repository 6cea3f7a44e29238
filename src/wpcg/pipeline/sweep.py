"""A sweep: Hydra's sweeper and launcher, watched so that no job's fate decides another's."""

import math
import shutil
import time
import uuid
from collections import defaultdict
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
from wpcg.pipeline import console, launchers, signals
from wpcg.pipeline.config.compose import plain, plain_errors
from wpcg.pipeline.config.hydra_internals import Callbacks, Hydra
from wpcg.pipeline.config.overrides import split
from wpcg.pipeline.config.settings import Destination
from wpcg.pipeline.config.sweep_loader import SweepLoader, typed_overrides
from wpcg.pipeline.launchers import Batch
from wpcg.pipeline.overview import conclude, warn_once
from wpcg.pipeline.plan import Plan
from wpcg.pipeline.record import folders, provenance
from wpcg.pipeline.record.files import digest, slug
from wpcg.pipeline.record.folders import HOUSEKEEPING, Record
from wpcg.pipeline.resume import locked
from wpcg.pipeline.task import STOP, Task, here
from wpcg.pipeline.tracking.tracker import Tracker

MOST_JOBS = 50_000  # hours of bookkeeping alone, and half a million files
MANY_JOBS = 100  # checking this many takes long enough to deserve a line
_SHARED = ("runs", "sweeps", "references", "report", folders.ARTIFACTS)  # in output_dir
# What hydra.sweep holds when the user has not set it: our defaults, and Hydra's.
_UNSET = {
    "dir": ("${output_dir}/sweeps", "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}"),
    "subdir": (".", "${hydra.job.num}"),
}


def run_sweep(
    hydra: Hydra, master: DictConfig, destination: Destination, origin: Record, tracker: Tracker
) -> tuple[int, Path]:
    """Run every job; return the exit status and the sweep's folder."""
    loader, name = SweepLoader(hydra.config_loader), master.hydra.job.config_name
    optimiser = "BasicSweeper" not in master.hydra.sweeper._target_
    with plain_errors():
        launchers.check_sweeper(master.hydra.sweeper)
        _check_size(
            master.hydra.sweeper.get("n_trials", 1) if optimiser else loader.job_count(master)
        )
        folder, record = _identify(master, destination, origin)
        record["target"] = _target(master)
        callbacks = Callbacks(master)
    master.hydra.sweep.dir = str(folder).replace("${", r"\${")

    def stop() -> None:
        if "attempt" in record:  # while it waits for the lock, the jobs are another process's
            with suppress(OSError):
                (folder / STOP).touch()

    destination.create()
    with signals.caught(stop), locked(folder, console.say):
        record |= {"attempt": _attempt(folder), "started": time.time()}
        task = Task(folder, origin, here())
        context = HydraContext(loader, callbacks)  # type: ignore[arg-type]
        with plain_errors():
            sweeper: Any = Plugins.instance().instantiate_sweeper(
                config=master, hydra_context=context, task_function=task
            )
        engine = getattr(sweeper, "sweeper", sweeper)  # some plug-ins wrap their sweeper
        if launchers.InProcess.suits(master):
            engine.launcher = launchers.InProcess(engine.launcher, task.run)
        plan = Plan(hydra, master, loader)
        Supervisor(plan, engine, folder, record, tracker)
        callbacks.on_multirun_start(config=master, config_name=name)
        try:
            with plain_errors(hydra, name, origin["overrides"]):
                sweeper.sweep(arguments=typed_overrides(master.hydra))
        except KeyboardInterrupt:
            if not record["jobs"]:
                raise
        finally:
            if not (folder / folders.SWEEP).exists():  # refused before any work
                shutil.rmtree(folder, ignore_errors=True)
        callbacks.on_multirun_end(config=master, config_name=name)
        # An optimiser is bound to try steps that diverge.
        expected = bool(master.hydra.sweep.get("allow_diverged", optimiser))
        return conclude(folder, record, plan.figures, expected), folder


def _check_size(jobs: int) -> None:
    if not 0 < jobs <= MOST_JOBS:
        advice = "Sweep fewer values, or split it." if jobs else "One of its ranges is empty."
        raise InputError(f"This sweep has {jobs:,} jobs, and may have 1 to {MOST_JOBS:,}. {advice}")
    if jobs >= MANY_JOBS:
        console.say(f"Checking {jobs:,} jobs...")


def _target(master: DictConfig) -> float | None:
    share = master.hydra.sweep.get("target")
    if share is not None and not (isinstance(share, float) and 0 < share < 1):
        raise InputError(
            "hydra.sweep.target is a share of each run's first error, such as 1e-6. It must be "
            f"above 0 and below 1, not {share!r}."
        )
    return share


def _identify(master: DictConfig, destination: Destination, origin: Record) -> tuple[Path, Record]:
    """The same command on the same code has the same folder, whatever its launcher."""
    typed = [(split(o), o) for o in typed_overrides(master.hydra)]
    words = [o for (key, _), o in typed if key.partition(".")[0] not in HOUSEKEEPING]
    config = {k: v for k, v in plain(master, resolve=False).items() if k not in HOUSEKEEPING}
    params = OmegaConf.to_container(master.hydra.sweeper).get("params")  # type: ignore[union-attr]
    identity = digest(sorted(words), config, params, destination.experiment)
    chosen = master.hydra.runtime.choices
    label = chosen.get("experiment") or chosen.get("problem") or "sweep"
    if any(key == "problem" and "," in value for (key, value), _ in typed):
        label = chosen.get("experiment") or "problems"
    name = f"{slug(label)}-{digest(identity, provenance.package_version())}"
    folder = _chosen_folder(master, destination, identity) or destination.root / "sweeps" / name
    return folder, {
        "name": label,
        "preset": chosen.get("experiment"),
        "experiment": destination.experiment,
        "overrides": origin["overrides"],
        "flags": origin["flags"],
        "launcher": chosen.get("hydra/launcher"),
        "identity": identity,
        "status": "running",
        "swept": [],
        "jobs": [],
    }


def _attempt(folder: Path) -> str:
    """What MLflow knows the sweep by. Read it under the lock, or racing commands make several."""
    with suppress(FileNotFoundError, KeyError, folders.DamagedError):
        return str(folders.read_versioned(folder / folders.SWEEP)["attempt"])
    return uuid.uuid4().hex


def _chosen_folder(master: DictConfig, destination: Destination, identity: str) -> Path | None:
    """``hydra.sweep.dir`` if the user set it. The sweep must have that folder to itself."""
    raw = dict(master.hydra.sweep.items_ex(resolve=False))
    typed = {
        split(str(override))[0]
        for override in OmegaConf.to_container(master.hydra.overrides.hydra) or ()
    }
    unfit = typed & {"hydra.run.dir"}
    if raw["subdir"] != "." and (
        raw["subdir"] not in _UNSET["subdir"] or "hydra.sweep.subdir" in typed
    ):
        unfit.add("hydra.sweep.subdir")
    if unfit:
        raise InputError(
            f"A sweep cannot follow {min(unfit)}: its runs go in output_dir/runs, where other "
            "sweeps can reuse them. Set output_dir for the runs, or hydra.sweep.dir for the "
            "sweep's own tables and figures."
        )
    if raw["dir"] in _UNSET["dir"]:
        return None
    folder = Path(str(master.hydra.sweep.dir)).expanduser().resolve()
    if any((destination.root / name).is_relative_to(folder) for name in _SHARED):
        raise InputError(f"hydra.sweep.dir must be a folder for this sweep alone, not {folder}.")
    with suppress(OSError, folders.DamagedError):
        if folders.read_versioned(folder / folders.SWEEP).get("identity") == identity:
            return folder
    if folder.is_file() or {path.name for path in folder.glob("*")} - {"multirun.yaml", STOP}:
        raise InputError(
            f"hydra.sweep.dir {folder} already holds other files, or another sweep. Name a new "
            "or empty folder."
        )
    return folder


@dataclass
class Supervisor:
    """Stands between sweeper and launcher: checks every job first, and outlives dead workers."""

    plan: Plan
    sweeper: Any
    folder: Path
    record: Record
    tracker: Tracker
    _launched: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.launcher, self.sweeper.launcher = self.sweeper.launcher, self
        self.sweeper.validate_batch_is_legal = self._plan

    def launch(self, batch: Batch, initial_job_idx: int) -> Sequence[JobReturn]:
        self._plan(batch)
        jobs = [self.plan.job(overrides) for overrides in batch]
        new = {job["key"]: job for job in jobs if job and job["key"] not in self._launched}
        self._launched |= new.keys()
        self._launch(list(new.values()))
        if signals.received:
            raise KeyboardInterrupt
        # Always a success to the sweeper, which would otherwise stop.
        return [
            JobReturn(list(typed), status=JobStatus.COMPLETED, _return_value=self._value(job))
            for typed, job in zip(batch, jobs, strict=True)
        ]

    def _plan(self, batch: Batch) -> None:
        """Check the jobs and put them on record. Hydra's own sweeper knows all its batches."""
        plan, first, known = self.plan, not self.plan.jobs, len(self.plan.impossible)
        whole = getattr(self.sweeper, "overrides", None)
        with signals.interruptible():
            if not plan.add([job for part in whole for job in part] if whole and first else batch):
                return
        left_out = defaultdict(list)
        for job in list(plan.impossible.values())[known:]:
            left_out[job["message"]].append(job["name"])
        if whole and not plan.jobs:
            raise InputError(" ".join(left_out))
        warn_once({f"Left out: {message}": names for message, names in left_out.items()})
        if first:
            (self.folder / STOP).unlink(missing_ok=True)
            shutil.rmtree(self.folder / folders.JOBS, ignore_errors=True)
        self.record |= {
            "jobs": list(plan.jobs.values()),
            "swept": plan.swept,
            "left_out": [{k: j[k] for k in ("name", "message")} for j in plan.impossible.values()],
        }
        folders.write_versioned(self.folder / folders.SWEEP, self.record)
        self.tracker.watch(self.folder)

    def _launch(self, jobs: list[Record]) -> None:
        """Where one death ends a whole pool, each job that was under way is tried alone."""
        while jobs and not signals.received:
            ended = launchers.launch(
                self.launcher, [j["overrides"] for j in jobs], jobs[0]["number"]
            )
            statuses = [folders.read_job(self.folder, job["number"])["status"] for job in jobs]
            suspects = [j for j, s in zip(jobs, statuses, strict=True) if s == "running"]
            waiting = [j for j, s in zip(jobs, statuses, strict=True) if s == "not started"]
            if signals.received:
                return
            if not ended.shared_fate or len(jobs) == 1 or len(waiting) == len(jobs):
                for job, status, cause in zip(jobs, statuses, ended.causes, strict=True):
                    if status in ("running", "not started"):
                        self._fail(job, cause)
                return
            for job in suspects:
                self._launch([job])
            jobs = waiting

    def _fail(self, job: Record, message: str) -> None:
        number = job["number"]
        console.say(f"[{number + 1}/{len(self.plan.jobs)}] {job['name']}: failed ({message})")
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

    def _value(self, job: Record | None) -> float:
        """The objective; without a result, the worst of values, since optimisers refuse NaN."""
        with suppress(OSError, InputError):
            ending = job and folders.read_job(self.folder, job["number"])
            if ending and ending["status"] in folders.USABLE:
                value = float(folders.read_summary(ending["folder"])["objective"])
                if not math.isnan(value):
                    return value
        return -math.inf if "maximize" in str(getattr(self.sweeper, "direction", "")) else math.inf
