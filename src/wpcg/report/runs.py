"""Stored runs and sweeps, as the report reads them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from wpcg.core.errors import InputError
from wpcg.core.marginals import Marginal
from wpcg.core.problem import Problem
from wpcg.driver.reference import Reference
from wpcg.driver.result import Result
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.record import folders, storage
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.record.references import load_reference


@dataclass(eq=False)
class Run:
    """A run in any state. ``run[key]`` is a group's option or a dotted key of its config."""

    folder: Path
    record: Record
    swept: dict[str, str | None] = field(default_factory=dict)  # the sweep's keys, as typed

    @property
    def status(self) -> str:
        return str(self.record["status"])

    @property
    def finished(self) -> bool:
        return self.status in (*folders.USABLE, "diverged")

    @property
    def info(self) -> Record:
        return dict(self.record.get("info", {}))

    @cached_property
    def settings(self) -> Record:
        limit = {"iterations": self.record.get("iteration_limit")}
        return dict(self.record.get("choices", {})) | folders.parameters(self.record) | limit

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    @cached_property
    def history(self) -> pd.DataFrame:
        rows = folders.read_rows(self.folder, self.record)
        return pd.DataFrame(rows or {"iteration": []}).set_index("iteration")

    def curve(self, metric: str) -> pd.Series:
        """A metric by iteration, where it was measured. ``gap`` is F − F*, with F* exact."""
        if metric == "gap":
            return self.curve("objective") - self.problem.minimum
        if metric not in self.history:
            raise InputError(f"The run {self.folder.name} has no {metric}.")
        return self.history[metric].dropna()

    def last(self, metric: str) -> float:
        return float(self.curve(metric).iloc[-1])

    @cached_property
    def result(self) -> Result:
        return storage.load(self.folder)

    @property
    def marginals(self) -> list[Marginal]:
        return list(self.result.marginals.values())

    @cached_property
    def reference(self) -> Reference:
        if (found := load_reference(self.folder)) is None:
            raise InputError(f"The run {self.folder.name} has no reference solution.")
        return found

    @cached_property
    def problem(self) -> Problem:
        """Built again from the stored config."""
        return Settings.parse(self.record["config"]).build_problem()


class Runs(list[Run]):
    """Runs in the order of their sweep."""

    def by(self, key: str) -> dict[Any, "Runs"]:
        groups: dict[Any, Runs] = {}
        for run in self:
            groups.setdefault(run[key], Runs()).append(run)
        return groups

    def where(self, key: str, value: object) -> "Runs":
        if not (found := Runs(run for run in self if run[key] == value)):
            raise InputError(f"No run has {key}={value}.")
        return found

    @property
    def diverged(self) -> bool:
        return any(run.status == "diverged" for run in self)

    def curves(self, metric: str) -> pd.DataFrame:
        """A column a run."""
        return pd.DataFrame({k: run.curve(metric) for k, run in enumerate(self)})

    def mean(self, metric: str) -> pd.Series:
        """NaN from where any run diverged, so that no criterion passes on the survivors."""
        mean = self.curves(metric).mean(axis=1, skipna=False)
        return mean.reindex([*mean.index, mean.index[-1] + 1]) if self.diverged else mean

    def table(self, key: str, measure: Callable[[Run], float]) -> pd.DataFrame:
        """A row for each value of ``key``, with a column for each run that has it."""
        rows = {value: [measure(run) for run in runs] for value, runs in self.by(key).items()}
        return pd.DataFrame.from_dict(rows, orient="index")


@dataclass(eq=False)
class Sweep:
    folder: Path
    record: Record
    runs: Runs  # one for every job, whatever became of it


def read_all(root: Path) -> tuple[list[Sweep], Runs, list[str]]:
    """The sweeps under ``root``, oldest first; the runs of no sweep; what could not be read."""
    sweeps, singles, unread = [], Runs(), []
    for folder in folders.find_folders(root):
        try:
            if (record := folders.read_record(folder)) is None:
                continue
            if (folder / folders.SWEEP).exists():
                sweeps.append(Sweep(folder, record, Runs(_job(folder, j) for j in record["jobs"])))
            else:
                singles.append(_checked(Run(folder, record)))
        except (InputError, OSError) as error:
            unread.append(str(error))
        except (KeyError, TypeError):
            unread.append(f"{folder / folders.SWEEP} is damaged.")
    swept = {run.folder for sweep in sweeps for run in sweep.runs}
    sweeps.sort(key=lambda sweep: sweep.record["started"])
    singles.sort(key=lambda run: run.record["started"])
    return sweeps, Runs(run for run in singles if run.folder not in swept), unread


def _job(sweep: Path, job: Record) -> Run:
    ending = folders.read_job(sweep, job["number"])
    folder = ending["folder"] or sweep
    if ending["folder"]:
        ending = {"status": "missing", "message": f"{folder.name} holds no readable run."}
        try:
            if record := folders.read_record(folder):
                return _checked(Run(folder, record, job["values"]))
        except (InputError, OSError) as error:
            ending["message"] = str(error)
    return Run(folder, ending | {"choices": job["choices"]}, job["values"])


def _checked(run: Run) -> Run:
    """Reads the history now, so that a damaged one costs this run alone."""
    if run.finished and run.history.empty:
        raise InputError(f"{run.folder / folders.HISTORY} is empty.")
    return run
