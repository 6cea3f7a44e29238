"""One column of a table as numbers or as categories. Each distinct cell is looked at once."""

import re
from collections import Counter
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from wpcg.core import limits
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.data.table import Table, listed
from wpcg.data.words import MISSING, NO, YES, label, readings, spelling, split_unit

_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?\b.*|\d\d?[-/.]\d\d?[-/.]\d{2,4}\b.*|\d\d?:\d\d(:\d\d.*)?"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4}|\d{4}-\d\d-\d\dT.*"
)
_MEASUREMENT = re.compile(r"[<>≤≥~]? ?[+-]?\d[\d.,]* ?[^\d\s]{0,8}")
_TRUTH = {"true": 1.0, "false": 0.0}


class Cells:
    """The column ``name`` of ``table``."""

    def __init__(self, table: Table, name: str) -> None:
        self.table, self.name, self.series = table, name, table.frame[name]
        self.notes: list[str] = []
        self.typed = self.series.dtype.kind in "biuf"  # already numbers

    @cached_property
    def _factors(self) -> tuple[Array, pd.Index]:
        try:
            return self.series.factorize(use_na_sentinel=False)
        except TypeError:
            raise InputError(f"Column {self.name!r} holds lists; leave it out with drop.") from None

    @cached_property
    def _distinct(self) -> tuple[Array, list[str]]:
        """Each row's position among the distinct cells, and their text; '' is missing."""
        codes, values = self._factors
        texts = ["" if gap else label(v) for v, gap in zip(values, values.isna(), strict=True)]
        return codes, ["" if text.casefold() in MISSING else text for text in texts]

    @cached_property
    def _readings(self) -> list[dict[str, float]]:
        return [
            dict.fromkeys(".,", float(value))
            if isinstance(value, Real | Decimal)
            else readings(text)
            for value, text in zip(self._factors[1], self._distinct[1], strict=True)
        ]

    def _first(self, k: int) -> str:
        """The k-th distinct cell, and where it first stands."""
        codes, texts = self._distinct
        return f"{texts[k][:60]!r} in {self.table.where(int((codes == k).argmax()))}"

    def missing(self) -> Array:
        if self.typed:
            return self.series.isna().to_numpy()
        codes, texts = self._distinct
        return np.array([not text for text in texts])[codes]

    def holds_truth_values(self) -> bool:
        if self.typed:
            return self.series.dtype.kind == "b"
        return all(text.casefold() in _TRUTH for text in self._distinct[1])

    def holds_numbers(self) -> bool:
        """Whether at least half of its rows, or of its many distinct cells, are numbers."""
        if self.typed or isinstance(self.series.dtype, pd.CategoricalDtype):
            return self.typed
        if self.holds_truth_values():
            return True
        codes = self._distinct[0]
        numeric = np.array([bool(found) for found in self._readings])
        return bool(numeric[codes].mean() >= 0.5 or numeric.sum() >= max(len(numeric) / 2, 3))

    def numbers(self, advice: str = "") -> Array:
        """The column as floats; ``advice`` ends the message about a cell that is no number."""
        if self.typed:
            return self.series.to_numpy(dtype=float, na_value=np.nan)
        codes, texts = self._distinct
        if self.holds_truth_values():
            return np.array([_TRUTH[text.casefold()] for text in texts])[codes]
        for k, found in enumerate(self._readings):
            if not found:
                raise InputError(
                    f"Column {self.name!r} should hold numbers, but has {self._first(k)}. "
                    f"Correct the cell{advice}."
                )
        self._check_unit()
        mark = self._decimal_mark()
        return np.array([found[mark] for found in self._readings])[codes]

    def _check_unit(self) -> None:
        units = [split_unit(text)[1] for text in self._distinct[1]]
        usual = Counter(units).most_common(1)[0][0]
        for k, unit in enumerate(units):
            if unit != usual:
                raise InputError(
                    f"Column {self.name!r} mixes units: {self._first(units.index(usual))} but "
                    f"{self._first(k)}."
                )
        if usual:
            self.notes.append(f"Column {self.name!r} was read without its {usual} sign.")

    def _decimal_mark(self) -> str:
        # The first cell that fits only one mark speaks for it.
        witness: dict[str, int] = {}
        for k, found in enumerate(self._readings):
            if len(found) == 1:
                witness.setdefault(next(iter(found)), k)
        if len(witness) == 2:
            raise InputError(
                f"Column {self.name!r} mixes decimal marks: {self._first(witness['.'])} but "
                f"{self._first(witness[','])}."
            )
        if witness:
            return next(iter(witness))
        doubtful = [k for k, found in enumerate(self._readings) if found["."] != found[","]]
        if not doubtful:
            return "."
        k, mark = doubtful[0], self.table.decimal
        if mark is None and (self.table.delimiter == ";" or "," in self._distinct[1][k]):
            raise InputError(
                f"Column {self.name!r} has {self._first(k)}, which could be "
                f"{self._readings[k]['.']:g} or {self._readings[k][',']:g}. Set decimal to '.' or "
                "',' to say which is the decimal mark."
            )
        mark = mark or "."
        self.notes.append(
            f"In column {self.name!r}, {self._first(k)} was read as {self._readings[k][mark]:g}."
        )
        return mark

    def categories(self, any_case: bool = False) -> tuple[tuple[str, ...], Array]:
        """The levels in order, and each row's position among them."""
        codes, texts = self._distinct
        if any_case or all(text.casefold() in YES | NO for text in set(texts)):
            chosen = {text.casefold(): text for text in sorted(texts)}
            texts = [chosen[text.casefold()] for text in texts]
        if isinstance(self.series.dtype, pd.CategoricalDtype):
            present, ordered = set(texts), dict.fromkeys(map(label, self.series.cat.categories))
            levels = [text for text in ordered if text in present]
        else:
            levels = sorted(set(texts), key=_natural)
        position = {level: j for j, level in enumerate(levels)}
        return tuple(levels), np.array([position[text] for text in texts])[codes]

    def check_levels(self, declared: bool) -> None:
        """Refuse as a categorical predictor what has too many levels, or is something else."""
        codes, texts = self._distinct
        count, name = len(set(texts)), self.name
        way_out = "leave it out with drop, or list it in categorical."
        if not declared and not isinstance(self.series.dtype, pd.CategoricalDtype):
            if self.series.dtype.kind in "mM" or all(map(_DATE.fullmatch, texts)):
                raise InputError(
                    f"Column {name!r} holds dates or times, such as {self._first(0)}. Turn them "
                    f"into numbers, {way_out}"
                )
            if count > 10 and sum(bool(_MEASUREMENT.fullmatch(t)) for t in texts) > 0.8 * count:
                k = next(k for k, found in enumerate(self._readings) if not found)
                raise InputError(
                    f"Column {name!r} looks like numbers with text, such as {self._first(k)}. "
                    f"Remove the text, {way_out}"
                )
            if count == len(codes) > 2 or count > max(len(codes) / 2, 10):
                raise InputError(
                    f"Column {name!r} looks like an ID: it has {count:,} different values in "
                    f"{len(codes):,} rows, starting with {self._first(0)}. Either {way_out}"
                )
            self._check_spelling()
        if count > limits.MAX_LEVELS:
            raise InputError(
                f"Column {name!r} has {count:,} levels; the limit is {limits.MAX_LEVELS:,}. Merge "
                "some, or leave it out with drop."
            )
        if count == 1:
            raise InputError(
                f"Column {name!r} is constant: {texts[0]!r} in every row. Leave it out with drop."
            )

    def _check_spelling(self) -> None:
        """Male and male are one level, but Aa and aa are two: only the user knows which."""
        texts, seen = self._distinct[1], dict[str, int]()
        if all(text.casefold() in YES | NO for text in texts):
            return
        for k, text in enumerate(texts):
            if texts[other := seen.setdefault(spelling(text), k)] != text:
                raise InputError(
                    f"Column {self.name!r} has {self._first(other)} and {self._first(k)}. Spell "
                    "them alike if they are one level; if not, list the column in categorical."
                )

    def positions(self, levels: tuple[str, ...]) -> Array:
        """Each row's position among the levels of an earlier fit."""
        codes, texts = self._distinct
        folded = Counter(level.casefold() for level in levels)
        position = {t.casefold(): j for j, t in enumerate(levels) if folded[t.casefold()] == 1}
        position |= {level: j for j, level in enumerate(levels)}
        found = [position.get(text, position.get(text.casefold(), -1)) for text in texts]
        if -1 in found:
            raise InputError(
                f"Column {self.name!r} has {self._first(found.index(-1))}, a level that the fit "
                f"did not see. It knows {listed(levels)}."
            )
        return np.array(found)[codes]


def _natural(text: str) -> tuple[int, float, str, str]:
    """Numbers by value, then words for no, then the alphabet."""
    if (number := readings(text).get(".")) is not None:
        return 0, number, text, text
    return 1, text.casefold() not in NO, text.casefold(), text
