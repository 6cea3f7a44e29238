"""Predictions and the predictive check, from draws of the linear predictor."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wpcg.applications.regression.potential.family import Family
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKED_ROWS, REPLICATES = 5000, 200  # the most rows in the check, and its simulated tables


def tail_levels(level: float) -> Array:
    """The levels (2, 1) of a central interval's ends."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return np.array([[0.5 - level / 2], [0.5 + level / 2]])


def prediction_frame(
    family: Family,
    eta: Array,
    own: Sequence[Array],
    level: float,
    index: Any,
    classes: Sequence[str] = (),
) -> pd.DataFrame:
    """See ``Regression.predict``. η is (draws, rows), and each of ``own`` (draws, 1)."""
    tails, means = tail_levels(level)[:, 0], family.mean(eta)
    summary = [means.mean(0), *np.quantile(means, tails, axis=0)]
    if classes:
        columns = {"class": np.array(classes, dtype=object)[summary[0].argmax(0)]}
        for k, label in enumerate(classes):
            for suffix, values in zip(("", "_lower", "_upper"), summary, strict=True):
                columns[f"mean{suffix}[{label}]"] = values[k]
        return pd.DataFrame(columns, index=index)
    if family.outcome in ("count", "real"):
        outcomes = family.sample(eta, own, np.random.default_rng(0))
        summary += list(np.quantile(outcomes, tails, axis=0, method="inverted_cdf") * 1.0)
    names = ("mean", "mean_lower", "mean_upper", "lower", "upper")
    return pd.DataFrame(dict(zip(names, summary, strict=False)), index=index)


def predictive_figure(
    spec: Specification, eta: Array | Callable[[Array], Array], own: Sequence[Array]
) -> "Figure":
    """The fitted outcomes beside simulated ones.

    η is (draws, n), or a function from some rows' positions to theirs. ``REPLICATES`` draws do.
    """
    from wpcg.applications.regression.figures import plot_predictive

    rng, family = np.random.default_rng(0), spec.family
    counts = np.ones(len(spec.y)) if spec.frequencies is None else spec.frequencies
    # A systematic sample of the table that the weights stand for; all of it, if that is small.
    size = int(np.clip(round(counts.sum()), 2, CHECKED_ROWS))
    if counts.sum() > CHECKED_ROWS:
        rows = rng.choice(
            len(counts), size, p=counts / counts.sum(), replace=spec.weights is not None
        )
    else:
        rows = counts.cumsum().searchsorted((np.arange(size) + 0.5) * counts.sum() / size)
    draws = eta(rows) if callable(eta) else eta[..., rows]
    trials = None if spec.trials is None else spec.trials[rows]
    y, fitted = spec.y[rows], family.mean(draws).mean(0)
    replicates, classes, name = family.sample(draws, own, rng, trials), spec.classes, spec.target
    if trials is not None:
        replicates = replicates / trials
    elif family.outcome in ("binary", "trials"):
        classes, fitted = ("0", "1"), np.array([1 - fitted, fitted])
    return plot_predictive(name, y, replicates, fitted, classes)
