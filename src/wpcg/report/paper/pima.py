"""Figures 8 and 9: the Pima table."""

from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from wpcg.applications.regression.problem import classification_metrics
from wpcg.plots import style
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
)
from wpcg.report.runs import Run

RISKS = ("pregnancies", "glucose", "bmi", "pedigree")
PUBLISHED = {"misclassification": 0.191, "cross_entropy": 0.496}
WITH_NUTS = 20  # splits that NUTS also runs on
AGREES = "Misclassification is within one test row of NUTS's, and cross entropy within 0.005."
LEVELS = {"whislo": 0.025, "q1": 0.25, "med": 0.5, "q3": 0.75, "whishi": 0.975}

study = Study(
    "pima",
    "The Pima table (figures 8 and 9)",
    "The paper's: an intercept and eight predictors, 68 stratified test rows, the parallel scheme "
    "and function approximation. Ours: the split, the prior N(0, 4), standardised predictors, the "
    "start N(0, 1), the steps, 1,000 particles, the network, and test errors of the posterior "
    "predictive. ρ* is by coordinate ascent, and further splits are fitted by the quantile "
    "solver. NUTS is NumPyro's, "
    "with 4 chains of 1,000 draws after 500 of warm-up.",
    {
        "pima": f"step.tau=0.01 iterations=4 {SMALL_NETWORK}",
        "pima_splits": "problem.split_seed=0,1",
        "pima_neural": f"iterations=2 {SMALL_NETWORK}",
    },
)


def scores(run: Run) -> dict[str, float]:
    return {name: float(run.record["metrics"][f"test_{name}"]) for name in PUBLISHED}


def nuts_scores(run: Run) -> dict[str, float]:
    split, draws = baselines.regression(run).split, torch.from_numpy(baselines.nuts(run).draws)
    assert split is not None
    found = classification_metrics(split.X_test, split.y_test, draws)
    return {name: found[f"test_{name}"] for name in PUBLISHED}


def agreement(runs: list[Run]) -> Finding:
    ours = np.array([list(scores(run).values()) for run in runs])
    theirs = np.array([list(nuts_scores(run).values()) for run in runs])
    rows, entropy = abs(ours - theirs).T
    parts = [
        criteria.between((rows * runs[0]["problem.test_size"]).round(), 0, 1, "rows apart"),
        criteria.between(entropy, 0, 0.005, "cross entropies apart"),
    ]
    both = "{:.1%} and {:.3f}, NUTS {:.1%} and {:.3f}".format(*ours.mean(0), *theirs.mean(0))
    chains = [baselines.nuts(run) for run in runs]
    return criteria.given_mixing(
        criteria.every(parts).named(both),
        max(c.r_hat for c in chains),
        min(c.ess for c in chains),
        sum(c.divergences for c in chains),
    )


@study.claim(
    "Function approximation converges exponentially on Pima",
    "Figure 8",
    criteria.EXPONENTIAL,
    OWN_LEVEL,
    criteria.AT_STEPS,
)
def converges(evidence: Evidence) -> Finding:
    return exponential(evidence["pima"])


@study.claim(
    "Pregnancies, glucose, body mass index and pedigree raise the risk",
    "Figure 9",
    "At every step, each coefficient's 2.5% quantile is positive.",
)
def signs(evidence: Evidence) -> Finding:
    lower = {
        name: [float(run.result.marginals[name].quantile(0.025)) for run in evidence["pima"]]
        for name in RISKS
    }
    return criteria.every(criteria.between(min(q), 0, np.inf, name) for name, q in lower.items())


@study.claim(
    "Function approximation's test error equals MCMC's on the same split",
    "Section 5.3: 19.1% and 0.496 for both",
    AGREES,
    criteria.MIXED,
    criteria.AT_STEPS,
)
def same_split(evidence: Evidence) -> Finding:
    return at_steps(evidence["pima"], agreement)


