"""The figures of a sweep: its ranking, its curves, a heat map, and results against a number."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator

from wpcg.diagnostics import scaling
from wpcg.diagnostics.ranking import Ranking, Setting, Spread, Trial, is_numeric, label
from wpcg.plots import style

MOST_SETTINGS = 24  # in one figure: more would need a legend larger than the curves
MOST_PANELS = 12
MOST_PROBLEMS = 8  # that get figures of their own
MOST_TICKS = 12  # along a heat map's side, and with more its cells are too small for numbers
LARGEST = 1e100  # beyond it, a log axis overflows while placing its ticks
OVERSHOOT = 1e3  # times the usable runs' worst error: where a diverging curve leaves the panel
LOG_SPAN = 20  # swept values that span this ratio go on a log axis
FLAT = 1e-3  # relative: a smaller range is drawn as the flat line that it is
RED = style.PALETTE[1]
COSTS = {"iterations to the target": "iterations", "seconds to the target": "seconds"}
Curve = Sequence[tuple[float, float, float]]  # iteration, seconds, value

CAPTIONS = {
    "ranking": "Medians over the seeds, the best first. A whisker spans their range.",
    "comparison": "A line is the median over the seeds, and its band spans their range.",
    "heatmap": "The median iterations to the target, over two swept numbers.",
    "metrics": "Final values against the swept number: the median over the seeds, and the range.",
    "tracked": "Your own metrics at each iteration: the median over the seeds, and the range.",
}


def figures(rankings: Sequence[Ranking]) -> dict[str, Callable[[], Figure]]:
    """What draws each figure that suits a sweep, by name. Further problems add -2, -3 and so on."""
    found: dict[str, Callable[[], Figure]] = {}
    for number, ranking in enumerate(rankings[:MOST_PROBLEMS], 1):
        trials = _trials(ranking.settings)
        if not any(trial.curve for trial in trials):
            continue
        numbers = [
            key
            for key in ranking.settings[0].values
            if is_numeric(trials, key) and len({t.values[key] for t in trials} - {None}) > 1
        ]
        own = {}
        key = next(iter(ranking.numbers or numbers * (len(numbers) == 1)), None)
        if key and any(t.usable for t in _trials(_having(ranking, key))):
            own["metrics"] = partial(against, ranking, key)
        own |= {"ranking": partial(bars, ranking), "comparison": partial(curves, ranking)}
        if ranking.tracked:
            own["tracked"] = partial(tracked, ranking)
        if len(numbers) > 1 and _having(ranking, *numbers[:2]):
            own["heatmap"] = partial(heat_map, ranking, *numbers[:2])
        found |= {name + f"-{number}" * (number > 1): draw for name, draw in own.items()}
    return found


def leading(rankings: Sequence[Ranking]) -> list[str]:
    """The figures that answer a sweep over the problem's own number, and so come first."""
    names = ("metrics" + f"-{k}" * (k > 1) for k, r in enumerate(rankings, 1) if r.numbers)
    return [name for name in names if name in figures(rankings)]


def bars(ranking: Ranking) -> Figure:
    """The ranking itself."""
    shown = ranking.settings[:MOST_SETTINGS]
    figure = style.figure(9.6, 1.7 + 0.28 * len(shown))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, measure in zip(panels, ("iterations", "seconds"), strict=True):
        style.tidy(axes).set_xlabel(measure)
        for y, setting in enumerate(shown):
            middle, least, most = spread = getattr(setting, measure)
            if not setting.rank:
                axes.annotate(f" {_shortfall(setting)}", (0, y), va="center", size=8, color=RED)
                continue
            axes.barh(y, middle, 0.7, color=style.PALETTE[5])
            if least < most:
                axes.errorbar(middle, y, xerr=[[middle - least], [most - middle]], color="k")
            text = spread.text("g" if measure == "iterations" else ".3g").partition(" ")[0]
            axes.annotate(f" {text}", (most, y), va="center", size=8)
        axes.set_xlim(0, 1.1 * axes.get_xlim()[1])
    panels[0].set_yticks(range(len(shown)), [_name(setting) for setting in shown])
    panels[0].set_ylim(len(shown) - 0.5, -0.5)
    keys = [Patch(color=style.PALETTE[5]), Line2D([], [], color="k")]
    _legend(figure, keys, ["median over the seeds", "their range"])
    return _titled(figure, ranking, len(shown))


