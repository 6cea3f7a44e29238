"""The Newton step that shifts every block at once.

Coordinate methods crawl along a narrow valley, and their steps then look converged. The length of
this step says how far the means really are from their optimum, and taking it gets them there.
"""

from dataclasses import dataclass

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


def solve_shift(hessian: Array, gradient: Array, doubt: Array | None = None) -> Shift:
    """−H⁻¹g after scaling H to a unit diagonal, with |eigenvalues| where H is not definite.

    ``doubt`` is the relative error of each row of H. No eigenvalue counts as smaller than that.
    """
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return Shift(np.full_like(gradient, np.nan))
    diagonal = np.abs(hessian.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    matrix, slope = hessian * scale * scale[:, None], gradient * scale
    factor, solution, failed = lapack.dposv(matrix, slope)
    if doubt is None and not failed and factor.diagonal().min() ** 2 > 1e4 * FLAT:
        return Shift(-scale * solution)
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.maximum(np.abs(values), 0.0 if doubt is None else doubt @ vectors**2)
    curved = sizes > FLAT
    solution = vectors[:, curved] @ (slope @ vectors[:, curved] / sizes[curved])
    downhill = None
    if values[0] < SADDLE:
        downhill = scale * vectors[:, 0] * (-1.0 if slope @ vectors[:, 0] > 0 else 1.0)
    return Shift(-scale * solution, not curved.all(), downhill)
