"""From a formula and a table's cells to columns of numbers, the same way for new rows."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from wpcg.applications.regression.formulas.design import GroupTerm, Term
from wpcg.applications.regression.formulas.expression import CATEGORICAL, Expression, evaluate
from wpcg.applications.regression.formulas.formula import Formula, Product
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.arrays import check_size
from wpcg.tables.cells import Cells
from wpcg.tables.faults import Fault
from wpcg.tables.table import listed
from wpcg.tables.words import label

Columns = Mapping[str, Cells]


@dataclass(eq=False)
class Coding:
    """A formula with what it learnt from the fitted rows.

    Attributes:
        gaps: Further cells that count as missing.
        levels: Of each categorical factor, the baseline first. The other factors are numbers.
        state: Of each transformation, such as a spline's knots.
        groups: The levels of each grouping, as tuples with one label for each of its factors.
        empty: Columns of interactions that were zero in every fitted row, and are left out.
    """

    formula: Formula
    gaps: frozenset[str] = frozenset()
    levels: dict[Expression, tuple[str, ...]] = field(default_factory=dict)
    state: dict[Expression, Any] = field(default_factory=dict)
    groups: dict[Product, list[tuple[str, ...]]] = field(default_factory=dict)
    empty: set[str] = field(default_factory=set)

    @classmethod
    def plain(cls, terms: Sequence[Term], intercept: bool) -> "Coding":
        """Of predictors that came as numbers."""
        return cls(Formula.plain("y", [term.name for term in terms], intercept))

    def numbers(self, node: Expression, cells: Columns, allowed: float = 0.0) -> Array:
        """An expression's values, which must be finite or ``allowed``."""
        first = next(iter(cells.values()))
        values = evaluate(
            node, lambda name: cells[name].numbers(), lambda n, v: cells[n].equals(v), self.state
        )
        values = np.full(len(first.series), values) if values.ndim == 0 else values
        if not (good := np.isfinite(values) | (values == allowed)).all():
            i = int(good.reshape(len(values), -1).all(1).argmin())
            where = first.table.where(i)
            if node.function == "column":
                raise Fault(
                    f"Column {node.text!r} is infinite in {where}.",
                    missing="drop",
                    na_values=[label(values[i])],
                )
            given = " and ".join(
                f"{n} is {label(cells[n].series.iloc[i])}" for n in dict.fromkeys(node.columns)
            )
            raise InputError(
                f"{node.text} is not a finite number in {where}"
                + f", where {given}" * bool(given)
                + "."
            )
        return values

    def learn(self, factor: Expression, cells: Columns, declared: Collection[str]) -> None:
        """Settle whether a factor is categorical, and its levels if so."""
        forced = factor.function in CATEGORICAL
        if not forced and factor.function != "column":
            self.numbers(factor, cells)
            return
        name = category_column(factor)
        if not (forced or name in declared) and cells[name].holds_numbers():
            self.numbers(factor, cells)
            return
        column = cells[name].as_text
        column.check_levels(forced or name in declared)
        levels = column.categories(exact=forced or name in declared)[0]
        if (baseline := _baseline(factor)) is not None:
            if baseline not in levels:
                raise InputError(f"{name!r} has no level {baseline!r}, only {listed(levels)}.")
            levels = (baseline, *(level for level in levels if level != baseline))
        self.levels[factor] = levels

    def expand(self, terms: list[Product], cells: Columns) -> tuple[list[Term], list[Array]]:
        """The columns of these terms, the intercept aside.

        As in R, a category drops its baseline from a term if the model also has that term without
        the category.
        """
        found: list[tuple[Term, Array]] = []
        spanned = set(map(frozenset, terms))
        for term in filter(None, terms):
            reduced = [frozenset(term) - {factor} in spanned for factor in term]
            if len(term) == 1 and term[0] in self.levels and reduced[0]:
                found.append((Term(term[0].text, self.levels[term[0]]), self.codes(term[0], cells)))
                continue
            parts = [self._parts(*pair, cells) for pair in zip(term, reduced, strict=True)]
            check_size(len(parts[0][0][1]), len(found) + math.prod(map(len, parts)))
            cross = list(product(*parts))
            if not any(reduced) and all(factor in self.levels for factor in term):
                # Its indicators sum to 1, so it is an intercept, or loses a cell to the one there.
                cross = cross[frozenset() in spanned :]
                spanned.add(frozenset())
            for choice in cross:
                name = ":".join(text for text, _ in choice)
                if name not in self.empty:
                    values = reduce(np.multiply, (v for _, v in choice))
                    found.append((Term(name), values.astype(float, copy=False)))
        return [term for term, _ in found], [values for _, values in found]

    def codes(self, factor: Expression, cells: Columns) -> Array:
        return cells[category_column(factor)].as_text.positions(self.levels[factor])

    def _parts(self, factor: Expression, reduced: bool, cells: Columns) -> list[tuple[str, Array]]:
        if factor in self.levels:
            codes, levels = self.codes(factor, cells), list(enumerate(self.levels[factor]))
            return [(f"{factor.text}[{level}]", codes == k) for k, level in levels[reduced:]]
        if (values := self.numbers(factor, cells)).ndim == 1:
            return [(factor.text, values)]
        return [(f"{factor.text}[{k}]", column) for k, column in enumerate(values.T, 1)]

    def offset(self, cells: Columns) -> Array | None:
        """The sum of the formula's offsets; −∞ is the log of no exposure."""
        parts = [self.numbers(node, cells, -math.inf) for node in self.formula.offsets]
        if any(part.ndim > 1 for part in parts):
            raise InputError("In the formula, an offset must be a single column.")
        return reduce(np.add, parts) if parts else None

    def group_terms(self, cells: Columns) -> tuple[GroupTerm, ...]:
        """The first rows that it sees fix the groups; later, a new group has the code −1."""
        found = []
        for terms, by in self.formula.groups:
            codes = self._group_codes(by, cells)
            columns, values = self.expand(terms, cells)
            names = ["intercept"] * (() in terms) + [c for term in columns for c in term.columns]
            parts = [np.ones(len(codes))] * (() in terms)
            for term, value in zip(columns, values, strict=True):
                parts += (
                    [value == k for k in range(1, len(term.levels))] if term.levels else [value]
                )
            levels = tuple(map(":".join, self.groups[by]))
            factor = ":".join(part.text for part in by)
            found.append(
                GroupTerm(factor, levels, codes, tuple(names), np.column_stack(parts) * 1.0)
            )
        return tuple(found)

    def _group_codes(self, by: Product, cells: Columns) -> Array:
        if not by:
            raise InputError("In the formula, a group term needs a column after its |.")
        columns = [cells[category_column(factor)].as_text for factor in by]
        if by in self.groups:
            known = [tuple(dict.fromkeys(labels)) for labels in zip(*self.groups[by], strict=True)]
            parts = [(k, c.positions(k, new=True)) for k, c in zip(known, columns, strict=True)]
        else:
            parts = [column.categories(exact=True) for column in columns]
        key = np.zeros(len(parts[0][1]), dtype=int)
        for levels, codes in parts:
            _, first, key = np.unique(key * (len(levels) + 1) + codes, True, True)
        present = [tuple(names[c[i]] if c[i] >= 0 else "" for names, c in parts) for i in first]
        if by not in self.groups and len(present) == 1:
            raise InputError(
                f"{':'.join(f.text for f in by)!r} has one level, so it makes no groups."
            )
        position = {labels: k for k, labels in enumerate(self.groups.setdefault(by, present))}
        return np.array([position.get(labels, -1) for labels in present])[key]


def category_column(factor: Expression) -> str:
    """The column behind x or C(x)."""
    inner = factor.arguments[0] if factor.function in CATEGORICAL and factor.arguments else factor
    if inner.function != "column":
        raise InputError(f"In the formula, {inner.text} stands where a column's name is needed.")
    return str(inner.value)


def _baseline(factor: Expression) -> str | None:
    """Of C(x, "b"), C(x, ref="b") or C(x, Treatment("b"))."""
    given = [*factor.arguments[1:], *(value for _, value in factor.keywords)]
    if len(given) == 1 and given[0].function == "Treatment":
        given = [*given[0].arguments, *(value for _, value in given[0].keywords)]
    if len(given) > 1 or any(value.function != "value" for value in given):
        raise InputError(f"In the formula, write C({factor.text}) or C({factor.text}, 'baseline').")
    if not given:
        return None
    return given[0].value if isinstance(given[0].value, str) else given[0].text
