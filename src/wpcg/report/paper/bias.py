"""The SDE's bias against the step, and the proximal solvers' lack of one."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper import predictions
from wpcg.report.paper.study import SMALL_NETWORK, Evidence, Study
from wpcg.report.runs import Runs

PROXIMAL = {"neural_paper": "bias_neural_paper", "neural": "bias_neural", "quantile": "bias"}

COLORS = {"neural_paper": 0, "sde": 1, "neural": 2, "quantile": 3}  # as in the other studies

study = Study(
    "bias",
    "Bias against the step (section 3.4)",
    "Every setting is ours. The problem is a Gaussian in two blocks, with ρ* in closed form. The "
    "SDE has 20,000 particles, so that its bias shows above its sampling floor.",
    {
        "bias": "step.tau=0.4,0.8 iterations=10",
        "bias_neural_paper": f"step.tau=0.4,0.8 iterations=8 {SMALL_NETWORK}",
        "bias_neural": f"step.tau=0.4,0.8 iterations=4 {SMALL_NETWORK}",
        "bias_sde": "step.tau=0.2,0.4,0.8 seed=0 solver.particles=1000 iterations=20",
    },
)


def sde_levels(evidence: Evidence) -> pd.DataFrame:
    """Where each run settled: a row a step, a column a seed."""
    return evidence["bias_sde"].table("step.tau", lambda run: criteria.level(run.curve("w2_sq")))


def proximal(evidence: Evidence) -> dict[str, Runs]:
    return {solver: evidence[experiment] for solver, experiment in PROXIMAL.items()}


def at_floor(runs: Runs) -> Finding:
    ratios = [run.last("w2_sq") / baselines.floor(run) for run in runs]
    return criteria.between(ratios, 0, criteria.BIAS, "multiple of the floor")


@study.claim(
    "The SDE settles off the minimiser, by O(√τ) in W2",
    "Section 3.4, the closing remark",
    "At every step it settles at twice its sampling floor or more, and the excess W2² has a "
    "log-log slope of at least 0.9 against τ.",
)
def biased(evidence: Evidence) -> Finding:
    levels, floor = sde_levels(evidence).mean(axis=1), baselines.floor(evidence["bias_sde"][0])
    return criteria.every(
        [
            criteria.between(levels / floor, criteria.BIAS, np.inf, "multiple of the floor"),
            criteria.scaling(list(levels.index), list(levels - floor), 0.9, np.inf),
        ]
    )


@study.claim(
    "Function approximation has no bias at any step",
    "Section 3.4, the closing remark",
    "At every step, the last W2² is at most twice that of particles spread evenly over ρ*.",
)
def unbiased(evidence: Evidence) -> Finding:
    return at_floor(evidence["bias_neural_paper"])


@study.check(
    "Our proximal solvers have no bias at any step",
    "Not in the paper",
    "At every step, the last W2² is at most twice the floor: that of evenly spread particles, or "
    "1e-10 for the quantile solver.",
)
def ours_unbiased(evidence: Evidence) -> Finding:
    return criteria.every(at_floor(evidence[PROXIMAL[s]]).named(s) for s in ("quantile", "neural"))


@study.check(
    "On a Gaussian the network's iterates follow their closed form",
    "A control",
    criteria.FOLLOWS_ROUGHLY,
    control=True,
)
def predicted(evidence: Evidence) -> Finding:
    runs = evidence["bias_neural_paper"]
    pairs = [(run.curve("w2_sq"), predictions.gaussian(run)) for run in runs]
    return criteria.follows(pairs, exactly=False)


@study.check(
    "On a Gaussian the SDE settles at its closed form",
    "A control",
    "At every step, its level is within a factor of 1.5 of the Euler scheme's exact bias plus the "
    "sampling floor.",
    control=True,
)
def euler(evidence: Evidence) -> Finding:
    ratios = [
        criteria.level(runs.mean("w2_sq"))
        / (predictions.langevin_bias(runs[0]) + baselines.floor(runs[0]))
        for runs in evidence["bias_sde"].by("step.tau").values()
    ]
    return criteria.between(ratios, 1 / 1.5, 1.5, "measured over predicted")


@study.plot(
    "bias",
    "Where each solver settles. The SDE's closed form is that of infinitely many particles. Values "
    "under 1e-10 are drawn at 1e-10.",
)
def bias(evidence: Evidence) -> Figure:
    figure, (axes,) = style.panels(1, size=(5.6, 4.4))
    curves.label(axes, r"final $W_2^2(\rho, \rho^*)$", x="step τ", log="xy")
    levels = sde_levels(evidence)
    curves.band(axes, levels, COLORS["sde"], "sde", marker="o")
    curves.floor(axes, baselines.floor(evidence["bias_sde"][0]), COLORS["sde"])
    taus, exact = levels.index, evidence["bias_sde"].table("step.tau", predictions.langevin_bias)[0]
    axes.plot(taus, exact, "--", color="black", lw=1, label="sde, closed form")
    for solver, runs in proximal(evidence).items():
        index = COLORS[solver]
        last = runs.table("step.tau", lambda run: run.last("w2_sq")).clip(lower=1e-10)
        curves.band(axes, last, index, solver, marker=style.MARKERS[index])
        if solver != "quantile":
            curves.floor(axes, baselines.floor(runs[0]), index)
    curves.ticks(axes, taus)
    curves.legend(axes, sampling_floor=":")
    return figure
