"""The paper's experiments, theorems and claims, in the order of the report."""

from wpcg.report.paper import (
    bias,
    extensions,
    inexact,
    logistic,
    pima,
    quartic,
    rates,
    species,
    tightness,
)

STUDIES = (
    logistic.study,
    species.study,
    quartic.study,
    pima.study,
    rates.study,
    tightness.study,
    rates.convex,
    inexact.study,
    bias.study,
    extensions.stochastic,
    extensions.splitting,
    extensions.random_batch,
)
EXPERIMENTS = {experiment: study for study in STUDIES for experiment in study.experiments}
PRESETS = ("full", "quick", "paper")