def curves(ranking: Ranking) -> Figure:
    """The error against the iteration and against the time."""
    shown = [s for s in ranking.settings if any(t.curve for t in s.trials)][:MOST_SETTINGS]
    figure, panels = style.panels(2, size=(4.8, 3.9))
    looks = dict(zip(ranking.settings, _looks([s.values for s in ranking.settings]), strict=True))
    own = {t: _curve(t, ranking.relative) for t in _trials(shown)}
    for setting, look in ((setting, looks[setting]) for setting in shown):
        iterations, seconds, errors = _aligned([own[t] for t in setting.trials if t.curve])
        errors = errors.clip(1 / LARGEST, LARGEST)
        for axes, x in zip(panels, (iterations, np.median(seconds, axis=0)), strict=True):
            line: dict[str, Any] = {"color": look[0], "ls": look[1], "marker": "." * (len(x) == 1)}
            axes.plot(x, np.median(errors, axis=0), lw=1.4, label=_name(setting), **line)
            if len(errors) > 1:
                axes.fill_between(x, errors.min(0), errors.max(0), color=look[0], alpha=0.2, lw=0)
    usable = [e for t in _trials(shown) if t.usable for *_, e in own[t] if 0 < e < LARGEST]
    for axes, name in zip(panels, ("iteration", "seconds"), strict=True):
        axes.set(xlabel=name, yscale="log")
        axes.minorticks_off()
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=name == "iteration"))
        if usable:
            axes.axhline(ranking.target, color=style.GREY, lw=0.8, label="target")
            top = max(usable) * (OVERSHOOT if any(s.diverged for s in shown) else 3)
            axes.set_ylim(max(min(*usable, ranking.target), ranking.target / 1e6) / 3, top)
    panels[0].set_ylabel(ranking.metric + " / its first value" * ranking.relative)
    _legend(figure, *panels[0].get_legend_handles_labels())
    return _titled(figure, ranking, len(shown))


def tracked(ranking: Ranking) -> Figure:
    """The user's own metrics against the iteration."""
    names, shown = ranking.tracked[:MOST_PANELS], ranking.settings[:MOST_SETTINGS]
    figure, panels = style.panels(len(names), size=(6.8, 3.9) if len(names) == 1 else (4.4, 3.3))
    looks = _looks([s.values for s in ranking.settings])[: len(shown)]
    for axes, name in zip(panels, names, strict=True):
        levels: list[float] = []
        for setting, (color, dash) in zip(shown, looks, strict=True):
            if own := [curve for t in setting.trials if t.usable and (curve := _column(t, name))]:
                x, _, y = _aligned(own)
                axes.plot(x, np.median(y, axis=0), color=color, ls=dash, lw=1.4)
                axes.fill_between(x, y.min(0), y.max(0), color=color, alpha=0.2, lw=0)
                levels += [y.min(), y.max()]
        wide = levels and 0 < LOG_SPAN * min(levels) <= max(levels)
        axes.set(
            xlabel="iteration", ylabel=style.plain(name, 40), yscale="log" if wide else "linear"
        )
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    keys = [Line2D([], [], color=color, ls=dash) for color, dash in looks]
    _legend(figure, keys, [_name(setting) for setting in shown])
    figure.suptitle(style.plain(ranking.problem, 80), fontsize=10)
    return figure


def heat_map(ranking: Ranking, across: str, up: str) -> Figure:
    """Iterations to the target over two numbers; a panel for each value of the other keys."""
    settings = _having(ranking, across, up)
    groups = dict(list(_by_others(settings, across, up).items())[:MOST_PANELS])
    ticks = [sorted({s.number(key) for s in settings}) for key in (across, up)]
    # An optimiser's draws lie on no grid.
    gridded = len(ticks[0]) * len(ticks[1]) <= 2 * max(map(len, groups.values()))
    counts = [max(1.0, s.iterations.median) for s in settings if s.rank] or [1.0]
    norm = LogNorm(min(counts), max(*counts, min(counts) + 1))
    figure, panels = style.panels(len(groups), size=(6.8, 4.6) if len(groups) == 1 else (4.6, 3.8))
    for axes, (name, own) in zip(panels, groups.items(), strict=True):
        points = np.array([[s.number(across), s.number(up)] for s in own])
        values = np.array([max(1.0, s.iterations.median) if s.rank else np.nan for s in own])
        if gridded:
            points = np.stack([np.searchsorted(ticks[j], points[:, j]) for j in (0, 1)], axis=1)
            cells = np.full((len(ticks[1]), len(ticks[0])), np.nan)
            cells[points[:, 1], points[:, 0]] = values
            shades = axes.imshow(cells, "viridis_r", norm, origin="lower", aspect="auto")
            for axis, marks in zip((axes.xaxis, axes.yaxis), ticks, strict=True):
                kept = range(0, len(marks), math.ceil(len(marks) / MOST_TICKS))
                axis.set_ticks(kept, [f"{marks[k]:.4g}" for k in kept])
        else:
            shades = axes.scatter(points[:, 0], points[:, 1], c=values, cmap="viridis_r", norm=norm)  # type: ignore[assignment]
            axes.set(xscale=_scale(ticks[0]), yscale=_scale(ticks[1]))
        for (x, y), value, setting in zip(points, values, own, strict=True):
            if not setting.rank:
                axes.plot(x, y, **_mark(setting.diverged))
            elif gridded and max(map(len, ticks)) <= MOST_TICKS:
                ink = "w" if norm(value) > 0.5 else "k"
                text = f"{setting.iterations.median:g}"
                axes.text(x, y, text, ha="center", va="center", size=8, color=ink)
        axes.set(xlabel=style.plain(across), ylabel=style.plain(up))
        axes.set_title(style.plain(name, 50), fontsize=9)
    bar = figure.colorbar(shades, ax=panels, label="iterations", format=LogFormatter())
    bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    keys = [Line2D([], [], **_mark(diverged)) for diverged in (True, False)]
    _legend(figure, keys, ["diverged", "target not reached"])
    return _titled(figure, ranking)


