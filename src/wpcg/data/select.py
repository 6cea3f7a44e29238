"""Choosing a table's target and predictors, and turning them into numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.data.cells import Cells
from wpcg.data.design import Term
from wpcg.data.sample import Sample, as_vector, check_finite, duplicate
from wpcg.data.table import Table, listed
from wpcg.data.target import binary_target, numeric_binary_target
from wpcg.data.words import label

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key)|id[\W_].*|no\.?|nr\.?|#|row.*|obs|case|record|subject"
    r"|patient|participant|unnamed: \d+)|.*[a-z]I[dD]"
)


def select_sample(
    table: Table,
    y: Any,
    outcome: str,
    extras: Mapping[str, Any],
    *,
    columns: Any,
    drop: Any,
    categorical: Any,
    positive: object,
    missing: str,
) -> Sample:
    """The rows to fit. ``y`` and each of ``extras`` is a column's name, or one value a row."""
    own = table.columns
    chosen, dropped = table.find_all(columns, "columns"), table.find_all(drop, "drop")
    declared = table.find_all(categorical, "categorical")
    table, roles = _attach(table, {"target": y, **extras})
    target = roles.pop("target")
    if target in chosen:
        raise InputError(f"{target!r} is the target, so it cannot be among the predictors.")
    for role, name in roles.items():
        if name == target:
            raise InputError(f"{target!r} is the target, so it cannot be the {role}.")
    unused = {target, *dropped, *(roles.values() if columns is None else ())}
    names = [name for name in (own if columns is None else chosen) if name not in unused]

    notes = list(table.notes)
    cells = {name: Cells(table, name) for name in (*names, target, *roles.values())}
    if not (complete := _complete_rows(table, cells, missing, notes)).all():
        table = table.take(complete)
        cells = {name: Cells(table, name) for name in cells}
    values: list[Array] = []
    sample = Sample([], values, np.empty(0), target, where=table.where, notes=notes)
    sample.y = _target(cells[target], outcome, positive, notes)
    sample.extras = {role: cells[name].numbers() for role, name in roles.items()}
    for name in names:
        if name not in declared and cells[name].holds_numbers():
            term, value = Term(name), cells[name].numbers(", or list the column in categorical")
            if columns is None:
                _check_numeric_predictor(sample, name, value)
        else:
            term, value = _categorical(sample, cells[name], name in declared)
        sample.terms.append(term)
        values.append(value)
    notes += [note for column in cells.values() for note in column.notes]
    if not table.header:
        notes.append(f"The target is column {own.index(target) + 1} of {len(own)}.")
    return sample


def select_new(
    table: Table, terms: Sequence[Term], extras: Mapping[str, Any]
) -> tuple[list[Array], dict[str, Array]]:
    """The predictors and offsets of new rows, coded as in the fit."""
    if not table.header and table.source and len(table.columns) == len(terms):
        table = replace(table, frame=table.frame.set_axis([t.name for t in terms], axis=1))
    # A name that is a number must not be taken for a position here.
    names = [table.find(term.name, "The predictor", by_number=False) for term in terms]
    table, roles = _attach(table, extras)
    cells = {name: Cells(table, name) for name in (*names, *roles.values())}
    _complete_rows(table, cells, "never", [])
    values = []
    for term, name in zip(terms, names, strict=True):
        values.append(cells[name].positions(term.levels) if term.levels else cells[name].numbers())
        check_finite(name, values[-1], table.where)
    return values, {role: cells[name].numbers() for role, name in roles.items()}


def _attach(table: Table, given: Mapping[str, Any]) -> tuple[Table, dict[str, str]]:
    """The column for each role, added to the table if it came as values."""
    roles = {}
    for role, value in given.items():
        if isinstance(value, str | int):
            roles[role] = table.find(value, f"The {role}")
            continue
        frame = table.frame
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        name, cells = "y" if role == "target" else role, as_vector(role, value, len(frame))
        if isinstance(value, pd.Series):
            if not value.index.equals(frame.index) and set(value.index) == set(frame.index):
                raise InputError(f"X and the {role} have the same index in a different order.")
            name, cells = value.name if isinstance(value.name, str) else name, value.array
            if name in table.columns and frame[name].equals(value):
                roles[role] = name
                continue
        while name in table.columns:
            name += "_"
        added = pd.Series(cells, index=frame.index, name=name)
        table, roles[role] = replace(table, frame=pd.concat([frame, added], axis=1)), name
    return table, roles


