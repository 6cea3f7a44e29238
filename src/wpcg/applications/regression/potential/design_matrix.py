"""Products with a design matrix and its elementwise powers, in pieces that fit the cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from wpcg.core.marginals import Array

PIECE = 2**17  # entries worked on at once: 1 MB, which a core's cache holds
WIDE = 200  # columns, above which forming the Hessian is most of a Newton step's cost
MANY = 8  # indicators in a large table, from which it pays to keep them sparse


@dataclass(frozen=True)
class _Indicators:
    """Columns that are ``usual`` but in a few rows, where they are ``rare``; and the others."""

    which: Array
    usual: Array
    rare: Array
    pattern: Any  # sparse (indicators, n), 1 in those few rows
    rest: Array
    others: "DesignMatrix"

    def powers(self, order: int) -> tuple[Array, Array]:
        """Of ``usual``, and what ``rare`` adds to them; each (order, indicators)."""
        exponents = np.arange(1, order + 1)[:, None]
        return self.usual**exponents, self.rare**exponents - self.usual**exponents


class DesignMatrix:
    """The transposed design matrix, ``columns`` (m, n)."""

    def __init__(self, columns: Tensor) -> None:
        self.columns = columns
        self.m, self.n = columns.shape
        self._powers = columns[None]

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.columns)

    @cached_property
    def largest(self) -> Array:
        """Each column's largest absolute entry."""
        low, high = self.columns.amin(1), self.columns.amax(1)
        return torch.maximum(-low, high).double().cpu().numpy()

    @cached_property
    def _indicators(self) -> _Indicators | None:
        """Standardising fills a category's columns, but they are still sparse about a constant."""
        columns = self.columns
        if self.m * self.n < 8 * PIECE or columns.dtype != torch.float64 or not columns.is_cpu:
            return None
        found = {}
        for j, column in enumerate(columns.numpy()):
            if len(np.unique(column[:16])) <= 2:
                differs = column != column[0]
                usual = column[0] if 2 * differs.sum() < self.n else column[differs.argmax()]
                (rows,) = (column != usual).nonzero()
                if len(rows) and (column[rows] == column[rows[0]]).all():
                    found[j] = usual, column[rows[0]], rows
        if len(found) < max(MANY, self.m / 2):
            return None
        from scipy.sparse import csr_array

        usual, rare, members = zip(*found.values(), strict=True)
        starts = np.cumsum([0, *map(len, members)])
        pattern = csr_array(
            (np.ones(starts[-1]), np.concatenate(members), starts), (len(found), self.n)
        )
        which, rest = np.array(list(found)), np.setdiff1d(range(self.m), list(found))
        return _Indicators(
            which, np.array(usual), np.array(rare), pattern, rest, DesignMatrix(columns[rest])
        )

    def _pieces(self) -> Iterator[tuple[slice, slice]]:
        rows = min(self.n, PIECE // 8)
        width = PIECE // rows
        for i in range(0, self.n, rows):
            for j in range(0, self.m, width):
                yield slice(j, j + width), slice(i, i + rows)

    def _small_powers(self, order: int) -> Tensor | None:
        if self.m * self.n > PIECE // 2:
            return None
        if len(self._powers) < order:
            self._powers = self.columns.expand(max(order, 6), -1, -1).cumprod(0)
        return self._powers[:order]

    def row_sums(self, weights: Tensor) -> Tensor:
        """Σ_j X_ij^r · weights[r − 1, j] for r = 1, 2, ...: (R, m) → (R, n)."""
        if (powers := self._small_powers(len(weights))) is not None:
            return torch.bmm(weights[:, None], powers)[:, 0]
        if (sparse := self._indicators) is not None:
            own, (usual, more) = weights.numpy()[:, sparse.which], sparse.powers(len(weights))
            sums = (own * more) @ sparse.pattern + (own * usual).sum(1, keepdims=True)
            return sparse.others.row_sums(weights[:, sparse.rest]).add_(torch.from_numpy(sums))
        out = weights.new_zeros(len(weights), self.n)
        for j, i in self._pieces():
            power = piece = self.columns[j, i]
            for r, weight in enumerate(weights):
                power = power * piece if r else power
                out[r, i].addmv_(power.T, weight[j])
        return out

    def column_sums(self, weights: Tensor) -> Array:
        """Σ_i X_ij^r · weights[r − 1, i] for r = 1, 2, ...: (R, n) → (R, m), in float64."""
        if (powers := self._small_powers(len(weights))) is not None:
            return torch.bmm(weights[:, None], powers.mT)[:, 0].double().cpu().numpy()
        if (sparse := self._indicators) is not None:
            sums, (usual, more) = np.empty((len(weights), self.m)), sparse.powers(len(weights))
            sums[:, sparse.rest] = sparse.others.column_sums(weights)
            rare = np.array([sparse.pattern @ row for row in weights.numpy()])
            sums[:, sparse.which] = more * rare + usual * weights.sum(1, keepdim=True).numpy()
            return sums
        out = torch.zeros(len(weights), self.m, dtype=torch.float64, device=weights.device)
        for j, i in self._pieces():
            power = piece = self.columns[j, i]
            for r, weight in enumerate(weights):
                power = power * piece if r else power
                out[r, j] += power @ weight[i]
        return out.cpu().numpy()

    def gram(self, weights: Tensor) -> Array:
        """Xᵀ diag(weights) X, in float64."""
        if (sparse := self._indicators) is not None:
            return self._sparse_gram(sparse, weights.numpy())
        rows = max(2048, PIECE // self.m)
        total = None
        for piece, weight in zip(self.columns.split(rows, 1), weights.split(rows), strict=True):
            part = ((piece * weight) @ piece.T).double()
            total = part if total is None else total.add_(part)
        assert total is not None
        return total.cpu().numpy()

    def _sparse_gram(self, sparse: _Indicators, weights: Array) -> Array:
        dense, pattern, jump = (
            sparse.others.columns.numpy(),
            sparse.pattern,
            sparse.rare - sparse.usual,
        )
        weighted = pattern.copy()
        weighted.data = weights[pattern.indices]
        both = (weighted @ pattern.T).toarray()
        sums = jump * both.diagonal() + sparse.usual * weights.sum() / 2
        matrix, half = np.empty((self.m, self.m)), np.outer(sums, sparse.usual)
        matrix[np.ix_(sparse.which, sparse.which)] = both * jump * jump[:, None] + half + half.T
        cross = jump[:, None] * (weighted @ dense.T) + np.outer(sparse.usual, dense @ weights)
        matrix[np.ix_(sparse.which, sparse.rest)] = cross
        matrix[np.ix_(sparse.rest, sparse.which)] = cross.T
        matrix[np.ix_(sparse.rest, sparse.rest)] = (dense * weights) @ dense.T
        return matrix


class WideNewton:
    """Conjugate gradients, preconditioned by the Hessian for equal ``weight`` on every row."""

    def __init__(self, design: DesignMatrix, weight: float, precision: Array) -> None:
        self.design, self.precision = design, precision
        equal = design.gram(design.columns.new_full((design.n,), weight))
        self.factor, self.failed = lapack.dpotrf(equal + np.diag(precision))

    def step(self, weights: Tensor, gradient: Array) -> Array | None:
        """−(Xᵀ diag(weights) X + diag(precision))⁻¹ gradient; None if it is slow to come."""
        from scipy.sparse.linalg import LinearOperator, cg

        if self.failed:
            return None
        columns = self.design.columns

        def whitened(u: Array) -> Array:
            v = lapack.dtrtrs(self.factor, u)[0]
            data = columns @ (weights * (self.design.tensor(v) @ columns))
            product = data.double().cpu().numpy() + self.precision * v
            return np.asarray(lapack.dtrtrs(self.factor, product, trans=1)[0])

        operator = LinearOperator((len(gradient),) * 2, whitened, dtype=float)
        right = lapack.dtrtrs(self.factor, -gradient, trans=1)[0]
        solution, slow = cg(operator, right, rtol=3e-3, maxiter=30)
        return None if slow else np.asarray(lapack.dtrtrs(self.factor, solution)[0])
