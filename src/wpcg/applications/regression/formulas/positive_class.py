"""Which of a two-valued target's values is 1."""

from collections.abc import Sequence

import numpy as np

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.arrays import Where
from wpcg.tables.words import NO, YES, label

NEGATIONS = ("no", "non", "not", "un")


def binary_target(
    name: str, levels: Sequence[str], codes: Array, positive: object, where: Where
) -> tuple[Array, str]:
    """Zeros and ones from positions in the sorted ``levels``, and a sentence that says which."""
    if len(levels) == 1:
        raise InputError(
            f"The target {name!r} has only one class: it is {levels[0]!r} in every row. A logistic "
            "model needs two."
        )
    if len(levels) > 2:
        counts = np.bincount(codes)
        common = np.argsort(-counts, kind="stable")[:2]
        i = int(np.isin(codes, common, invert=True).argmax())
        raise InputError(
            f"The target {name!r} has {len(levels):,} different values, but the logistic family "
            f"needs two: besides {levels[common[0]]!r} and {levels[common[1]]!r} there is "
            f"{levels[codes[i]]!r} in {where(i)}. Correct it, or choose the family linear (for a "
            "measurement) or poisson (for a count)."
        )
    one = _default_one(levels) if positive is None else _chosen_one(name, levels, positive)
    note = (
        f"The model gives the probability that {name!r} is {levels[one]!r}: {levels[one]!r} is 1 "
        f"and {levels[1 - one]!r} is 0. Set positive to reverse this."
    )
    return (codes == one).astype(float), note


def numeric_binary_target(
    name: str, y: Array, positive: object, where: Where
) -> tuple[Array, str | None]:
    """The same from finite numbers; zeros and ones need no sentence."""
    ones = np.count_nonzero(y)
    if positive is None and 0 < ones < len(y) and ones == np.count_nonzero(y == 1):
        return y, None
    values, codes = np.unique(y, return_inverse=True)
    return binary_target(name, [label(value) for value in values], codes, positive, where)


def _default_one(levels: Sequence[str]) -> int:
    """A word for yes, or what is not a word for no, or else the later value."""
    first, second = (level.casefold() for level in levels)
    if first in YES or second in YES:
        return int(second in YES)
    negated = any(second.removeprefix(word).lstrip(" _-") == first for word in NEGATIONS)
    return 0 if negated or (second in NO and first not in NO) else 1


def _chosen_one(name: str, levels: Sequence[str], positive: object) -> int:
    wanted = label(positive).casefold()
    words = [level.casefold() for level in levels]
    if wanted in words:
        return words.index(wanted)
    # YAML turns an unquoted yes or no into a boolean, and a reader turns TRUE into 1.
    for synonyms in (YES | {"1"}, NO | {"0"}):
        matches = [j for j, word in enumerate(words) if word in synonyms]
        if wanted in synonyms and len(matches) == 1:
            return matches[0]
    raise InputError(
        f"positive is {positive!r}, but the target {name!r} holds {levels[0]!r} and {levels[1]!r}."
    )
