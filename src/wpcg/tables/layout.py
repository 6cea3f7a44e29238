"""Finding the table on a sheet: below titles, with or without a header, among empty rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wpcg.core.errors import InputError
from wpcg.tables.faults import Fault
from wpcg.tables.table import column_names
from wpcg.tables.words import ID_NAME, MISSING, SIGNS, fold, label, readings

HEAD = 300  # rows looked at to find the layout

Rows = Sequence[Sequence[str]]

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """What a user says of a file; see ``read_table``."""

    sheet: str | int | None = None
    header: bool | None = None
    skip_rows: int = 0
    skip_footer: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    expect: tuple[str, ...] = ()

    @property
    def hints(self) -> set[str]:
        """Expected names that no row of data would hold by chance."""
        return {fold(name) for name in self.expect if not readings(label(name))}


@dataclass(frozen=True)
class Layout:
    """Where the data start (from 0), the header's cells, and what else lies above them."""

    start: int
    header: Sequence[str] | None
    titles: int
    units: str | None = None  # a cell of a row of units under the header


def find_layout(rows: Rows, options: Options, source: str) -> Layout:
    """The header is the fullest row that holds an expected name, or else that precedes the data."""
    filled = [i for i, row in enumerate(rows) if i >= options.skip_rows and any(row)]
    if not filled:
        raise InputError(f"{source} is empty.")
    body = [rows[i] for i in filled[len(filled) // 2 :]]
    used = {j for row in body for j, cell in enumerate(row) if cell}
    size = {i: sum(map(bool, rows[i])) for i in filled}
    typical = float(np.median([sum(map(bool, row)) for row in body]))
    full = [i for i in filled if size[i] > typical / 2]
    hints = options.hints if options.header is not False else set()
    named = [i for i in filled if size[i] >= typical / 2 and hints & set(map(fold, rows[i]))]
    judge = _Judge([rows[i] for i in full], used)
    if named:
        header, top = True, max(named, key=size.__getitem__)
    else:
        first = next((i for i in full if judge.is_data(rows[i])), None)
        above = full[:1] if first is None else [i for i in full if i < first]
        header = bool(above) if options.header is None else options.header
        top = max(above, key=size.__getitem__) if above and header else full[0]
    titles = filled.index(top)
    if not header:
        return Layout(top, None, titles)
    names, below = rows[top], filled[titles + 1 :]
    if _has_row_names(names, [rows[i] for i in below[:-1] or below]):  # the last may be cut off
        names = ["", *names]
    units = judge.unit(rows[below[0]]) if len(below) > 2 else None
    return Layout((below[0] if units else top) + 1, names, titles, units)


def _has_row_names(header: Sequence[str], body: Rows) -> bool:
    """Whether every row starts with a name that the header skips, as R's write.table saves them."""
    if not body or any(len(row) != len(header) + 1 for row in body) or ID_NAME.fullmatch(header[0]):
        return False
    first = {row[0] for row in body if row[0].isdecimal() or not readings(row[0])}
    return len(first) == len(body) and any(row[-1] for row in body)


class _Judge:
    """Tells data from a header: by numbers in numeric columns, and by words that recur."""

    def __init__(self, rows: Rows, used: set[int]) -> None:
        self.rows, self.used = rows, used
        later = rows[len(rows) // 2 :][:20]
        self.numeric = {
            j
            for j in used
            if 2 * sum(bool(readings(row[j])) for row in later if j < len(row)) > len(later)
        }

    def unit(self, row: Sequence[str]) -> str | None:
        """One of its cells, if a row has words, such as kg, and no number above the numbers."""
        cells = [row[j] for j in sorted(self.numeric) if j < len(row)]
        words = [cell for cell in cells if cell.casefold() not in MISSING]
        if (dashes := set(row) - {""}) and dashes <= SIGNS and SIGNS.intersection(cells):
            return min(dashes)  # no column has a unit
        if not words or any(map(readings, words)) or self.is_data(row):
            return None
        # A word that comes again further down marks a missing value.
        again = any(sum(word in other for other in self.rows if other is not row) for word in words)
        return None if again or (len(self.used) > 1 == len(cells) and all(row)) else words[0]

    def is_data(self, row: Sequence[str]) -> bool:
        if len(row) > 2 and list(row) == [str(j) for j in range(len(row))]:
            return False  # the header that pandas gives to unnamed columns
        votes: Counter[bool] = Counter()
        for j, cell in enumerate(row):
            if j not in self.used or cell.casefold() in MISSING:
                continue
            if j in self.numeric:
                votes[bool(readings(cell))] += 1
            elif sum(j < len(other) and other[j] == cell for other in self.rows) > 1:
                votes[True] += 1
        return votes[True] > votes[False]


def decimal_marks(rows: Rows) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    cells = {cell for row in rows for cell in row[:200] if "," in cell or "." in cell}
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def tidy(
    body: pd.DataFrame, layout: Layout, options: Options, source: str
) -> tuple[pd.DataFrame, list[str], list[int]]:
    """Name the columns, number the rows, and take out empty rows and columns.

    With notes, and the positions of the columns that are left.
    """
    body.index = pd.RangeIndex(layout.start + 1, layout.start + 1 + len(body))
    blank = np.column_stack([_blank(body.iloc[:, j]) for j in range(body.shape[1])])
    rows = np.flatnonzero(~blank.all(1))
    rows = rows[: max(len(rows) - options.skip_footer, 0)]
    if not len(rows):
        raise InputError(f"{source} has no rows of data.")
    if len(rows) < len(body):
        body, blank = body.iloc[rows], blank[rows]
    header = [*(layout.header or ()), *[""] * body.shape[1]][: body.shape[1]]
    keep = [j for j, name in enumerate(header) if name or not blank[:, j].all()]
    notes = []
    if layout.titles:
        notes.append(f"Skipped {layout.titles} row(s) above the table in {source}.")
    if layout.units:
        notes.append(
            f"Skipped row {layout.start} of {source}: it seems to hold units, such as "
            f"{layout.units!r}."
        )
    if layout.header is None:
        notes.append(f"{source} has no header row, so its columns are named x1, x2 and so on.")
    else:
        named = [j for j in keep if header[j]]
        if keep[-1] > named[-1]:
            raise too_long(int(body.index[blank[:, keep[-1]].argmin()]), source)
        if not header[keep[0]] and body.iloc[:, keep[0]].is_unique:
            notes.append(
                "Left out the first column: it has no name and, like an ID, never repeats."
            )
            keep = keep[1:]
    last = label(body.iloc[-1, int(blank[-1].argmin())])
    if _TOTAL.fullmatch(last) and (body.iloc[:, int(blank[-1].argmin())] == last).sum() <= 1:
        raise Fault(
            f"Row {body.index[-1]} of {source} starts with {last!r}, so it seems to sum up the "
            f"others. Delete it, or set skip_footer={options.skip_footer + 1}.",
            skip_footer=options.skip_footer + 1,
        )
    body = body.iloc[:, keep] if len(keep) < body.shape[1] else body
    body.columns = pd.Index(column_names([header[j] for j in keep], source))
    return body.infer_objects(), notes, keep


def too_long(row: int, source: str) -> InputError:
    return InputError(
        f"Row {row} of {source} has more cells than there are column names. Name every column "
        "(row names too), and put quotes around a cell that contains the delimiter."
    )


def _blank(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.isna().to_numpy()
    codes, values = column.factorize()
    return np.array([*(not label(value) for value in values), True])[codes]
