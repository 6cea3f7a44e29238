"""What a run can be asked to do, as the pipeline sees it; and the first such job, ``minimize``.

A job computes, and says what to keep. The pipeline does all the locking, writing and printing.
A job's module is loaded with the config, so it imports torch and NumPy only inside its methods.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from wpcg.core.printing import head, named_values
from wpcg.core.snapshots import Snapshots

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from wpcg.core.marginals import Array, Marginal
    from wpcg.core.problem import Problem
    from wpcg.driver.result import Result

USABLE = ("converged", "max_iterations")  # the statuses of a result whose marginals are an answer
SUMMARY_TABLE = "posterior.csv"  # the answer's own table, whatever the job

# Each maker gives things by file name. Its key names it in a warning, should it fail.
Tables = dict[str, Callable[[], Mapping[str, "pd.DataFrame"]]]
Figures = dict[str, Callable[[], Mapping[str, "Figure"]]]


@dataclass(frozen=True)
class Archive:
    """What an .npz file holds: plain arrays, or else marginals with a header of plain values."""

    arrays: Mapping[str, "Array"] = field(default_factory=dict)
    marginals: Sequence["Marginal"] = ()
    header: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Outline:
    """How a dashboard describes a stored run: the answer first, and what is beside it last."""

    verdict: str
    message: str
    warnings: Sequence[str] = ()
    table: str | None = None  # the CSV file of the answer
    columns: Mapping[str, str] | None = None  # the headings of those to show; None shows all
    figures: Sequence[str] = ()  # that come before the others
    aside: str = ""
    aside_figures: Sequence[str] = ()
    doubtful: bool = False  # whether the verdict must stand in the run's name too


class Context(Protocol):
    """What a run offers its job."""

    @property
    def seed(self) -> int: ...

    @property
    def animate(self) -> bool: ...

    @property
    def progress(self) -> bool | None: ...

    @property
    def until(self) -> Mapping[str, Any]:
        """Empty, or the ``info`` of an interrupted result, for a rerun that is to stop there."""

    def start(self) -> "Result":
        """The configured solve before its first iteration. It refuses bad settings."""

    def minimize(self) -> "Result":
        """The configured solve, from the run's checkpoint, saving new ones as it goes."""

    def preview(self, describe: Callable[[], str]) -> None:
        """Show the start of ``Job.describe`` before the rest is known."""

    def interruptible(self) -> AbstractContextManager[None]:
        """Only inside it do Ctrl-C and SIGTERM raise KeyboardInterrupt."""

    def resumable(self) -> AbstractContextManager[None]:
        """``interruptible``, and with ``snapshots`` as the current store."""

    @property
    def snapshots(self) -> Snapshots:
        """Kept until the run has ended. One that is loaded repeats the warnings that led to it."""

    def optional(self, what: str) -> AbstractContextManager[None]:
        """An error inside it leaves the run without ``what``: the rest is stored, but it fails."""


