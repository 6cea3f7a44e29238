"""What a run returns, and what it needs in order to go on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from wpcg.core.marginals import Array, Marginal
from wpcg.core.problem import Problem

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
        info: How it was solved: scheme, solver, step, tolerance, L, the reference, and under
            ``estimates`` the metrics that are only estimates. Plain JSON values.
        problem: The problem; None in a result loaded from disk.
        checkpoint: Pass it as ``resume`` to go on.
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

        return assess(self)

    def summary(self) -> "pd.DataFrame":
        """A row a parameter: mean, sd, for a posterior the corrected sd, and quantiles."""
        from wpcg.driver.summary import summary_frame

        return summary_frame(self)

    def plot(self) -> "Figure":
        """The marginals as a matplotlib figure."""
        from wpcg.plots.marginals import plot_marginals

        return plot_marginals(self)

    def to_arviz(self, draws: int = 1000, chains: int = 4, seed: int = 0) -> Any:
        """Independent draws from the marginals, as ArviZ's posterior group."""
        from wpcg.driver.summary import to_arviz

        return to_arviz(self, draws, chains, seed)
