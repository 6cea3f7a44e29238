"""Item 1 of section 6: the rate without convexity, on both sides of a phase transition."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import i0e, i1e
from torch.distributions import Normal

from wpcg.applications.paper import bifurcations
from wpcg.applications.species.gallery import kuramoto
from wpcg.core.marginals import Marginal
from wpcg.core.problem import Problem
from wpcg.core.solver import Solver
from wpcg.driver.minimize import minimize
from wpcg.plots import style
from wpcg.solvers.grid import Grid
from wpcg.solvers.quantile import Quantile

TITLE = "Is the rate still exponential without convexity?"
TEXT = (
    "Item 1 of section 6. The parallel scheme runs with τ = 0.5, at multiples of the critical "
    "coupling. The error is W2 for the factorization, and that of the order parameter for "
    "Kuramoto's model. The rate is the fall of its logarithm an iteration, from 1e-2 to 1e-3. "
    "The power is the log-log slope over the second half of the critical run."
)
CAPTION = "Errors against iterations, and the measured rate beside the linearised one."
TAU = 0.5
Case = tuple[Problem, Solver, Callable[[Sequence[Marginal]], float], float]  # error, and rate


def _factorization(ratio: float) -> Case:
    signal = ratio * bifurcations.GOLDEN
    best = bifurcations.factor_moments(signal)

    def error(marginals: Sequence[Marginal]) -> float:
        found = np.array([[float(m.mean), float(m.sd)] for m in marginals])
        return min(float(np.linalg.norm(found - best * [sign, 1])) for sign in (1, -1))

    rate = bifurcations.factor_rate(signal, TAU)
    return bifurcations.factorization(signal), Quantile(), error, rate


def _kuramoto(ratio: float) -> Case:
    coupling = 2 * ratio
    order = brentq(lambda r: i1e(coupling * r) / i0e(coupling * r) - r, 1e-6, 1) if ratio > 1 else 0

    def error(marginals: Sequence[Marginal]) -> float:
        points, weights = marginals[0].nodes()
        return abs(float((weights * torch.exp(1j * points[:, 0])).sum().abs()) - order)

    problem = kuramoto(coupling)
    problem.blocks = (replace(problem.blocks[0], bounds=None, init=Normal(0.7, 0.4)),)
    return problem, Grid(), error, bifurcations.kuramoto_rate(coupling, order, TAU)


CASES = {"factorization": _factorization, "Kuramoto": _kuramoto}


def measure(
    ratios: Sequence[float] = (0.5, 0.75, 0.9, 0.95, 1, 1.05, 1.1, 1.25, 1.5), most: int = 400
) -> pd.DataFrame:
    """A row an iteration. A run is as long as the linearised rate needs to gain e¹⁰."""
    runs = [
        _run(case(ratio), most).assign(problem=name, ratio=ratio)
        for name, case in CASES.items()
        for ratio in ratios
    ]
    return pd.concat(runs, ignore_index=True)


def _run(case: Case, most: int) -> pd.DataFrame:
    problem, solver, error, rate = case
    errors: list[float] = []
    with warnings.catch_warnings():  # no theorem covers these problems at any τ
        warnings.filterwarnings("ignore", ".*above the parallel theorem's limit")
        minimize(
            problem,
            solver=solver,
            step=TAU,
            iterations=math.ceil(10 / rate) if rate > 10 / most else most,
            tolerance=0,
            diagnostics=0,
            progress=False,
            callback=lambda last: errors.append(error(last.marginals)),
        )
    counted = range(1, len(errors) + 1)
    return pd.DataFrame(
        {"iteration": counted, "error": errors, "linearised": max(0.0, round(rate, 12))}
    )


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (name, ratio), run in runs.groupby(["problem", "ratio"], sort=False):
        # The worst error still to come, so that an error which changes sign is not taken as small.
        fall = -np.log(run.error[::-1].cummax()[::-1])
        first, last = np.interp(np.log([1e2, 1e3]), fall, run.iteration, math.nan, math.nan)
        late = np.log(run[["iteration", "error"]].tail(len(run) // 2))
        power = np.polyfit(late.iteration, late.error, 1)[0] if ratio == 1 else math.nan
        rate = math.log(10) / (last - first)
        rows.append((name, ratio, rate, run.linearised.iloc[0], power, run.error.iloc[-1]))
    columns = ["problem", "ratio", "rate", "linearised", "power", "last error"]
    return pd.DataFrame(rows, columns=columns)


def draw(runs: pd.DataFrame) -> Figure:
    figure, panels = style.panels(4, columns=2, size=(4.8, 3.0))
    rates = summary(runs)
    for name, curves, against in zip(CASES, panels[::2], panels[1::2], strict=True):
        shown = runs[(runs.problem == name) & runs.ratio.isin([0.75, 0.95, 1, 1.05, 1.25])]
        for ratio, run in shown.groupby("ratio"):
            curves.semilogy(run.iteration, run.error, label=f"{ratio:g} × critical")
        curves.set(xlabel="iteration", ylabel="error", title=name)
        own = rates[rates.problem == name]
        against.plot(own.ratio, own.linearised, color=style.GREY, label="linearised")
        against.plot(own.ratio, own.rate, "o", label="measured")
        against.set(xlabel="coupling / critical coupling", ylabel="rate an iteration", title=name)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    panels[1].legend(frameon=False, fontsize=8)
    return figure
