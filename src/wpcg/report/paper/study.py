"""A study: some experiments, the claims that they decide and the figures that they give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wpcg.core.errors import InputError
from wpcg.diagnostics.bounds import Bounds
from wpcg.plots import style
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper import predictions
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
    """The theorems' constants for a run's problem and step, with L and λ in closed form."""
    if run["problem"] == "gaussian":
        matrix = predictions.precision(run)
        lipschitz = float(np.linalg.norm(matrix - np.diag(matrix.diagonal()), axis=1).max())
        convexity = float(np.linalg.eigvalsh(matrix)[0])
    else:
        lipschitz, convexity = run.problem.lipschitz or 0.0, run.problem.convexity or 0.0
    return Bounds(len(run.record["blocks"]), lipschitz, convexity, predictions.step_of(run))


def at_steps(runs: Runs, judge: Callable[[Runs], Finding]) -> Finding:
    """Judge the runs of each step, and join the verdicts."""
    return criteria.at_steps({tau: judge(own) for tau, own in sorted(runs.by("step.tau").items())})


def middle_step(runs: Runs) -> Runs:
    """The runs that a figure shows if it has room for only one step."""
    steps = sorted(runs.by("step.tau"))
    return runs.where("step.tau", steps[len(steps) // 2])


OWN_LEVEL = (
    "A network's floor here is the higher of its particles' and its own least error, if that is "
    "under 1/1,000 of the first. Whether such a level is a bias is a claim of its own."
)


def own_level(runs: Runs) -> float:
    """The floor above which a network's rate can be read."""
    curve = runs.mean("w2_sq")
    return max(baselines.floor(runs[0]), min(float(curve.min()), float(curve.iloc[0]) / 1000))


def exponential(runs: Runs) -> Finding:
    """Whether W2² falls exponentially, at each step."""
    return at_steps(runs, lambda own: criteria.exponential(own.mean("w2_sq"), own_level(own)))


def unbiased(runs: Runs) -> Finding:
    """Whether W2² falls to the floor of the runs' particles, at each step."""
    return at_steps(runs, lambda own: criteria.unbiased(own.mean("w2_sq"), baselines.floor(own[0])))


def draw_steps(axes: Axes, runs: Runs, index: int, metric: str = "w2_sq", note: str = "") -> None:
    """One solver's curves in colour ``index``, with a dash for each step."""
    for k, (tau, own) in enumerate(sorted(runs.by("step.tau").items())):
        name = f"{own[0].info['solver']}{note}, τ = {tau:g}" + " (diverged)" * own.diverged
        curves.band(axes, own.curves(metric), index, name, style.LINES[k % len(style.LINES)])


Judge = Callable[[Evidence], Finding]
Draw = Callable[[Evidence], Figure]

SMALL_NETWORK = "solver.particles=100 solver.width=8 ++solver.training_steps=3"  # of quick presets


@dataclass(frozen=True)
class Claim:
    """``paper`` says where the paper makes it, with its figure if it gives one.

    ``source`` tells the paper's claims from our own checks. A ``control`` is a check that the runs
    are the paper's algorithm on the stated problem: unless it passes, they confirm nothing.
    """

    claim: str
    paper: str
    criterion: str
    judge: Judge
    source: Literal["paper", "ours"] = "paper"
    control: bool = False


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
        published: The overrides of the paper preset, for the experiments that it changes.
    """

    name: str
    title: str
    settings: str
    experiments: dict[str, str]
    published: dict[str, str] = field(default_factory=dict)
    claims: list[Claim] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)

    def claim(self, claim: str, paper: str, *criteria: str) -> Callable[[Judge], Judge]:
        """Register the judge of something that the paper says."""
        return self._adder(lambda judge: Claim(claim, paper, " ".join(criteria), judge))

    def check(
        self, claim: str, paper: str, *criteria: str, control: bool = False
    ) -> Callable[[Judge], Judge]:
        """Register the judge of a check of our own."""
        rule = " ".join(criteria)
        return self._adder(lambda judge: Claim(claim, paper, rule, judge, "ours", control))

    def _adder(self, make: Callable[[Judge], Claim]) -> Callable[[Judge], Judge]:
        def add(judge: Judge) -> Judge:
            self.claims.append(make(judge))
            return judge

        return add

    def plot(self, name: str, caption: str) -> Callable[[Draw], Draw]:
        def add(draw: Draw) -> Draw:
            self.plots.append(Plot(name, caption, draw))
            return draw

        return add

    def overrides(self, experiment: str, preset: str) -> list[str]:
        """The arguments of ``wpcg run`` for one of its experiments."""
        if preset == "paper":
            return [f"experiment={experiment}", *self.published.get(experiment, "").split()]
        quick = [*self.experiments[experiment].split(), f"tracking.experiment=smoke-{experiment}"]
        return [f"experiment={experiment}", *(quick if preset == "quick" else [])]
