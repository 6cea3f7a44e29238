"""A study: some experiments, the claims that they decide and the figures that they give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from wpcg.core.errors import InputError
from wpcg.diagnostics.bounds import Bounds
from wpcg.report.criteria import Finding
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


Judge = Callable[[Evidence], Finding]
Draw = Callable[[Evidence], Figure]

SMALL_NETWORK = "solver.particles=100 solver.width=8 ++solver.training_steps=3"  # of quick presets


@dataclass(frozen=True)
class Claim:
    """``paper`` says where the paper makes it, with its figure if it gives one."""

    claim: str
    paper: str
    criterion: str
    judge: Judge


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    draw: Draw


@dataclass(frozen=True)
class Study:
    """One section of the report, and one Make target.

    Args:
        name: ``make reproduce-<name>`` runs it.
        title: Its heading.
        settings: Which settings are the paper's; all others are ours.
        experiments: Its files in conf/experiment, each with the overrides of its quick preset.
    """

    name: str
    title: str
    settings: str
    experiments: dict[str, str]
    claims: list[Claim] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)

    def claim(self, claim: str, paper: str, *criteria: str) -> Callable[[Judge], Judge]:
        def add(judge: Judge) -> Judge:
            self.claims.append(Claim(claim, paper, " ".join(criteria), judge))
            return judge

        return add

    def plot(self, name: str, caption: str) -> Callable[[Draw], Draw]:
        def add(draw: Draw) -> Draw:
            self.plots.append(Plot(name, caption, draw))
            return draw

        return add

    def overrides(self, experiment: str, preset: str) -> list[str]:
        """The arguments of ``wpcg run`` for one of its experiments."""
        quick = [*self.experiments[experiment].split(), f"tracking.experiment=smoke-{experiment}"]
        return [f"experiment={experiment}", *(quick if preset == "quick" else [])]
