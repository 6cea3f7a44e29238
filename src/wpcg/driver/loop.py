"""The one outer loop: history, checkpoints, and when to stop."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from wpcg.core.errors import DivergenceError, warn
from wpcg.core.solver import Verdict
from wpcg.core.state import State
from wpcg.driver.method import Method
from wpcg.driver.result import Checkpoint, Result, Row, Status

Callback = Callable[[Checkpoint], None]
# Further metrics of iteration k, from the state and the one before it (None at the start).
Measure = Callable[[int, State, State | None], Row]

PATIENCE = 20  # iterations for which F must rise ever faster before a run is given up


@dataclass
class Loop:
    """Iterates a method until it converges, diverges, runs out or is interrupted."""

    method: Method
    iterations: int
    tolerance: float
    measure: Measure
    callbacks: Sequence[Callback] = ()
    setup_seconds: float = 0.0
    _warned: dict[str, None] = field(default_factory=dict)

    def run(self, resume: Checkpoint | None = None) -> Result:
        state = self.method.start
        if resume is not None:
            state = resume.state(state)
            self._warned = dict.fromkeys(resume.warnings)
        self._warn([self.method.step_warning()])
        # Replaced whole, so that an interrupt at any point finds a consistent one.
        last = resume or Checkpoint.of(state, (self._first_row(state),), tuple(self._warned))
        status: Status | None = None
        verdict: Verdict | None
        try:
            if resume is not None and resume.iteration and self._within_tolerance(resume.rows[-1]):
                verdict = self.method.verdict(state, self.tolerance)
                status, message = self._conclude(verdict, resume.rows[-1])
            while status is None and last.iteration < self.iterations:
                state, row, verdict = self._iterate(state, last.rows[-1])
                last = Checkpoint.of(state, (*last.rows, row), tuple(self._warned))
                for callback in self.callbacks:
                    callback(last)
                check_growth(last.rows)
                if verdict is not None:
                    status, message = self._conclude(verdict, row)
            if status is None:
                status, message = "max_iterations", self._ran_out(last.rows)
        except DivergenceError as error:
            status, message = "diverged", self._diverged(error, last)
        except KeyboardInterrupt:
            status, message = "interrupted", f"Interrupted after {last.iteration} iterations."
        return self._result(status, message, replace(last, warnings=tuple(self._warned)))

    def _first_row(self, state: State) -> Row:
        row = {"iteration": 0, "seconds": self.setup_seconds, "objective": math.nan}
        try:
            return (
                row
                | {"objective": self.method.solver.objective(state)}
                | self.measure(0, state, None)
            )
        except DivergenceError:  # the first iteration will meet it again, and report it
            return row

    def _iterate(self, before: State, previous: Row) -> tuple[State, Row, Verdict | None]:
        solver, k = self.method.solver, int(previous["iteration"]) + 1
        started = time.perf_counter()
        outcome = self.method.advance(before, k)
        state, seconds = outcome.state, time.perf_counter() - started
        row = {"iteration": k, "objective": solver.objective(state)} | outcome.row
        check_finite(state, row["objective"])
        self._warn(outcome.warnings)

        started, verdict = time.perf_counter(), None
        tested = self.tolerance > 0 and self.method.is_exact(state)
        if tested and (optimality := solver.optimality(state)) is not None:
            row["optimality"] = optimality
            if self._within_tolerance(row):
                verdict = self.method.verdict(state, self.tolerance)
        row["seconds"] = previous["seconds"] + seconds + time.perf_counter() - started
        row |= self.measure(k, state, before)
        if verdict is not None and verdict.resume is not None:
            del row["optimality"]  # it was measured too coarsely to mean anything
            state = verdict.resume
        return state, row, verdict

    def _within_tolerance(self, row: Row) -> bool:
        return self.tolerance > 0 and row.get("optimality", math.inf) <= self.tolerance

    def _conclude(self, verdict: Verdict, row: Row) -> tuple[Status | None, str]:
        self._warn(verdict.warnings)
        k = int(row["iteration"])
        if verdict.resume is not None:
            return None, ""
        if verdict.doubt is not None:
            return (
                "max_iterations",
                f"Stopped after {k} iterations, not converged: {verdict.doubt}.",
            )
        return "converged", (
            f"Converged in {k} iterations: optimality {row['optimality']:.2g} is within the "
            f"tolerance {self.tolerance:g}."
        )

    def _ran_out(self, rows: Sequence[Row]) -> str:
        ran = f"Ran {int(rows[-1]['iteration'])} iterations"
        span = self.method.epochs.length if self.method.epochs else 1
        row = next((row for row in rows[-span:] if "optimality" in row), {})
        if self.tolerance == 0:
            return f"{ran}, as asked; with tolerance 0 convergence is not tested."
        if math.isnan(row.get("optimality", math.nan)):
            return f"{ran}; the {self.method.solver.name} solver did not certify convergence."
        return (
            f"{ran} without converging: optimality {row['optimality']:.2g} is above the "
            f"tolerance {self.tolerance:g}."
        )

    def _diverged(self, error: DivergenceError, last: Checkpoint) -> str:
        tau = self.method.scheduled_tau(last.iteration + 1) or last.rows[-1].get("tau")
        step = "automatic τ" if self.method.acceleration or not tau else f"step τ = {tau:.6g}"
        return f"Diverged after {last.iteration} iterations with {step}: {error}."

    def _warn(self, messages: Iterable[str | None]) -> None:
        for message in messages:
            if message and message not in self._warned:
                self._warned[message] = None
                warn(message)

    def _result(self, status: Status, message: str, last: Checkpoint) -> Result:
        problem = self.method.start.problem
        marginals = dict(zip(problem.names, last.marginals, strict=True))
        usable = status in ("converged", "max_iterations")
        return Result(
            status=status,
            message=message,
            marginals=marginals,
            objective=last.rows[-1]["objective"],
            iterations=last.iteration,
            solve_seconds=last.rows[-1]["seconds"],
            rows=list(last.rows),
            metrics=problem.evaluate(marginals) if problem.evaluate and usable else {},
            warnings=list(last.warnings),
            notes=list(problem.notes),
            info={"problem": problem.name, "tolerance": self.tolerance} | self.method.describe(),
            problem=problem,
            checkpoint=last,
        )


def check_finite(state: State, objective: float) -> None:
    """Refuse an iterate with a NaN or an overflow."""
    if not (
        math.isfinite(objective) and torch.cat([m.mean for m in state.marginals]).isfinite().all()
    ):
        raise DivergenceError("the iterate or its objective became NaN or overflowed")


def check_growth(rows: Sequence[Row]) -> None:
    """Refuse an objective that has risen ever faster for ``PATIENCE`` iterations.

    Rises are taken over two iterations, since an unstable parallel step alternates in sign.
    """
    if len(rows) < PATIENCE + 2:
        return
    values = np.array([row["objective"] for row in rows[-PATIENCE - 2 :]])
    rises = values[2:] - values[:-2]
    if rises[0] > 1e-12 * abs(values[0]) and (rises > 0).all() and (rises[2:] > rises[:-2]).all():
        raise DivergenceError(f"the objective rose ever faster for {PATIENCE} iterations")
