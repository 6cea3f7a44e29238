"""A run's resolved config: checked, typed, and turned into the library's objects."""

import os
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.imports import keeping_source
from wpcg.driver.job import Job
from wpcg.driver.workers.launch import MOST_WORKERS
from wpcg.pipeline.config.credentials import hide
from wpcg.pipeline.config.schema import arguments, unknown_key
from wpcg.pipeline.jobs import JOBS
from wpcg.pipeline.record.folders import HOUSEKEEPING
from wpcg.released import current_target

if TYPE_CHECKING:
    from wpcg.core.problem import Problem

GROUPS = ("problem", "scheme", "solver", "step")
LONGEST_EXPERIMENT = 200  # characters; MLflow's column holds 256
MOST_THREADS = 1024  # more than any machine has cores, so a typing slip


@dataclass(frozen=True)
class Tracking:
    enabled: bool = True
    uri: str | None = None
    experiment: str = "wpcg"

    def __post_init__(self) -> None:
        object.__setattr__(self, "uri", self.uri and hide(self.uri))
        if not 0 < len(self.experiment.strip()) <= LONGEST_EXPERIMENT:
            raise InputError(f"tracking.experiment must have 1 to {LONGEST_EXPERIMENT} characters.")


@dataclass(frozen=True)
class Destination:
    """Where a command's runs go. It can be read before torch has loaded."""

    output_dir: str = "outputs"
    tracking: Tracking = Tracking()

    @classmethod
    def parse(cls, config: Mapping[str, Any]) -> Self:
        return cls(**arguments(cls, config, ""))

    @property
    def root(self) -> Path:
        return Path(self.output_dir).expanduser().resolve()

    @property
    def experiment(self) -> str:
        return self.tracking.experiment

    @property
    def uri(self) -> str | None:
        """The store's URI with any credentials masked; None for the one under ``root``."""
        return self.tracking.uri or hide(os.environ.get("MLFLOW_TRACKING_URI", "")) or None

    def create(self) -> None:
        """Refuses a place that cannot hold runs before any work is done."""
        try:
            self.root.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            reason = "it is a file" if self.root.is_file() else error.strerror
            raise InputError(f"output_dir {self.root} cannot be used: {reason}.") from error


@dataclass(frozen=True)
class InjectedErrors:
    size: float = 0.0
    decay: str = "geometric"
    rate: float = 0.5


