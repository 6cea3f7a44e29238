"""The caterpillar plot: each group's effect with its interval, in order of size."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from wpcg.plots.style import GREY, color, panels, plain

if TYPE_CHECKING:
    import pandas as pd

NAMED = 40  # the most groups whose names fit beside a panel
DRAWN = 400  # the most intervals in a panel: more would merge into one band
MOST_PANELS = 12


def plot_caterpillar(effects: "pd.DataFrame", level: float, reliable: bool = True) -> Figure:
    """A panel an effect, from the columns factor, effect, group, mean, lower and upper."""
    tables = list(effects.groupby(["factor", "effect"], sort=False))
    shown = tables[:MOST_PANELS]
    named = max((len(table) for _, table in shown if len(table) <= NAMED), default=0)
    width = 3.2 if len(shown) > 2 else 4.4  # a row must stay legible in a narrow page
    figure, axes = panels(len(shown), size=(width, max(3.3, 1.2 + 0.15 * named)))
    for panel, ((factor, effect), table) in zip(axes, shown, strict=True):
        count = len(table)
        ranks = np.unique(np.linspace(0, count - 1, DRAWN).round().astype(int))
        rows, few = table.sort_values("mean", kind="stable").iloc[ranks], count <= NAMED
        panel.axvline(0, color=GREY, linewidth=0.8)
        weight = max(0.4, min(1.0, 80 / len(ranks)))
        panel.hlines(
            ranks + 1, rows["lower"], rows["upper"], color=(color(0), weight), lw=1.2 * weight
        )
        panel.plot(
            rows["mean"], ranks + 1, "o", color="black", markersize=3.5 if few else 2.5 * weight
        )
        if few:
            panel.set_yticks(ranks + 1, [plain(name, 24) for name in rows["group"]])
        else:
            drawn = f", {len(ranks)} drawn" if len(ranks) < count else ""
            panel.set_ylabel(f"rank among {count:,} groups{drawn}", fontsize=8)
        panel.set_title(f"{plain(effect, 22)} | {plain(factor, 22)}", fontsize=10)
        panel.set_xlabel("effect on the linear predictor", fontsize=8)
    title = f"Group effects: means and {100 * level:g}% intervals"
    if len(shown) < len(tables):
        title += f" (the first {len(shown)} of {len(tables)})"
    figure.suptitle(title if reliable else f"{title}\nNot reliable: see the warnings", fontsize=10)
    return figure
