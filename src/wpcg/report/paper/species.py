"""Figures 4 and 5: three species with porous-medium diffusion."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wpcg.applications.paper.references import species_equilibrium
from wpcg.core.errors import InputError
from wpcg.diagnostics.wasserstein import w2_estimate
from wpcg.plots import style
from wpcg.plots.marginals import draw_plane
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper import predictions
from wpcg.report.paper.study import (
    OWN_LEVEL,
    SMALL_NETWORK,
    Evidence,
    Study,
    at_steps,
    draw_steps,
    exponential,
    middle_step,
    own_level,
    unbiased,
)
from wpcg.report.runs import Run, Runs

BASE, STIFF, DIFFUSE = CASES = (1, 1), (5, 1), (1, 10)
ESTIMATE = "In the plane, W2² is estimated: the best affine map's cost plus a sliced remainder."
VANISHES = "For each species, the last variance is at most 1/1,000 of the first."

study = Study(
    "species",
    "Three species (figures 4 and 5)",
    "The paper's: the charges, wells and centres, (α, β), 1,000 particles, two ReLU layers and a "
    "kernel density estimate. Ours: the parallel scheme, the start N(0, I), the steps, Scott's "
    "bandwidth, and the width in the table; the paper's is 800. The paper's species hardly "
    "interact, so species_overlap joins their wells and doubles their charges. ρ* is a fixed "
    "point on a grid.",
    {
        "species": f"step.tau=0.08 iterations=8 {SMALL_NETWORK}",
        "species_overlap": f"step.tau=0.24 iterations=4 {SMALL_NETWORK}",
        "species_neural": f"iterations=4 {SMALL_NETWORK}",
        "species_kde": f"iterations=4 {SMALL_NETWORK}",
    },
    {
        "species": "solver.width=800 step.tau=0.08 iterations=30",
        "species_overlap": "solver.width=800 step.tau=0.12",
    },
)


def case(evidence: Evidence, pair: tuple[int, int]) -> Runs:
    return evidence["species"].where("problem.alpha", pair[0]).where("problem.beta", pair[1])


def title(pair: tuple[int, int]) -> str:
    return f"α = {pair[0]:g}, β = {pair[1]:g}"


def stretch(runs: Runs) -> pd.Series:
    return criteria.fitted_stretch(runs.mean("w2_sq"), own_level(runs))


def each_case(evidence: Evidence, judge: Callable[[Runs], Finding]) -> Finding:
    return criteria.every(
        judge(runs).named(title((alpha, beta)))
        for alpha, same in evidence["species"].by("problem.alpha").items()
        for beta, runs in same.by("problem.beta").items()
    )


def against_base(
    evidence: Evidence, pair: tuple[int, int], judge: Callable[[Runs, Runs], Finding]
) -> Finding:
    """Judge a case beside (1, 1), at each step."""
    base = case(evidence, BASE)
    return at_steps(
        case(evidence, pair), lambda runs: judge(runs, base.where("step.tau", runs[0]["step.tau"]))
    )


def rate_ratio(these: pd.Series, those: pd.Series, low: float, high: float) -> Finding:
    rates = criteria.decay_rate(these), criteria.decay_rate(those)
    if np.isnan(rates).any():
        return Finding("inconclusive", "too little of a curve is above its floor")
    if min(rates) <= 0:
        return criteria.holds(False, "an error does not fall")
    label = f"rates {rates[0]:.3f} and {rates[1]:.3f}, ratio"
    return criteria.between(rates[0] / rates[1], low, high, label)


def variance_vanishes(runs: Runs) -> Finding:
    variances = [runs.mean(f"first_variation_variance/{b}") for b in runs[0].record["blocks"]]
    return criteria.between([v.iloc[-1] / v.iloc[0] for v in variances], 0, 1e-3, "last/first")


def spreads(run: Run) -> np.ndarray:
    return np.array([float(m.cov.trace()) for m in run.marginals])


@study.claim(
    "The species converge exponentially",
    "Figure 5a",
    criteria.EXPONENTIAL,
    OWN_LEVEL,
    criteria.AT_STEPS,
)
def converge(evidence: Evidence) -> Finding:
    return each_case(evidence, exponential)


@study.claim(
    "The species' error does not level off above its sampling floor",
    "Figure 5a and section 3.4",
    criteria.UNBIASED,
    criteria.AT_STEPS,
)
def no_bias(evidence: Evidence) -> Finding:
    return each_case(evidence, unbiased)


@study.claim(
    "A larger α converges faster",
    "Figure 5a",
    "The fitted rate at α = 5 is at least 1.5 times that at α = 1.",
    criteria.AT_STEPS,
)
def faster(evidence: Evidence) -> Finding:
    return against_base(
        evidence, STIFF, lambda runs, base: rate_ratio(stretch(runs), stretch(base), 1.5, np.inf)
    )


@study.claim(
    "β leaves the rate unchanged",
    "Figure 5a",
    "Fitted on the same iterations, the rate at β = 10 is within 15% of that at β = 1.",
    criteria.AT_STEPS,
)
def unchanged(evidence: Evidence) -> Finding:
    def same(runs: Runs, base: Runs) -> Finding:
        these, those = stretch(runs).align(stretch(base), join="inner")
        return rate_ratio(these, those, 0.85, 1.15)

    return against_base(evidence, DIFFUSE, same)


@study.claim(
    "The species concentrate with α and spread with β",
    "Figure 4",
    "Against (1, 1), each species' variance is at most 0.9 times at α = 5, and at least 1.1 times "
    "at β = 10.",
    criteria.AT_STEPS,
)
def concentrate(evidence: Evidence) -> Finding:
    def within(pair: tuple[int, int], low: float, high: float) -> Finding:
        def judge(runs: Runs, base: Runs) -> Finding:
            return criteria.between(spreads(runs[0]) / spreads(base[0]), low, high, "ratio")

        return against_base(evidence, pair, judge).named(title(pair))

    return criteria.every([within(STIFF, 0, 0.9), within(DIFFUSE, 1.1, np.inf)])


@study.claim("The first variation becomes constant", "Figure 5b", VANISHES, criteria.AT_STEPS)
def constant(evidence: Evidence) -> Finding:
    return at_steps(case(evidence, BASE), variance_vanishes)


@study.check(
    "The species' iterates have the predicted rate",
    "A control",
    "The prediction is that a step divides each mean's offset from its well by 1 + ταr.",
    criteria.FOLLOWS_ROUGHLY,
    control=True,
)
def predicted(evidence: Evidence) -> Finding:
    pairs = [(run.curve("w2_sq"), predictions.species(run)) for run in evidence["species"]]
    return criteria.follows(pairs, exactly=False)


@study.check(
    "Overlapping species reach the equilibrium that their interaction sets",
    "A control",
    "At every step, the last W2² is at most a quarter of that between ρ* and the equilibrium "
    "without charges. The wrong sign would give about four times it.",
    control=True,
)
def overlap(evidence: Evidence) -> Finding:
    runs = evidence["species_overlap"]
    config = runs[0].record["config"]["problem"]
    if (apart := species_equilibrium(config | {"charges": [0] * len(config["charges"])})) is None:
        raise InputError("These species have no equilibrium without their charges.")
    pairs = zip(apart, runs[0].reference.marginals, strict=True)
    effect = sum(w2_estimate(*pair)[0] for pair in pairs)
    shares = [run.last("w2_sq") / effect for run in runs]
    return criteria.between(shares, 0, 0.25, f"of the interaction's effect of {effect:.2g}:")


@study.check(
    "Our neural solver converges exponentially on the species",
    "Not in the paper",
    criteria.EXPONENTIAL,
    OWN_LEVEL,
)
def ours_converges(evidence: Evidence) -> Finding:
    return exponential(evidence["species_neural"])


def scatter(axes: Axes, run: Run, heading: str, legend: bool) -> None:
    """The particles of a run, with a cross at the centre of each well."""
    draw_plane(axes, run.result.marginals, legend)
    axes.plot(*np.transpose(run["problem.centers"]), "k+", markersize=8)
    axes.set_aspect("equal", adjustable="box")
    axes.set(xlim=(-5.5, 5.5), ylim=(-5.5, 5.5))
    axes.set_title(heading, fontsize=10)


def variances(axes: Axes, runs: Runs, heading: str) -> None:
    """Each species' variance of the first variation."""
    curves.label(axes, curves.VARIANCE, heading)
    for j, block in enumerate(runs[0].record["blocks"]):
        values = runs.curves(f"first_variation_variance/{block}")
        curves.band(axes, values, j, block, style.DASHES[j])
    curves.legend(axes)


