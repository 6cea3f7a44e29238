"""Three variants that the paper does not study, each beside plain WPCG."""

import numpy as np
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.report import baselines, criteria, curves
from wpcg.report.baselines import ROUNDING
from wpcg.report.criteria import Finding
from wpcg.report.paper import predictions
from wpcg.report.paper.species import ESTIMATE
from wpcg.report.paper.study import Evidence, Study
from wpcg.report.runs import Run

LEVELS = (np.arange(200) + 0.5) / 200

stochastic = Study(
    "stochastic",
    "Stochastic WPCG (an open problem of section 6)",
    "Every setting is ours. The problem is Pima with all 768 rows, and ρ* is by coordinate "
    "ascent on all of them. Minibatches are corrected as in SVRG: every 768/b iterations, or 20 "
    "at most, a step on all rows renews the anchor.",
    {
        "stochastic": "problem.batch_size=64 seed=0 iterations=24",
        "stochastic_plain": "iterations=24",
    },
)
splitting = Study(
    "splitting",
    "Forward-backward WPCG (an open problem of section 6)",
    "Every setting is ours. The problem is a Gaussian in three blocks of unit precision, with ρ* "
    "in closed form. An explicit step on V is a monotone map only for τ ≤ 1.",
    {"splitting": "step.tau=0.9,2 iterations=30"},
)
random_batch = Study(
    "random_batch",
    "Random-batch interaction (not in the paper)",
    "Every setting is ours. The species overlap, so that their interaction matters, and ρ* is a "
    "fixed point on a grid.",
    {"random_batch": "solver.batch_size=32,1000 seed=0 solver.particles=100 iterations=32"},
)


def quantile_error(run: Run) -> float:
    """The largest root mean square error of a block's quantiles, in sds."""
    return max(
        float((found.quantile(LEVELS) - exact.quantile(LEVELS)).square().mean().sqrt() / exact.sd)
        for found, exact in zip(run.marginals, run.reference.marginals, strict=True)
    )


@stochastic.check(
    "Stochastic WPCG reaches the full-data solution at every batch size",
    "Left open: section 6, item 5",
    "In every run, each block's quantiles end within 0.02 sd of ρ*'s, in root mean square. A run "
    "whose errors are those of plain WPCG drew no minibatch, and decides nothing.",
)
def reaches(evidence: Evidence) -> Finding:
    sizes = evidence["stochastic"].by("problem.batch_size")
    plain = evidence["stochastic_plain"][0].curve("w2_sq")
    if any(runs[0].curve("w2_sq")[plain.index].equals(plain) for runs in sizes.values()):
        return Finding("inconclusive", "the minibatches changed nothing")
    return criteria.every(
        criteria.between([quantile_error(run) for run in runs], 0, 0.02, f"{size} rows:")
        for size, runs in sizes.items()
    )


@stochastic.plot(
    "stochastic",
    "The error of stochastic WPCG, by the rows in a minibatch. A minibatch counts twice in the "
    "passes, since it is evaluated at the anchor too.",
)
def minibatches(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    curves.label(left, curves.W2, "By iteration")
    curves.label(right, curves.W2, "By work", "passes over the data")
    sizes = evidence["stochastic"].by("problem.batch_size") | {None: evidence["stochastic_plain"]}
    for index, (size, runs) in enumerate(sizes.items()):
        name, dash = (f"{size} rows", "-") if size else ("plain WPCG", "--")
        errors = runs.curves("w2_sq")[runs.mean("w2_sq") > ROUNDING]
        curves.band(left, errors, index, name, dash)
        if size:
            errors.index = runs[0].curve("passes").reindex(errors.index, fill_value=0)
        curves.band(right, errors, index, name, dash)
    curves.legend(left)
    curves.legend(right)
    return figure


@splitting.check(
    "Forward-backward WPCG has plain WPCG's fixed point, while its explicit step is monotone",
    "Left open: section 6, item 4",
    "At every τ ≤ 1, both end within 1e-8 of ρ* in W2².",
)
def same_fixed_point(evidence: Evidence) -> Finding:
    return criteria.every(
        criteria.between([r.last("w2_sq") for r in runs if r["step.tau"] <= 1], 0, 1e-8, name)
        for name, runs in evidence["splitting"].by("splitting").items()
    )


@splitting.check(
    "Forward-backward and plain WPCG follow their Gaussian closed forms, stable or not",
    "Left open: section 6, item 4",
    criteria.FOLLOWS_EXACTLY,
)
def follows(evidence: Evidence) -> Finding:
    pairs = [(run.curve("w2_sq"), predictions.gaussian(run)) for run in evidence["splitting"]]
    return criteria.follows(pairs, exactly=True)


@splitting.plot(
    "splitting",
    "The error by step, with dots on the closed forms. Forward-backward is faster while τ ≤ 1; "
    "beyond that it settles elsewhere, and then diverges, where plain WPCG still converges.",
)
def steps(evidence: Evidence) -> Figure:
    figure, panels = style.panels(2, size=curves.PANEL)
    titles = {"proximal": "Plain WPCG", "forward_backward": "Forward-backward"}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        curves.label(axes, curves.W2, title)
        for index, run in enumerate(evidence["splitting"].where("splitting", name)):
            dash = "-" if run["step.tau"] <= 1 else "--"
            curves.band(
                axes, run.curve("w2_sq").to_frame(), index, f"τ = {run['step.tau']:g}", dash
            )
            axes.plot(predictions.gaussian(run).iloc[::5], ".", color=style.color(index), ms=5)
        axes.set_ylim(ROUNDING, 1e4)
        curves.legend(axes)
    return figure


@random_batch.check(
    "Random batches of 32 are as accurate as all pairs",
    "Not in the paper",
    "The last quarter of W2² is at most 1.5 times that with all pairs, which is at most 3 times "
    "the sampling floor.",
)
def as_accurate(evidence: Evidence) -> Finding:
    sizes = evidence["random_batch"].by("solver.batch_size")
    levels = {size: criteria.level(runs.mean("w2_sq")) for size, runs in sizes.items()}
    plain = levels[max(levels)]
    label = f"{levels[32]:.2g} against {plain:.2g}, ratio"
    floors = plain / baselines.floor(sizes[max(levels)][0])
    return criteria.every(
        [
            criteria.between(levels[32] / plain, 0, 1.5, label),
            criteria.between(floors, 0, 3, "all pairs over the floor"),
        ]
    )


@random_batch.plot(
    "random-batch",
    "The SDE's error, by the partners that each particle feels in a step. The floor is that of as "
    "many independent draws from ρ*. " + ESTIMATE,
)
def partners(evidence: Evidence) -> Figure:
    figure, (axes,) = style.panels(1, size=(5.6, 4.4))
    curves.label(axes, curves.W2)
    for index, (size, runs) in enumerate(evidence["random_batch"].by("solver.batch_size").items()):
        whole = size >= runs[0]["solver.particles"]
        name, dash = ("all pairs", "--") if whole else (f"{size} partners", "-")
        curves.band(axes, runs.curves("w2_sq"), index, name, dash)
    curves.floor(axes, baselines.floor(runs[0]), None, "sampling floor")
    curves.legend(axes)
    return figure
