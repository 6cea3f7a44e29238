"""One column of a table as numbers or as categories. Each distinct cell is looked at once."""

import re
from collections import Counter
from collections.abc import Collection
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from wpcg.core import limits
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.faults import Fault
from wpcg.tables.table import Table, listed
from wpcg.tables.words import MISSING, NO, SIGNS, YES, label, readings, spelling, split_unit

_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?\b.*|\d\d?[-/.]\d\d?[-/.]\d{2,4}\b.*|\d\d?:\d\d(:\d\d.*)?"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4}|\d{4}-\d\d-\d\dT.*"
)
_MEASUREMENT = re.compile(r"[<>≤≥~]? ?[+-]?\d[\d.,]* ?[^\d\s]{0,8}")
_TRUTH = {"true": 1.0, "false": 0.0}
FEW = 12  # different values, up to which a column such as 2, 3, 4, 5+ is taken as categories
STRAY = 5  # different words among numbers, up to which they are likely marks of missing values


class Cells:
    """The column ``name`` of ``table``.

    ``gaps`` are further cells that count as missing. ``levels`` are those that a fit has seen.
    """

    def __init__(
        self, table: Table, name: str, gaps: Collection[str] = (), levels: Collection[str] = ()
    ) -> None:
        self.levels = levels
        self.table, self.name, self.series, self.gaps = table, name, table.frame[name], gaps
        self.notes: list[str] = []

    @property
    def typed(self) -> bool:
        """Whether it is numbers already."""
        return self.series.dtype.kind in "biuf"

    @cached_property
    def as_text(self) -> "Cells":
        """The column as labels: 250.1 and 250.10 are one number, but two codes."""
        if (text := self.table.text(self.name)) is None:
            return self
        spelt = Cells(self.table, self.name, self.gaps, self.levels)
        spelt.series = text
        return spelt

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
        marks = MISSING - SIGNS if "+" in texts or "+" in self.levels else MISSING
        return codes, ["" if t.casefold() in marks or t in self.gaps else t for t in texts]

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
            marks = [found["."] for found in map(readings, self.gaps) if "." in found]
            return (
                self.series.isna() | self.series.isin(marks) if marks else self.series.isna()
            ).to_numpy()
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
        if (
            len(numeric) <= FEW
            and np.bincount(codes)[~numeric].sum() >= max(3, len(codes) / 20)
            and all(any(map(str.isdigit, text)) for text in self._distinct[1])
        ):
            return False
        return bool(numeric[codes].mean() >= 0.5 or numeric.sum() >= max(len(numeric) / 2, 3))

    def numbers(self, advice: str = "") -> Array:
        """The column as floats; ``advice`` ends the message about a cell that is no number."""
        if self.typed:
            return self.series.to_numpy(dtype=float, na_value=np.nan)
        codes, texts = self._distinct
        if self.holds_truth_values():
            return np.array([_TRUTH[text.casefold()] for text in texts])[codes]
        if words := [k for k, found in enumerate(self._readings) if not found]:
            message = (
                f"Column {self.name!r} should hold numbers, but has {self._first(words[0])}. "
                f"Correct the cell{advice or ', or list the column in categorical'}."
            )
            if len(words) <= STRAY and self.holds_numbers():
                raise Fault(message, missing="drop", na_values=[texts[k] for k in words])
            raise InputError(message)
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
            raise Fault(
                f"Column {self.name!r} has {self._first(k)}, which could be "
                f"{self._readings[k]['.']:g} or {self._readings[k][',']:g}. Set decimal to '.' or "
                "',' to say which is the decimal mark.",
                decimal="," if self.table.delimiter == ";" else ".",
            )
        mark = mark or "."
        self.notes.append(
            f"In column {self.name!r}, {self._first(k)} was read as {self._readings[k][mark]:g}."
        )
        return mark

    def equals(self, text: str) -> Array:
        """Which rows hold this label."""
        codes, texts = self.as_text._distinct
        return np.array([other == text for other in texts])[codes]

    def categories(
        self, any_case: bool = False, exact: bool = False
    ) -> tuple[tuple[str, ...], Array]:
        """The levels in order, and each row's position among them.

        Words for yes and no are taken in any letter case unless ``exact``, and no comes first.
        """
        codes, texts = self._distinct
        answers = all(text.casefold() in YES | NO for text in set(texts))
        if any_case or (answers and not exact):
            chosen = {text.casefold(): text for text in sorted(texts)}
            texts = [chosen[text.casefold()] for text in texts]
        if isinstance(self.series.dtype, pd.CategoricalDtype):
            present, ordered = set(texts), dict.fromkeys(map(label, self.series.cat.categories))
            levels = [text for text in ordered if text in present]
        else:
            levels = sorted(set(texts), key=_natural)
            values = [value for kind, value, *_ in map(_natural, levels) if kind == 0]
            if answers or len(set(values)) < len(values):  # 02134 beside 2134 is no number
                levels.sort(key=lambda t: (answers and t.casefold() in YES, t.casefold(), t))
        position = {level: j for j, level in enumerate(levels)}
        return tuple(levels), np.array([position[text] for text in texts])[codes]

    def _misread(self) -> str | None:
        """What a column of text holds instead of categories, if anything."""
        texts = self._distinct[1]
        if self.series.dtype.kind in "mM" or all(map(_DATE.fullmatch, texts)):
            return f"holds dates or times, such as {self._first(0)}. Turn them into numbers"
        count = len(set(texts))
        if count > FEW and sum(bool(_MEASUREMENT.fullmatch(t)) for t in texts) > 0.8 * count:
            k = next((k for k, found in enumerate(self._readings) if not found), 0)
            return f"looks like numbers with text, such as {self._first(k)}. Remove the text"
        return None

    def why_identifier(self) -> str | None:
        """Why a column of text names its rows rather than sorting them into categories, if so."""
        rows, count = len(self.series), len(set(self._distinct[1]))
        ordered = isinstance(self.series.dtype, pd.CategoricalDtype) and count < rows
        if ordered or not (count == rows > 2 or count > max(rows / 2, 10)) or self._misread():
            return None
        return f"it looks like an ID, with {count:,} different values in {rows:,} rows"

    def check_classes(self, declared: bool) -> None:
        """Refuse as a target's classes what is something else."""
        if not declared and not self.holds_numbers():
            if misread := self._misread():
                raise InputError(f"The target {self.name!r} {misread}.")
            self._check_spelling()

    def check_levels(self, declared: bool) -> None:
        """Refuse as a categorical predictor what has too many levels, or is something else."""
        texts = self._distinct[1]
        count, name = len(set(texts)), self.name
        if not declared and not isinstance(self.series.dtype, pd.CategoricalDtype):
            if misread := self._misread():
                raise InputError(
                    f"Column {name!r} {misread}, leave it out with drop, or list it in categorical."
                )
            self._check_spelling()
        if count > limits.MAX_LEVELS:
            raise InputError(
                f"Column {name!r} has {count:,} levels; the limit is {limits.MAX_LEVELS:,}. Give "
                f"a formula with (1 | {name}), merge some, or leave it out with drop."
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
                raise Fault(
                    f"Column {self.name!r} has {self._first(other)} and {self._first(k)}. Spell "
                    "them alike if they are one level; if not, list the column in categorical.",
                    categorical=[self.name],
                )

    def positions(self, levels: tuple[str, ...], new: bool = False) -> Array:
        """Each row's position among known levels; −1 for another, if ``new`` ones are allowed."""
        codes, texts = self._distinct

        def loosely(text: str) -> object:
            # A frame's numbers have lost their spelling, and a file may write 2 as 2.0.
            if self.typed and "." in (number := readings(text)):
                return number["."]
            return re.sub(r"(?<=\d)\.0+$", "", text if new else text.casefold())

        position = {level: j for j, level in enumerate(levels)}
        found = [position.get(text, -1) for text in texts]
        if -1 in found:
            keys = list(map(loosely, levels))
            counts = Counter(keys)
            near = {key: j for j, key in enumerate(keys) if counts[key] == 1}
            found = [
                j if j >= 0 else near.get(loosely(t), -1) for j, t in zip(found, texts, strict=True)
            ]
        if -1 in found and not new:
            raise InputError(
                f"Column {self.name!r} has {self._first(found.index(-1))}, a level that the fit "
                f"did not see. It knows {listed(levels)}."
            )
        return np.array(found)[codes]


def _natural(text: str) -> tuple[int, float, str, str]:
    """Numbers by value, then the alphabet."""
    if (number := readings(text).get(".")) is not None:
        return 0, number, text, text
    return 1, 0.0, text.casefold(), text
