"""The Markdown at the top of a run's or a sweep's page in MLflow."""

import csv
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from urllib.parse import quote

from wpcg.core.printing import MOST_ROWS
from wpcg.diagnostics import scaling
from wpcg.driver.job import Outline
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.rerun import command
from wpcg.pipeline.tracking.entries import LONGEST_VALUE, outline, title

LONGEST_TEXT = 1000  # of one paragraph or cell, so that no single one crowds out the others
MOST_COLUMNS = 12
# Markdown's marks, what starts a list or a rule, and what MLflow makes a link or an emoji of.
_MARKS = re.compile(
    r"[\\`*_\[\]<>|#&!~$@]|^[-+=](?![\d.])|(?<=\d)\.(?= )|:(?=\S)|(?<=www)\.", re.IGNORECASE
)


def description(folder: Path, record: Record, run: str, files: Collection[str]) -> str:
    """The answer comes first. To fit MLflow's limit, tables lose rows, and then the end is cut."""
    pictures = {
        Path(file).stem: f"![{literal(Path(file).stem)}]"
        f"(get-artifact?path={quote(file)}&run_uuid={run})"
        for file in files
        if file.startswith(f"{folders.FIGURES}/") and file.endswith((".png", ".gif"))
    }
    for rows in (MOST_ROWS, 15, 8, 3):
        if "jobs" in record:
            parts = _sweep(record, pictures, rows)
        else:
            parts = _run(folder, record, pictures, rows)
        if len("\n\n".join(parts)) <= LONGEST_VALUE:
            break
    while len(note := "\n\n".join(parts)) > LONGEST_VALUE and len(parts) > 1:
        parts.pop()
    return note[:LONGEST_VALUE]


def literal(words: str) -> str:
    """A user's text, which Markdown must not take for its own."""
    words = " ".join(words.split())
    words = words if len(words) <= LONGEST_TEXT else f"{words[:LONGEST_TEXT]}…"
    return _MARKS.sub(lambda mark: f"&#{ord(mark[0])};", words)


def _sweep(record: Record, pictures: dict[str, str], rows: int) -> list[str]:
    parts = [f"**{record['status']}**: {literal(record.get('message', 'under way'))}"]
    rest = dict(pictures)
    for k, ranking in enumerate(record.get("rankings", ()), 1):
        if "against" in ranking and (name := "metrics" + f"-{k}" * (k > 1)) in rest:
            parts.append(rest.pop(name))
        if slopes := ranking.get("slopes"):
            parts += [f"{scaling.TITLE}:", *_table(slopes, rows, "scaling.csv")]
        parts.append(literal(" ".join([f"{ranking['title']}.", *ranking["verdict"]])))
        parts += _table(ranking["table"], rows, "ranking.csv")
    return [*parts, literal(command(record)), *rest.values()]


def _run(folder: Path, record: Record, pictures: dict[str, str], rows: int) -> list[str]:
    told = outline(record)
    leading = [name for name in pictures if name not in told.aside_figures]
    return list(
        filter(
            None,
            [
                f"**{told.verdict}**: {literal(told.message)}",
                literal(title(record) or ""),
                *(_table(_read(folder, told), rows, told.table) if told.table else ()),
                *(f"Warning: {literal(warning)}" for warning in told.warnings),
                *(pictures.get(name) for name in dict.fromkeys([*told.figures, *leading])),
                *(f"Note: {literal(note)}" for note in record.get("notes", ())),
                literal(told.aside),
                literal(", ".join(f"{k} {v}" for k, v in record["choices"].items())),
                *(pictures.get(name) for name in told.aside_figures),
            ],
        )
    )


def _read(folder: Path, told: Outline) -> list[list[str]]:
    """The answer's table, up to one row more than can be shown; nothing if it cannot be read."""
    with (
        suppress(OSError, ValueError, IndexError, csv.Error),
        (folder / str(told.table)).open(encoding="utf-8", newline="") as stream,
    ):
        header, *rows = islice(csv.reader(stream), MOST_ROWS + 2)
        shown = told.columns or {name: name for name in header[1:MOST_COLUMNS]}
        places = [0, *map(header.index, shown)]
        return [[header[0], *shown.values()], *([_cell(row[j]) for j in places] for row in rows)]
    return []


def _cell(text: str) -> str:
    """A number is rounded as in the terminal. Text loses the mark that ``write_csv`` gave it."""
    with suppress(ValueError):
        return text if text.isdigit() else f"{float(text):.5g}"
    return text.removeprefix("'")


def _table(cells: Sequence[Sequence[str]], most: int, file: str) -> list[str]:
    if not cells:
        return []
    # MLflow draws no gap between columns.
    header, *rows = ("&emsp;|".join(map(literal, row)) for row in cells[: most + 1])
    lines = [header, "|".join(["---"] * len(cells[0])), *rows]
    rest = [f"The other rows are in {literal(file)}."] * (len(cells) > most + 1)
    return ["\n".join(f"|{line}|" for line in lines), *rest]
