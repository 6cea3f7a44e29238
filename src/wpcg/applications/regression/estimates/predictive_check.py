"""A posterior predictive check: the outcomes beside outcomes simulated from the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wpcg.applications.regression.estimates.draws import Estimate
from wpcg.core.marginals import Array
from wpcg.plots.style import color, panels, plain

CHECKED_ROWS, REPLICATES = 5000, 200  # the most rows in the check, and its simulated tables
BAND = (0.05, 0.95)
BARS, BINS = 24, 10  # the most of the histogram, and of the rows grouped by their fitted mean


def predictive_check(estimate: Estimate) -> Figure:
    """The fitted outcomes beside simulated ones."""
    spec, draws = estimate.spec, estimate.draws(REPLICATES)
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
    eta = draws.predictor(spec.fitted_rows(), rows)
    trials = None if spec.trials is None else spec.trials[rows]
    y, fitted = spec.y[rows], family.mean(eta).mean(0)
    replicates, classes, name = (
        family.sample(eta, draws.own, rng, trials),
        spec.classes,
        spec.target,
    )
    if trials is not None:
        replicates = replicates / trials
    elif family.outcome in ("binary", "trials"):
        classes, fitted = ("0", "1"), np.array([1 - fitted, fitted])
    return _plot(name, y, replicates, fitted, classes)


def _plot(
    name: str, y: Array, replicates: Array, fitted: Array, classes: tuple[str, ...] = ()
) -> Figure:
    """The outcome's distribution, and its mean along the fit, each within a simulated band.

    ``y`` is (n,), ``replicates`` (draws, n) and ``fitted`` (n,). With ``classes`` the outcomes
    number them, and ``fitted`` holds their probabilities (classes, n).
    """
    figure, (left, right) = panels(2)
    name = plain(name, 30)
    _distribution(left, y, replicates, classes)
    left.set(xlabel=name, ylabel="rows")
    if classes:  # each class against the rest, pooled; of two, one says it all
        which = np.arange(len(classes))[len(classes) == 2 :, None]
        y, fitted = (y == which).ravel(), fitted[which[:, 0]].ravel()
        replicates = (replicates[:, None] == which).reshape(len(replicates), -1)
    edges = np.unique(np.quantile(fitted, np.linspace(0, 1, min(BINS, len(y)) + 1)[1:-1]))
    bins = np.unique(edges.searchsorted(fitted), return_inverse=True)[1]
    centres, *means = (np.bincount(bins, v) / np.bincount(bins) for v in (fitted, y, *replicates))
    _compare(right, centres, means[0] - centres, np.array(means[1:]) - centres)
    right.axhline(0, color="black", linewidth=0.5)
    what = "probability" if classes else f"mean of {name}"
    right.set(xlabel=f"fitted {what}", ylabel="observed − fitted")
    figure.legend(
        *left.get_legend_handles_labels(),
        loc="outside upper right",
        ncols=2,
        frameon=False,
        fontsize=8,
    )
    figure.suptitle("Posterior predictive check", x=0.01, ha="left", fontsize=10)
    return figure


def _distribution(axes: Axes, y: Array, replicates: Array, classes: tuple[str, ...]) -> None:
    low, high = np.quantile(replicates, [0.005, 0.995])
    low, high = max(low, y.min() - np.ptp(y)), min(high, y.max() + np.ptp(y))
    low, high = min(low, np.quantile(y, 0.005)), max(high, np.quantile(y, 0.995))
    bars = int(np.clip(2 * np.sqrt(len(y)), 6, BARS))
    if classes:
        edges = np.arange(len(classes) + 1) - 0.5
        labels = [plain(label, 12) for label in classes]
        axes.set_xticks(range(len(classes)), labels, rotation=45 * (len(classes) > 4))
    elif (replicates == np.floor(replicates)).all():
        step = np.ceil((high - low + 1) / bars)
        edges = np.arange(np.floor(low), high + step + 1, step) - 0.5
    else:
        edges = np.linspace(low, high if high > low else low + 1, bars + 1)
    # The end bars take all that lies beyond them.
    observed, *simulated = (
        np.bincount(edges[1:-1].searchsorted(values), minlength=len(edges) - 1)
        for values in (y, *replicates)
    )
    _compare(axes, (edges[1:] + edges[:-1]) / 2, observed, np.array(simulated))


def _compare(axes: Axes, x: Array, observed: Array, simulated: Array) -> None:
    label = f"{BAND[1] - BAND[0]:.0%} of simulated tables"
    band = np.quantile(simulated, BAND, axis=0)
    axes.vlines(x, *band, color=color(5), linewidth=6, label=label)
    axes.plot(x, observed, "o", color="black", markersize=3.5, label="observed")
