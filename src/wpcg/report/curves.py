"""Error curves with their bands over seeds, floors and bounds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from wpcg.plots import style

W2 = r"$W_2^2(\rho^k, \rho^*)$"
GAP = r"$F(\rho^k) - F^*$"
VARIANCE = "variance of the first variation"
PANEL = (4.8, 4.0)  # inches, with room for a legend
TALL_PANEL = (4.8, 4.6)  # for a legend of four or five rows
LARGEST = 1e100  # beyond it, a log axis overflows while placing its ticks


def label(axes: Axes, y: str, title: str = "", x: str = "iteration k", log: str = "y") -> Axes:
    """Name a panel and its axes; ``log`` lists those that are logarithmic."""
    axes.set(xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
    if x == "iteration k" and "x" not in log:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)
    axes.set_title(title, fontsize=10)
    axes.grid(color="#e8e8e8", linewidth=0.5)
    axes.set_axisbelow(True)
    return axes


def band(
    axes: Axes,
    curves: pd.DataFrame,
    index: int,
    name: str | None,
    dash: Any = "-",
    marker: str = "",
) -> None:
    """The mean of the columns, in colour ``index``, shaded from their least to their most."""
    curves = curves.where(curves.abs() < LARGEST)
    if axes.get_yscale() == "log":
        curves = curves.where(curves > 0)
    if axes.get_xscale() == "log":
        curves = curves[curves.index > 0]
    x, color = curves.index.to_numpy(float), style.color(index)
    marker = marker or ("o" if len(x) == 1 else "")
    axes.plot(x, curves.mean(axis=1), ls=dash, color=color, lw=1.5, marker=marker, ms=4, label=name)
    if curves.shape[1] > 1:
        axes.fill_between(x, curves.min(axis=1), curves.max(axis=1), color=color, alpha=0.2, lw=0)


def bound(axes: Axes, values: ArrayLike, index: int) -> None:
    """A theorem's bound at iterations 0, 1, ..., dashed in the colour of its curve."""
    band(axes, pd.DataFrame(np.asarray(values)), index, None, "--")


def floor(axes: Axes, value: float, index: int | None, name: str | None = None) -> None:
    """A level that sampling alone accounts for, dotted."""
    color = style.GREY if index is None else style.color(index)
    axes.axhline(value, ls=":", color=color, lw=1.2, label=name)


def legend(axes: Axes, **dashes: str) -> None:
    """The labelled curves, and a grey key for each named dash, below the panel."""
    for name, dash in dashes.items():
        axes.plot([], [], ls=dash, color=style.GREY, label=name.replace("_", " "))
    axes.legend(fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)


def ticks(axes: Axes, values: Iterable[float]) -> None:
    """Mark the x axis at the swept values alone."""
    values = list(values)
    axes.set_xticks(values, [f"{value:g}" for value in values])
    axes.set_xticks([], minor=True)