@study.plot(
    "species-scatter", "Figure 4. The last particles at the middle step; crosses mark the wells."
)
def scatters(evidence: Evidence) -> Figure:
    figure, panels = style.panels(3, size=(3.5, 3.8))
    for axes, pair in zip(panels, CASES, strict=True):
        scatter(axes, middle_step(case(evidence, pair))[0], title(pair), pair == BASE)
    return figure


@study.plot(
    "species-errors",
    "Figure 5, at the middle step: the error, and the variance of the first variation over each "
    "species' particles. The two neural curves are for α = β = 1. A floor is the distance to ρ* of "
    "as many particles spread evenly over it. " + ESTIMATE,
)
def errors(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=curves.TALL_PANEL)
    shown = middle_step(evidence["species"])
    curves.label(left, curves.W2, f"Optimisation error, τ = {shown[0]['step.tau']:g}")
    for index, run in enumerate(shown):
        name = f"neural_paper, {title((run['problem.alpha'], run['problem.beta']))}"
        curves.band(left, run.curve("w2_sq").to_frame(), index, name)
        curves.floor(left, baselines.floor(run), index)
    for index, (experiment, note) in enumerate(
        {"species_neural": "", "species_kde": ", KDE"}.items()
    ):
        name = f"neural{note}, τ = {evidence[experiment][0]['step.tau']:g}"
        curves.band(left, evidence[experiment].curves("w2_sq"), len(CASES) + index, name, "--")
    curves.legend(left, sampling_floor=":")
    variances(right, middle_step(case(evidence, BASE)), f"First variation, {title(BASE)}")
    return figure


@study.plot("species-overlap", "Species whose wells are close together. " + ESTIMATE)
def overlapping(evidence: Evidence) -> Figure:
    runs = evidence["species_overlap"]
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    scatter(left, middle_step(runs)[0], "Last particles", True)
    left.set(xlim=(-2, 2), ylim=(-2, 2))
    draw_steps(curves.label(right, curves.W2, "Optimisation error"), runs, 0)
    curves.floor(right, baselines.floor(runs[0]), 0)
    curves.legend(right, sampling_floor=":")
    return figure
