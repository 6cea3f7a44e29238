"""Words and numbers as people type them. Needs no pandas."""

import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real

import numpy as np

_YES = "yes y true t on ja j oui si sí sì sim wahr vrai verdadero positive pos present success case"
_NO = "no n false f off nein non nee nej não falsch faux falso negative neg absent failure control"
_MISSING = "na n/a n.a. #n/a #na nan -nan null <na> . .. ? - -- – —"
YES, NO = frozenset(_YES.split()), frozenset(_NO.split())
MISSING = frozenset(["", *_MISSING.split()])
SIGNS = frozenset(["-", "--", "–"])  # beside a plus sign these are levels, as in a test result

ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key)|id[\W_].*|no\.?|nr\.?|#|row[\W_]?(names?|num\w*|no|nr|id)?"
    r"|obs|case|record|subject|patient|participant|unnamed: \d+|\.\.\.1)|.*[a-z]I[dD]"
)

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))
_ASCII = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
# By decimal mark: plain digits, or groups of three (of two, in India) between separators.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{2,3}})*[{other} '’]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in ((".", ","), (",", "."))
}
_PLAIN = re.compile(r"-?\d+\.(?:\d\d?|\d{4,})")  # the usual cell, which fits only a point
_UNIT = re.compile(r"([+-]?) ?([$€£¥₹]?) ?(.*?) ?([$€£¥₹%]?)", re.DOTALL)


def clean(text: str) -> str:
    """Without invisible characters or stray spaces, and with accents in one form."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(name: object) -> str:
    """A name as it is compared when there is no exact match."""
    return label(name).casefold()


def spelling(text: str) -> str:
    """What is left of a word without letter case, letter width, spaces or a final stop."""
    return text.translate(_ASCII).casefold().replace(" ", "").rstrip(".,;:")


def label(value: object) -> str:
    """A cell as text, the same whether a reader gave 2, 2.0 or '2'."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Real) and not isinstance(value, int | np.integer):
        number = float(value)
        return "" if math.isnan(number) else repr(number).removesuffix(".0")
    return "" if value is None else clean(str(value))


def joined(names: Sequence[str], most: int = 6, last: str = "and") -> str:
    """Names as they stand in a sentence."""
    shown = [repr(name) for name in names[:most]] + [f"{len(names) - most:,} more"] * (
        len(names) > most
    )
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} {last} {shown[-1]}"


def split_unit(text: str) -> tuple[str, str]:
    """A cell without its currency or percent sign, and that sign."""
    text = text.translate(_ASCII).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    sign, before, digits, after = _UNIT.fullmatch(text).groups()  # type: ignore[union-attr]
    return sign + digits, before + after


def readings(text: str) -> dict[str, float]:
    """The number that a cell is under each decimal mark that fits it; empty for a word."""
    if _PLAIN.fullmatch(text):
        return {".": float(text)}
    digits = split_unit(text)[0]
    if digits.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_NUMBER, -math.inf if "-" in digits else math.inf)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(digits)
    }
