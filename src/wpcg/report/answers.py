"""Fits and flows in the report: each has a section of its own, which leads with its answer."""

from collections.abc import Sequence
from dataclasses import replace

from wpcg.driver.job import Outline
from wpcg.pipeline import console
from wpcg.pipeline.jobs import JOBS, job_of
from wpcg.pipeline.record import folders
from wpcg.report import sweeps
from wpcg.report.page import Section, TextTable
from wpcg.report.runs import Run, Runs
from wpcg.tables.csv_safe import read_csv

MOST_ROWS = 200
MOST_PICTURED = 12  # runs; each adds a few hundred kB to the page
COEFFICIENTS = "coefficients.csv"


def has_table(run: Run) -> bool:
    """Whether its answer is a table, rather than its curves of convergence."""
    return run.finished and _outline(run).table is not None


def sections(runs: Sequence[Run]) -> list[Section]:
    """The latest first."""
    return [_section(run, number) for number, run in enumerate(reversed(runs), 1)]


def tables(runs: Runs) -> list[TextTable]:
    """The answers of a sweep's runs, folded."""
    own = ((sweeps.name_of(run), _table(run)) for run in runs if has_table(run))
    return [replace(table, title=f"{name}. {table.title}", folded=True) for name, table in own]


def _outline(run: Run) -> Outline:
    outline = job_of(run.info).outline(run.record)
    if outline.table or COEFFICIENTS not in run.record.get("files", ()):
        return outline
    message = "coefficients from the mean-field solution, not the posterior"
    return replace(outline, table=COEFFICIENTS, message=message)


def _section(run: Run, number: int) -> Section:
    outline = _outline(run)
    title = next(filter(None, (job().title(run.record) for job in JOBS)), run["problem"])
    return Section(
        f"answer-{number}",
        title + f" ({outline.verdict})" * outline.doubtful,
        f"Run folder: {console.near(run.folder)}",
        warnings=list(outline.warnings),
        tables=[_table(run), sweeps.settings_table(Runs([run]))],
        notes=run.record.get("notes", []),
        stored=_pictures(run, outline) if number <= MOST_PICTURED else [],
    )


def _table(run: Run) -> TextTable:
    outline = _outline(run)
    title = f"{outline.verdict.replace('_', ' ')}: {outline.message}"
    try:
        frame = read_csv(run.folder / str(outline.table)).round({"ess": 0})
        if outline.columns:
            frame = frame[[frame.columns[0], *outline.columns]].rename(columns=outline.columns)
    except (OSError, ValueError, KeyError):
        return TextTable(f"{outline.table} is missing or damaged. {title}", [], [])
    if len(frame) > MOST_ROWS:
        title += f" (the first {MOST_ROWS} of {len(frame):,} rows of {outline.table})"
    rows = [
        [f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in frame.head(MOST_ROWS).itertuples(index=False)
    ]
    return TextTable(title[0].upper() + title[1:], list(frame.columns), rows)


def _pictures(run: Run, outline: Outline) -> list[bytes]:
    """The run's own figures, less those that are beside its answer."""
    found = sorted((run.folder / folders.FIGURES).glob("*.png"))
    found.sort(key=lambda path: path.stem not in outline.figures)
    return [path.read_bytes() for path in found if path.stem not in outline.aside_figures]
