"""From columns of numbers and categories to a design matrix. Needs no pandas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array
from wpcg.tables.arrays import check_size

CHUNK = 2**18  # cells worked on at once, so that no temporary is as large as the matrix


@dataclass(frozen=True)
class Term:
    """One predictor: numbers, or categories of which the first is the baseline."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def columns(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """A term (x | g): for each group, one effect of each column of ``Z`` (n, q), in its own units.

    ``codes`` holds each row's position in ``levels``; in new rows, −1 is a new group.
    """

    factor: str
    levels: tuple[str, ...]
    codes: Array
    names: tuple[str, ...]
    Z: Array


@dataclass(frozen=True, eq=False)
class Design:
    """How predictors become the columns of a design matrix: (x − center) / scale.

    Attributes:
        terms: The predictors, in order.
        intercept: Whether a column of ones comes first.
        center: What is subtracted from each column, the intercept's included.
        scale: What each is then divided by.
        mean: Each column's mean over the fitted rows, after that.
        sd: Its population sd there.
    """

    terms: tuple[Term, ...]
    intercept: bool
    center: Array
    scale: Array
    mean: Array
    sd: Array

    @property
    def names(self) -> list[str]:
        return ["intercept"] * self.intercept + [c for term in self.terms for c in term.columns]

    def to_original(self) -> Array:
        """The matrix (m, m) that takes fitted coefficients to the predictors' own scale."""
        return self.original(np.eye(len(self.scale))).T

    def original(self, fitted: Array) -> Array:
        """Fitted coefficients (..., m) on the predictors' own scale."""
        coefficients = fitted / self.scale
        coefficients[..., 0] -= coefficients @ self.center
        return coefficients

    def fitted(self, original: Array) -> Array:
        """The inverse of ``original``."""
        coefficients = original * self.scale
        coefficients[..., 0] += original @ self.center
        return coefficients

    def matrix(self, values: Array | Sequence[Array]) -> Array:
        """The design matrix (n, m) of new rows."""
        columns = expand(self.terms, values, self.intercept)
        columns -= self.center[:, None]
        columns /= self.scale[:, None]
        return columns.T


def expand(terms: Sequence[Term], values: Array | Sequence[Array], intercept: bool) -> Array:
    """The transposed design matrix (m, n), unscaled, from a matrix or one array a term.

    A categorical term's array holds positions in its levels.
    """
    n = len(values) if isinstance(values, np.ndarray) else len(values[0])
    m = intercept + sum(1 if t.levels is None else len(t.levels) - 1 for t in terms)
    check_size(n, m)
    columns = np.empty((m, n))
    at = int(intercept)
    columns[:at] = 1.0
    if isinstance(values, np.ndarray):
        step = max(CHUNK // 8 // m, 64)  # transposing in strips stays in the cache
        for start in range(0, n, step):
            columns[at:, start : start + step] = values[start : start + step].T
        return columns
    for term, value in zip(terms, values, strict=True):
        for level in range(1, len(term.columns) + 1):
            columns[at] = value if term.levels is None else value == level
            at += 1
    return columns


def fit_design(
    terms: Sequence[Term],
    values: Array | Sequence[Array],
    intercept: bool,
    standardize: bool,
    weights: Array | None = None,
) -> tuple[Design, Array]:
    """The design of these rows and its matrix (n, m), column-major, in one copy of the data.

    Standardising gives each column mean 0 and population sd 1. Without an intercept, centring
    would change the model, so columns are only divided by their root mean square.
    """
    columns = expand(terms, values, intercept)
    m, n = columns.shape
    center, scale, mean, sd = np.zeros(m), np.ones(m), np.ones(m), np.zeros(m)
    step, shares = max(CHUNK // n, 1), None if weights is None else weights / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):  # check_columns names such a column
        for start in range(intercept, m, step):
            part = slice(start, start + step)
            chunk = columns[part]
            shifted = chunk - chunk[:, :1]  # exactly zero for a constant column
            shift = shifted.sum(1) / n if shares is None else shifted @ shares
            shifted -= shift[:, None]
            mean[part] = chunk[:, 0] + shift
            weighted = shifted if shares is None else shifted * (n * shares)
            sd[part] = np.sqrt(np.vecdot(weighted, shifted) / n)
            if standardize:
                center[part] = mean[part] if intercept else 0.0
                size = np.hypot(sd[part], mean[part] - center[part])
                scale[part] = np.where(size > 0, size, 1.0)
                np.divide(shifted if intercept else chunk, scale[part, None], out=chunk)
        mean, sd = (mean - center) / scale, sd / scale
    return Design(tuple(terms), intercept, center, scale, mean, sd), columns.T
