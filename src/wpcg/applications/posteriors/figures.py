"""The marginals of a posterior's draws."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wpcg.core.marginals import Array
from wpcg.plots.style import GREY, color, figure, panels, plain, tidy

MOST_PANELS = 16  # more parameters get an interval each
MOST_ROWS = 80


def plot_posterior(names: Sequence[str], draws: Array, method: str, reliable: bool) -> Figure:
    """A histogram for each column of ``draws``, or if there are many, an interval for each."""
    title = f"Posterior ({method})" + ("" if reliable else ": NOT RELIABLE")
    if len(names) <= MOST_PANELS:
        made, axes = panels(
            len(names), 3 if len(names) <= 9 else 4, (3.6 if len(names) < 2 else 2.9, 2.1)
        )
        for panel, name, values in zip(axes, names, draws.T, strict=True):
            _histogram(panel, values[np.isfinite(values)])
            panel.set_title(plain(name, 32), fontsize=10)
        caption = "Dark: the central 95%. Line: the median."
    else:
        rows = min(len(names), MOST_ROWS)
        made = figure(7.0, 1.2 + 0.17 * rows)
        _intervals(tidy(made.add_subplot()), names[:rows], draws[:, :rows])
        caption = "Medians, with central 50% and 95% intervals."
        if rows < len(names):
            caption += f" The first {rows} of {len(names):,} parameters."
    made.suptitle(title, fontsize=11, color="black" if reliable else color(1))
    made.supxlabel(caption, fontsize=8, color=GREY)
    return made


def _histogram(axes: Axes, values: Array) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if not len(values):
        return
    first, lower, median, upper, last = np.quantile(values, [0.002, 0.025, 0.5, 0.975, 0.998])
    width = upper - lower  # a heavy tail must not squeeze the bulk into one bar
    first, last = max(first, lower - width / 2), min(last, upper + width / 2)
    if last - first > 1e-12 * abs(median):
        counts, edges = np.histogram(values, 40, (first, last))
        axes.stairs(counts, edges, fill=True, color=color(0), alpha=0.3)
        axes.stairs(counts, edges.clip(lower, upper), fill=True, color=color(0), alpha=0.7)
    axes.axvline(median, color="black", linewidth=1)
    axes.locator_params(axis="x", nbins=5)


def _intervals(axes: Axes, names: Sequence[str], draws: Array) -> None:
    lower, low, median, high, upper = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    rows = np.arange(len(names))
    axes.hlines(rows, lower, upper, color=color(0), linewidth=1)
    axes.hlines(rows, low, high, color=color(0), linewidth=3)
    axes.plot(median, rows, "o", color="black", markersize=3)
    axes.set_yticks(rows, [plain(name, 32) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)
