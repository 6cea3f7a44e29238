"""Figures 2 and 3: the simulated logistic regression."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.plots.marginals import points_of
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper.study import SMALL_NETWORK, Evidence, Study
from wpcg.report.runs import Run, Runs

SOLVERS = {"logistic": "function approximation", "logistic_sde": "SDE"}  # by experiment

study = Study(
    "logistic",
    "Simulated logistic regression (figures 2 and 3)",
    "The paper's: 100 rows, θ*, the prior, the parallel scheme and 1,000 particles. Ours: the draw "
    "of the data, the start N(0, 1), the step, and the network, whose size is in the table; the "
    "paper's has three ReLU layers of 1,000 units. ρ* is the quantile solver's solution. NUTS is "
    "NumPyro's, with 4 chains of 1,000 draws after 500 of warm-up.",
    {
        "logistic": f"seed=0 iterations=12 diagnostics=1 {SMALL_NETWORK}",
        "logistic_sde": "seed=0,1 solver.particles=100 iterations=24",
    },
)


def statistical_error(run: Run) -> float:
    """W2²(ρ*, δ at θ*)."""
    pairs = zip(run.reference.marginals, run["problem.truth"], strict=True)
    return sum(float((m.mean - truth).square() + m.cov.trace()) for m, truth in pairs)


@study.claim(
    "Both solvers give marginals like MCMC's",
    "Figure 2",
    "In every run, each mean is within 0.25 sd of NUTS's and each sd is 0.75 to 1.25 of NUTS's.",
    criteria.MIXED,
)
def like_mcmc(evidence: Evidence) -> Finding:
    runs = [run for name in SOLVERS for run in evidence[name]]
    chains = baselines.nuts(runs[0])
    mean, sd = chains.draws.mean(0), chains.draws.std(0)
    moments = np.array([[(float(m.mean), float(m.sd)) for m in run.marginals] for run in runs])
    parts = [
        criteria.between(abs(moments[..., 0] - mean) / sd, 0, 0.25, "mean's shift in sds"),
        criteria.between(moments[..., 1] / sd, 0.75, 1.25, "ratio of sds"),
    ]
    return criteria.given_mixing(
        criteria.every(parts), chains.r_hat, chains.ess, chains.divergences
    )


@study.claim(
    "Function approximation converges exponentially on the logistic model",
    "Figure 3",
    criteria.EXPONENTIAL,
)
def converges(evidence: Evidence) -> Finding:
    runs = evidence["logistic"]
    return criteria.exponential(runs.mean("w2_sq"), baselines.floor(runs[0]))


@study.claim("The SDE's error stops falling on the logistic model", "Figure 3", criteria.PLATEAU)
def stalls(evidence: Evidence) -> Finding:
    sde, rival = evidence["logistic_sde"], evidence["logistic"].mean("w2_sq").iloc[-1]
    return criteria.plateau(sde.mean("w2_sq"), rival, baselines.floor(sde[0]))


@study.claim(
    "The distance to θ* falls, then settles at the statistical error",
    "Figure 3",
    "For both solvers it starts at twice W2²(ρ*, θ*) or more, and its last quarter is within 10%.",
)
def settles(evidence: Evidence) -> Finding:
    error = statistical_error(evidence["logistic"][0])
    ratios = [evidence[name].mean("w2_sq_truth") / error for name in SOLVERS]
    return criteria.every(
        [
            criteria.between([r.iloc[0] for r in ratios], 2, np.inf, "ratio at the start"),
            criteria.between([criteria.level(r) for r in ratios], 0.9, 1.1, "at the end"),
        ]
    )


@study.claim(
    "The SDE settles a little farther from θ* than function approximation",
    "Figure 3",
    "Each run's distance is the mean of its last quarter.",
    criteria.LARGER,
)
def farther(evidence: Evidence) -> Finding:
    def levels(runs: Runs) -> list[float]:
        return [criteria.level(run.curve("w2_sq_truth")) for run in runs]

    return criteria.larger(levels(evidence["logistic_sde"]), levels(evidence["logistic"]))


@study.plot(
    "logistic-marginals",
    "Figure 2. Each solver's particles, for the first seed, over NUTS's draws.",
)
def marginals(evidence: Evidence) -> Figure:
    runs = evidence["logistic"]
    draws = baselines.nuts(runs[0]).draws
    figure, panels = style.panels(draws.shape[1], 4, (2.6, 2.8))
    for j, axes in enumerate(panels):
        bins = np.linspace(draws[:, j].min(), draws[:, j].max(), 25).tolist()
        axes.hist(draws[:, j], bins, density=True, color="#cccccc", label="NUTS")
        for index, (experiment, name) in enumerate(SOLVERS.items()):
            points = points_of(evidence[experiment][0].marginals[j])[:, 0].numpy()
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
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    curves.label(left, curves.W2, "Optimisation error")
    distance = r"$W_2^2(\rho^k, \delta_{\theta^*})$"
    curves.label(right, distance, "Distance to the true parameter", log="")
    for index, (experiment, name) in enumerate(SOLVERS.items()):
        runs = evidence[experiment]
        curves.band(left, runs.curves("w2_sq"), index, name)
        curves.floor(left, baselines.floor(runs[0]), index)
        curves.band(right, runs.curves("w2_sq_truth"), index, name)
    curves.floor(right, statistical_error(runs[0]), None, "statistical error")
    right.set_ylim(bottom=0)
    curves.legend(left, sampling_floor=":")
    curves.legend(right)
    return figure
