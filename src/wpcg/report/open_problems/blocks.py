"""Item 3 of section 6: how the work grows with the number of blocks m."""

import itertools
import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wpcg.applications.paper.couplings import COUPLINGS, ClosedForm, coupled
from wpcg.core.problem import Problem
from wpcg.core.schemes import Greedy, Parallel, Permutation, Random, Scheme, Sequential
from wpcg.diagnostics.bounds import Bounds
from wpcg.driver.minimize import minimize
from wpcg.plots import style

TITLE = "How does the work grow with the number of blocks?"
TEXT = (
    "Item 3 of section 6. Gaussian blocks under a quadratic V step in closed form until F − F* is "
    "1e-4 of its first value. An iteration is m block updates in every scheme. The short step is "
    "τ = 1/(L√(m − 1)), and the long one is τ = 1e6. The Euclidean runs move point masses from "
    "the same means in the same order."
)
CAPTION = "Iterations against m. A scheme is left out where it diverged."
TARGET, LONG = 1e-4, 1e6
EUCLIDEAN = "random, Euclidean"
SCHEMES = ("parallel", "sequential", "random", "permutation", "greedy", EUCLIDEAN)


def measure(sizes: Sequence[int] = (4, 16, 64, 256), seeds: int = 3) -> pd.DataFrame:
    """A row a run. ``iterations`` is empty unless the run reached the target.

    ``c3`` is the random scheme's bound on an iteration's factor, at its theorem's own τ and M.
    """
    rows = []
    for coupling, m, seed in itertools.product(COUPLINGS, sizes, range(seeds)):
        problem, points = coupled(coupling, m, seed), coupled(coupling, m, seed, points=True)
        assert problem.lipschitz is not None and problem.convexity is not None
        advised = Random().recommended_step(m, problem.lipschitz)
        c3 = Bounds(m, problem.lipschitz, problem.convexity, advised).c3
        steps = {"short": Sequential().recommended_step(m, problem.lipschitz), "long": LONG}
        schemes = (Parallel(), Sequential(), Random(m), Permutation(), Greedy(), Random(m))
        for (step, tau), (name, scheme) in itertools.product(
            steps.items(), zip(SCHEMES, schemes, strict=True)
        ):
            status, count = _run(points if name == EUCLIDEAN else problem, scheme, tau, seed)
            rows.append(
                {"coupling": coupling, "step": step, "scheme": name, "blocks": m, "seed": seed}
                | {"tau": tau, "lipschitz": problem.lipschitz, "convexity": problem.convexity}
                | {"c3": c3, "status": status, "iterations": count, "updates": m * count}
            )
    return pd.DataFrame(rows)


def _run(problem: Problem, scheme: Scheme, tau: float, seed: int) -> tuple[str, float]:
    assert problem.minimum is not None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*above the parallel theorem's limit")
        first = minimize(problem, scheme, ClosedForm(), tau, 0, diagnostics=0, progress=False)
        tolerance = math.sqrt(2 * TARGET * (first.objective - problem.minimum))
        result = minimize(
            problem, scheme, ClosedForm(), tau, 5000, tolerance, seed, diagnostics=0, progress=False
        )
    return result.status, result.iterations if result.status == "converged" else math.nan


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Means at the largest m, and the log-log slope over the three largest."""
    rows = []
    for key, own in runs.groupby(["coupling", "step", "scheme"], sort=False):
        means = own.groupby("blocks").iterations.agg(lambda k: k.mean(skipna=False)).tail(3)
        x, y = np.log(means.index.to_numpy()), np.log(means.to_numpy())
        slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
        m, count = means.index[-1], means.iloc[-1]
        rows.append((*key, m, count, m * count, slope, slope + 1))
    columns = ["m", "iterations", "updates", "slope of iterations", "slope of updates"]
    return pd.DataFrame(rows, columns=["coupling", "step", "scheme", *columns])


def draw(runs: pd.DataFrame) -> Figure:
    figure, panels = style.panels(6, size=(3.4, 2.7))
    cases = itertools.product(("short", "long"), COUPLINGS)
    for axes, (step, coupling) in zip(panels, cases, strict=True):
        shown = runs[(runs.step == step) & (runs.coupling == coupling)]
        for k, name in enumerate(SCHEMES):
            counts = shown[shown.scheme == name].groupby("blocks").iterations
            mean = counts.agg(lambda k: k.mean(skipna=False))
            color, dash = ("black", ":") if name == EUCLIDEAN else (style.color(k), "-")
            axes.plot(mean, dash, color=color, marker=style.MARKERS[k], ms=4, label=name)
            axes.fill_between(mean.index, counts.min(), counts.max(), color=color, alpha=0.12, lw=0)
        axes.set(xscale="log", yscale="log", xlabel="blocks m", ylabel="iterations")
        axes.set_ylim(1, 1.5 * runs.iterations.max())
        axes.set_xticks(mean.index, map(str, mean.index))
        axes.set_xticks([], minor=True)
        axes.set_title(f"{coupling}, {step} step", fontsize=10)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure
