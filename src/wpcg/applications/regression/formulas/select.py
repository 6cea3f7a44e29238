"""Choosing a table's target and predictors, and turning them into numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wpcg.applications.regression.formulas.coding import Coding, Columns
from wpcg.applications.regression.formulas.design import GroupTerm
from wpcg.applications.regression.formulas.expression import Expression
from wpcg.applications.regression.formulas.formula import Formula, parse_formula
from wpcg.applications.regression.formulas.outcome import read_outcome
from wpcg.applications.regression.formulas.sample import Sample, informative_rows
from wpcg.applications.regression.formulas.screen import complete_rows, doubt, why_useless
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.arrays import as_vector
from wpcg.tables.cells import Cells
from wpcg.tables.faults import Fault
from wpcg.tables.table import Table, listed
from wpcg.tables.words import label


@dataclass(frozen=True)
class Choice:
    """What a user says of a table's columns; see ``glm``."""

    formula: str | None = None
    intercept: bool = True
    columns: Any = None
    drop: Any = None
    categorical: Any = None
    positive: object = None
    missing: str = "error"
    na_values: Any = None

    @property
    def gaps(self) -> frozenset[str]:
        given = [] if self.na_values is None else self.na_values
        return frozenset(map(label, given if pd.api.types.is_list_like(given) else [given]))


def select_sample(
    table: Table, y: Any, outcome: str | None, extras: Mapping[str, Any], choice: Choice
) -> Sample:
    """The rows to fit. ``y`` and each of ``extras`` is a column's name, or one value a row.

    An ``outcome`` of None is told from the target.
    """
    notes, declared = list(table.notes), table.find_all(choice.categorical, "categorical")
    table, roles, formula = _model(table, y, extras, choice, notes)
    response, keep = formula.response, None
    # Leaving rows out can leave a column constant or a level unused, so the rest is read afresh.
    while keep is None or not keep.all():
        table = table if keep is None else table.take(keep)
        names = [*formula.predictors, *response.columns, *roles.values()]
        cells = {name: Cells(table, name, choice.gaps) for name in names}
        aggregated = (roles or formula.offsets or response.arguments) and len(formula.unasked) == 1
        for name in [name for name in formula.unasked if name not in declared]:
            if reason := why_useless(cells[name], not aggregated):
                notes.append(f"Left out column {name!r}: {reason}.")
                formula.leave_out([name])
                del cells[name]
        keep = complete_rows(table, cells, choice.missing, notes, formula.predictors)
        if not keep.all():
            continue
        coding = Coding(formula, choice.gaps)
        sample = Sample([], [], np.empty(0), response.text, where=table.where, outcome=outcome)
        sample.extras, sample.coding = _extras(coding, cells, roles), coding
        read_outcome(sample, coding, cells, response.text in declared, choice.positive)
        decided, sample.notes = sample.notes, notes
        keep = informative_rows(sample)
    notes += decided
    _predictors(sample, coding, cells, declared)
    notes += dict.fromkeys(note for column in cells.values() for note in column.notes)
    return sample


def _model(
    table: Table, y: Any, extras: Mapping[str, Any], choice: Choice, notes: list[str]
) -> tuple[Table, dict[str, str], Formula]:
    """The table with any values attached, the column of each of ``extras``, and the formula."""
    own, dropped = table.columns, table.find_all(choice.drop, "drop")
    chosen = table.find_all(choice.columns, "columns")
    table, roles = _attach(table, extras if y is None else {"target": y, **extras})
    target = roles.pop("target", None)
    unused = {target, *dropped, *(roles.values() if choice.columns is None else ())}
    names = [name for name in (own if choice.columns is None else chosen) if name not in unused]
    if choice.formula is None:
        assert target is not None
        formula = Formula.plain(target, names, choice.intercept)
        formula.unasked = names if choice.columns is None else []
        if not table.header:
            notes.append(f"The target is column {own.index(target) + 1} of {len(own)}.")
    else:
        formula = parse_formula(choice.formula, table, names)
        if not formula.response.columns or target not in (None, formula.response.text):
            raise InputError(
                f"The formula's outcome is {formula.response.text}, so give no other target."
                if target
                else f"The formula's outcome {formula.response.text} is no column."
            )
        if not choice.intercept:
            formula.terms = list(filter(None, formula.terms))
        if gone := [name for name in dropped if name in formula.predictors]:
            notes.append(f"Left out the formula's terms in {listed(gone)}, as drop asks.")
            formula.leave_out(gone)
    outcome = formula.response
    if (outcome,) in formula.terms or outcome.text in chosen:
        raise InputError(f"{outcome.text!r} is the target, so it cannot be among the predictors.")
    for role, name in roles.items():
        if name == outcome.text:
            raise InputError(f"{name!r} is the target, so it cannot be the {role}.")
    return table, roles, formula


def _extras(coding: Coding, cells: Columns, roles: Mapping[str, str]) -> dict[str, Array]:
    extras = {role: coding.numbers(Expression.column(name), cells) for role, name in roles.items()}
    if (offset := coding.offset(cells)) is not None:
        extras["offset"] = offset + extras.get("offset", 0.0)
    return extras


def _predictors(sample: Sample, coding: Coding, cells: Columns, declared: list[str]) -> None:
    """Fill in the terms and their values. The faults of all columns are raised together."""
    formula, faults = coding.formula, []
    seen: dict[tuple[object, bytes], list[tuple[str, Array]]] = {}
    unasked = set(formula.unasked)
    products = [*formula.terms, *(term for terms, _ in formula.groups for term in terms)]
    for factor in dict.fromkeys(factor for product in products for factor in product):
        name = factor.text
        try:
            coding.learn(factor, cells, declared)
            levels = coding.levels.get(factor)
            values = coding.codes(factor, cells) if levels else coding.numbers(factor, cells)
            if levels is None and () in formula.terms and values.min() == values.max():
                raise InputError(
                    f"Column {name!r} is constant: {values.flat[0]:g} in every row. Leave it out "
                    "with drop; the model has an intercept of its own."
                )
            alike = seen.setdefault((levels, values[:50].tobytes()), [])
            twin = next((other for other, v in alike if np.array_equal(v, values)), None)
            if twin and name in unasked and len(values) > 2:
                sample.warnings.append(
                    f"Left out column {name!r}: it duplicates {twin!r} in every row."
                )
                formula.leave_out([name])
                continue
            alike.append((name, values))
            if levels:
                _describe(sample, name, levels, values, name in declared or name not in unasked)
            elif name in unasked and (warning := doubt(cells[name], sample.y, sample.target)):
                sample.warnings.append(warning)
        except Fault as fault:
            faults.append(fault)
        except InputError as error:
            if factor.function != "column":
                raise
            faults.append(Fault(str(error), drop=[name]))
    if faults:
        raise Fault.of(faults)
    terms, values_ = coding.expand(formula.terms, cells)
    pairs = list(zip(terms, values_, strict=True))
    if empty := [term.name for term, v in pairs if ":" in term.name and not v.any()]:
        sample.notes.append(f"Left out {listed(empty)}: no row has that combination.")
        coding.empty.update(empty)
    sample.terms = [term for term in terms if term.name not in coding.empty]
    sample.values = [v for term, v in pairs if term.name not in coding.empty]
    sample.groups = coding.group_terms(cells)


def _describe(
    sample: Sample, name: str, levels: tuple[str, ...], codes: Array, asked: bool
) -> None:
    sample.notes.append(
        f"Column {name!r} is categorical, with {len(levels)} levels; each is compared with "
        f"{levels[0]!r}."
    )
    once = np.flatnonzero(np.bincount(codes, sample.extras.get("weights")) == 1)
    if len(once) and len(codes) >= 20 and not asked:
        sample.warnings.append(
            f"Column {name!r} has the level {levels[once[0]]!r} only in "
            f"{sample.where(int((codes == once[0]).argmax()))}; is it mistyped?"
        )


def select_new(
    table: Table, coding: Coding, extras: Mapping[str, Any]
) -> tuple[list[Array], dict[str, Array], tuple[GroupTerm, ...]]:
    """The predictors, offsets and groups of new rows, coded as in the fit."""
    needed = coding.formula.predictors
    if not table.header and table.source and len(table.columns) == len(needed):
        table = replace(table, frame=table.frame.set_axis(needed, axis=1))
    # A name that is a number must not be taken for a position here.
    found = {name: table.find(name, "The predictor", by_number=False) for name in needed}
    table, roles = _attach(table, extras)
    found |= {name: name for name in roles.values()}
    seen = {factor.text: levels for factor, levels in coding.levels.items() if levels}
    cells = {n: Cells(table, column, coding.gaps, seen.get(n, ())) for n, column in found.items()}
    complete_rows(table, cells, "never", [])
    values = coding.expand(coding.formula.terms, cells)[1]
    return values, _extras(coding, cells, roles), coding.group_terms(cells)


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