@dataclass(frozen=True)
class Job(ABC):
    """A kind of work. A subclass's fields are its keys in the config.

    Whatever the job, its outcome is a ``Result``. The methods that take one must work with the
    fields at their defaults too, since that is the job that opens a stored run.

    Attributes:
        name: Stands for the solver in the name of a run that has none.
        iterative: Whether it calls ``Context.minimize``. Only then has it a solver, a limit on
            iterations that can be raised, and an animation made of its iterates.
        archive: The file that holds what ``pack`` gives.
    """

    name: ClassVar[str]
    iterative: ClassVar[bool] = True
    archive: ClassVar[str | None] = None

    @abstractmethod
    def takes(self, problem: "Problem | None") -> bool:
        """Whether the config asks for this job. ``problem`` is None until it has been built."""

    @abstractmethod
    def made(self, info: Mapping[str, Any]) -> bool:
        """Whether the result with this ``info`` is this job's."""

    def identity(self) -> dict[str, Any]:
        """Its keys, as far as they set one run apart from another."""
        return asdict(self)

    # Answer

    @abstractmethod
    def run(self, problem: "Problem", context: Context) -> "Result":
        """Do the work."""

    def answer(self, result: "Result") -> Any:
        """What the user asked for, of which the problem makes its tables and figures."""
        return result

    # Store

    def pack(self, result: "Result") -> Archive | None:
        """What to keep beside the marginals and the history."""
        return None

    def unpack(self, result: "Result", archive: Archive) -> None:
        """Put back what ``pack`` gave."""
        raise NotImplementedError

    def has_answer(self, result: "Result") -> bool:
        return result.status in USABLE

    def tables(self, result: "Result") -> Tables:
        """The CSV files. Of two with one name, the later is kept."""

        def marginals() -> dict[str, "pd.DataFrame"]:
            return {self.marginals_table(result): result.summary().reset_index()}

        def own() -> Mapping[str, "pd.DataFrame"]:
            if (problem := result.problem) is None:
                return {}
            declared = problem.tables(self.answer(result))
            return declared or (problem.artifacts(result) if problem.artifacts else {})

        makers: Tables = (
            {"The table of the marginals": marginals} if result.status in USABLE else {}
        )
        return makers | ({"The problem's tables": own} if self.has_answer(result) else {})

    def marginals_table(self, result: "Result") -> str:
        """The name of the file that holds ``result.summary()``."""
        return SUMMARY_TABLE

    def figures(self, result: "Result") -> Figures:
        """The pictures of the answer."""
        return self._figures(result) if self.has_answer(result) else {}

    def _figures(self, result: "Result") -> Figures:
        makers: Figures = {"The figure of the marginals": lambda: {"marginals": self.plot(result)}}
        if problem := result.problem:
            makers["The problem's figures"] = lambda: problem.figures(self.answer(result))
        return makers

    def plot(self, result: "Result") -> "Figure":
        return result.plot()

    def animate(self, result: "Result", path: Path) -> Path:
        """Write the animation of a job that is not ``iterative``."""
        raise NotImplementedError

    # Describe

    def describe(self, result: "Result") -> str:
        """The answer as the terminal shows it."""
        return paragraphs([f"{result.status}: {result.message}", *self.body(result)], result.notes)

    def body(self, result: "Result", label: str = "") -> list[str]:
        """The marginals' table under ``label``, and the figures."""
        if result.status not in USABLE:
            return []
        frame, values = result.summary(), {"objective": result.objective} | result.metrics
        if result.uncertainty and result.uncertainty.pareto_k is not None:
            values["pareto_k"] = result.uncertainty.pareto_k
        rows = head(frame.index, frame, self.marginals_table(result))
        return [label, rows, "", named_values(values)]

    def is_moot(self, warning: str) -> bool:
        """Whether a warning that arises on the way has no bearing on this job's answer."""
        return False

    def warnings(self, result: "Result") -> list[str]:
        """What to know before trusting the answer."""
        return [*result.warnings, *(result.uncertainty.warnings if result.uncertainty else ())]

    def shortfall(self, result: "Result") -> str | None:
        """A last warning, for a result that stopped early."""
        return None

    def title(self, record: Mapping[str, Any]) -> str | None:
        """A name for the run of this record, ended or not, if its config is one for this job."""
        return None

    def outline(self, record: Mapping[str, Any]) -> Outline:
        """What ``describe`` says, from a run's record alone. That may be an earlier release's."""
        message = record.get("message", "under way")
        return Outline(record["status"], message, record.get("warnings", ()))

    # Compare

    def numbers(self, result: "Result") -> dict[str, Any]:
        """What a rerun must repeat beside the marginals and the history, by name."""
        return {}

    def distance(self, then: "Result", now: "Result") -> float:
        """How far the answers of two versions of the code lie apart, in sds.

        It is infinite unless both converged.
        """
        import numpy as np

        a, b = (result.summary()[["mean", "sd"]] for result in (then, now))
        if {then.status, now.status} != {"converged"} or not a.index.equals(b.index):
            return math.inf
        gaps = np.abs(a.to_numpy() - b.to_numpy())
        with np.errstate(all="ignore"):
            return float(np.where(gaps > 0, gaps / a[["sd"]].to_numpy(), gaps).max())


@dataclass(frozen=True)
class Minimize(Job):
    """Find the minimiser of F. A run does this unless another job takes it."""

    name = "minimize"

    def takes(self, problem: "Problem | None") -> bool:
        return True

    def made(self, info: Mapping[str, Any]) -> bool:
        return True

    def run(self, problem: "Problem", context: Context) -> "Result":
        return context.minimize()

    def shortfall(self, result: "Result") -> str | None:
        return f"Not converged. {result.message}" if result.status == "max_iterations" else None


def paragraphs(lines: Sequence[str], notes: Sequence[str]) -> str:
    """The lines, and after a blank one each note once."""
    return "\n".join([*lines, *[""] * bool(notes), *(f"Note: {n}" for n in dict.fromkeys(notes))])