@dataclass(frozen=True, kw_only=True)
class Settings(Destination):
    """The keys of conf/config.yaml. The defaults let a config stored before a key existed open."""

    problem: dict[str, Any]
    scheme: dict[str, Any]
    solver: dict[str, Any]
    step: dict[str, Any]
    seed: int = 0
    iterations: int | None = None
    tolerance: float | None = None
    splitting: Literal["proximal", "forward_backward"] = "proximal"
    inexact: InjectedErrors = InjectedErrors()
    diagnostics: int = 1
    reference: Literal["auto", "independent", "none"] = "auto"
    uncertainty: bool = True
    jobs: tuple[Job, ...] = tuple(kind() for kind in JOBS)  # their fields are keys of the config
    device: str = "cpu"
    dtype: Literal["float64", "float32"] = "float64"
    threads: int | None = None
    workers: int | None = None
    tags: dict[str, Any] = field(default_factory=dict)
    force: bool = False
    checkpoint_seconds: float = 10.0
    figures: bool | None = None
    animate: bool = False

    @classmethod
    def parse(cls, config: Mapping[str, Any]) -> Self:
        """Refuses a wrong key or value without reading any data."""
        known, rest, jobs = cls.defaults(), dict(config), []
        if unknown := [str(key) for key in config if key not in known]:
            raise InputError(unknown_key(unknown[0], known))
        for kind in JOBS:
            own = {key.name: rest.pop(key.name) for key in fields(kind) if key.name in rest}
            jobs.append(kind(**arguments(kind, own, "")))
        settings = cls(**arguments(cls, rest, ""), jobs=tuple(jobs))
        check_count("seed", settings.seed, least=0)
        check_count("diagnostics", settings.diagnostics, least=0)
        check_positive("checkpoint_seconds", settings.checkpoint_seconds, zero=True)
        if settings.iterations is not None:
            check_count("iterations", settings.iterations, least=0)
        if settings.tolerance is not None:
            check_positive("tolerance", settings.tolerance, zero=True)
        if settings.threads is not None:
            check_count("threads", settings.threads, most=MOST_THREADS)
        if settings.workers is not None:
            check_count("workers", settings.workers, most=MOST_WORKERS)
        typed: dict[str, Any] = {group: settings._typed(group) for group in GROUPS}
        settings = replace(settings, **typed)
        settings.options()
        return settings

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Every key that a config may have."""
        return cls(problem={}, scheme={}, solver={}, step={}).as_dict()

    def as_dict(self) -> dict[str, Any]:
        config: dict[str, Any] = dict.fromkeys(GROUPS)  # the choices come first
        for key, value in asdict(self).items():
            for part in value if key == "jobs" else [{key: value}]:
                config |= part
        return config

    def job(self, problem: "Problem | None" = None) -> Job:
        """What the run is to do; without its problem, as far as the config alone can tell."""
        return next(job for job in reversed(self.jobs) if job.takes(problem))

    def essentials(self, problem: "Problem") -> dict[str, Any]:
        """What identifies a run. ``iterations`` does not, so that raising it continues one."""
        shared = replace(self, jobs=()).as_dict()
        config = {k: v for k, v in shared.items() if k not in (*HOUSEKEEPING, "iterations")}
        return config | self.job(problem).identity() | {"experiment": self.experiment}

    def build(self) -> tuple["Problem", dict[str, Any]]:
        """The problem, and ``options`` with a solver that accepts it, if the job needs one."""
        from wpcg.solvers.choice import check_solver, choose_solver

        problem, options = self.build_problem(), self.options()
        if self.job(problem).iterative:
            options["solver"] = options["solver"] or choose_solver(problem)
            check_solver(options["solver"], problem)
        return problem, options

    def build_problem(self) -> "Problem":
        from wpcg.core.problem import Problem

        if not isinstance(problem := self._build("problem"), Problem):
            raise InputError(
                f"{self.problem['_target_']} must return a wpcg.Problem, "
                f"not {type(problem).__name__}."
            )
        return problem

    def options(self) -> dict[str, Any]:
        """The arguments of ``minimize`` that come from the config."""
        from wpcg.driver.inexact import Inexact

        inexact = Inexact(**asdict(self.inexact))
        plain = ("iterations", "tolerance", "seed", "splitting", "diagnostics", "device", "dtype")
        return (
            {group: self._build(group) for group in GROUPS[1:]}
            | {key: getattr(self, key) for key in plain}
            | {"inexact": inexact if inexact.size else None, "workers": self.workers}
        )

    def target(self, group: str) -> Callable[..., Any] | None:
        """The function or class that a group's ``_target_`` names; None for ``solver=auto``."""
        node = getattr(self, group)
        if (name := node.get("_target_")) is None:
            if group == "solver" and node.keys() == {"_target_"}:
                return None
            if group == "solver" and "_target_" in node:
                raise InputError("solver=auto has no keys: name a solver, as in solver=quantile.")
            raise InputError(
                f"The {group}'s config has no _target_. Its YAML file needs one, or a defaults "
                f"list that names an existing {group}."
            )
        try:
            with keeping_source():
                target = pkgutil.resolve_name(str(name))
        except (ImportError, AttributeError, ValueError, SyntaxError) as error:
            raise InputError(f"{group}._target_ {name} cannot be imported: {error}.") from error
        if not callable(target):
            raise InputError(f"{group}._target_ {name} is not a function or a class.")
        return target

    def _typed(self, group: str) -> dict[str, Any]:
        node = getattr(self, group)
        if (target := self.target(group)) is None:
            return node
        values = arguments(target, _keywords(node), f"{group}.")
        return {"_target_": current_target(str(node["_target_"]))} | values

    def _build(self, group: str) -> Any:
        target = self.target(group)
        return target and target(**_keywords(getattr(self, group)))


def _keywords(node: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key != "_target_"}
