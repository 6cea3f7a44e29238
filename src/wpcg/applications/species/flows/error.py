"""The error of a pass, from its gaps to coarser ones."""

import math
from collections.abc import Sequence

import numpy as np

from wpcg.applications.species.flows.track import Track
from wpcg.core.marginals import Array, Marginal, as_array
from wpcg.core.marginals.grid import GOLDEN, GridMarginal

LEVELS = (np.arange(500) + GOLDEN) / 500  # none of them a round share, where a support may break
STRIPS = np.array([-1.5, -0.5, 0.5, 1.5])  # in sds: quantiles along one axis are taken near each
COLLAPSED = 1e-2  # of the start's sd: the least unit, for a block that may become a point
LOWEST_ORDER = 0.5  # that the error is taken to have, however slowly the gaps fall
LUCK = 4.0  # the order beyond which two passes are taken to agree by chance


def gap(a: Marginal, b: Marginal) -> float:
    """The largest of the gaps in the mean, in an sd along any direction, and in the quantiles.

    The last is W2 on a line. Between densities in the plane it is a like distance, from the
    quantiles along each axis within strips across the other.
    """
    (mean_a, root_a), (mean_b, root_b) = _moments(a), _moments(b)
    gaps = [np.linalg.norm(mean_a - mean_b), np.linalg.norm(root_a - root_b, 2)]
    if a.dim == 1:
        gaps.append(np.sqrt(np.mean(np.square(as_array(a.quantile(LEVELS) - b.quantile(LEVELS))))))
    elif isinstance(a, GridMarginal) and isinstance(b, GridMarginal):
        total = 0.0
        for axis in (0, 1):
            knots = mean_a[1 - axis] + a.scale[1 - axis] * STRIPS
            (these, weights), (those, _) = (_strip_quantiles(m, axis, knots) for m in (a, b))
            total += weights @ np.square(these - those).mean(1)
        gaps.append(np.sqrt(total))
    return float(np.nan_to_num(np.max(gaps), nan=np.inf))


def _moments(marginal: Marginal) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(as_array(marginal.cov))
    return as_array(marginal.mean), (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _strip_quantiles(marginal: GridMarginal, axis: int, knots: Array) -> tuple[Array, Array]:
    """Quantiles along an axis under smooth weights around each knot, and the weights' masses."""
    lattice = marginal.lattice
    bells = np.exp(
        -np.square((lattice.axes[1 - axis][:, None] - knots) / np.ptp(knots) * 4).clip(0, 200)
    )
    strips = np.moveaxis(marginal.mass, axis, 0) @ (bells / bells.sum(1, keepdims=True))
    faces = lattice.lower[axis] + lattice.spacing[axis] * np.arange(len(strips) + 1)
    totals = np.pad(strips, ((1, 0), (0, 0))).cumsum(0).T
    quantiles = np.array([np.interp(LEVELS * c[-1], c, faces) for c in totals])
    # As in the marginal's own draws, the variance that flat cells add is taken out again.
    mean, added = marginal.moments[0][axis], lattice.spacing[axis] ** 2 / 12
    return mean + (quantiles - mean) * (1 - added / marginal.scale[axis] ** 2 / 2), totals[:, -1]


def gaps(coarse: Track, fine: Track, may_collapse: Sequence[bool]) -> Array:
    """At each time that the finer pass reached, in units of each block's widest sd."""
    found = np.full(len(fine.frames), np.inf)
    # Where a block is one point, all that is left to measure by is how far the blocks lie or go.
    means = np.array([as_array(m.mean) for laws in (fine.start, *fine.frames) for m in laws])
    travel = float(np.ptp(means, axis=0).max()) or 1.0
    floors = [
        COLLAPSED * (float(m.sd.max()) or travel) if may else 1e-300
        for m, may in zip(fine.start, may_collapse, strict=True)
    ]
    for k, (these, those) in enumerate(zip(fine.frames, coarse.frames, strict=False)):
        blocks = zip(these, those, floors, strict=True)
        found[k] = max(gap(a, b) / max(float(a.sd.max()), floor) for a, b, floor in blocks)
    return found


def extrapolated(last: Array, before: Array, ratios: tuple[float, float], highest: float) -> Array:
    """What further refining would still change, from two successive gaps, at the order they show.

    ``ratios`` are those of the three resolutions, the coarser pair first.
    """
    orders = np.linspace(LOWEST_ORDER, highest, 31)
    first, second = (max(ratio, 1.05) ** orders for ratio in ratios)
    before = np.pad(before, (0, len(last)), constant_values=math.inf)[: len(last)]
    known = np.isfinite(before)
    order = np.interp(
        np.where(known, before / (last + 1e-300), 0.0), second * (first - 1) / (second - 1), orders
    )
    luck = np.where(known, before, 0.0) / ((first[-1] - 1) * ratios[1] ** (LUCK / 2 * highest))
    return np.asarray(np.maximum(last / (max(ratios[1], 1.05) ** order - 1), luck))
