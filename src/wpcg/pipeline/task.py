"""One job of a sweep, in whichever process the launcher runs it."""

import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from wpcg.pipeline import console, signals
from wpcg.pipeline.config.compose import choices_of, settings_of
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest

STOP = ".stop"  # its presence tells the jobs, wherever they run, to checkpoint and end


def job_key(overrides: Sequence[str]) -> str:
    """Identifies a job in its sweep. Hydra's job numbers do not survive a relaunch."""
    return digest([str(o) for o in overrides if not o.lstrip("+~").startswith("hydra")])


def here() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@dataclass(frozen=True)
class Task:
    """What a launcher calls for each job."""

    sweep: Path
    origin: dict[str, Any]
    driver: tuple[str, int]  # the host and process that started the sweep

    def __call__(self, config: DictConfig) -> float:
        """Returns the objective, for sweepers that optimise."""
        local = self.driver == here()
        if not local:
            _become_worker()
        stop = self.sweep / STOP
        if stop.exists() or signals.received:
            if local:
                raise KeyboardInterrupt
            return float("nan")

        from wpcg.pipeline.job import Job, enter

        enter(self.origin)
        hydra = HydraConfig.get()
        plan = folders.read_versioned(self.sweep / folders.SWEEP)
        key = job_key(hydra.overrides.task)
        entry = next(job for job in plan["jobs"] if job["key"] == key)
        number = entry["number"]
        label = f"[{number + 1}/{len(plan['jobs'])}] {entry['name']}"

        def started(folder: Path | None) -> None:
            with suppress(OSError):
                folders.write_job(self.sweep, number, "running", folder)

        started(None)
        job = Job(
            settings_of(config),
            choices_of(hydra),
            self.origin | {"overrides": list(hydra.overrides.task)},
            name=entry["name"],
            in_sweep=True,
            separate="iterations" in plan["swept"],
            failure_folder=folders.job_folder(self.sweep, number),
            progress=None if local else False,
            on_folder=started,
            should_stop=stop.exists,
            tell=lambda text: console.say(f"{label}: {text}"),
            show_warning=lambda text: None,  # shown once for the whole sweep, at its end
        )
        try:
            outcome = job.run()
        except Requeued as leaving:
            sys.exit(*leaving.args)
        ending = {key: getattr(outcome, key) for key in ("message", "skipped", "bad_input")}
        try:
            folders.write_job(
                self.sweep, number, outcome.status, outcome.folder, **ending, warnings=job.warnings
            )
        except OSError as error:
            console.warn(f"{label} could not be recorded. {console.explain(error)}")
        skipped = "skipped, already finished: " if outcome.skipped else ""
        cause = f" ({outcome.message})" if outcome.status == "failed" else ""
        console.say(f"{label}: {skipped}{outcome.status}{cause}")
        return outcome.result.objective if outcome.result else float("nan")


class Requeued(BaseException):
    """Submitit has queued the job again. Its own SystemExit would count as the job's failure."""


@cache
def _become_worker() -> None:
    if "submitit" in sys.modules and callable(requeue := signal.getsignal(signal.SIGUSR2)):

        def leave(*arguments: Any) -> None:
            try:
                requeue(*arguments)
            except SystemExit as request:
                raise Requeued(*request.args) from None

        signal.signal(signal.SIGUSR2, leave)
    signals.install()  # for good: an idle worker that died would take the others with it
    if parent := multiprocessing.parent_process():  # joblib's workers would outlive a killed sweep
        threading.Thread(target=_follow, args=(parent.pid,), daemon=True).start()


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
