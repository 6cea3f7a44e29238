"""The example that shows the parallel scheme's step limit and rate to be tight."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wpcg.applications.paper.tightness import threshold
from wpcg.plots import style
from wpcg.report import criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper.study import Evidence, Study, bounds
from wpcg.report.runs import Run

FALL = 100  # of F, whose minimum is 0

study = Study(
    "tightness",
    "The tightness example (section 4.1)",
    "The paper's: V, point masses, and for the count of iterations the step 1/(α(m − 1)) and a "
    "start in the slowest direction. Ours: α = 0.5, the numbers of blocks, and the steps tried.",
    {"tightness": "iterations=40", "tightness_blocks": "problem.blocks=4,8,16 iterations=45"},
)


def growth(run: Run) -> float:
    """The factor by which the last iteration multiplied F."""
    objective = run.curve("objective")
    return float(objective.iloc[-1] / objective.iloc[-2])


def limit(run: Run) -> float:
    return threshold(run["problem.blocks"], run["problem.alpha"])


def counts(evidence: Evidence) -> pd.Series:
    """Iterations until F has fallen ``FALL``-fold, by the number of blocks."""
    objectives = {r["problem.blocks"]: r.curve("objective") for r in evidence["tightness_blocks"]}
    return pd.Series(
        {m: criteria.iterations_to(f, f.iloc[0] / FALL) for m, f in objectives.items()}
    )


@study.claim(
    "The parallel scheme diverges above τ = 2/((m − 1)α − 1), and converges below",
    "Section 4.1, the example",
    "At the end of each run F is falling if τ is below the threshold and rising if it is above, "
    "and a step within 2% is tried on each side.",
)
def threshold_holds(evidence: Evidence) -> Finding:
    runs = evidence["tightness"]
    edge = limit(runs[0])
    stable = max((run["step.tau"] for run in runs if growth(run) < 1), default=0)
    unstable = min((run["step.tau"] for run in runs if not growth(run) < 1), default=math.inf)
    return criteria.holds(
        0.98 * edge <= stable < edge < unstable <= 1.02 * edge,
        f"stable up to {stable:g} and unstable from {unstable:g}, around {edge:.4f}",
    )


@study.claim(
    "The parallel scheme's iterations grow as L√m/λ, here in proportion to m",
    "Section 4.1, the example",
    f"Iterations until F has fallen {FALL}-fold have a log-log slope of 0.85 to 1.15 against m.",
)
def proportional(evidence: Evidence) -> Finding:
    needed = counts(evidence)
    return criteria.scaling(list(needed.index), list(needed), 0.85, 1.15)


@study.plot(
    "tightness",
    "The factor by which an iteration multiplies F, against the square of the iteration matrix's "
    "spectral radius; and the iterations that a 100-fold fall of F takes. At the example's step "
    "the theorem's bound grows as m²; it grows as m only at a fixed fraction of that step.",
)
def tightness(evidence: Evidence) -> Figure:
    runs = evidence["tightness"]
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    m, alpha = runs[0]["problem.blocks"], runs[0]["problem.alpha"]
    taus = np.linspace(0.01, 1.05 * max(run["step.tau"] for run in runs), 300)
    radius = np.maximum(1 + alpha * taus, abs(1 - alpha * taus * (m - 1))) / (1 + taus)
    curves.label(left, "factor on F in one iteration", f"Stability, m = {m}", "step τ", log="")
    left.plot(taus, radius**2, color=style.GREY, lw=1, label="closed form")
    left.plot([run["step.tau"] for run in runs], [growth(r) for r in runs], "o", label="measured")
    left.axhline(1, color="black", lw=0.6)
    left.axvline(limit(runs[0]), color=style.color(1), ls="--", label="threshold")
    left.axvline(
        bounds(runs[0]).parallel_limit, color=style.color(2), ls=":", label="theorem's limit"
    )
    curves.legend(left)

    needed = counts(evidence)
    curves.label(right, "iterations", "Iterations against blocks", "blocks m", log="xy")
    curves.band(right, needed.to_frame(), 0, "measured", marker="o")
    rates = [bounds(run).contraction("parallel") for run in evidence["tightness_blocks"]]
    curves.band(right, pd.DataFrame(-np.log(FALL) / np.log(rates), needed.index), 0, "bound", "--")
    curves.ticks(right, needed.index)
    curves.legend(right)
    return figure
