"""The command for one run: the answer first, then the files, the figures and MLflow."""

import os
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.utils import JobReturn, JobStatus, env_override
from omegaconf import DictConfig, OmegaConf, open_dict

from wpcg.core.errors import InputError
from wpcg.pipeline import console, receipts, signals, startup
from wpcg.pipeline.config.compose import choices_of, plain, plain_errors, settings_of
from wpcg.pipeline.config.hydra_internals import Callbacks
from wpcg.pipeline.config.settings import Destination
from wpcg.pipeline.record import folders
from wpcg.pipeline.tracking.tracker import Trackers

if TYPE_CHECKING:
    from wpcg.driver.job import Job
    from wpcg.driver.result import Result
    from wpcg.pipeline.runner import Ending

SKIPPED = "Skipped: this run is already finished. force=true reruns it."
PATIENCE = 2.0  # seconds of solving before MLflow loads: live curves against an early answer
_DEFAULT_DIRS = ("${output_dir}", "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}")  # ours and Hydra's


@dataclass
class SingleRun:
    config: DictConfig
    destination: Destination
    origin: dict[str, Any]
    trackers: Trackers
    _answer: str = ""
    _shown: str = ""  # the start of it, already on the screen
    _folder: Path | None = None
    _timer: threading.Timer | None = None
    _warnings: list[str] = field(default_factory=list)

    def run(self) -> tuple[int, Path | None]:
        """The exit status and the run's folder. Hydra's callbacks are called around it."""
        config, name = self.config, self.config.hydra.job.config_name
        with plain_errors():
            callbacks, variables = Callbacks(config), config.hydra.job.env_set
        callbacks.on_run_start(config=config, config_name=name)
        with env_override(variables):
            callbacks.on_job_start(config=config, task_function=lambda _: self._status())
            try:
                status, bad_input = self._status()
            finally:
                self._stop_timer()
            self._mirror()
            returned = self._job_return(status)
            callbacks.on_job_end(config=config, job_return=returned)
        callbacks.on_run_end(config=config, config_name=name, job_return=returned)
        if self._folder:
            log = f" (details in {folders.LOG})" if status == "failed" else ""
            console.say(f"\nRun folder: {console.near(self._folder)}{log}")
        if status == "interrupted":
            saved = self._folder and folders.has_saved_work(self._folder)
            console.say(signals.advice(bool(saved), config.get("force") is True))
            return signals.exit_status(), self._folder
        return 0 if status in folders.USABLE else 2 if bad_input else 1, self._folder

    def _status(self) -> tuple[str, bool]:
        """The run's status, and whether bad input is to blame for it."""
        root = self.destination.root
        with plain_errors():
            tree, place = plain(self.config), self._place()
        slot = receipts.slot_for(root, tree, choices_of(self.config.hydra), place)
        if slot and tree.get("force", False) is False and (receipt := slot.read()):
            for warning in receipt.warnings:
                console.warn(warning)
            console.say(f"{SKIPPED}\n{receipt.answer}")
            self._folder = (root / receipt.folder).resolve()
            return receipt.status, False

        ending = self._solve(place)
        whole = ending.status != "interrupted" and not signals.received
        if slot and whole and ending.folder and ending.seal:
            with suppress(ValueError):  # a folder on another drive
                where = os.path.relpath(ending.folder, root)
                said = (ending.status, self._answer, self._warnings)
                slot.write(receipts.Receipt(where, ending.seal, *said), ending.data_hash)
        return ending.status, ending.bad_input

    def _solve(self, place: Path | None) -> "Ending":
        startup.load_library()
        from wpcg.pipeline.runner import Runner

        with signals.caught():
            with signals.interruptible():
                settings = settings_of(self.config)
            self.destination.create()
            ending = Runner(
                settings,
                choices_of(self.config.hydra),
                self.origin,
                place=place,
                on_folder=self._begun,
                on_preview=self._preview,
                on_answer=self._show,
                show_warning=self._warn,
            ).run()
            self._folder = ending.folder
            if not ending.result or ending.status == "failed":
                label = "Error" if ending.status == "failed" else ending.status
                console.say(f"{label}: {ending.message}", error=True)
        return ending

    def _place(self) -> Path | None:
        """The folder that ``hydra.run.dir`` asks for, if it has been set."""
        hydra = self.config.hydra
        if hydra.job.chdir:
            raise InputError("hydra.job.chdir is not supported: a run stays where it was started.")
        if OmegaConf.to_container(hydra.run)["dir"] in _DEFAULT_DIRS:  # type: ignore[index, call-overload]
            return None
        return Path(str(hydra.run.dir)).expanduser().resolve()

    def _warn(self, message: str) -> None:
        self._warnings.append(message)
        console.warn(message)

    def _preview(self, text: str) -> None:
        self._shown = text + "\n"
        console.say(text.rstrip())

    def _show(self, job: "Job", result: "Result", skipped: bool) -> None:
        self._answer = job.describe(result)
        rest = self._answer.removeprefix(self._shown)
        console.say(f"{SKIPPED}\n{rest}" if skipped else rest)
        if shortfall := job.shortfall(result):
            self._warn(shortfall)
        self._stop_timer()
        self._mirror()  # MLflow now loads while the files are written

    def _begun(self, folder: Path) -> None:
        self._folder = folder
        if self._timer is None:
            self._timer = threading.Timer(PATIENCE, self._mirror)
            self._timer.start()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer.join()

    def _mirror(self) -> None:
        if self._folder:
            self.trackers.watch(self.destination, self._folder)

    def _job_return(self, status: str) -> JobReturn:
        """What Hydra's callbacks are told. As in a sweep, the job's value is its objective."""
        hydra = self.config.hydra
        returned = JobReturn(list(hydra.overrides.task), self.config, task_name=hydra.job.name)
        returned.hydra_cfg = (
            OmegaConf.masked_copy(self.config, "hydra") if hydra.callbacks else None
        )
        if self._folder:
            with open_dict(hydra.runtime):
                hydra.runtime.output_dir = str(self._folder).replace("${", r"\${")
            returned.working_dir = str(self._folder)
        if self._folder and status in folders.USABLE:
            returned.status = JobStatus.COMPLETED
            returned.return_value = float(folders.read_summary(self._folder)["objective"])
        else:
            returned.status = JobStatus.FAILED
            returned.return_value = RuntimeError(f"The run's status is {status}.")
        return returned
