"""What differs between launchers: waiting for each job alone, and giving way to a scheduler.

Hydra's submitit and Ray launchers raise at the first job that died, while the others still run.
Here they only submit, and hand back their handles.
"""

import getpass
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distributions
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from wpcg.core.errors import InputError
from wpcg.pipeline import console, signals, streams
from wpcg.pipeline.config.credentials import scrub

Batch = Sequence[Sequence[str]]
LOOK_SECONDS = 0.5  # between looks at the jobs' result files
QUEUE_SECONDS = (2.0, 30.0)  # between calls of squeue, at first and at most: it loads the cluster
SLURM_SECONDS = 60  # the longest wait for one of Slurm's commands
_GONE = "The job left the queue without a result"


@dataclass(frozen=True)
class Launched:
    """Why each job would lack a record, and whether those causes may be another job's."""

    causes: list[str]
    shared_fate: bool = False


class InProcess:
    """Hydra's basic launcher, less its copies of each config, which outweigh a small solve."""

    def __init__(self, launcher: Any, run: Callable[..., float]) -> None:
        self.launcher, self.run = launcher, run

    @staticmethod
    def suits(master: DictConfig) -> bool:
        """Whether Hydra has nothing to do around a job."""
        hydra = master.hydra
        duties = (hydra.callbacks, hydra.job.chdir, hydra.job.env_set, hydra.output_subdir)
        quiet = all(
            hydra.runtime.choices[f"hydra/{who}_logging"] == "none" for who in ("hydra", "job")
        )
        return hydra.runtime.choices["hydra/launcher"] == "basic" and quiet and not any(duties)

    def launch(self, batch: Batch, initial_job_idx: int) -> list[JobReturn]:
        returns = []
        for number, overrides in enumerate(batch, initial_job_idx):
            job = self.launcher.hydra_context.config_loader.plain_job(
                self.launcher.config, overrides
            )
            if job is None:
                returns += self.launcher.launch([overrides], initial_job_idx=number)
                continue
            try:
                value, status = self.run(*job, list(overrides)), JobStatus.COMPLETED
                returns.append(JobReturn(overrides, status=status, _return_value=value))
            except Exception as error:
                returns.append(JobReturn(overrides, status=JobStatus.FAILED, _return_value=error))
        return returns


def check_sweeper(sweeper: DictConfig) -> None:
    """Optuna 2 fails with a bare AssertionError on the SQLAlchemy that wpcg needs."""
    storage = sweeper.get("storage")
    sql = storage[:5] != "redis" if isinstance(storage, str) else "RDBStorage" in str(storage)
    if sql and any(found.version.startswith("2.") for found in distributions(name="optuna")):
        raise InputError(
            "hydra.sweeper.storage cannot be a database: Hydra's sweeper needs Optuna 2, which "
            "cannot use SQLAlchemy 2.1. Leave it out. Every trial is kept as a run, and with "
            "hydra.sweeper.sampler.seed set, repeating the command skips the finished ones."
        )


def launch(launcher: Any, batch: Batch, first: int) -> Launched:
    """Run the jobs, and return when none of them is running or queued."""
    plugin = type(launcher).__module__
    try:
        if "submitit_launcher" in plugin:
            with patch("submitit.Job.results", lambda job: [job]):
                jobs = launcher.launch(batch, initial_job_idx=first)
            _wait_for(jobs)
            return Launched([_submitit_cause(job) for job in jobs])
        if plugin.endswith(".ray_launcher"):
            import ray

            handing_back = SimpleNamespace(get=lambda handle: handle)
            with patch("hydra_plugins.hydra_ray_launcher._core.ray", handing_back):
                handles = launcher.launch(batch, initial_job_idx=first)
            return Launched([_cause(ray.get, handle) for handle in handles])
        returns = launcher.launch(batch, initial_job_idx=first)
        return Launched([_cause(lambda done: done, one) for one in returns])
    except Exception as error:  # as when one of joblib's workers dies, and ends its whole pool
        cause = f"Its worker or the launcher failed. {_sentence(error)}"
        return Launched([cause] * len(batch), shared_fate=True)


