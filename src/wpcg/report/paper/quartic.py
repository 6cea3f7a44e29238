"""Figures 6 and 7: the species under a quartic term."""

import numpy as np
from matplotlib.figure import Figure

from wpcg.plots import style
from wpcg.report import baselines, criteria, curves
from wpcg.report.criteria import Finding
from wpcg.report.paper import species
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
from wpcg.report.runs import Runs

STARTS = {"near": 0, "far": 10}

study = Study(
    "quartic",
    "A quartic term (figures 6 and 7)",
    "The paper's: the species, entropy, the quartic term and 1,000 particles. Ours: a quartic term "
    "for each species, α = β = 1, the parallel scheme, the starts (unit normals at the origin and "
    "at (10, 10)), the steps and the network's width. Both of the paper's solvers start from the "
    "same particles. ρ* is a fixed point on a grid.",
    {
        "quartic": f"step.tau=0.04 iterations=8 {SMALL_NETWORK}",
        "quartic_sde": "step.tau=0.02 seed=0 solver.particles=100 iterations=16",
        "quartic_sde_far": "step.tau=0.008 seed=0 solver.particles=100 iterations=32",
        "quartic_neural": f"iterations=4 {SMALL_NETWORK}",
    },
    {"quartic": "solver.width=800 step.tau=0.04"},
)


def neural(evidence: Evidence, start: str) -> Runs:
    return evidence["quartic"].where("problem.init_mean", STARTS[start])


def stable_sde(evidence: Evidence, start: str) -> Runs:
    """The runs at the steps at which no seed diverged; failing that, at the smallest."""
    tried = Runs([*evidence["quartic_sde"], *evidence["quartic_sde_far"]])
    steps = tried.where("problem.init_mean", STARTS[start]).by("step.tau")
    stable = [run for runs in steps.values() if not runs.diverged for run in runs]
    return Runs(stable) or steps[min(steps)]


def fastest_sde(evidence: Evidence, start: str) -> Runs:
    """The runs at the largest stable step."""
    steps = stable_sde(evidence, start).by("step.tau")
    return steps[max(steps)]


@study.claim(
    "Function approximation converges exponentially despite the quartic term, from near and far",
    "Figure 7a",
    "At the same steps for both starts.",
    criteria.EXPONENTIAL,
    OWN_LEVEL,
    criteria.AT_STEPS,
)
def converges(evidence: Evidence) -> Finding:
    return criteria.every(exponential(neural(evidence, start)).named(start) for start in STARTS)


@study.claim(
    "Its error under the quartic term does not level off above its sampling floor",
    "Figure 7a",
    criteria.UNBIASED,
    criteria.AT_STEPS,
)
def no_bias(evidence: Evidence) -> Finding:
    return criteria.every(unbiased(neural(evidence, start)).named(start) for start in STARTS)


@study.claim(
    "The SDE's error stops falling under the quartic term",
    "Figure 7a",
    "From each start, at the steps that are stable.",
    criteria.PLATEAU,
    criteria.AT_STEPS,
)
def stalls(evidence: Evidence) -> Finding:
    def stalled(start: str) -> Finding:
        rival = max(run.last("w2_sq") for run in neural(evidence, start))
        return at_steps(
            stable_sde(evidence, start),
            lambda runs: criteria.plateau(runs.mean("w2_sq"), rival, baselines.floor(runs[0])),
        )

    return criteria.every(stalled(start).named(start) for start in STARTS)


@study.claim(
    "From far away the SDE needs a smaller step and more iterations",
    "Figure 7a",
    "The largest stable step tried is smaller from far than from near, and at that step the far "
    "start takes more iterations to come within twice the level at which it ends.",
)
def slower(evidence: Evidence) -> Finding:
    near, far = (fastest_sde(evidence, start) for start in STARTS)
    errors = [runs.mean("w2_sq") for runs in (near, far)]
    needs = [criteria.iterations_to(error, 2 * criteria.level(error)) for error in errors]
    taus = near[0]["step.tau"], far[0]["step.tau"]
    return criteria.holds(
        taus[1] < taus[0] and 0 < needs[0] < needs[1] < np.inf,
        f"near: τ = {taus[0]:g}, {needs[0]:g} iterations; far: τ = {taus[1]:g}, {needs[1]:g}",
    )


@study.claim(
    "The quartic term pulls every species towards the origin",
    "Figure 6",
    "From both starts and at every step, each mean is 0.05 to 0.95 times as far out as the centre "
    "of its well, near which it sits without the term.",
)
def pulled(evidence: Evidence) -> Finding:
    runs = evidence["quartic"]
    centres = np.linalg.norm(runs[0]["problem.centers"], axis=1)
    distances = np.array([[float(m.mean.norm()) for m in run.marginals] for run in runs])
    return criteria.between(distances / centres, 0.05, 0.95, "ratio")


@study.claim(
    "The first variation becomes constant under the quartic term",
    "Figure 7b",
    species.VANISHES,
    criteria.AT_STEPS,
)
def constant(evidence: Evidence) -> Finding:
    return at_steps(neural(evidence, "near"), species.variance_vanishes)


@study.check(
    "Under the quartic term the network ends at the equilibrium",
    "A control",
    "In every run, the last W2² is under that of as many independent draws from ρ*.",
    control=True,
)
def arrives(evidence: Evidence) -> Finding:
    floor = baselines.floor(evidence["quartic_sde"][0])
    shares = [run.last("w2_sq") / floor for run in evidence["quartic"]]
    return criteria.between(shares, 0, 1, f"of their {floor:.2g}:")


@study.plot(
    "quartic-scatter",
    "Figure 6. The last particles from near, at the middle step; crosses mark the quadratic wells.",
)
def scatters(evidence: Evidence) -> Figure:
    figure, (left, right) = style.panels(2, size=(3.8, 4.1))
    species.scatter(left, middle_step(neural(evidence, "near"))[0], "neural_paper", True)
    species.scatter(right, middle_step(stable_sde(evidence, "near"))[0], "sde", False)
    return figure


@study.plot(
    "quartic-errors",
    "Figure 7. The error at each step, and the variance of the first "
    "variation at the middle step. Of the SDE's steps, those that diverged are left out unless "
    "the legend says so. The floors are those of evenly spread and of independent "
    "particles. " + species.ESTIMATE,
)
def errors(evidence: Evidence) -> Figure:
    figure, (*panels, last) = style.panels(3, 2, curves.TALL_PANEL)
    for axes, start in zip(panels, STARTS, strict=True):
        curves.label(axes, curves.W2, f"Optimisation error from {start}")
        for index, runs in enumerate((neural(evidence, start), stable_sde(evidence, start))):
            draw_steps(axes, runs, index)
            curves.floor(axes, baselines.floor(runs[0]), index)
        if start == "near":
            draw_steps(axes, evidence["quartic_neural"], 2)
        curves.legend(axes, sampling_floor=":")
    species.variances(last, middle_step(neural(evidence, "near")), "First variation, from near")
    return figure
