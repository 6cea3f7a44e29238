"""The rows of a regression, and the checks on them that need no pandas."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from wpcg.applications.regression.formulas.design import Design, GroupTerm, Term
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.arrays import Where, by_index, check_finite
from wpcg.tables.faults import Fault


@dataclass
class Sample:
    """Predictors, targets and offsets as numbers, with what was decided on the way."""

    terms: list[Term]
    values: Array | Sequence[Array]
    y: Array
    target: str = "y"
    extras: dict[str, Array] = field(default_factory=dict)  # offset, exposure, weights and trials
    where: Where = by_index
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outcome: str | None = None  # its kind, as a family names it
    classes: tuple[str, ...] = ()  # those that y numbers
    groups: tuple[GroupTerm, ...] = ()
    coding: Any = None  # the ``Coding`` of a table; arrays need none


def total_offset(extras: dict[str, Array], where: Where) -> Array | None:
    """offset + log(exposure), or None without either. No exposure gives −∞."""
    offset, exposure = extras.get("offset"), extras.get("exposure")
    if exposure is None:
        return None if offset is None else offset.astype(float)
    if exposure[i := int(exposure.argmin())] < 0:
        raise InputError(f"An exposure must be above zero, but is {exposure[i]:g} in {where(i)}.")
    with np.errstate(divide="ignore"):
        return np.log(exposure.astype(float)) + (0.0 if offset is None else offset)


def informative_rows(sample: Sample) -> Array:
    """Those with weight, trials and exposure. A note counts the others."""
    y, where, keep = sample.y, sample.where, np.ones(len(sample.y), dtype=bool)
    weights, trials = sample.extras.get("weights"), sample.extras.get("trials")
    offset = total_offset(sample.extras, where)
    if weights is not None and weights[i := int(weights.argmin())] < 0:
        raise InputError(f"A weight cannot be negative, but is {weights[i]:g} in {where(i)}.")
    if (
        trials is not None
        and (wrong := (y < 0) | (y > trials) | (y % 1 > 0) | (trials % 1 > 0)).any()
    ):
        i = int(wrong.argmax())
        raise InputError(
            f"{sample.target} has {y[i]:g} successes in {trials[i]:g} trials in {where(i)}. Both "
            "must be counts, with no more successes than trials."
        )
    exposed = None if offset is None else offset > -np.inf
    for what, values in (("weight", weights), ("trials", trials), ("exposure", exposed)):
        if values is None or not (empty := keep & (values == 0)).any():
            continue
        if what == "exposure" and (wrong := empty & ((y > 0) | (sample.outcome != "count"))).any():
            i = int(wrong.argmax())
            raise InputError(
                f"An exposure must be above zero, but is 0 in {where(i)}, where {sample.target!r} "
                f"is {y[i]:g}. Correct one of them."
            )
        lack = "exposure and no event" if what == "exposure" else what
        sample.notes.append(
            f"Left out {empty.sum():,} row(s) with no {lack}, which carry no information; the "
            f"first is {where(int(empty.argmax()))}."
        )
        keep &= ~empty
    if not keep.any():
        raise InputError("No row has any weight, trials or exposure: there is nothing to fit.")
    return keep


def check_target(sample: Sample, outcome: str) -> None:
    """Refuse targets that the family cannot have produced, or that leave nothing to fit."""
    y, name = sample.y, sample.target
    check_finite(name, y, sample.where)
    if outcome == "count" and (wrong := (y < 0) | (y != np.floor(y))).any():
        i = int(wrong.argmax())
        raise InputError(
            f"This family needs counts, but the target {name!r} is {y[i]:g} in "
            f"{sample.where(i)}. For a rate, give the count and its exposure; for a measurement, "
            "use the linear family."
        )
    if outcome == "real" and y.min() == y.max() and "offset" not in sample.extras:
        raise InputError(f"The target {name!r} is {y[0]:g} in every row: there is nothing to fit.")
    if outcome == "real" and np.abs(y).max() > 1e100:
        raise InputError(f"The target {name!r} has values above 1e100; rescale it.")


def check_offset(sample: Sample, outcome: str) -> None:
    """Warn of an exposure that was given as a Poisson offset, without its logarithm."""
    offset, y = np.asarray(sample.extras.get("offset", 0), dtype=float), sample.y
    if outcome != "count" or offset.min() <= 0 or np.ptp(offset) < 5:
        return
    as_given, as_exposure = offset - np.logaddexp.reduce(offset), np.log(offset / offset.sum())
    if y @ as_exposure > y @ as_given:
        sample.warnings.append(
            f"The offset runs from {offset.min():.3g} to {offset.max():.3g} and is added to the "
            "log of the rate. If it is a time or a population, give it as exposure."
        )


def check_columns(sample: Sample, design: Design, X: Array) -> None:
    """Refuse missing, constant and duplicate columns. O(n·m)."""
    names = design.names
    suspect = ~(np.isfinite(design.sd + design.scale) & (design.sd > 0))
    has_constant = design.intercept
    for j in suspect.nonzero()[0][int(design.intercept) :]:
        column = _original(sample, names[j], X[:, j])
        check_finite(names[j], column, sample.where)
        if column.min() != column.max():
            raise InputError(
                f"Column {names[j]!r} is too large or too small to square; rescale it."
            )
        if has_constant or column[0] == 0:
            raise InputError(
                f"Column {names[j]!r} is constant: {column[0]:g} in every row. Leave it out with "
                "drop" + ("; the model has an intercept of its own." if design.intercept else ".")
            )
        has_constant = True
    if len(X) > 2 and sample.coding is None:  # a table's copies were found by name
        _check_copies(sample, design, X)


def _check_copies(sample: Sample, design: Design, X: Array) -> None:
    """Copies have equal projections on a fixed irregular direction, so they sort side by side."""
    (varying,) = design.sd.nonzero()
    direction = (_direction if len(X) < 10**4 else _direction.__wrapped__)(len(X))
    prints = np.abs(direction @ X)[varying] / design.sd[varying]
    order = prints.argsort()
    prints = prints[order]
    for k in (prints[1:] - prints[:-1] < 1e-9).nonzero()[0]:
        i, j = sorted(varying[order[k : k + 2]])
        first, second = design.names[i], design.names[j]
        a, b = ((X[:, c] - design.mean[c]) / design.sd[c] for c in (i, j))
        if abs(a @ b) < len(X) * (1 - 1e-12):
            continue
        if np.array_equal(_original(sample, first, a), _original(sample, second, b + 1)):
            raise duplicate(second, first)


def duplicate(name: str, of: str) -> Fault:
    message = f"Column {name!r} duplicates {of!r} in every row. Leave one out with drop."
    return Fault(message, drop=[name])


@lru_cache(maxsize=1)  # for a small table, making it would be a tenth of the whole build
def _direction(rows: int) -> Array:
    direction = np.random.default_rng(0).random(rows)
    return np.asarray((direction - direction.mean()) / np.sqrt(rows))


def _original(sample: Sample, name: str, otherwise: Array) -> Array:
    """A numeric predictor as it was given."""
    for j, term in enumerate(sample.terms):
        if term.name == name and term.levels is None:
            values = sample.values
            return values[:, j] if isinstance(values, np.ndarray) else values[j]
    return otherwise
