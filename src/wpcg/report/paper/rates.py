"""The exponential rates under quadratic growth, and the 1/k rate without it."""

import math
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from wpcg.core.marginals import Array
from wpcg.plots import style
from wpcg.report import criteria, curves
from wpcg.report.baselines import ROUNDING
from wpcg.report.criteria import Finding
from wpcg.report.paper import predictions
from wpcg.report.paper.study import Evidence, Study, bounds
from wpcg.report.runs import Runs

# Each scheme's experiment, and the metric that its theorem bounds.
SCHEMES = {
    "parallel": ("rates", "w2_sq"),
    "sequential": ("rates_sequential", "w2_sq"),
    "random": ("rates_random", "gap"),
}

study = Study(
    "rates",
    "Exponential rates (section 4.1)",
    "The paper plots none of its theorems, so every setting is ours. The problem is a Gaussian in "
    "four blocks, with L, λ, ρ* and F* in closed form. Steps are multiples of the one that each "
    "scheme's theorem recommends.",
    {
        "rates": "iterations=15",
        "rates_sequential": "iterations=10",
        "rates_random": "iterations=2 seed=0,1",
    },
)
convex = Study(
    "convex",
    "The 1/k rate (section 4.2)",
    "Every setting is ours. V is Σ x⁸/8 plus a quadratic coupling, on point masses: convex, with "
    "F* = 0 and no quadratic growth. The iterates stay in [−1, 1]³, whose diameter is the "
    "theorem's D. The constant C is the one that the proof yields.",
    {"convex": "iterations=30", "convex_random": "iterations=20 seed=0"},
)


def exponential_bound(scheme: str, runs: Runs) -> Array:
    theory, gap = bounds(runs[0]), runs.mean("gap").iloc[0]
    curve = theory.objective_gap if scheme == "random" else theory.w2_squared
    return curve(scheme, gap, runs[0]["iterations"])


def obeys(scheme: str, evidence: Evidence) -> Finding:
    """The bounds are loose, so the curve must also be exponential in its own right.

    Steps at which C3 ≥ 1 are left to the claim on descent, which is all that they promise.
    """
    experiment, metric = SCHEMES[scheme]
    findings = []
    for runs in evidence[experiment].by("step.scale").values():
        theory, curve = bounds(runs[0]), runs.mean(metric)
        if (factor := theory.contraction(scheme)) < 1:
            found = criteria.under_bound(curve, exponential_bound(scheme, runs))
            label = f"τ = {theory.step:.2g}, bound ×{factor:.5g} an iteration"
            findings += [found.named(label), criteria.exponential(curve, ROUNDING)]
    return criteria.every(findings)


for _scheme, _constant in zip(SCHEMES, ("C1", "C2", "C3"), strict=True):
    study.claim(
        f"The {_scheme} scheme obeys its exponential bound",
        f"Section 4.1, the theorem with {_constant}",
        "The curve is the mean of F − F* over seeds."
        if _scheme == "random"
        else "The curve is W2².",
        criteria.UNDER_BOUND,
        criteria.EXPONENTIAL,
    )(partial(obeys, _scheme))


@study.claim(
    "The sequential and random schemes descend at any step",
    "Sections 3.2 and 3.3",
    "At steps up to 1,000 times the recommended one:",
    criteria.DESCENT,
)
def descend(evidence: Evidence) -> Finding:
    runs = [*evidence["rates_sequential"], *evidence["rates_random"]]
    return criteria.descent(run.curve("gap") for run in runs)


@study.check(
    "The parallel and sequential schemes follow their Gaussian closed forms",
    "A control",
    criteria.FOLLOWS_EXACTLY,
    control=True,
)
def predicted(evidence: Evidence) -> Finding:
    runs = [*evidence["rates"], *evidence["rates_sequential"]]
    pairs = [(run.curve("w2_sq"), predictions.gaussian(run)) for run in runs]
    return criteria.follows(pairs, exactly=True)


@study.plot(
    "rates",
    "Each scheme against its theorem, with ρ* and F* in closed form. Curves end where they reach "
    "rounding error.",
)
def rates(evidence: Evidence) -> Figure:
    figure, panels = style.panels(3, size=(3.7, 4.0))
    for axes, (scheme, (experiment, metric)) in zip(panels, SCHEMES.items(), strict=True):
        curves.label(axes, curves.GAP if metric == "gap" else curves.W2, scheme.capitalize())
        for index, runs in enumerate(evidence[experiment].by("step.scale").values()):
            shown = runs.curves(metric)[runs.mean(metric) > ROUNDING]
            curves.band(axes, shown, index, f"τ = {bounds(runs[0]).step:.2g}")
            curves.bound(axes, exponential_bound(scheme, runs), index)
        curves.legend(axes, bound="--")
    return figure


def convex_runs(evidence: Evidence) -> dict[str, Runs]:
    return evidence["convex"].by("scheme") | evidence["convex_random"].by("scheme")


def convex_bound(scheme: str, runs: Runs) -> Array:
    theory, gap = bounds(runs[0]), runs.mean("gap").iloc[0]
    return theory.convex_gap(scheme, gap, runs[0]["iterations"], 2 * math.sqrt(theory.blocks))


@convex.claim(
    "Without quadratic growth, F − F* falls as 1/k in all three schemes",
    "Section 4.2",
    criteria.UNDER_BOUND,
    criteria.POWER_LAW,
)
def one_over_k(evidence: Evidence) -> Finding:
    findings = []
    for scheme, runs in convex_runs(evidence).items():
        gap = runs.mean("gap")
        findings.append(criteria.under_bound(gap, convex_bound(scheme, runs)).named(scheme))
        findings.append(criteria.power_law(gap, 1))
    return criteria.every(findings)


@convex.plot(
    "convex", "F − F* on a problem without quadratic growth, whose exact rate is k to the −4/3."
)
def polynomial(evidence: Evidence) -> Figure:
    figure, (axes,) = style.panels(1, size=(5.6, 4.4))
    curves.label(axes, curves.GAP, log="xy")
    for scheme, runs in convex_runs(evidence).items():
        index = style.SCHEMES.index(scheme)
        curves.band(axes, runs.curves("gap"), index, scheme)
        curves.bound(axes, convex_bound(scheme, runs), index)
    k = np.array([1, runs[0]["iterations"]])
    axes.plot(k, runs.mean("gap").iloc[0] / k, ":", color=style.GREY, label="slope −1")
    curves.legend(axes, bound="--")
    return figure