def _complete_rows(
    table: Table, cells: Mapping[str, Cells], missing: str, notes: list[str]
) -> Array:
    gaps = {name: rows for name, column in cells.items() if (rows := column.missing()).any()}
    complete = np.ones(len(table.frame), dtype=bool)
    for name, rows in gaps.items():
        if rows.all():
            raise InputError(f"Column {name!r} is empty: every value is missing.")
        complete &= ~rows
    if not gaps:
        return complete
    i, count = int(complete.argmin()), int((~complete).sum())
    first = next(name for name, rows in gaps.items() if rows[i])
    if missing != "drop":
        others = f" In all, {count:,} rows have gaps, in {listed(list(gaps))}." if count > 1 else ""
        way_out = ", or set missing=drop to leave such rows out" if missing == "error" else ""
        cell = label(table.frame[first].iloc[i])
        if len(cells) > 2 and sum(rows[i] for rows in gaps.values()) == len(cells) - 1:
            way_out += ". If that row is a note, delete it" + (
                f" or set skip_footer={count}" if i + count == len(complete) else ""
            )
        raise InputError(
            f"Column {first!r} has a missing value{f' ({cell!r})' if cell else ''} in "
            f"{table.where(i)}.{others} Fill in what is missing{way_out}."
        )
    if not complete.any():
        raise InputError(f"Every row has a missing value, in {listed(list(gaps))}.")
    notes.append(
        f"Left out {count:,} of {len(complete):,} rows for missing values in "
        f"{listed(list(gaps))}; the first is {table.where(i)}."
    )
    return complete


def _target(cells: Cells, outcome: str, positive: object, notes: list[str]) -> Array:
    if outcome != "binary":
        return np.array(cells.numbers(": this family needs a numeric target"))
    name, where = cells.name, cells.table.where
    if cells.holds_numbers() and not cells.holds_truth_values():
        y = np.array(cells.numbers())
        check_finite(name, y, where)
        y, note = numeric_binary_target(name, y, positive, where)
    else:
        y, note = binary_target(name, *cells.categories(any_case=True), positive, where)
    notes += [note] if note else []
    return y


def _categorical(sample: Sample, cells: Cells, declared: bool) -> tuple[Term, Array]:
    cells.check_levels(declared)
    levels, codes = cells.categories()
    for term, earlier in zip(sample.terms, sample.values, strict=True):
        if term.levels == levels and np.array_equal(earlier, codes):
            raise duplicate(cells.name, term.name)
    sample.notes.append(
        f"Column {cells.name!r} is categorical, with {len(levels)} levels; each is compared with "
        f"{levels[0]!r}."
    )
    once = np.flatnonzero(np.bincount(codes) == 1)
    if len(once) and len(codes) >= 20 and not declared:
        sample.warnings.append(
            f"Column {cells.name!r} has the level {levels[once[0]]!r} only in "
            f"{sample.where(int((codes == once[0]).argmax()))}; is it mistyped?"
        )
    return Term(cells.name, levels), codes


def _check_numeric_predictor(sample: Sample, name: str, values: Array) -> None:
    """Name a column that came along unasked and is an ID, or the target again."""
    way_out = "Leave it out with drop, or name it in columns if it is a predictor."
    if values[0] == sample.y[0] and np.array_equal(values, sample.y) and len(values) > 10:
        raise InputError(f"Column {name!r} duplicates the target {sample.target!r}. {way_out}")
    head = values[:100]
    if len(values) < 5 or (head != np.floor(head)).any() or len(set(head)) < len(head):
        return
    if (values != np.floor(values)).any() or not pd.Index(values).is_unique:
        return
    message = (
        f"Column {name!r} looks like an ID: it has a different whole number in every row, starting "
        f"with {values[0]:.0f} in {sample.where(0)}. {way_out}"
    )
    if _ID_NAME.fullmatch(name):
        raise InputError(message)
    if np.ptp(values) < 1.1 * len(values):  # it may as well be a year or a dose
        sample.warnings.append(message)
