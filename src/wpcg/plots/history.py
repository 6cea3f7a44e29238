"""The figures of a run folder and of a sweep folder, as PNG files."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from wpcg.plots import style

Rows = Sequence[Mapping[str, float]]
ERRORS = ("w2_sq", "w2_sq_step", "first_variation_variance", "optimality")
MOST_LABELS = 24  # a longer legend would take more room than the curves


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
    for name in shown or ["objective"]:
        label = f"{name} (estimate)" if name in result.info.get("estimates", ()) else name
        color = style.color(ERRORS.index(name) if shown else 0)
        _line(axes, result.rows, name, color=color, label=label)
    _finish(axes, logarithmic=bool(shown))
    axes.legend(fontsize=8, frameon=False)
    words = ", ".join(str(result.info.get(key)) for key in ("problem", "scheme", "solver"))
    title = f"{style.plain(words, 48)}: {result.status.replace('_', ' ')}"
    figure.text(0.55, 0.97, title, ha="center", va="top", fontsize=10)
    return _png(figure)


def marginals(result: Solved) -> bytes:
    return _png(result.plot())


def comparison(runs: Mapping[str, Rows]) -> bytes:
    """Every run's best measure of error, against the iteration and against the time."""
    counts = {name: sum(bool(_curve(r, name)[0]) for r in runs.values()) for name in ERRORS}
    metric = max(ERRORS, key=counts.__getitem__) if any(counts.values()) else "objective"
    figure, panels = style.panels(2, size=(5.5, 4.2))
    for axes, against in zip(panels, ("iteration", "seconds"), strict=True):
        for k, (name, rows) in enumerate(runs.items()):
            dash = style.DASHES[k // len(style.PALETTE) % len(style.DASHES)]
            label = style.plain(name, 60)
            _line(axes, rows, metric, against, color=style.color(k), linestyle=dash, label=label)
        _finish(axes, metric != "objective", against)
    panels[0].set_ylabel(metric)
    if len(runs) <= MOST_LABELS:
        handles, labels = panels[0].get_legend_handles_labels()
        columns = max(1, min(4, 130 // (10 + max(map(len, labels)))))
        figure.set_figheight(4.2 + 0.2 * math.ceil(len(runs) / columns))
        figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, fontsize=8, frameon=False
        )
    else:
        figure.suptitle(f"{len(runs)} runs; comparison.csv names them", fontsize=10)
    return _png(figure)


def _curve(rows: Rows, name: str, against: str = "iteration") -> tuple[list[float], list[float]]:
    """An error comes as its decimal logarithm: matplotlib's own log axis triples the time."""
    if name == "objective":
        kept = [row for row in rows if abs(row[name]) < 1e300]
        return [row[against] for row in kept], [row[name] for row in kept]
    kept = [row for row in rows if 0 < row.get(name, 0) < math.inf]
    return [row[against] for row in kept], [math.log10(row[name]) for row in kept]


def _line(axes: Axes, rows: Rows, name: str, against: str = "iteration", **look: object) -> None:
    x, y = _curve(rows, name, against)
    axes.plot(x, y, linewidth=1.4, marker="." if len(x) < 2 else "", **look)  # type: ignore[arg-type]


def _finish(axes: Axes, logarithmic: bool, against: str = "iteration") -> None:
    axes.set_xlabel(against)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=against == "iteration"))
    if logarithmic:
        low, high = axes.get_ylim()
        if high - low < 2:
            axes.set_ylim(math.floor(low), math.ceil(high))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"1e{round(power)}"))


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with style.missing_glyphs_allowed():
        figure.savefig(stream, format="png", pil_kwargs={"compress_level": 3})
    return stream.getvalue()
