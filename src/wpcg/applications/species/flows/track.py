"""One pass through the flow at one resolution."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

from wpcg.applications.species.flows.flow import Status
from wpcg.core.marginals import Marginal
from wpcg.core.snapshots import Snapshot
from wpcg.driver.result import Row

Laws = tuple[Marginal, ...]


@dataclass(frozen=True)
class Request:
    """What a pass is to do.

    Attributes:
        times: At which to keep the state.
        resolution: Cells across the mass along each axis, or particles in a block.
        tolerance: The error allowed in one time step.
        step: A fixed time step, in place of that.
        budget: The work, in evaluations of a cell, at which it gives up.
        offer: To call after each step, with what makes a snapshot of the pass.
        resume: Such a snapshot, to go on from.
    """

    times: Sequence[float]
    resolution: float
    tolerance: float
    step: float | None
    budget: float
    offer: Callable[[Callable[[], Snapshot]], None]
    resume: Snapshot | None


@dataclass
class Track:
    """What it found. ``resolution`` is the one used, and ``work`` what it cost."""

    resolution: float
    start: Laws = ()
    frames: list[Laws] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)  # errors that finer passes may share
    objectives: list[float] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    last: Laws = ()
    status: Status = "finished"
    cause: str = ""
    work: float = 0.0
    warnings: list[str] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)

    @property
    def reached(self) -> float:
        return self.rows[-1]["time"] if self.rows else 0.0

    def log(self, now: float, objective: float) -> None:
        seconds = time.perf_counter() - self._began
        row = {"iteration": len(self.rows), "time": now, "objective": objective, "seconds": seconds}
        self.rows.append(row)

    def keep(self, laws: Laws, floor: float = 0.0) -> None:
        self.frames.append(laws)
        self.floors.append(floor)
        self.objectives.append(self.rows[-1]["objective"])

    def snapshot(self) -> Snapshot:
        return {name: value for name, value in vars(self).items() if name != "_began"}

    @classmethod
    def restored(cls, snapshot: Snapshot) -> Self:
        return cls(**snapshot, _began=time.perf_counter() - snapshot["rows"][-1]["seconds"])


class StopError(Exception):
    """Ends a pass before its last time."""

    def __init__(self, status: Status, cause: str) -> None:
        self.status, self.cause = status, cause
