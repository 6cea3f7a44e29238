"""A user's own sweep in the report: curves and a table, grouped by the swept keys."""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wpcg.core.errors import InputError
from wpcg.diagnostics import scaling
from wpcg.diagnostics.ranking import Ranking, rank
from wpcg.pipeline import console, overview, rerun
from wpcg.pipeline.config.settings import GROUPS
from wpcg.pipeline.record import folders
from wpcg.plots import style
from wpcg.plots import sweep as drawings
from wpcg.report import baselines, curves
from wpcg.report.page import Picture, Section, TextTable
from wpcg.report.runs import Run, Runs, Sweep

AXES = {
    "objective": "objective F",
    "w2_sq": curves.W2,
    "first_variation_variance": curves.VARIANCE,
    "optimality": "optimality",
}
MOST_NAMED = 32  # curves in a legend: each colour with each dash
MOST_LISTED = 12  # values in a cell

Groups = dict[tuple[str, ...], Runs]


def of_sweep(sweep: Sweep, root: Path) -> Section:
    keys = [key for key in sweep.record["swept"] if key != "seed"]
    groups: Groups = {}
    for run in sweep.runs:
        groups.setdefault(tuple(run.swept[key] or "" for key in keys), Runs()).append(run)
    over = f" over {', '.join(sweep.record['swept'])}" * bool(sweep.record["swept"])
    section = _section(sweep.folder.name, f"{sweep.record['name']}{over}", keys, groups, root)
    section.commands.append(command(sweep))
    trials = [overview.trial_of(run.swept, run.folder, run.status) for run in sweep.runs]
    rankings = rank(trials, sweep.record.get("target"))
    section.text += "".join(f" {line}" for r in rankings for line in r.verdict())
    section.tables[:0] = [table for ranking in rankings for table in _tables(ranking)]
    section.notes += dict.fromkeys(line for r in rankings for line in scaling.advice(r))
    pictures = {
        name: Picture.of(draw(), f"{section.name}-{name}", drawings.CAPTIONS[kind], redraw(root))
        for name, draw in drawings.figures(rankings).items()
        if (kind := name.partition("-")[0]) != "comparison"  # the section has fuller curves
    }
    section.pictures[:0] = [pictures.pop(name) for name in drawings.leading(rankings)]
    section.pictures += pictures.values()
    return section


def of_singles(runs: Runs, root: Path) -> list[Section]:
    """Runs that belong to no sweep: a section a problem, grouped by the settings that differ."""
    sections = []
    for number, (problem, own) in enumerate(runs.by("problem").items(), 1):
        keys = [key for key in settings(own) if key != "seed" and len(_values(own, key)) > 1]
        groups: Groups = {}
        for run in own:
            values = tuple(_text(run.settings.get(key, "")) for key in keys)
            groups.setdefault(values, Runs()).append(run)
        sections.append(_section(f"runs-{number}", f"Single runs of {problem}", keys, groups, root))
    return sections


def command(sweep: Sweep) -> str:
    return rerun.command(sweep.record)


def redraw(root: Path) -> str:
    return shlex.join(["wpcg", "report", console.near(root)]).removesuffix(" outputs")


def settings(runs: Runs) -> dict[str, str]:
    """Every key of the runs' configs, with the values that it takes."""
    keys = dict.fromkeys([*GROUPS, *(key for run in runs for key in run.settings)])
    return {key: _listed(_values(runs, key)) for key in keys}


def settings_table(runs: Runs) -> TextTable:
    return TextTable("Settings", ["key", "values"], list(settings(runs).items()), folded=True)


def name_of(run: Run) -> str:
    return _label(list(run.swept), list(run.swept.values())) or run.folder.name


def statuses(runs: Runs) -> str:
    counts = Counter(overview.outline_of(run.record, run.status).verdict for run in runs)
    return ", ".join(f"{n} {verdict}" for verdict, n in counts.items())


def references(runs: Runs) -> str:
    """How the ρ* of ``w2_sq`` was found; empty if there was none."""
    return _listed([kind for run in runs if (kind := run.info.get("reference"))])


def _tables(ranking: Ranking) -> list[TextTable]:
    slopes = TextTable(
        scaling.TITLE + f" ({ranking.problem})" * bool(ranking.problem), *scaling.table(ranking)
    )
    ranks = TextTable(f"{ranking.title}. {overview.LEGEND}", *ranking.table())
    return [slopes, ranks] if slopes.rows else [ranks]


def _values(runs: Runs, key: str) -> list[str]:
    return list(dict.fromkeys(_text(run[key]) for run in runs if key in run.settings))


def _text(value: object) -> str:
    return "null" if value is None else str(value).lower() if type(value) is bool else str(value)


def _listed(values: Iterable[str]) -> str:
    values = list(dict.fromkeys(values))
    if len(values) > MOST_LISTED:
        return f"{', '.join(values[:3])}, …, {values[-1]} ({len(values)} values)"
    return ", ".join(values)


