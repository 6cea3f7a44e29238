"""A table with what a message needs in order to point at one of its cells."""

import difflib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.arrays import as_matrix, check_size, is_labelled
from wpcg.tables.words import fold, label


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of cells that may still be text.

    Attributes:
        frame: The cells. From a file, its index is the row number that a spreadsheet shows.
        source: The file's name, or None for a frame.
        decimal: The decimal mark of numbers that are still text, if it is known.
        delimiter: What separated the cells of a text file.
        header: Whether the names are the table's own.
        notes: What was decided in reading it.
        spelling: For a text file, reads the column at a position again, as the text that it was.
    """

    frame: pd.DataFrame
    source: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    header: bool = True
    notes: tuple[str, ...] = ()
    spelling: Callable[[int], pd.Series | None] | None = None

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def text(self, name: str) -> pd.Series | None:
        """A column of numbers as its file spells them, such as 02134; None if that is not known."""
        if self.spelling is None or self.frame[name].dtype.kind not in "biuf":
            return None
        spelt = self.spelling(self.columns.index(name))
        return None if spelt is None else spelt.reindex(self.frame.index)

    def where(self, i: int) -> str:
        if self.source is None:
            return f"the row with index {self.frame.index[i]}"
        return f"row {self.frame.index[i]} of {self.source}"

    def take(self, keep: Array) -> "Table":
        return replace(self, frame=self.frame[keep])

    def find(self, name: object, role: str, by_number: bool = True) -> str:
        """The column meant by a name, in any letter case, or by its number (from 1; −1 is last)."""
        columns, wanted = self.columns, label(name)
        if wanted in columns:
            return wanted
        matches = [column for column in columns if fold(column) == fold(wanted)]
        if len(matches) > 1:
            raise InputError(f"{role} {name!r} could be {' or '.join(map(repr, matches))}.")
        if matches:
            return matches[0]
        digits = wanted.removeprefix("-")
        if by_number and digits.isdecimal() and 0 < int(digits) <= len(columns):
            return columns[int(wanted) - (int(wanted) > 0)]
        table = self.source or "the table"
        if not self.header:
            raise InputError(
                f"{role} {name!r} was not found: {table} has no header row. Give the column's "
                f"number, from 1 to {len(columns)}; or set header=true if the first row has names."
            )
        close = difflib.get_close_matches(wanted, columns, 1)
        raise InputError(
            f"{role} {name!r} is not a column of {table}, which has {listed(columns, 20)}."
            + (f" Did you mean {close[0]!r}?" if close else "")
        )

    def find_all(self, names: Any, role: str) -> list[str]:
        if names is None:
            return []
        names = [names] if isinstance(names, str | int) else names
        return list(dict.fromkeys(self.find(name, f"In {role},") for name in names))


def listed(items: Sequence[object], most: int = 6) -> str:
    shown = ", ".join(repr(item)[:60] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def column_names(cells: Sequence[object], source: str | None) -> list[str]:
    """Trimmed names; an empty one becomes x and its column's number."""
    names = [label(cell) or f"x{j + 1}" for j, cell in enumerate(cells)]
    for name, count in Counter(names).items():
        if count > 1:
            numbers = " and ".join(str(j + 1) for j, other in enumerate(names) if other == name)
            raise InputError(
                f"Columns {numbers} of {source or 'the table'} have the duplicate name {name!r}. "
                "Rename or remove one."
            )
    return names


def as_table(data: Any, names: Sequence[str] | None = None) -> Table:
    """A table from a frame (pandas, or one with ``to_pandas``) or a matrix."""
    if isinstance(data, Table):
        if names is None:
            return data
        return replace(data, frame=as_table(data.frame, names).frame, header=True)
    if not is_labelled(data):
        data = as_matrix(data)
    try:
        frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"X is not a table: {error}") from error
    check_size(len(frame), frame.shape[1], "The table")
    if not len(frame):
        raise InputError("The table has no rows.")
    if names is None:
        unnamed = np.array_equal(frame.columns, range(frame.shape[1]))
        names = [""] * frame.shape[1] if unnamed else list(frame.columns)
    elif len(names) != frame.shape[1]:
        raise InputError(f"names has {len(names)} entries, but X has {frame.shape[1]} columns.")
    return Table(frame.set_axis(column_names(names, None), axis=1))
