"""What a run returns, and what it needs in order to go on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from wpcg.core.marginals import Array, Marginal
from wpcg.core.problem import Problem
from wpcg.core.state import State

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from wpcg.diagnostics.uncertainty import Uncertainty

Status = Literal["converged", "max_iterations", "diverged", "interrupted"]
Row = dict[str, float]


@dataclass(frozen=True)
class Checkpoint:
    """A run after ``iteration`` iterations. Resuming from it repeats the run bit for bit.

    The seed and ``iteration`` are the whole random state (see ``sampling.seeded``).
    """

    iteration: int
    marginals: tuple[Marginal, ...]
    memory: Mapping[str, Array]
    level: int
    rows: tuple[Row, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, state: State, rows: tuple[Row, ...], warnings: tuple[str, ...]) -> "Checkpoint":
        arrays = state.memory.to_arrays() | {f"kept/{key}": a for key, a in state.kept.items()}
        for j, marginal in enumerate(state.anchor):
            arrays |= {f"anchor/{j}/{key}": a for key, a in marginal.to_arrays().items()}
        return cls(int(rows[-1]["iteration"]), state.marginals, arrays, state.level, rows, warnings)

    def state(self, start: State) -> State:
        """The inverse of ``of``, for the run that began at ``start``."""
        anchor = []
        for j, marginal in enumerate(self.marginals):
            prefix = f"anchor/{j}/"
            if own := {k[len(prefix) :]: a for k, a in self.memory.items() if k.startswith(prefix)}:
                anchor.append(marginal.from_arrays(own, marginal.mean.device))
        memory = start.memory.restored(self.memory)
        kept = {k.removeprefix("kept/"): a for k, a in self.memory.items() if k.startswith("kept/")}
        return State(start.problem, self.marginals, memory, self.level, tuple(anchor), kept)


@dataclass(eq=False)
class Result:
    """The outcome of ``minimize``.

    Attributes:
        status: Why the run ended.
        message: The same, in a sentence.
        marginals: The last finite iterate, by block name.
        objective: F there.
        iterations: How many were completed.
        solve_seconds: Their time, without diagnostics and logging.
        rows: The rows of ``history``.
        metrics: The problem's own figures, such as test error.
        warnings: What to know before trusting the result.
        notes: The problem's remarks, such as the scale of its coefficients.
        info: How it was solved: scheme, solver, step, algorithm (``paper`` or ``accelerated``),
            tolerance, L, the reference, and under ``estimates`` the metrics that are not exact.
        problem: The problem; None in a result loaded from disk.
        checkpoint: Pass it as ``resume`` to go on.
        posterior: In a stored run, the ``Posterior`` that ``infer`` gave, if it ran.
        flow: In a stored run, the ``Flow`` that ``evolve`` gave, if it ran.
    """

    status: Status
    message: str
    marginals: dict[str, Marginal]
    objective: float
    iterations: int
    solve_seconds: float
    rows: list[Row] = field(repr=False)
    metrics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    problem: Problem | None = field(default=None, repr=False)
    checkpoint: Checkpoint | None = field(default=None, repr=False)
    posterior: Any = field(default=None, repr=False)  # of a higher layer, so not named here
    flow: Any = field(default=None, repr=False)

    @cached_property
    def history(self) -> "pd.DataFrame":
        """A row an iteration, numbered in the column ``iteration``; row 0 is the start."""
        import pandas as pd

        return pd.DataFrame(self.rows or {"iteration": []}).astype({"iteration": int})

    @cached_property
    def uncertainty(self) -> "Uncertainty | None":
        """How far a mean-field posterior can be trusted; None for other problems.

        Computed on first use, since it can cost more than the fit. A loader assigns it.
        """
        from wpcg.diagnostics.uncertainty import assess

        ran = self.status in ("converged", "max_iterations")
        if not (ran and self.problem is not None and self.problem.is_posterior):
            return None
        level = self.checkpoint.level if self.checkpoint else 0
        return assess(
            self.problem, list(self.marginals.values()), level, self.status == "converged"
        )

    def summary(self) -> "pd.DataFrame":
        """A row a parameter: mean, sd, for a posterior the corrected sd, and quantiles."""
        from wpcg.driver.summary import summary_frame

        return summary_frame(self.marginals, self.uncertainty)

    def plot(self) -> "Figure":
        """The marginals as a matplotlib figure."""
        from wpcg.plots.marginals import plot_marginals

        return plot_marginals(self)

    def to_arviz(self, draws: int = 1000, chains: int = 4, seed: int = 0) -> Any:
        """Independent draws from the marginals, as ArviZ's posterior group."""
        from wpcg.driver.summary import to_arviz

        return to_arviz(self.marginals, self.status, draws, chains, seed)