@study.check(
    "On Pima the network's iterates have the predicted rate",
    "A control",
    "The prediction takes exact parallel steps among Gaussians.",
    criteria.FOLLOWS_ROUGHLY,
    control=True,
)
def predicted(evidence: Evidence) -> Finding:
    pairs = [(run.curve("w2_sq"), predictions.logistic(run)) for run in evidence["pima"]]
    return criteria.follows(pairs, exactly=False)


@study.check(
    "Mean field's test error equals MCMC's on other splits too",
    "Section 5.3 has one split",
    f"On each of the first {WITH_NUTS} splits:",
    AGREES,
    criteria.MIXED,
)
def other_splits(evidence: Evidence) -> Finding:
    return agreement(evidence["pima_splits"][:WITH_NUTS])


def is_typical(name: str, evidence: Evidence) -> Finding:
    return criteria.typical(PUBLISHED[name], [scores(run)[name] for run in evidence["pima_splits"]])


for _name, _value in PUBLISHED.items():
    study.check(
        f"The published {_name.replace('_', ' ')} is a typical value for a split",
        f"Section 5.3: {_value}, on a split that is not given",
        criteria.TYPICAL,
    )(partial(is_typical, _name))


@study.plot(
    "pima-posterior",
    "Figures 8 and 9. The error, over the floor of as many evenly "
    "spread particles; and each coefficient's median with its 50% and 95% intervals, at the "
    "middle step.",
)
def posterior(evidence: Evidence) -> Figure:
    runs = evidence["pima"]
    figure, (left, right) = style.panels(2, size=curves.PANEL)
    curves.label(left, curves.W2, "Optimisation error")
    draw_steps(left, runs, 0)
    draw_steps(left, evidence["pima_neural"], 2)
    curves.floor(left, baselines.floor(runs[0]), 0)
    curves.legend(left, sampling_floor=":")

    marginals = middle_step(runs)[0].marginals
    levels, rows = list(LEVELS.values()), np.arange(len(marginals))
    tables = {
        "neural_paper": np.array([m.quantile(levels).numpy() for m in marginals]),
        "NUTS": np.quantile(baselines.nuts(runs[0]).draws, levels, axis=0).T,
    }
    curves.label(right, "", "Posterior", "coefficient, for a standardised predictor", log="")
    for index, (name, table) in enumerate(tables.items()):
        right.bxp(
            [dict(zip(LEVELS, row, strict=True)) for row in table],
            rows + 0.36 * index - 0.18,
            widths=0.28,
            orientation="horizontal",
            patch_artist=True,
            showfliers=False,
            boxprops={"facecolor": style.GREY if index else style.color(0), "linewidth": 0},
            medianprops={"color": "white"},
            label=name,
        )
    right.axvline(0, color=style.GREY, lw=0.8)
    right.set_yticks(rows, runs[0].record["blocks"])
    right.invert_yaxis()
    curves.legend(right)
    return figure


@study.plot("pima-splits", "Test error over the splits, with the paper's figures.")
def splits(evidence: Evidence) -> Figure:
    runs, first = evidence["pima_splits"], middle_step(evidence["pima"])[0]
    figure, panels = style.panels(2, size=(4.8, 3.6))
    for axes, (name, published) in zip(panels, PUBLISHED.items(), strict=True):
        values, rows = np.array([scores(run)[name] for run in runs]), first["problem.test_size"]
        counts = (values * rows).round()
        whole_rows = ((np.arange(counts.min(), counts.max() + 2) - 0.5) / rows).tolist()
        bins = whole_rows if name == "misclassification" else 15
        axes.hist(values, bins, color="#cccccc", edgecolor="white", label=f"{len(runs)} splits")
        axes.axvline(published, color="black", label="the paper")
        axes.axvline(scores(first)[name], color=style.color(0), label="neural_paper, first split")
        nuts = nuts_scores(first)[name]
        axes.axvline(nuts, color=style.GREY, ls="--", label="NUTS, first split")
        curves.legend(curves.label(axes, "splits", x=f"test {name.replace('_', ' ')}", log=""))
    return figure
