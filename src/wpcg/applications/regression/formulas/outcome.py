"""The left side of a formula as numbers, and what kind of outcome it is."""

import numpy as np

from wpcg.applications.regression.formulas.coding import Coding, Columns, category_column
from wpcg.applications.regression.formulas.expression import CATEGORICAL, PROPORTIONS
from wpcg.applications.regression.formulas.positive_class import (
    binary_target,
    numeric_binary_target,
)
from wpcg.applications.regression.formulas.sample import Sample
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.table import listed

MAX_CLASSES = 50  # each has a predictor of its own, so more are surely labels or numbers


def read_outcome(
    sample: Sample, coding: Coding, cells: Columns, declared: bool, positive: object
) -> None:
    """Set ``y``, and ``outcome`` if it is still open. ``declared``: the target is categorical."""
    node, name = coding.formula.response, sample.target
    if node.function in PROPORTIONS:
        sample.y, second = (coding.numbers(part, cells) for part in node.expect(2))
        sample.extras["trials"] = second + sample.y * (node.function == "cbind")
    if "trials" in sample.extras:
        if sample.outcome not in (None, "trials"):
            raise InputError(f"{name} gives successes in trials, so the family must be binomial.")
        sample.outcome = "trials"
        if node.function not in PROPORTIONS:
            sample.y = coding.numbers(node, cells)
        return
    column = cells[category_column(node)] if node.function in ("column", *CATEGORICAL) else None
    words = column is not None and (not column.holds_numbers() or column.holds_truth_values())
    labels = words or declared or node.function in CATEGORICAL
    if column is not None and (sample.outcome == "classes" or (labels and not sample.outcome)):
        levels, codes = column.as_text.categories(exact=not words)
        if sample.outcome == "classes" or len({level.casefold() for level in levels}) > 2:
            column.as_text.check_classes(declared)
            return _classes(sample, levels, codes, positive)
        sample.outcome = "binary"
    if sample.outcome == "classes":
        raise InputError(f"The multinomial family needs a column of classes, not {name}.")
    note = None
    if column is not None and words and sample.outcome in ("binary", "trials"):
        sample.y, note = binary_target(
            name, *column.categories(any_case=True), positive, sample.where
        )
    else:
        if column is not None:
            column.numbers(": this family needs a numeric target")
        sample.y = np.array(coding.numbers(node, cells))
        if sample.y.ndim > 1:
            raise InputError(f"The outcome {name} must be a single column.")
        sample.outcome = sample.outcome or _kind(sample.y, "offset" in sample.extras)
        if sample.outcome == "trials" and not np.isin(sample.y, (0, 1)).all():
            raise InputError(
                f"The binomial family needs the trials behind {name!r}: write the outcome as "
                "p(successes, trials), or set trials."
            )
        if sample.outcome == "binary":
            sample.y, note = numeric_binary_target(name, sample.y, positive, sample.where)
    sample.notes += [note] if note else []


def _kind(y: Array, offset: bool) -> str:
    """An offset marks zeros and ones as counts of rare events."""
    if (y != np.floor(y)).any():
        return "real"
    if not offset and y.min() < y.max() and np.isin(y, (y.min(), y.max())).all():
        return "binary"
    return "count" if y.min() >= 0 else "real"


def _classes(sample: Sample, levels: tuple[str, ...], codes: Array, positive: object) -> None:
    name = sample.target
    if not 1 < len(levels) <= MAX_CLASSES:
        raise InputError(
            f"The target {name!r} has {len(levels):,} different value(s), {listed(levels)}, but "
            f"the multinomial family takes 2 to {MAX_CLASSES} classes."
        )
    if positive is not None:
        raise InputError(f"positive needs two classes, but {name!r} has {listed(levels)}.")
    sample.y, sample.outcome, sample.classes = codes.astype(float), "classes", levels
    sample.notes.append(f"Each class of {name!r} is compared with {levels[0]!r}.")
