"""Columns that came along unasked and are no predictors, and rows with missing values."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.cells import Cells
from wpcg.tables.faults import Fault
from wpcg.tables.table import Table, listed
from wpcg.tables.words import ID_NAME, label

MOSTLY = 0.5  # of a predictor missing, above which it is better to lose the column than the rows
_STEPS = re.compile(r"(?i)year|yr|month|week|day|hour|time|age|dose")  # go up by one, as IDs do
_GROUP_NAME = re.compile(r"(?i:(.*[\W_])?id|subject|patient|participant|person)|.*[a-z]I[dD]")


def why_useless(cells: Cells, names_rows: bool) -> str | None:
    """Why a column says nothing of the outcome, if so. ``names_rows``: it may be an ID."""
    present = ~cells.missing()
    if not present.any():
        return "it is empty"
    if not present.all():
        return None
    head = cells.series.iloc[:100]
    if head.nunique() == 1 and cells.series.nunique() == 1 < len(head):
        return f"it is constant, {label(head.iloc[0])[:60]!r} in every row"
    if not names_rows:
        return None
    if not cells.holds_numbers():
        return cells.why_identifier()
    if ID_NAME.fullmatch(cells.name) and cells.typed and _numbers_rows(cells.numbers()):
        return "it looks like an ID, with a different whole number in every row"
    return None


def _numbers_rows(values: Array) -> bool:
    head = values[:100]
    if len(values) < 5 or (head != np.floor(head)).any() or len(set(head)) < len(head):
        return False
    return bool((values == np.floor(values)).all() and pd.Index(values).is_unique)


def doubt(cells: Cells, y: Array, target: str) -> str | None:
    """A warning if numbers look like labels. The target again is refused."""
    name, values = cells.name, cells.numbers()
    way_out = "Leave it out with drop, or name it as a predictor if it is one."
    if values[0] == y[0] and np.array_equal(values, y) and len(values) > 10:
        raise Fault(f"Column {name!r} duplicates the target {target!r}. {way_out}", drop=[name])
    if _numbers_rows(values) and np.ptp(values) < 1.1 * len(values) and not _STEPS.search(name):
        return (
            f"Column {name!r} looks like an ID: it has a different whole number in every row, "
            f"starting with {values[0]:.0f} in {cells.table.where(0)}. {way_out}"
        )
    if _GROUP_NAME.fullmatch(name) and (values == np.floor(values)).all() and np.ptp(values) > 1:
        return (
            f"Column {name!r} is fitted as a number, but seems to label groups. If so, give a "
            f"formula with (1 | {name}), or leave it out with drop."
        )
    return None


def complete_rows(
    table: Table,
    cells: Mapping[str, Cells],
    missing: str,
    notes: list[str],
    optional: Collection[str] = (),
) -> Array:
    """The rows without a gap. ``optional`` columns can be left out instead."""
    gaps = {name: rows for name, column in cells.items() if (rows := column.missing()).any()}
    complete = np.ones(len(table.frame), dtype=bool)
    for rows in gaps.values():
        complete &= ~rows
    if not gaps:
        return complete
    i, count = int(complete.argmin()), int((~complete).sum())
    if missing == "drop" and complete.any():
        notes.append(
            f"Left out {count:,} of {len(complete):,} rows for missing values in "
            f"{listed(list(gaps))}; the first is {table.where(i)}."
        )
        return complete
    for name, rows in gaps.items():
        if rows.all():
            raise InputError(f"Column {name!r} is empty: every value is missing.")
    shares = {name: rows.mean() for name, rows in gaps.items() if name in optional}
    sparse = [name for name, share in shares.items() if share > MOSTLY]
    if sparse := sparse or sorted(shares, key=shares.__getitem__)[-1:] * (not complete.any()):
        lines = [
            f"Column {name!r} has a missing value in {gaps[name].sum():,} of {len(complete):,} "
            f"rows, first in {table.where(int(gaps[name].argmax()))}. Leave it out with drop."
            for name in sparse
        ]
        raise Fault(*lines, drop=sparse)
    if missing == "drop":
        raise InputError(f"Every row has a missing value, in {listed(list(gaps))}.")
    first = next(name for name, rows in gaps.items() if rows[i])
    others = f" In all, {count:,} rows have gaps, in {listed(list(gaps))}." if count > 1 else ""
    way_out = ", or set missing=drop to leave such rows out" if missing == "error" else ""
    cell = label(table.frame[first].iloc[i])
    if len(cells) > 2 and sum(rows[i] for rows in gaps.values()) == len(cells) - 1:
        way_out += ". If that row is a note, delete it" + (
            f" or set skip_footer={count}" if i + count == len(complete) else ""
        )
    raise Fault(
        f"Column {first!r} has a missing value{f' ({cell!r})' if cell else ''} in "
        f"{table.where(i)}.{others} Fill in what is missing{way_out}.",
        missing="drop",
    )