def _section(name: str, title: str, keys: Sequence[str], groups: Groups, root: Path) -> Section:
    everything = Runs(run for runs in groups.values() for run in runs)
    section = Section(name, title, f"Runs: {statuses(everything)}.")
    if any(run.finished for run in everything):
        caption = "A run that ended before others of its group keeps its last value."
        if kinds := references(everything):
            caption += f" ρ*: {kinds}. Any dotted line is the sampling floor of that colour's runs."
        if estimates := sorted({e for run in everything for e in run.info.get("estimates", ())}):
            caption += f" Estimates in some runs: {', '.join(estimates)}."
        section.pictures.append(Picture.of(_figure(keys, groups), name, caption, redraw(root)))
    section.tables.append(_results(keys, groups))
    remarks = [
        [name_of(run), run.status, text]
        for run in everything
        for text in ([] if run.status in folders.USABLE else [run.record.get("message") or ""])
        + run.record.get("warnings", [])
    ]
    if remarks:
        header = ["run", "status", "message"]
        section.tables.append(
            TextTable("Failures and warnings", header, remarks, len(remarks) > 20)
        )
    section.tables.append(settings_table(everything))
    return section


def _figures(run: Run) -> dict[str, float]:
    last, record = run.record["last"], run.record
    found = {key: record[key] for key in ("iterations", "solve_seconds")}
    found |= {key: last[key] for key in AXES if key in last} | record["metrics"]
    return {key: float(value) for key, value in found.items()}


def _results(keys: Sequence[str], groups: Groups) -> TextTable:
    frames = [
        pd.DataFrame([_figures(run) for run in runs if run.status in folders.USABLE])
        for runs in groups.values()
    ]
    columns = list(dict.fromkeys(column for frame in frames for column in frame))
    rows = [
        [*values, statuses(runs), *(_spread(frame, column) for column in columns)]
        for (values, runs), frame in zip(groups.items(), frames, strict=True)
    ]
    title = "Last values (mean ± sd over seeds, without runs that diverged or failed)"
    return TextTable(title, [*keys, "runs", *columns], rows)


def _spread(frame: pd.DataFrame, column: str) -> str:
    if column not in frame or (values := frame[column].dropna()).empty:
        return ""
    mean = f"{values.mean():.{7 if column == 'objective' else 4}g}"
    return f"{mean} ± {values.std():.2g}" if values.nunique() > 1 else mean


def _label(keys: Sequence[str], values: Sequence[str | None]) -> str:
    return " ".join(f"{key}={value}" for key, value in zip(keys, values, strict=True) if value)


def _figure(keys: Sequence[str], groups: Groups) -> Figure:
    drawn = {v: own for v, runs in groups.items() if (own := Runs(r for r in runs if r.finished))}
    histories = [run.history for runs in drawn.values() for run in runs]
    errors = [m for m in list(AXES)[1:] if any(m in h and (h[m] > 0).any() for h in histories)]
    shown = [("objective", "iteration"), *((metric, "iteration") for metric in errors[:2])]
    shown.append(((errors or ["objective"])[0], "seconds"))
    figure, panels = style.panels(len(shown), 2 if len(shown) != 3 else 3, (4.6, 3.0))
    every = [dict(zip(keys, values, strict=True)) for values in groups]
    looks = dict(zip(groups, style.looks(every), strict=True))
    for axes, (metric, against) in zip(panels, shown, strict=True):
        x = "iteration k" if against == "iteration" else "seconds of solving"
        curves.label(axes, AXES[metric], x=x, log="" if metric == "objective" else "y")
        for values, runs in drawn.items():
            index, dash = looks[values]
            name = style.plain(_label(keys, values) or "all runs", 70)
            _curve(axes, runs, metric, against, index, name, dash)
        _frame(axes, Runs(run for runs in drawn.values() for run in runs), metric)
    handles, names = panels[0].get_legend_handles_labels()
    if 0 < len(names) <= MOST_NAMED:
        columns = max(1, min(4, 140 // (12 + max(map(len, names)))))
        figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(names) // columns))
        look = {"ncols": columns, "fontsize": 8, "frameon": False, "handlelength": 3}
        figure.legend(handles, names, loc="outside lower center", **look)
    else:
        figure.suptitle(f"{len(drawn)} groups; the table names them", fontsize=10)
    return figure


def _curve(
    axes: Axes, runs: Runs, metric: str, against: str, index: int, name: str, dash: object
) -> None:
    if not (runs := Runs(run for run in runs if metric in run.history)):
        return
    values = runs.curves(metric).ffill()
    if against == "seconds":
        values.index = runs.curves("seconds").ffill().mean(axis=1)[values.index]
    curves.band(axes, values, index, name, dash)
    if metric == "w2_sq" and "solver.particles" in runs[0].settings:
        with suppress(InputError):  # its reference has been deleted
            curves.floor(axes, baselines.floor(runs[0]), index)


def _frame(axes: Axes, runs: Runs, metric: str) -> None:
    """Let runs that diverged leave the panel, rather than flatten the others."""
    kept = [r.curve(metric) for r in runs if r.status != "diverged" and metric in r.history]
    if not (runs.diverged and kept):
        return
    values = np.concatenate(kept)
    values = values[abs(values) < curves.LARGEST]
    if values.size and metric == "objective" and (span := np.ptp(values)):
        axes.set_ylim(values.min() - 0.05 * span, values.max() + 0.5 * span)
    elif metric != "objective" and (values > 0).any():
        axes.set_ylim(min(values[values > 0].min() / 10, axes.get_ylim()[1]), 1e3 * values.max())
