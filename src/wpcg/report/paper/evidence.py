"""What the claims are judged on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from wpcg.core.errors import InputError
from wpcg.diagnostics.bounds import Bounds
from wpcg.report.runs import Run, Runs, Sweep


@dataclass
class Evidence:
    """The runs of each experiment, by its name. ``used`` collects those that were asked for."""

    sweeps: Mapping[str, Sweep]
    used: dict[Path, None] = field(default_factory=dict)

    def __getitem__(self, experiment: str) -> Runs:
        if (sweep := self.sweeps.get(experiment)) is None:
            raise InputError(f"The experiment {experiment} has not been run.")
        runs, finished = sweep.runs, sum(run.finished for run in sweep.runs)
        if not finished or finished < len(runs):
            raise InputError(f"Only {finished} of the {len(runs)} runs of {experiment} finished.")
        self.used |= dict.fromkeys(run.folder for run in runs)
        return runs


def bounds(run: Run) -> Bounds:
    """The theorems' constants for a run's problem and step."""
    problem, tau = run.problem, float(run.curve("tau").iloc[0])
    lipschitz = problem.lipschitz
    if lipschitz is None:
        lipschitz = problem.potential.lipschitz(problem.solution or ()).value
    return Bounds(len(problem.blocks), lipschitz, problem.convexity or 0.0, tau)
