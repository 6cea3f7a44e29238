"""The ρ* that ``w2_sq`` is measured against."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from wpcg.core.errors import WpcgWarning
from wpcg.core.marginals import Marginal
from wpcg.core.problem import Problem
from wpcg.driver.minimize import minimize
from wpcg.solvers.choice import candidates


@dataclass(frozen=True)
class Reference:
    """A minimiser, F there if known, and how it was found."""

    marginals: Sequence[Marginal]
    objective: float | None
    kind: str


def reference_solution(problem: Problem) -> Reference | None:
    """The closed form, else a tightly converged deterministic solution, else None."""
    if problem.solution is not None:
        return Reference(problem.solution, problem.minimum, "closed form")
    problem = copy.copy(problem)
    problem.potential = problem.potential.unbatched()
    for solver in candidates(problem):
        if solver.name in ("quantile", "grid") and solver.mismatch(problem) is None:
            tolerance = solver.default_tolerance / 100
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", WpcgWarning)  # the run itself gives them
                result = minimize(
                    problem, solver=solver, tolerance=tolerance, diagnostics=0, progress=False
                )
            if result.status == "interrupted":
                raise KeyboardInterrupt
            if result.status == "converged":
                kind = f"{solver.name} solver at tolerance {tolerance:g}"
                return Reference(list(result.marginals.values()), result.objective, kind)
    return None
