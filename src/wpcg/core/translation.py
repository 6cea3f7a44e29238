"""The Newton step that shifts every block at once.

Coordinate methods crawl along a narrow valley, and their steps then look converged. The length of
this step says how far the means really are from their optimum, and taking it gets them there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from wpcg.core.marginals import Array

FLAT = 1e-12  # an eigenvalue of the unit-diagonal Hessian that rounding cannot tell from zero
SADDLE = -1e-6  # one below this is no error of quadrature


@dataclass(frozen=True)
class Shift:
    """A Newton step, and what its Hessian says about the point."""

    step: Array
    flat: bool = False  # F does not change along some direction, which ``step`` leaves out
    downhill: Array | None = None  # a direction of negative curvature, of unit curvature length


@dataclass(frozen=True)
class Factored:
    """A Hessian diag(``diagonal``) + ``rows``ᵀ·``rows``, for rows (r, D) far fewer than D.

    Woodbury's identity inverts it in O(r²·D).
    """

    diagonal: Array
    rows: Array

    @property
    def entries(self) -> Array:
        """Its own diagonal."""
        return np.asarray(self.diagonal + np.vecdot(self.rows.T, self.rows.T))

    def with_entries(self, entries: Array) -> "Factored":
        return Factored(self.diagonal + (entries - self.entries), self.rows)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        scaled = self.rows / self.diagonal
        return scaled, np.linalg.solve(np.eye(len(scaled)) + scaled @ self.rows.T, scaled)

    def solve(self, vector: Array) -> Array:
        return np.asarray(vector / self.diagonal - self._parts[0].T @ (self._parts[1] @ vector))

    def variances(self) -> Array:
        """The diagonal of its inverse."""
        return np.asarray(1 / self.diagonal - np.einsum("ij,ij->j", *self._parts))


def solve_shift(hessian: Array, gradient: Array) -> Shift:
    """−H⁻¹g after scaling H to a unit diagonal, with |eigenvalues| where H is not definite."""
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return Shift(np.full_like(gradient, np.nan))
    diagonal = np.abs(hessian.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    matrix, slope = hessian * scale * scale[:, None], gradient * scale
    factor, solution, failed = lapack.dposv(matrix, slope)
    if not failed and factor.diagonal().min() ** 2 > 1e4 * FLAT:
        return Shift(-scale * solution)
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    curved = sizes > FLAT
    solution = vectors[:, curved] @ (slope @ vectors[:, curved] / sizes[curved])
    downhill = None
    if values[0] < SADDLE:
        downhill = scale * vectors[:, 0] * (-1.0 if slope @ vectors[:, 0] > 0 else 1.0)
    return Shift(-scale * solution, not curved.all(), downhill)
