"""The linear-response correction to mean field's spread (Giordano, Broderick and Jordan, 2015).

Tilting V by t·x moves a true posterior's mean by −Σt. Mean field's means respond almost as the
true ones do, although its variances are too small, so their response estimates Σ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, lapack

from wpcg.core.block import Block
from wpcg.core.errors import MeanFieldCaveat
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.quantile import QuantileMarginal
from wpcg.core.potential import Average

NARROW = 1.5  # corrected sd over mean-field sd, above which users are warned


@dataclass(frozen=True)
class LinearResponse:
    """Covariances (D, D) in the blocks' unbounded coordinates; if too large, their diagonals."""

    mean_field: Array
    corrected: Array

    @property
    def widening(self) -> Array:
        """Each corrected sd over its mean-field sd."""
        if self.corrected.ndim == 1:
            return np.asarray(np.sqrt(self.corrected / self.mean_field))
        return np.sqrt(self.corrected.diagonal() / self.mean_field.diagonal())


def linear_response(average: Average) -> LinearResponse | None:
    """None if F does not curve upwards in every direction."""
    pairs = zip(average.blocks, average.marginals, strict=True)
    covariances = [_covariance(*pair) for pair in pairs]
    sd = np.sqrt(np.concatenate([c.diagonal() for c in covariances]))
    if (factored := average.factored) is not None:
        entries = np.maximum(factored.entries, sd**-2.0)
        variances = factored.with_entries(entries).variances() - 1 / entries + sd**2
        return LinearResponse(sd**2, variances) if (variances > 0).all() else None
    units = np.outer(sd, sd)
    mean_field = block_diag(*covariances) / units
    # Under heavy tails the variance overstates how far a block gives way: try its curvature too.
    for stiffest in (4, np.inf):
        matrix, own, end = average.linked_hessian * units, np.zeros_like(units), 0
        for block in average.blocks:
            part = (slice(end, end + block.dim),) * 2
            end += block.dim
            # The mean curvature keeps a narrow valley exact, but misses walls and kinks.
            product = matrix[part] @ mean_field[part]
            if block.domain.bounded or not 0.98 < product.trace() / block.dim < stiffest:
                matrix[part] = _inverse(mean_field[part])
            own[part] = _inverse(matrix[part])
        factor, failed = lapack.dpotrf(matrix)
        if not failed and np.isfinite(matrix).all():
            upper = lapack.dpotri(factor)[0]
            inverse = upper + np.triu(upper, 1).T
            return LinearResponse(mean_field * units, (inverse - own + mean_field) * units)
    return None


def _inverse(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else np.linalg.pinv(matrix)


def _covariance(block: Block, marginal: Marginal) -> Array:
    if isinstance(marginal, QuantileMarginal):
        return np.array([[marginal.shape[1] ** 2]])
    if not block.domain.bounded:
        return marginal.cov.double().cpu().numpy()
    points, weights = (t.double().cpu().numpy() for t in marginal.nodes())
    y = block.domain.link.inverse(points[:, 0])
    return np.array([[weights @ (y - weights @ y) ** 2]])


def narrowness_warning(names: Sequence[str], response: LinearResponse | None) -> list[str]:
    """A sentence if some sd is far too small; ``names`` has one entry a coordinate."""
    if response is None or not (widening := response.widening).max() > NARROW:
        return []
    others = int((widening > NARROW).sum()) - 1
    text = (
        f"Mean field is too narrow here because parameters are correlated: the posterior sd of "
        f"{names[int(widening.argmax())]!r} is about {widening.max():.3g} times the one found"
        + (f", and {others} more exceed {NARROW} times" if others else "")
        + ". Use corrected_sd in the summary, or wpcg.infer."
    )
    return [MeanFieldCaveat(text)]
