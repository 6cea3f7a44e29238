"""The diagnostics that each row of a history gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch

from wpcg.core.errors import InputError
from wpcg.core.marginals import Cloud, Marginal
from wpcg.core.solver import Solver
from wpcg.core.state import State
from wpcg.diagnostics.wasserstein import w2_estimate, w2_squared
from wpcg.driver.result import Row

EXACT_PAIRS = 250_000  # beyond it, exact transport would cost far more than the iteration
_COLUMNS = {"iteration", "seconds", "objective", "optimality", "tau", "residual", "passes"}
_COLUMNS |= {"objective_gap", "w2_sq", "w2_sq_step", "w2_sq_truth", "first_variation_variance"}


def is_tracked(column: str) -> bool:
    """Whether a column of the history is the user's own."""
    return column not in _COLUMNS and not column.startswith("first_variation_variance/")


def tracked(state: State) -> Row:
    """The columns of ``Problem.track``."""
    if (track := state.problem.track) is None:
        return {}
    found, row = track(dict(zip(state.problem.names, state.marginals, strict=True))), {}
    if not isinstance(found, Mapping):
        raise InputError(f"track must return a dict of names and numbers, not {found!r}.")
    for name, value in found.items():
        if not (isinstance(name, str) and name and is_tracked(name)):
            raise InputError(f"track cannot name a column {name!r}: choose a name of your own.")
        try:
            row[name] = float(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"track must give one number for {name!r}, not {value!r}.") from error
    return row


@dataclass
class Monitor:
    """Measures every ``every``-th iteration, from the start; never if ``every`` is 0.

    What the problem itself tracks is measured at every iteration.
    """

    solver: Solver
    reference: Sequence[Marginal] | None
    every: int = 1
    estimates: set[str] = field(default_factory=set)  # metrics that were not exact

    def __call__(self, iteration: int, state: State, before: State | None) -> Row:
        if not self.every or iteration % self.every:
            return tracked(state)
        row: Row = {}
        if self.reference is not None:
            row |= self._distance("w2_sq", state.marginals, self.reference)
        if before is not None:
            row |= self._distance("w2_sq_step", state.marginals, before.marginals)
        if (truth := state.problem.truth) is not None:
            row["w2_sq_truth"] = sum(
                float((m.mean - torch.as_tensor(t).to(m.mean)).square().sum() + m.cov.trace())
                for m, t in zip(state.marginals, truth, strict=True)
            )
        if (variances := self.solver.first_variation_variance(state)) is not None:
            row["first_variation_variance"] = sum(variances)
            for name, variance in zip(state.problem.names, variances, strict=True):
                row[f"first_variation_variance/{name}"] = variance
        return row | tracked(state)

    def _distance(self, name: str, these: Sequence[Marginal], those: Sequence[Marginal]) -> Row:
        total = 0.0
        for a, b in zip(these, those, strict=True):
            distance, exact = _w2(a, b)
            if not exact:
                self.estimates.add(name)
            total += distance
        return {name: total}


def _w2(a: Marginal, b: Marginal) -> tuple[float, bool]:
    """W2², and whether it is exact."""
    clouds = isinstance(a, Cloud) and isinstance(b, Cloud)
    small = clouds and len(a.nodes()[1]) * len(b.nodes()[1]) <= EXACT_PAIRS
    exact = w2_squared(a, b) if small else None
    return w2_estimate(a, b) if exact is None else (exact, True)
