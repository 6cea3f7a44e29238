"""What ``evolve`` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from wpcg.core.marginals import Marginal
from wpcg.driver.result import Row

if TYPE_CHECKING:
    import pandas as pd

Status = Literal["finished", "blow_up", "max_iterations", "diverged", "interrupted"]


@dataclass(eq=False)
class Flow:
    """The solution of ∂ρ_j/∂t = ∇·(ρ_j ∇ δF/δρ_j) at some times.

    Attributes:
        status: ``finished`` if every time was reached, within the accuracy. ``blow_up`` if a
            density became infinite first. ``max_iterations`` if the limit on work left the
            accuracy or a time unreached. ``diverged`` if mass ran off or F became NaN.
        message: The same, in a sentence.
        times: Those of the times asked for that were reached.
        marginals: For each of them, ρ_j / mass_j by block name.
        objectives: F at each.
        errors: The estimated error at each, in sds; infinite where there is no estimate.
        reached: The time at which the flow ended.
        last: The marginals then.
        rows: The rows of ``history``.
        accuracy: What was asked for.
        seconds: The time taken, over all resolutions.
        warnings: What to know before trusting the result.
        passes: The resolutions at which it was computed; 0 if that was not stored.
    """

    status: Status
    message: str
    times: list[float]
    marginals: list[dict[str, Marginal]] = field(repr=False)
    objectives: list[float] = field(default_factory=list, repr=False)
    errors: list[float] = field(default_factory=list, repr=False)
    reached: float = 0.0
    last: dict[str, Marginal] = field(default_factory=dict, repr=False)
    rows: list[Row] = field(default_factory=list, repr=False)
    accuracy: float = 0.0
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    passes: int = 0

    @property
    def steps(self) -> int:
        """Time steps at the finest resolution."""
        return max(len(self.rows) - 1, 0)

    @cached_property
    def history(self) -> "pd.DataFrame":
        """A row a time step: ``iteration``, ``time``, ``objective`` and ``seconds``."""
        import pandas as pd

        return pd.DataFrame(self.rows or {"iteration": []}).astype({"iteration": int})

    def summary(self) -> "pd.DataFrame":
        """A row a time: F, the estimated error, and each coordinate's mean and sd."""
        import pandas as pd

        rows = []
        for time, laws, value, error in zip(
            self.times, self.marginals, self.objectives, self.errors, strict=True
        ):
            rows.append(row := {"time": time, "objective": value, "error": error})
            for name, law in laws.items():
                for i, (mean, sd) in enumerate(zip(law.mean, law.sd, strict=True)):
                    label = f"{name}[{i}]" if law.dim > 1 else name
                    row |= {f"mean/{label}": float(mean), f"sd/{label}": float(sd)}
        return pd.DataFrame(rows or {"time": []})

    def animate(self, path: str | Path, seconds: float = 5.0) -> Path:
        """Write a GIF with a frame for each of ``times``, and one for an early end."""
        from wpcg.plots.animation import animate

        frames = dict(zip(self.times, self.marginals, strict=True))
        if self.last:
            frames.setdefault(self.reached, self.last)
        names = list(next(iter(frames.values()), {}))
        laws = [list(frame.values()) for frame in frames.values()]
        return animate(laws, names, path, times=list(frames), seconds=seconds)
