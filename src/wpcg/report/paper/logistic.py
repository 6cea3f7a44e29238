"""Figures 2 and 3: the simulated logistic regression."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.plots.marginals import points_of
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
    unbiased,
)
from wpcg.report.runs import Run, Runs

SOLVERS = {"logistic": "neural_paper", "logistic_sde": "sde"}  # the paper's two, by experiment

study = Study(
    "logistic",
    "Simulated logistic regression (figures 2 and 3)",
    "The paper's: 100 rows, θ*, the prior, the parallel scheme, 1,000 particles and three ReLU "
    "layers. Ours: the draw of the data, the start N(0, 1), the steps, and the width in the table; "
    "the paper's is 1,000. Every solver starts from the same particles. ρ* is by coordinate "
    "ascent. NUTS is NumPyro's, with 4 chains of 1,000 draws after 500 of warm-up.",
    {
        "logistic": f"step.tau=0.1 iterations=8 {SMALL_NETWORK}",
        "logistic_sde": "step.tau=0.025 seed=0,1 solver.particles=100 iterations=16",
        "logistic_neural": f"iterations=4 {SMALL_NETWORK}",
    },
    {"logistic": "solver.width=1000 step.tau=0.1 iterations=20"},
)


def statistical_error(run: Run) -> float:
    """W2²(ρ*, δ at θ*)."""
    pairs = zip(run.reference.marginals, run["problem.truth"], strict=True)
    return sum(float((m.mean - truth).square() + m.cov.trace()) for m, truth in pairs)


def both_solvers(evidence: Evidence, judge: Callable[[Runs], Finding]) -> Finding:
    return criteria.every(at_steps(evidence[k], judge).named(name) for k, name in SOLVERS.items())


@study.claim(
    "Both solvers give marginals like MCMC's",
    "Figure 2",
    "In every run, each mean is within 0.25 sd of NUTS's and each sd is 0.75 to 1.25 of NUTS's.",
    criteria.MIXED,
    criteria.AT_STEPS,
)
def like_mcmc(evidence: Evidence) -> Finding:
    chains = baselines.nuts(evidence["logistic"][0])
    mean, sd = chains.draws.mean(0), chains.draws.std(0)

    def alike(runs: Runs) -> Finding:
        moments = np.array([[(float(m.mean), float(m.sd)) for m in run.marginals] for run in runs])
        shifts = criteria.between(abs(moments[..., 0] - mean) / sd, 0, 0.25, "mean's shift in sds")
        ratios = criteria.between(moments[..., 1] / sd, 0.75, 1.25, "ratio of sds")
        return criteria.every([shifts, ratios])

    finding = both_solvers(evidence, alike)
    return criteria.given_mixing(finding, chains.r_hat, chains.ess, chains.divergences)


@study.claim(
    "Function approximation converges exponentially on the logistic model",
    "Figure 3",
    criteria.EXPONENTIAL,
    OWN_LEVEL,
    criteria.AT_STEPS,
)
def converges(evidence: Evidence) -> Finding:
    return exponential(evidence["logistic"])


@study.claim(
    "Its error on the logistic model does not level off above its sampling floor",
    "Figure 3",
    criteria.UNBIASED,
    criteria.AT_STEPS,
)
def no_bias(evidence: Evidence) -> Finding:
    return unbiased(evidence["logistic"])


@study.claim(
    "The SDE's error stops falling on the logistic model",
    "Figure 3",
    criteria.PLATEAU,
    criteria.AT_STEPS,
)
def stalls(evidence: Evidence) -> Finding:
    rival = max(run.last("w2_sq") for run in evidence["logistic"])
    return at_steps(
        evidence["logistic_sde"],
        lambda runs: criteria.plateau(runs.mean("w2_sq"), rival, baselines.floor(runs[0])),
    )


@study.claim(
    "The distance to θ* falls, then settles at the statistical error",
    "Figure 3",
    "For both solvers it starts at twice W2²(ρ*, θ*) or more, and its last quarter is within 10%.",
    criteria.AT_STEPS,
)
def settles(evidence: Evidence) -> Finding:
    def near(runs: Runs) -> Finding:
        ratio = runs.mean("w2_sq_truth") / statistical_error(runs[0])
        start = criteria.between(ratio.iloc[0], 2, np.inf, "ratio at the start")
        end = criteria.between(criteria.level(ratio), 0.9, 1.1, "at the end")
        return criteria.every([start, end])

    return both_solvers(evidence, near)


@study.claim(
    "The SDE settles a little farther from θ* than function approximation",
    "Figure 3",
    "The SDE's distance is the mean of a run's last quarter; the other is the largest last one.",
    "That one must have settled within a factor 2 of the statistical error.",
    criteria.LARGER,
    criteria.AT_STEPS,
)
def farther(evidence: Evidence) -> Finding:
    other = max(run.last("w2_sq_truth") for run in evidence["logistic"])
    if not (ratio := other / statistical_error(evidence["logistic"][0])) < 2:
        return Finding("inconclusive", f"the network ends at {ratio:.3g} times that error")
    return at_steps(
        evidence["logistic_sde"],
        lambda runs: criteria.larger([criteria.level(r.curve("w2_sq_truth")) for r in runs], other),
    )


@study.check(
    "On the logistic model the network's iterates have the predicted rate",
    "A control",
    "The prediction takes exact parallel steps among Gaussians.",
    criteria.FOLLOWS_ROUGHLY,
    control=True,
)
def predicted(evidence: Evidence) -> Finding:
    pairs = [(run.curve("w2_sq"), predictions.logistic(run)) for run in evidence["logistic"]]
    return criteria.follows(pairs, exactly=False)


@study.plot(
    "logistic-marginals",
    "Figure 2. Each solver's particles, at its middle step and first seed, over NUTS's draws.",
)
def marginals(evidence: Evidence) -> Figure:
    runs = evidence["logistic"]
    draws = baselines.nuts(runs[0]).draws
    figure, panels = style.panels(draws.shape[1], 4, (2.6, 2.8))
    for j, axes in enumerate(panels):
        bins = np.linspace(draws[:, j].min(), draws[:, j].max(), 25).tolist()
        axes.hist(draws[:, j], bins, density=True, color="#cccccc", label="NUTS")
        for index, (experiment, name) in enumerate(SOLVERS.items()):
            points = points_of(middle_step(evidence[experiment])[0].marginals[j])[:, 0].numpy()
            look: dict[str, Any] = {"color": style.color(index), "ls": style.DASHES[index]}
            axes.hist(points, bins, density=True, histtype="step", lw=1.4, label=name, **look)
        axes.axvline(runs[0]["problem.truth"][j], color="black", ls=":", lw=1, label="θ*")
        curves.label(axes, "" if j else "density", x=rf"$\theta_{j + 1}$", log="")
    handles, names = panels[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    return figure


@study.plot(
    "logistic-errors",
    "Figure 3. Distances to the mean-field solution and to the true parameter. A floor is the "
    "distance to ρ* of as many particles taken from ρ* itself: evenly spread for function "
    "approximation, independent for the SDE.",
)
def errors(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=curves.TALL_PANEL)
    curves.label(left, curves.W2, "Optimisation error")
    distance = r"$W_2^2(\rho^k, \delta_{\theta^*})$"
    curves.label(right, distance, "Distance to the true parameter", log="")
    for index, experiment in enumerate(study.experiments):
        runs = evidence[experiment]
        draw_steps(left, runs, index)
        draw_steps(right, runs, index, "w2_sq_truth")
        if experiment in SOLVERS:
            curves.floor(left, baselines.floor(runs[0]), index)
    curves.floor(right, statistical_error(runs[0]), None, "statistical error")
    right.set_ylim(0.5 * statistical_error(runs[0]), 2 * statistical_error(runs[0]))
    curves.legend(left, sampling_floor=":")
    curves.legend(right)
    return figure
