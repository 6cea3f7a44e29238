"""What ``infer`` returns: draws, and whether to trust them."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.core.names import entry_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(eq=False)
class Posterior:
    """Draws from a posterior, and the outcome of their checks.

    Attributes:
        draws: One tensor (draws, *shape) a name: joint, equally weighted, in the user's own units.
        method: The stages that made them, such as ``"WPCG + importance sampling"``. It
            begins with ``"Laplace approximation"`` if no step of WPCG improved on that.
        warnings: Each check that failed, with its cause and a remedy.
        notes: Remarks that cast no doubt on the draws.
        pareto_k: The tail index k̂ of the importance ratios. Above 0.7 they are of no use, and
            the draws come from Markov chains.
        log_evidence: log ∫ exp(log density); None where it could not be estimated.
        chains: How many Markov chains the draws hold, one after the other; 0 for none.
        ess: The effective size of the importance sample behind the draws, if there is one.
        diagnostics: Further figures, such as ``r_hat``, ``divergences`` and ``rotations``.
        labels: For an array, its rows' names in the summary, if not ``a[0]``, ``a[1]``, ....
        hidden: Names in ``draws`` that the summary and the plot leave out.
        seconds: The time that ``infer`` took.
    """

    draws: dict[str, Tensor] = field(repr=False)
    method: str
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pareto_k: float | None = None
    log_evidence: float | None = None
    chains: int = 0
    ess: float | None = None
    diagnostics: dict[str, float] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict, repr=False)
    hidden: list[str] = field(default_factory=list, repr=False)
    seconds: float = 0.0

    @property
    def reliable(self) -> bool:
        """False whenever a check failed; ``warnings`` says which."""
        return not self.warnings

    def columns(self, names: list[str] | None = None) -> tuple[list[str], Array]:
        """The summary's row names, and their draws (draws, rows); of ``names``, if given."""
        chosen = [n for n in self.draws if n not in self.hidden] if names is None else names
        if unknown := [name for name in chosen if name not in self.draws]:
            raise InputError(f"There are no draws of {unknown[0]!r}, only of {list(self.draws)}.")
        rows = [
            row
            for name in chosen
            for row in self.labels.get(name) or entry_names(name, self.draws[name].shape[1:])
        ]
        parts = [self.draws[name].reshape(len(self.draws[name]), -1).double() for name in chosen]
        return rows, torch.cat(parts, 1).numpy()

    def checks(self) -> dict[str, float]:
        """The main figures of the checks, as far as they apply."""
        figures = {"pareto_k": self.pareto_k, "log_evidence": self.log_evidence}
        figures |= {key: self.diagnostics.get(key) for key in ("r_hat", "divergences")}
        return {key: float(value) for key, value in figures.items() if value is not None}

    def summary(self, level: float = 0.95, names: list[str] | None = None) -> "pd.DataFrame":
        """A row a parameter: mean, sd, the central interval that holds ``level``, and ``ess``.

        ``ess`` is the number of independent draws that would be as precise as these.
        """
        import pandas as pd

        rows, table = self.statistics(level, names)
        return pd.DataFrame(table, index=pd.Index(rows, name="parameter"))

    def statistics(
        self, level: float = 0.95, names: list[str] | None = None
    ) -> tuple[list[str], dict[str, Array]]:
        """The summary's row names and columns, without the wait for pandas to load."""
        if isinstance(level, bool) or not isinstance(level, int | float) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9; not {level!r}.")
        rows, values = self.columns(names)
        with np.errstate(all="ignore"):
            lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            table = {"mean": values.mean(0), "sd": values.std(0, ddof=min(1, len(values) - 1))}
            table |= {"lower": lower, "upper": upper, "ess": self._ess(values)}
        return rows, table

    def _ess(self, values: Array) -> Array:
        count = len(values)
        if self.chains and count >= 4 * self.chains:
            from arviz_stats.base import array_stats

            chains = values.T.reshape(values.shape[1], self.chains, -1)
            return np.minimum(array_stats.ess(chains), count)
        return np.full(values.shape[1], float(min(count, self.ess or math.inf)))

    def plot(self, names: list[str] | None = None) -> "Figure":
        """The marginals as a matplotlib figure."""
        from wpcg.applications.posteriors.figures import plot_posterior

        return plot_posterior(*self.columns(names), self.method, self.reliable)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's posterior group: as their Markov chains, or else as one chain."""
        from wpcg.driver.summary import as_arviz

        variables = {
            name: value.numpy().reshape(self.chains or 1, -1, *value.shape[1:])
            for name, value in self.draws.items()
        }
        return as_arviz(variables, method=self.method, reliable=int(self.reliable))

    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays for ``numpy.savez``, from which ``from_arrays`` restores it unpickled."""
        facts = {f.name: getattr(self, f.name) for f in fields(self)} | {"draws": list(self.draws)}
        arrays = {f"draws_{i}": value.numpy() for i, value in enumerate(self.draws.values())}
        return arrays | {"facts": np.array(json.dumps(facts, default=float))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        facts = json.loads(str(arrays["facts"]))
        names = enumerate(facts["draws"])
        facts["draws"] = {name: torch.tensor(arrays[f"draws_{i}"]) for i, name in names}
        return cls(**facts)