def against(ranking: Ranking, key: str) -> Figure:
    """The problem's metrics, the cost and F, each against one swept number."""
    every = sorted(scaling.along(ranking, key), key=lambda line: label(line.values))
    lines, numbers = every[:MOST_SETTINGS], [s.number(key) for s in _having(ranking, key)]
    names = [*ranking.metrics[: MOST_PANELS - 3], *COSTS, "objective"]
    figure, panels = style.panels(len(names), 2 if len(names) == 4 else 3, (3.8, 3.0))
    looks = _looks([line.values for line in lines])
    for axes, name in zip(panels, names, strict=True):
        for line, (color, dash) in zip(lines, looks, strict=True):
            x = np.array([s.number(key) for s in line.settings])
            middle, least, most = np.array([_final(s, name) for s in line.settings]).T
            title = style.plain(label(line.values) or "median over the seeds", 60)
            title += _slope(line) if ranking.numbers else ""
            axes.plot(x, middle, color=color, ls=dash, lw=1.4, marker="o", ms=3.5, label=title)
            axes.fill_between(x, least, most, color=color, alpha=0.2, lw=0)
            _mark_unconverged(axes, line.settings, key, name, color)
        low, high = axes.get_ylim()
        if high - low < (span := FLAT * abs(high)):
            axes.set_ylim(low - span, high + span)
        axes.set(xlabel=style.plain(key), ylabel=style.plain(name, 40), xscale=_scale(numbers))
        if name in COSTS and ranking.numbers:
            _show_costs(axes, lines, COSTS[name], [color for color, _ in looks])
        if axes.get_xscale() == "log" and len(set(numbers)) <= MOST_TICKS:
            axes.set_xticks(sorted(set(numbers)), [f"{x:g}" for x in sorted(set(numbers))])
            axes.set_xticks([], minor=True)
    keys, names = panels[0].get_legend_handles_labels()
    statuses = {trial.status for trial in _trials(_having(ranking, key))} - {"converged"}
    for stopped in dict.fromkeys(status == "max_iterations" for status in sorted(statuses)):
        keys.append(Line2D([], [], **_mark(not stopped, "k")))
        names.append("not converged" if stopped else "diverged or failed")
    if ranking.numbers and any(map(_short, lines)):
        keys.append(Line2D([], [], color="k", marker="^", ls=""))
        names.append("target missed: not in the slope")
    _legend(figure, keys, names)
    cut = f" ({len(lines)} of {len(every)} settings)" * (len(lines) < len(every))
    figure.suptitle(style.plain(ranking.title, 110) + cut, fontsize=10)
    return figure


def _slope(line: scaling.Scaling) -> str:
    law = line.law()
    if math.isnan(law.slope):
        return ""
    return f": iterations' slope {law.slope:z.2f}" + ", a poor fit" * (
        law.misfit > scaling.POOR_FIT
    )


def _short(line: scaling.Scaling) -> list[float]:
    """The numbers at which runs with a result missed the target."""
    return [s.number(line.key) for s in line.missed if all(t.usable for t in s.trials)]


def _show_costs(
    axes: Axes, lines: Sequence[scaling.Scaling], measure: str, colors: Sequence[str]
) -> None:
    """Mark what missed the target. Where a power law fits, draw it, on axes that straighten it."""
    straight = False
    for line, color in zip(lines, colors, strict=True):
        short, law, top = _short(line), line.law(measure), axes.get_xaxis_transform()
        axes.plot(short, [0.96] * len(short), "^", transform=top, color=color)
        counts = {s.iterations.median for s in line.fitted}
        if line.law().misfit <= scaling.POOR_FIT and len(counts) > 1:
            straight = True
            if measure == "iterations":
                ends = [setting.number(line.key) for setting in line.fitted]
                x = np.geomspace(ends[0], ends[-1])
                axes.plot(x, np.exp(law.intercept + law.slope * np.log(x)), ":", color=color)
    settings = [(line.key, s) for line in lines for s in line.settings]
    if straight and all(s.number(k) > 0 and getattr(s, measure).least > 0 for k, s in settings):
        axes.set(xscale="log", yscale="log")
        axes.autoscale(axis="y")
        if (ratio := np.divide(*axes.get_ylim()[::-1])) < 1e3:  # or the decades are ticks enough
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio > 5 else "all"))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    else:
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])


