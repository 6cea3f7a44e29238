"""The job ``evolve``: follow the flow in time, in place of seeking its equilibrium."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpcg.driver.job import USABLE, Archive, Context, Figures, Job, Outline, Tables, paragraphs

if TYPE_CHECKING:
    from wpcg.applications.species.flows.flow import Flow
    from wpcg.core.problem import Problem
    from wpcg.driver.result import Result, Status

FRAMES = 41  # even times that an animation adds to those asked for
AT_REST = ("exact_", "concentric_")  # start the names of metrics that hold only at equilibrium
# A run has four statuses; ``info["flow"]`` keeps the flow's own.
STATUSES: dict[str, "Status"] = {
    "finished": "converged",
    "max_iterations": "max_iterations",
    "blow_up": "diverged",
    "diverged": "diverged",
    "interrupted": "interrupted",
}


@dataclass(frozen=True)
class Evolution:
    """The arguments of ``wpcg.evolve``."""

    times: list[float] | float | None = None
    accuracy: float = 1e-3
    max_cells: int = 512**2


@dataclass(frozen=True)
class Evolve(Job):
    """The result is the flow's last state, with the whole ``Flow`` in ``flow``."""

    name = "evolve"
    iterative = False  # it has its own limit on work
    archive = "flow.npz"

    evolve: Evolution = Evolution()

    def takes(self, problem: "Problem | None") -> bool:
        return self.evolve.times is not None

    def made(self, info: Mapping[str, Any]) -> bool:
        return "flow" in info

    def run(self, problem: "Problem", context: Context) -> "Result":
        with context.resumable():
            import numpy as np

            from wpcg.applications.species.flows.passes import checked_times, evolve

            options = asdict(self.evolve)
            times = checked_times(options.pop("times"))
            if context.animate:
                even = np.linspace(0, times[-1], FRAMES)
                new = ~np.isclose(even[:, None], times, rtol=1e-9, atol=0).any(1)
                times = sorted([*times, *even[new].tolist()])
            passes = context.until.get("passes")
            flow = evolve(problem, times, seed=context.seed, passes=passes, **options)
        if not flow.last:
            raise KeyboardInterrupt
        return _last_state(problem, flow)

    def pack(self, result: "Result") -> Archive | None:
        """The marginals time after time. What the result already holds is left out."""
        kept = ("status", "times", "objectives", "errors", "reached", "accuracy", "passes")
        laws = [law for frame in result.flow.marginals for law in frame.values()]
        return Archive(marginals=laws, header={"flow": {k: vars(result.flow)[k] for k in kept}})

    def unpack(self, result: "Result", archive: Archive) -> None:
        from wpcg.applications.species.flows.flow import Flow

        names, laws = list(result.marginals), archive.marginals
        starts = range(0, len(laws), len(names))
        result.flow = Flow(
            **archive.header["flow"],
            message=result.message,
            marginals=[dict(zip(names, laws[k:], strict=False)) for k in starts],
            last=result.marginals,
            rows=result.rows,
            seconds=result.solve_seconds,
            warnings=result.warnings,
        )

    def tables(self, result: "Result") -> Tables:
        course: Tables = {"The table of the flow": lambda: {"flow.csv": result.flow.summary()}}
        return course | super().tables(result)

    def figures(self, result: "Result") -> Figures:
        return self._figures(result)  # also of a flow that blew up

    def animate(self, result: "Result", path: Path) -> Path:
        return result.flow.animate(path)

    def describe(self, result: "Result") -> str:
        lines = [f"{result.info['flow']}: {result.message}", *self.body(result)]
        return paragraphs(lines, result.notes)

    def title(self, record: Mapping[str, Any]) -> str | None:
        times = record.get("config", {}).get("evolve", {}).get("times")
        if not times:
            return None
        last = max(times) if isinstance(times, list) else times
        return f"{record['choices']['problem']} flow to t = {last:g}"

    def outline(self, record: Mapping[str, Any]) -> Outline:
        verdict, plain = record["info"]["flow"], super().outline(record)
        return replace(plain, verdict=verdict, table="flow.csv", figures=["marginals"])


def _last_state(problem: "Problem", flow: "Flow") -> "Result":
    from wpcg.driver.result import Result

    status = STATUSES[flow.status]
    metrics = {"time": flow.reached, "flow_error": max(flow.errors, default=math.inf)}
    if problem.evaluate and status in USABLE:
        own = problem.evaluate(flow.last)
        metrics |= {name: value for name, value in own.items() if not name.startswith(AT_REST)}
    facts = {"problem": problem.name, "solver": Evolve.name, "algorithm": Evolve.name}
    stopped = {"passes": flow.passes} if flow.status == "interrupted" else {}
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
        info=facts | stopped | {"flow": flow.status, "estimates": ["flow_error"]},
        problem=problem,
        flow=flow,
    )
