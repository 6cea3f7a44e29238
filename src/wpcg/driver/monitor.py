"""The diagnostics that each row of a history gets."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from wpcg.core.marginals import Cloud, Marginal
from wpcg.core.solver import Solver
from wpcg.core.state import State
from wpcg.diagnostics.wasserstein import w2_estimate, w2_squared
from wpcg.driver.result import Row

EXACT_PAIRS = 250_000  # beyond it, exact transport would cost far more than the iteration


@dataclass
class Monitor:
    """Measures every ``every``-th iteration, from the start; never if ``every`` is 0."""

    solver: Solver
    reference: Sequence[Marginal] | None
    every: int = 1
    estimates: set[str] = field(default_factory=set)  # metrics that were not exact

    def __call__(self, iteration: int, state: State, before: State | None) -> Row:
        if not self.every or iteration % self.every:
            return {}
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
        return row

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
