"""The figures of a run folder, as PNG files."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from wpcg.plots import style

Rows = Sequence[Mapping[str, float]]
ERRORS = ("w2_sq", "w2_sq_step", "first_variation_variance", "optimality")


class Solved(Protocol):
    """What the figures use of a result."""

    rows: list[dict[str, float]]
    info: dict[str, Any]

    @property
    def status(self) -> str: ...

    def plot(self) -> Figure: ...


def convergence(result: Solved) -> bytes:
    """The measures of error against the iteration; the objective if none was measured."""
    figure = style.figure(5.6, 3.6, layout=None)
    axes = style.tidy(figure.add_axes((0.13, 0.14, 0.84, 0.76)))
    shown = [name for name in ERRORS if _curve(result.rows, name)[0]]
    clock = "time" if "flow" in result.info else "iteration"
    for name in shown or ["objective"]:
        label = f"{name} (estimate)" if name in result.info.get("estimates", ()) else name
        color = style.color(ERRORS.index(name) if shown else 0)
        _line(axes, result.rows, name, clock, color=color, label=label)
    _finish(axes, clock, logarithmic=bool(shown))
    axes.legend(fontsize=8, frameon=False)
    keys = [key for key in ("problem", "scheme", "solver") if key in result.info]
    words, status = ", ".join(str(result.info[key]) for key in keys), result.info.get("flow")
    title = f"{style.plain(words, 48)}: {(status or result.status).replace('_', ' ')}"
    figure.text(0.55, 0.97, title, ha="center", va="top", fontsize=10)
    return style.png(figure)


def marginals(result: Solved) -> bytes:
    return style.png(result.plot())


def _curve(rows: Rows, name: str, clock: str = "iteration") -> tuple[list[float], list[float]]:
    """An error comes as its decimal logarithm: matplotlib's own log axis triples the time."""
    if name == "objective":
        kept = [row for row in rows if abs(row[name]) < 1e300]
        return [row[clock] for row in kept], [row[name] for row in kept]
    kept = [row for row in rows if 0 < row.get(name, 0) < math.inf]
    return [row[clock] for row in kept], [math.log10(row[name]) for row in kept]


def _line(axes: Axes, rows: Rows, name: str, clock: str, **look: object) -> None:
    x, y = _curve(rows, name, clock)
    axes.plot(x, y, linewidth=1.4, marker="." if len(x) < 2 else "", **look)  # type: ignore[arg-type]


def _finish(axes: Axes, clock: str, logarithmic: bool) -> None:
    axes.set_xlabel(clock)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=clock == "iteration"))
    if logarithmic:
        low, high = axes.get_ylim()
        if high - low < 2:
            axes.set_ylim(math.floor(low), math.ceil(high))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"1e{round(power)}"))
