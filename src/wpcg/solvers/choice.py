"""Which solver takes a problem."""

from wpcg.core.errors import InputError
from wpcg.core.problem import Problem
from wpcg.core.solver import Solver
from wpcg.solvers.grid import Grid
from wpcg.solvers.particles import Particles
from wpcg.solvers.quantile import Quantile
from wpcg.solvers.sde import Langevin
from wpcg.solvers.transport.kernel import Kernel
from wpcg.solvers.transport.neural import Neural


def candidates(problem: Problem) -> list[Solver]:
    """Every solver on default settings, the fastest and most exact for this problem first."""
    # Species often have several wells, and on a grid mass moves freely between them.
    exact = [Grid(), Quantile()] if problem.potential.pairwise else [Quantile(), Grid()]
    return [Particles(), *exact, Kernel(), Neural(), Langevin()]


def choose_solver(problem: Problem) -> Solver:
    """The first of ``candidates`` that takes the problem."""
    refusals = []
    for solver in candidates(problem):
        if (reason := solver.mismatch(problem)) is None:
            return solver
        refusals.append(f"{solver.name}: {reason}")
    raise InputError(f"No solver takes this problem ({'; '.join(refusals)}).")


def check_solver(solver: Solver, problem: Problem) -> None:
    """Refuse a mismatch before any work, naming the solvers that would do."""
    if (reason := solver.mismatch(problem)) is None:
        return
    able = [
        f"{s.name} (wpcg.{type(s).__name__})"
        for s in candidates(problem)
        if s.name != solver.name and s.mismatch(problem) is None
    ]
    advice = f"Use {' or '.join(able)}." if able else "No other solver takes it either."
    raise InputError(f"The {solver.name} solver cannot take this problem: {reason}. {advice}")
