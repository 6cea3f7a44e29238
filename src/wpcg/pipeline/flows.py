"""A run that follows the flow in time, as the result that a run folder holds."""

from dataclasses import asdict

import numpy as np

from wpcg.core.problem import Problem
from wpcg.driver.result import Result, Status
from wpcg.pipeline.config.settings import Settings

FRAMES = 41  # even times that an animation adds to those asked for
AT_REST = ("exact_", "concentric_")  # start the names of figures that hold only at equilibrium
# A run has four statuses; ``info["flow"]`` keeps the flow's own.
STATUSES: dict[str, Status] = {
    "finished": "converged",
    "max_iterations": "max_iterations",
    "blow_up": "diverged",
    "diverged": "diverged",
    "interrupted": "interrupted",
}


def follow(problem: Problem, settings: Settings) -> Result:
    """The flow's last state, with the whole ``Flow`` in ``flow``."""
    from wpcg.applications.species.flows.passes import checked_times, evolve

    options = asdict(settings.evolve)
    times = checked_times(options.pop("times"))
    if settings.animate:
        even = np.linspace(0, times[-1], FRAMES)
        new = ~np.isclose(even[:, None], times, rtol=1e-9, atol=0).any(1)
        times = sorted([*times, *even[new].tolist()])
    flow = evolve(problem, times, seed=settings.seed, **options)
    if not flow.last:
        raise KeyboardInterrupt
    status = STATUSES[flow.status]
    metrics = {"time": flow.reached, "flow_error": max(flow.errors, default=np.inf)}
    if problem.evaluate and status in ("converged", "max_iterations"):
        own = problem.evaluate(flow.last)
        metrics |= {name: value for name, value in own.items() if not name.startswith(AT_REST)}
    facts = {"problem": problem.name, "solver": "evolve", "algorithm": "evolve"}
    return Result(
        status=status,
        message=flow.message,
        marginals=flow.last,
        objective=flow.rows[-1]["objective"],
        iterations=flow.steps,
        solve_seconds=flow.seconds,
        rows=flow.rows,
        metrics=metrics,
        warnings=flow.warnings,
        notes=[f"This is the state at t = {flow.reached:.6g}, and need not be an equilibrium."],
        info=facts | {"flow": flow.status, "estimates": ["flow_error"]},
        problem=problem,
        flow=flow,
    )
