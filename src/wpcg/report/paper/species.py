"""Figures 4 and 5: three species with porous-medium diffusion."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.plots.marginals import draw_plane
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper.study import SMALL_NETWORK, Evidence, Study
from wpcg.report.runs import Run, Runs

BASE, STIFF, DIFFUSE = CASES = (1, 1), (5, 1), (1, 10)
ESTIMATE = "In the plane, W2² is estimated: the best affine map's cost plus a sliced remainder."
VANISHES = "For each species, the last variance is at most 1/1,000 of the first."

study = Study(
    "species",
    "Three species (figures 4 and 5)",
    "The paper's: the charges, wells and centres, (α, β), and 1,000 particles. Ours: the parallel "
    "scheme, the start N(0, I), the step, and the network, whose size is in the table; the paper's "
    "has two ReLU layers of 800 units. Particles carry their density through the map's Jacobian; "
    "species_kde uses the paper's kernel estimate, with Scott's bandwidth. ρ* is the grid solver's "
    "solution.",
    {
        "species": f"seed=0 iterations=16 {SMALL_NETWORK}",
        "species_kde": f"iterations=16 {SMALL_NETWORK}",
    },
)


def case(evidence: Evidence, pair: tuple[int, int]) -> Runs:
    return evidence["species"].where("problem.alpha", pair[0]).where("problem.beta", pair[1])


def title(pair: tuple[int, int]) -> str:
    return f"α = {pair[0]}, β = {pair[1]}"


def stretch(evidence: Evidence, pair: tuple[int, int]) -> pd.Series:
    runs = case(evidence, pair)
    return criteria.fitted_stretch(runs.mean("w2_sq"), baselines.floor(runs[0]))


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


@study.claim("The species converge exponentially", "Figure 5a", criteria.EXPONENTIAL)
def converge(evidence: Evidence) -> Finding:
    return criteria.every(
        criteria.exponential(runs.mean("w2_sq"), baselines.floor(runs[0])).named(title(pair))
        for pair in CASES
        if (runs := case(evidence, pair))
    )


@study.claim(
    "The species converge exponentially with the kernel density estimate in the loss",
    "Figure 5a, with the loss of section 3.4.2",
    criteria.EXPONENTIAL,
)
def converge_with_kde(evidence: Evidence) -> Finding:
    runs = evidence["species_kde"]
    return criteria.exponential(runs.mean("w2_sq"), baselines.floor(runs[0]))


@study.claim(
    "A larger α converges faster",
    "Figure 5a",
    "The fitted rate at α = 5 is at least 1.5 times that at α = 1.",
)
def faster(evidence: Evidence) -> Finding:
    return rate_ratio(stretch(evidence, STIFF), stretch(evidence, BASE), 1.5, np.inf)


@study.claim(
    "β leaves the rate unchanged",
    "Figure 5a",
    "Fitted on the same iterations, the rate at β = 10 is within 15% of that at β = 1.",
)
def unchanged(evidence: Evidence) -> Finding:
    diffuse, base = stretch(evidence, DIFFUSE).align(stretch(evidence, BASE), join="inner")
    return rate_ratio(diffuse, base, 0.85, 1.15)


@study.claim(
    "The species concentrate with α and spread with β",
    "Figure 4",
    "Against (1, 1), each species' variance is at most 0.9 times at α = 5, and at least 1.1 times "
    "at β = 10.",
)
def concentrate(evidence: Evidence) -> Finding:
    base, stiff, diffuse = (spreads(case(evidence, pair)[0]) for pair in CASES)
    return criteria.every(
        [
            criteria.between(stiff / base, 0, 0.9, "at α = 5"),
            criteria.between(diffuse / base, 1.1, np.inf, "at β = 10"),
        ]
    )


@study.claim("The first variation becomes constant", "Figure 5b", VANISHES)
def constant(evidence: Evidence) -> Finding:
    return variance_vanishes(case(evidence, BASE))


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
    "species-scatter", "Figure 4. The last particles of the first seed; crosses mark the wells."
)
def scatters(evidence: Evidence) -> Figure:
    figure, panels = style.panels(3, size=(3.5, 3.8))
    for axes, pair in zip(panels, CASES, strict=True):
        scatter(axes, case(evidence, pair)[0], title(pair), pair == BASE)
    return figure


@study.plot(
    "species-errors",
    "Figure 5. The error against the grid solver's ρ*, with the fitted factor by which an "
    "iteration multiplies it, and the variance of the first variation over each species' "
    "particles. A floor is the distance to ρ* of as many particles spread evenly over it. "
    + ESTIMATE,
)
def errors(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    curves.label(left, curves.W2, "Optimisation error")
    for index, pair in enumerate(CASES):
        runs, factor = case(evidence, pair), np.exp(-criteria.decay_rate(stretch(evidence, pair)))
        name = title(pair) + (f" (×{factor:.2f})" if np.isfinite(factor) else "")
        curves.band(left, runs.curves("w2_sq"), index, name)
        curves.floor(left, baselines.floor(runs[0]), index)
    curves.band(left, evidence["species_kde"].curves("w2_sq"), 3, f"{title(BASE)}, KDE", "--")
    curves.legend(left, sampling_floor=":")
    variances(right, case(evidence, BASE), f"First variation, {title(BASE)}")
    return figure