def _mark_unconverged(axes: Axes, group: list[Setting], key: str, name: str, color: str) -> None:
    """A final value that is no minimiser's must not pass for one."""
    if bad := [s.number(key) for s in group if not all(t.usable for t in s.trials)]:
        top = axes.get_xaxis_transform()
        axes.plot(bad, [0.96] * len(bad), transform=top, **_mark(True, color))
    short = [s for s in group if any(t.status == "max_iterations" for t in s.trials)]
    if short and name not in COSTS:  # a cost holds whatever came after the target
        x, y = [s.number(key) for s in short], [_final(s, name)[0] for s in short]
        axes.plot(x, y, **_mark(False, color))


def _final(setting: Setting, name: str) -> Sequence[float]:
    if name in COSTS:
        return getattr(setting, COSTS[name]) if setting.rank else Spread.of(())
    ends = (trial.last(name) for trial in setting.trials if trial.usable)
    return Spread.of(end for end in ends if abs(end) < LARGEST)


def _curve(trial: Trial, relative: bool) -> Curve:
    unit = trial.first_error if relative else 1.0
    return [(iteration, seconds, error / unit) for iteration, seconds, error in trial.curve]


def _column(trial: Trial, name: str) -> Curve:
    rows = (row for row in trial.rows if abs(row.get(name, math.inf)) < LARGEST)
    return [(row["iteration"], row["seconds"], row[name]) for row in rows]


def _aligned(runs: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The iterations, with a row of seconds and of values a run. One that ended stays put."""
    arrays = [np.array(curve).T for curve in runs]
    steps = np.unique(np.concatenate([array[0] for array in arrays]))
    seconds, values = (np.array([np.interp(steps, a[0], a[j]) for a in arrays]) for j in (1, 2))
    return steps, seconds, values


def _looks(every: Sequence[dict[str, str | None]]) -> list[tuple[str, Any]]:
    return [(style.color(index), dash) for index, dash in style.looks(every)]


def _trials(settings: Sequence[Setting]) -> list[Trial]:
    return [trial for setting in settings for trial in setting.trials]


def _having(ranking: Ranking, *keys: str) -> list[Setting]:
    return [s for s in ranking.settings if all(s.values[key] is not None for key in keys)]


def _by_others(settings: Sequence[Setting], *keys: str) -> dict[str, list[Setting]]:
    groups: dict[str, list[Setting]] = {}
    for setting in settings:
        others = {key: value for key, value in setting.values.items() if key not in keys}
        groups.setdefault(label(others), []).append(setting)
    return dict(sorted(groups.items()))


def _scale(values: Sequence[float]) -> str:
    """Logarithmic for values that are spaced by ratios rather than evenly."""
    gaps = np.diff(np.unique(values))
    wide = min(values) > 0 and max(values) >= LOG_SPAN * min(values)
    return "log" if wide and gaps.max() > 4 * gaps.min() else "linear"


def _mark(diverged: bool, color: str | None = None) -> dict[str, Any]:
    cross, ring = {"marker": "x", "color": RED, "mew": 2}, {"marker": "o", "color": "k"}
    look: dict[str, Any] = cross if diverged else ring
    return look | {"ls": "", "ms": 8, "mfc": "none", "color": color or look["color"]}


def _name(setting: Setting) -> str:
    name = f"{setting.place}. {setting.name}" if setting.place else setting.name
    return style.plain(name, 60) + " (diverged)" * setting.diverged


def _shortfall(setting: Setting) -> str:
    if not all(trial.usable for trial in setting.trials):
        return setting.statuses
    return (
        f"{setting.reached} of {len(setting.trials)} reached it; error {setting.error.median:.2g}"
    )


def _legend(figure: Figure, keys: Sequence, names: Sequence[str]) -> None:
    room = int(13 * figure.get_figwidth())  # characters
    columns = max(1, min(4, room // (10 + max(map(len, names)))))
    figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(names) / columns))
    look = {"ncols": columns, "fontsize": 8, "frameon": False, "handlelength": 3}
    figure.legend(keys, names, loc="outside lower center", **look)


def _titled(figure: Figure, ranking: Ranking, shown: int = 0) -> Figure:
    which = "first" if ranking.numbers else "best"
    cut = f" (the {which} {shown} of {len(ranking.settings)})" if shown == MOST_SETTINGS else ""
    figure.suptitle(style.plain(ranking.title, 110) + cut, fontsize=10)
    return figure