def _cause(fetch: Callable[[Any], JobReturn], handle: Any) -> str:
    try:
        returned = fetch(handle)
    except Exception as error:
        return f"Its worker failed. {_sentence(error)}"
    failed = returned.status == JobStatus.FAILED
    return _sentence(returned._return_value) if failed else "The job left no record."


def _sentence(error: BaseException) -> str:
    if isinstance(error, OSError):
        return console.explain(error)
    return scrub(f"{type(error).__name__}: {' '.join(str(error).split())[:500]}")


def _submitit_cause(job: Any) -> str:
    if job.paths.result_pickle.exists():
        return _cause(lambda done: done.results()[0], job)
    if not job.paths.stdout.exists():
        return f"{_GONE}: it was cancelled before it began, or its node cannot see output_dir."
    return f"{_GONE}: it was cancelled or killed. See {console.near(job.paths.stderr)}."


def _wait_for(jobs: list[Any]) -> None:
    """Submitit asks sacct, which never answers on a cluster without accounting; squeue does."""
    slurm = type(jobs[0]).__name__ == "SlurmJob"
    if slurm:
        console.say(f"Slurm job {jobs[0].job_id.partition('_')[0]} is submitted.")
    started = due = time.monotonic()
    withdrawn = False
    while jobs := [job for job in jobs if not job.paths.result_pickle.exists()]:
        time.sleep(LOOK_SECONDS)
        if slurm and signals.received and not withdrawn:  # they might wait for hours, only to stop
            _slurm("scancel", "--state=PENDING", *(job.job_id for job in jobs))
            withdrawn, started, due = True, time.monotonic(), 0.0
        if (now := time.monotonic()) < due:
            continue
        queue = None
        if slurm:
            queue = _slurm("squeue", "-h", "--all", "--array", "-o", "%i", "-u", getpass.getuser())
            due = now + min(QUEUE_SECONDS[0] + (now - started) / 10, QUEUE_SECONDS[1])
        jobs = [j for j in jobs if (not j.done() if queue is None else j.job_id in queue)]


def _slurm(*command: str) -> set[str] | None:
    """The words that a command prints; None if it fails."""
    # SQUEUE_STATES and its like are a user's filters, which would hide live jobs.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=SLURM_SECONDS, env=plain
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return set(done.stdout.split())


@cache
def become_worker() -> Callable[[], None]:
    """Prepare a process that a launcher started. Returns what to call after a job is cut short."""
    streams.protect()
    signals.install()  # for good: an idle worker that died would take the others with it
    if parent := multiprocessing.parent_process():  # joblib's workers would outlive a killed sweep
        threading.Thread(target=_follow, args=(parent.pid,), daemon=True).start()
    if "submitit" not in sys.modules or not callable(requeue := signal.getsignal(signal.SIGUSR2)):
        return lambda: None
    # Submitit's warning of the time limit. Its own handler would leave without a checkpoint.
    signals.install(numbers=[signal.SIGUSR2])

    def give_way() -> None:
        import submitit

        if {signal.SIGTERM, signal.SIGUSR2}.isdisjoint(signals.received):
            return
        job = submitit.JobEnvironment()
        if job.cluster == "slurm":
            state = _slurm("squeue", "-h", "-o", "%T", "-j", job.job_id)
            # Slurm is ending the job: it requeues a pre-empted one itself, and a cancelled one
            # must stay cancelled. Any result would tell the sweep that the job is done.
            if state != {"RUNNING"} and (state is not None or signal.SIGTERM in signals.received):
                sys.exit(signals.exit_status())
        requeue(signals.received[0], None)

    return give_way


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(LOOK_SECONDS)
    os._exit(1)
