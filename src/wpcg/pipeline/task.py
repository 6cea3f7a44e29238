"""One job of a sweep, in whichever process the launcher runs it."""

import math
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from wpcg.pipeline import console, launchers, signals
from wpcg.pipeline.config.compose import choices_of, settings_of
from wpcg.pipeline.config.sweep_loader import typed_overrides
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest
from wpcg.pipeline.record.folders import Record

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
        hydra = HydraConfig.get()
        return self.run(config, choices_of(hydra), typed_overrides(hydra))

    def run(self, config: DictConfig, choices: dict[str, str], overrides: list[str]) -> float:
        local, stop = self.driver == here(), self.sweep / STOP
        give_way = None if local else launchers.become_worker()
        stopped = stop.exists() or signals.received
        objective = None if stopped else self._solve(config, choices, overrides, local)
        if objective is None and local and (stop.exists() or signals.received):
            raise KeyboardInterrupt
        if objective is None and give_way and not stop.exists():
            give_way()
        return math.nan if objective is None else objective

    def _solve(
        self, config: DictConfig, choices: dict[str, str], overrides: list[str], local: bool
    ) -> float | None:
        """None if the job was cut short."""
        from wpcg.pipeline.runner import Runner, enter

        enter(self.origin)
        stat = (path := self.sweep / folders.SWEEP).stat()
        jobs, swept = _plan(path, (stat.st_mtime_ns, stat.st_size))
        entry = jobs[job_key(overrides)]
        number = entry["number"]
        label = f"[{number + 1}/{len(jobs)}] {entry['name']}"

        def started(folder: Path | None) -> None:
            with suppress(OSError):
                folders.write_job(self.sweep, number, "running", folder)

        started(None)
        runner = Runner(
            settings_of(config),
            choices,
            self.origin | {"overrides": overrides},
            name=entry["name"],
            in_sweep=True,
            separate="iterations" in swept,
            failure_folder=folders.job_folder(self.sweep, number),
            progress=None if local else False,
            on_folder=started,
            should_stop=(self.sweep / STOP).exists,
            tell=lambda text: console.say(f"{label}: {text}"),
            show_warning=lambda text: None,  # shown once for the whole sweep, at its end
        )
        ending = runner.run()
        facts = {
            "message": ending.message,
            "skipped": ending.skipped,
            "bad_input": ending.bad_input,
            "warnings": runner.warnings,
        }
        try:
            folders.write_job(self.sweep, number, ending.status, ending.folder, **facts)
        except OSError as error:
            console.warn(f"{label} could not be recorded. {console.explain(error)}")
        skipped = "skipped, already finished: " if ending.skipped else ""
        cause = f" ({ending.message})" if ending.status == "failed" else ""
        console.say(f"{label}: {skipped}{ending.status}{cause}")
        if ending.status == "interrupted":
            return None
        return ending.result.objective if ending.result and ending.status != "failed" else math.nan


@lru_cache(maxsize=1)
def _plan(path: Path, _version: tuple[int, int]) -> tuple[dict[str, Record], list[str]]:
    """A sweep's jobs by key, and its swept keys. Reading them for every job would be quadratic."""
    record = folders.read_versioned(path)
    return {job["key"]: job for job in record["jobs"]}, record["swept"]
