"""The jobs of a sweep, each checked before any of them runs."""

import re
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from omegaconf import DictConfig

from wpcg.core.errors import InputError
from wpcg.core.problem import Problem
from wpcg.diagnostics.ranking import is_seed, label
from wpcg.pipeline import console
from wpcg.pipeline.config.compose import activate, choices_of, plain_errors, settings_of
from wpcg.pipeline.config.hydra_internals import Hydra
from wpcg.pipeline.config.overrides import split
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.config.sweep_loader import SweepLoader
from wpcg.pipeline.record.files import digest
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.task import job_key
from wpcg.solvers.choice import check_solver

QUIET_SECONDS = 5.0  # between two lines on the progress of a check
T = TypeVar("T")
_PLAIN_SEED = re.compile(r"seed=\d{1,9}")  # which no check refuses


@dataclass
class Plan:
    """``jobs`` by key, in order. Overrides that come to the same thing are one job."""

    hydra: Hydra
    master: DictConfig
    loader: SweepLoader
    jobs: dict[str, Record] = field(default_factory=dict)
    impossible: dict[str, Record] = field(default_factory=dict)  # each with its ``message``
    swept: list[str] = field(default_factory=list)
    figures: bool = False
    _keys: dict[tuple[str, ...], str] = field(default_factory=dict)  # by the sweeper's overrides
    _checked: dict[str, tuple[Settings, Record]] = field(default_factory=dict)
    _refusals: dict[str, str | None] = field(default_factory=dict)

    def job(self, overrides: Sequence[str]) -> Record | None:
        """None if its solver cannot take its problem."""
        return self.jobs.get(self._keys[tuple(overrides)])

    def add(self, batch: Sequence[Sequence[str]]) -> bool:
        """Check the jobs that are new. False if none is."""
        new: dict[str, tuple[Settings, Record]] = {}
        unseen = dict.fromkeys(tuple(o) for o in batch if tuple(o) not in self._keys)
        for typed in _counted(unseen, "jobs"):
            with plain_errors(self.hydra, self.master.hydra.job.config_name, typed):
                overrides = self.loader.applicable(self.master, typed)
                self._keys[typed] = key = job_key(overrides)
                if key not in self.jobs and key not in self.impossible:
                    settings, choices = self._check(overrides)
                    new[key] = settings, {"key": key, "overrides": overrides, "choices": choices}
        refusals = self._refusals_of({key: settings for key, (settings, _) in new.items()})
        for key, (_, job) in new.items():
            if refusals.get(key):
                self.impossible[key] = job | {"message": refusals[key]}
            else:
                self.jobs[key] = job | {"number": len(self.jobs)}
        if new:
            self._name()
        return bool(new)

    def _check(self, overrides: list[str]) -> tuple[Settings, Record]:
        key = job_key([o for o in overrides if not _PLAIN_SEED.fullmatch(o)])
        if key not in self._checked:
            if (job := self.loader.plain_job(self.master, overrides)) is None:
                config = self.loader.load_sweep_config(self.master, overrides)
                # A key may refer to these, which the launcher sets.
                config.hydra.job.num = config.hydra.job.id = 0
                activate(config)
                job = config, choices_of(config.hydra)
            self._checked[key] = settings_of(job[0]), job[1]
            self.figures |= self._checked[key][0].figures is not False
        return self._checked[key]

    def _refusals_of(self, jobs: dict[str, Settings]) -> dict[str, str | None]:
        """Why each job's solver cannot take its problem. Each problem is built once."""
        solvers = {settings.solver["_target_"] for settings in jobs.values()}
        # A user's own code may crash or need the cluster, and only a sweep of solvers is worth it.
        trusted = (
            len(solvers) > 1 and self.master.hydra.runtime.choices["hydra/launcher"] == "basic"
        )
        problems: dict[str, dict[str, Settings]] = {}
        for key, settings in jobs.items():
            own = settings.problem["_target_"].startswith("wpcg.")
            if settings.solver["_target_"] and settings.job().iterative and (own or trusted):
                unseeded = {k: v for k, v in settings.problem.items() if not is_seed(k)}
                problems.setdefault(digest(unseeded), {})[key] = settings
        found: dict[str, str | None] = {}
        for name, group in _counted(problems.items(), "problems against their solvers"):
            pairs = {key: digest(name, settings.solver) for key, settings in group.items()}
            if unknown := {p: group[key] for key, p in pairs.items() if p not in self._refusals}:
                problem = built(next(iter(unknown.values())))
                self._refusals |= {p: _refusal(s, problem) for p, s in unknown.items()}
            found |= {key: self._refusals[pair] for key, pair in pairs.items()}
        return found

    def _name(self) -> None:
        jobs = [*self.jobs.values(), *self.impossible.values()]
        values = [dict(map(split, job["overrides"])) for job in jobs]
        keys = dict.fromkeys(split(override)[0] for override in next(iter(self._keys)))
        self.swept = [key for key in keys if len({v[key] for v in values if key in v}) > 1]
        for job, own in zip(jobs, values, strict=True):
            job["values"] = {key: own.get(key) for key in self.swept}
            job["name"] = label(job["values"]) or " ".join(job["choices"].values())


def _counted(items: Collection[T], what: str) -> Iterator[T]:
    """The items, with a line now and then. Unlike a bar, that also suits a cluster's log."""
    spoke = time.monotonic()
    for done, item in enumerate(items):
        if done and time.monotonic() - spoke >= QUIET_SECONDS:
            console.say(f"Checked {done:,} of {len(items):,} {what}...")
            spoke = time.monotonic()
        yield item


def built(settings: Settings) -> Problem | None:
    """None if it cannot be built: its jobs then say why, and stop no others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the jobs give them
        try:
            return settings.build_problem()
        except (Exception, SystemExit):
            return None


def _refusal(settings: Settings, problem: Problem | None) -> str | None:
    try:
        if problem is not None:
            check_solver(settings.options()["solver"], problem)
    except InputError as error:
        return str(error)
    return None
