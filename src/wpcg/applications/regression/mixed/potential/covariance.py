"""The covariance Σ of one group's effects, in unconstrained coordinates, and its prior."""

from itertools import combinations

import numpy as np

from wpcg.core.marginals import Array


def pairs(d: int) -> list[tuple[int, int]]:
    """The order in which correlations are listed."""
    return list(combinations(range(d), 2))


class Covariance:
    """Σ at a batch of coordinates (batch, d(d + 1)/2), for d effects a group.

    The first d coordinates are log sds. The others are Fisher's z of the canonical partial
    correlations (Lewandowski, Kurowicka and Joe, 2009): of effects a < b, given those before a.

    Attributes:
        root: The Cholesky factor of the correlation matrix, (batch, d, d).
        whitener: The matrix that takes a group's effects to standard normals.
        precision: Σ⁻¹.
    """

    def __init__(self, coordinates: Array, d: int) -> None:
        self.d, self.log_sd = d, coordinates[:, :d]
        self.sd, self._cosh = np.exp(self.log_sd), np.cosh(coordinates[:, d:])
        self.root, inverse = np.zeros((2, len(coordinates), d, d))
        left = np.ones_like(self.sd)
        for k, (a, b) in enumerate(pairs(d)):
            self.root[:, b, a] = left[:, b] * np.tanh(coordinates[:, d + k])
            left[:, b] /= self._cosh[:, k]
        for b in range(d):  # forward substitution: LAPACK would raise for one chain's overflow
            if b:
                inverse[:, b] = -(self.root[:, b, None] @ inverse)[:, 0] / left[:, b, None]
            self.root[:, b, b], inverse[:, b, b] = left[:, b], 1 / left[:, b]
        self.whitener = inverse / self.sd[:, None]
        self.precision = self.whitener.mT @ self.whitener

    def penalty(self, effects: Array) -> Array:
        """½ bᵀΣ⁻¹b for each group, from effects (batch, d, groups)."""
        if self.d == 1:
            return effects[:, 0] ** 2 * (self.precision[:, 0] / 2)
        return ((self.whitener @ effects) ** 2).sum(1) / 2

    def log_density(self, scale: Array, groups: int) -> Array:
        """log prior − groups·½ log det Σ, with Jacobians and without constants.

        The sds are half-normal with this ``scale``, and the correlation matrix is uniform.
        """
        total = ((1 - groups) * self.log_sd - (self.sd / scale) ** 2 / 2).sum(1)
        if self.d == 1:
            return total
        return total + np.log(self._cosh) @ [groups - self.d + a for a, _ in pairs(self.d)]

    def natural(self, origin: Array | None = None) -> Array:
        """The sds, then the correlations, of intercepts at 0 if these are at ``origin``."""
        factor = self.sd[..., None] * self.root
        if origin is not None:
            factor[:, 0] -= origin @ factor
        sd = np.linalg.norm(factor, axis=2)
        rows = factor / sd[..., None]
        return np.column_stack([sd, *(np.vecdot(rows[:, a], rows[:, b]) for a, b in pairs(self.d))])
