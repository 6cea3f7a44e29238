"""Figures 6 and 7: the species under a quartic term."""

import numpy as np
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper import species
from wpcg.report.paper.study import SMALL_NETWORK, Evidence, Study
from wpcg.report.runs import Runs

STARTS = {"near": 0, "far": 10}

study = Study(
    "quartic",
    "A quartic term (figures 6 and 7)",
    "The paper's: the species, entropy, the quartic term and 1,000 particles. Ours: a quartic term "
    "for each species, α = β = 1, the parallel scheme, the starts (unit normals at the origin and "
    "at (10, 10)), the steps and the network. ρ* is the grid solver's solution.",
    {
        "quartic": f"seed=0 iterations=16 {SMALL_NETWORK}",
        "quartic_sde": "seed=0 solver.particles=100 iterations=32",
        "quartic_sde_far": "seed=0 solver.particles=100 iterations=80",
    },
)


def neural(evidence: Evidence, start: str) -> Runs:
    return evidence["quartic"].where("problem.init_mean", STARTS[start])


def stable_sde(evidence: Evidence, start: str) -> Runs:
    """The runs at the largest step at which no seed diverged."""
    tried = Runs([*evidence["quartic_sde"], *evidence["quartic_sde_far"]])
    steps = tried.where("problem.init_mean", STARTS[start]).by("step.tau")
    stable = [tau for tau, runs in steps.items() if not runs.diverged]
    return steps[max(stable, default=min(steps))]


@study.claim(
    "Function approximation converges exponentially despite the quartic term, from near and far",
    "Figure 7a",
    "At one step for both starts.",
    criteria.EXPONENTIAL,
)
def converges(evidence: Evidence) -> Finding:
    return criteria.every(
        criteria.exponential(runs.mean("w2_sq"), baselines.floor(runs[0])).named(start)
        for start in STARTS
        if (runs := neural(evidence, start))
    )


@study.claim("The SDE's error stops falling under the quartic term", "Figure 7a", criteria.PLATEAU)
def stalls(evidence: Evidence) -> Finding:
    return criteria.every(
        criteria.plateau(
            stable_sde(evidence, start).mean("w2_sq"),
            neural(evidence, start).mean("w2_sq").iloc[-1],
            baselines.floor(stable_sde(evidence, start)[0]),
        ).named(start)
        for start in STARTS
    )


@study.claim(
    "From far away the SDE needs a smaller step and more iterations",
    "Figure 7a",
    "The largest stable step tried is smaller from far than from near, and at that step the far "
    "start takes more iterations to come within 5 times the sampling floor.",
)
def slower(evidence: Evidence) -> Finding:
    near, far = (stable_sde(evidence, start) for start in STARTS)
    target = criteria.CLEARANCE * baselines.floor(near[0])
    needs = [criteria.iterations_to(runs.mean("w2_sq"), target) for runs in (near, far)]
    taus = near[0]["step.tau"], far[0]["step.tau"]
    return criteria.holds(
        taus[1] < taus[0] and needs[0] < needs[1] < np.inf,
        f"near: τ = {taus[0]:g}, {needs[0]:g} iterations; far: τ = {taus[1]:g}, {needs[1]:g}",
    )


@study.claim(
    "The quartic term pulls every species towards the origin",
    "Figure 6",
    "Each mean is at most 0.95 times as far out as the centre of its well, near which it sits "
    "without the term.",
)
def pulled(evidence: Evidence) -> Finding:
    runs = evidence["quartic"]
    centres = np.linalg.norm(runs[0]["problem.centers"], axis=1)
    distances = np.array([[float(m.mean.norm()) for m in run.marginals] for run in runs])
    return criteria.between(distances / centres, 0, 0.95, "ratio")


@study.claim(
    "The first variation becomes constant under the quartic term", "Figure 7b", species.VANISHES
)
def constant(evidence: Evidence) -> Finding:
    return species.variance_vanishes(neural(evidence, "near"))


@study.plot(
    "quartic-scatter",
    "Figure 6. The last particles from the near start; crosses mark the quadratic wells.",
)
def scatters(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=(3.8, 4.1))
    species.scatter(left, neural(evidence, "near")[0], "Function approximation", True)
    species.scatter(right, stable_sde(evidence, "near")[0], "SDE", False)
    return figure


@study.plot(
    "quartic-errors",
    "Figure 7. The error against the grid solver's ρ*, with the SDE at the largest step tried "
    "that did not diverge, and the variance of the first variation. The floors are those of "
    "evenly spread and of independent particles. " + species.ESTIMATE,
)
def errors(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    curves.label(left, curves.W2, "Optimisation error")
    for index, (name, choose) in enumerate((("neural", neural), ("SDE", stable_sde))):
        for start, dash in zip(STARTS, style.DASHES, strict=False):
            runs = choose(evidence, start)
            text = f"{name}, {start}, τ = {runs[0]['step.tau']:g}"
            curves.band(left, runs.curves("w2_sq"), index, text, dash)
        curves.floor(left, baselines.floor(runs[0]), index)
    curves.legend(left, sampling_floor=":")
    species.variances(right, neural(evidence, "near"), "First variation, neural, near")
    return figure
