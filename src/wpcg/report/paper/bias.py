"""The SDE's bias against the step, and the proximal solvers' lack of one."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper.study import SMALL_NETWORK, Evidence, Study
from wpcg.report.runs import Runs

study = Study(
    "bias",
    "Bias against the step (section 3.4)",
    "Every setting is ours. The problem is a Gaussian in two blocks, with ρ* in closed form. The "
    "SDE has 20,000 particles, so that its bias shows above its sampling floor.",
    {
        "bias": "step.tau=0.4,0.8 iterations=30",
        "bias_neural": f"step.tau=0.4,0.8 iterations=20 {SMALL_NETWORK}",
        "bias_sde": "step.tau=0.2,0.4,0.8 seed=0 solver.particles=5000 iterations=40",
    },
)


def sde_levels(evidence: Evidence) -> pd.DataFrame:
    """Where each run settled: a row a step, a column a seed."""
    return evidence["bias_sde"].table("step.tau", lambda run: criteria.level(run.curve("w2_sq")))


def proximal(evidence: Evidence) -> dict[str, Runs]:
    return {"quantile": evidence["bias"], "neural": evidence["bias_neural"]}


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
            criteria.between(levels / floor, 2, np.inf, "multiple of the floor"),
            criteria.scaling(list(levels.index), list(levels - floor), 0.9, np.inf),
        ]
    )


@study.claim(
    "Proximal steps have no bias at any step",
    "Section 3.4, the closing remark",
    "At every step, the last W2² is at most twice the floor: that of evenly spread particles, or "
    "1e-10 for the quantile solver.",
)
def unbiased(evidence: Evidence) -> Finding:
    return criteria.every(
        criteria.between([r.last("w2_sq") for r in runs], 0, 2 * baselines.floor(runs[0]), solver)
        for solver, runs in proximal(evidence).items()
    )


@study.plot(
    "bias",
    "Where each solver settles. The SDE's closed form is that of infinitely many particles. Values "
    "under 1e-10 are drawn at 1e-10.",
)
def bias(evidence: Evidence) -> Figure:
    figure, (axes,) = style.panels(1, size=(5.6, 4.4))
    curves.label(axes, r"final $W_2^2(\rho, \rho^*)$", x="step τ", log="xy")
    levels = sde_levels(evidence)
    curves.band(axes, levels, 0, "sde", marker="o")
    curves.floor(axes, baselines.floor(evidence["bias_sde"][0]), 0)
    taus, blocks = levels.index.to_numpy(), evidence["bias_sde"][0]["problem.blocks"]
    exact = blocks * ((1 - taus / 2) ** -0.5 - 1) ** 2  # each block has unit precision
    axes.plot(taus, exact, "--", color="black", lw=1, label="sde, closed form")
    for index, (solver, runs) in enumerate(proximal(evidence).items(), 1):
        last = runs.table("step.tau", lambda run: run.last("w2_sq")).clip(lower=1e-10)
        curves.band(axes, last, index, solver, marker=style.MARKERS[index])
        if solver != "quantile":
            curves.floor(axes, baselines.floor(runs[0]), index)
    curves.ticks(axes, taus)
    curves.legend(axes, sampling_floor=":")
    return figure
