"""How far each column of a design matrix repeats the others."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from wpcg.applications.regression.formulas.design import CHUNK, Design
from wpcg.core.marginals import Array
from wpcg.tables.words import joined

MOST_COLUMNS = 3000  # beyond, the matrix of their correlations costs more than the fit
EXACT = 1e-13  # a column's unexplained share of variance that rounding cannot tell from zero
RELATIONS = 3  # the most that are named


class Collinearity:
    """The correlations of the columns of ``X``, the intercept aside; uncentred if there is none."""

    def __init__(self, design: Design, X: Array, weights: Array | None) -> None:
        self.design, self.X, self.weights, self.first = design, X, weights, int(design.intercept)
        self.centre = design.mean[self.first :] * design.intercept
        self.size = np.hypot(design.sd[self.first :], design.mean[self.first :] - self.centre)
        self.known = 0 < len(self.size) <= MOST_COLUMNS and X.shape[1] <= len(X)

    @cached_property
    def _correlations(self) -> Array:
        total, step = np.zeros((len(self.size),) * 2), max(CHUNK // len(self.size), 2048)
        for start in range(0, len(self.X), step):
            part = self.X[start : start + step, self.first :] - self.centre
            if self.weights is not None:
                part *= np.sqrt(self.weights[start : start + step, None])
            total += part.T @ part
        sizes = np.sqrt(total.diagonal())
        return np.asarray(total / sizes / sizes[:, None])

    def inflation(self, among: Array) -> Array:
        """Some columns' variance inflation factors among themselves; 1 for an exact repeat."""
        found, (chosen,) = np.ones(len(among)), among[self.first :].nonzero()
        if self.known and len(chosen):
            factor, order, rank = _pivoted(self._correlations[np.ix_(chosen, chosen)])
            inverse = lapack.dtrtri(factor[:rank, :rank])[0]
            found[self.first + chosen[order[:rank]]] = np.vecdot(inverse, inverse)
        return found

    def warnings(self) -> list[str]:
        """A sentence for each set of columns of which one follows from the others."""
        if not self.known:
            return []
        factor, order, rank = _pivoted(self._correlations)
        found = []
        for k in range(rank, min(len(order), rank + RELATIONS)):
            relation = np.zeros(len(order))
            relation[order[:rank]] = -solve_triangular(factor[:rank, :rank], factor[:rank, k])
            relation[order[k]] = 1
            found.append(self._describe(relation))
        if (more := len(order) - rank - RELATIONS) > 0:
            found[-1] += f" There are {more} more such sets."
        return found

    def _describe(self, relation: Array) -> str:
        design, (involved,) = self.design, (np.abs(relation) > 1e-5).nonzero()
        names = [design.names[self.first + j] for j in involved]
        # The same relation between the columns in their own units:
        scale, center = (part[self.first + involved] for part in (design.scale, design.center))
        factors = relation[involved] / (self.size[involved] * scale)
        parts = factors * (center + self.centre[involved] * scale)
        constant = abs(parts.sum()) > 1e-6 * (1 + np.abs(parts).sum())
        if constant and np.allclose(factors, factors[0], rtol=1e-5, atol=0):
            how = "they sum to a constant, as the intercept is"
        elif len(names) == 2:
            how = f"{names[1]!r} is a rescaled copy of {names[0]!r}"
        else:
            how = "one follows from the others" + " and the intercept" * bool(constant)
        return (
            f"Columns {joined(names, 12)} are exactly collinear: {how}. Only the prior tells their "
            "effects apart, so their sds are large. Leave one out, with drop or from the formula."
        )


def _pivoted(matrix: Array) -> tuple[Array, Array, int]:
    """Cholesky's upper factor with the columns in a pivoting order, that order, and the rank."""
    factor, order, rank, _ = lapack.dpstrf(matrix, tol=EXACT)
    return np.triu(factor), order - 1, int(rank)
