"""Densities and entropies estimated from bare points."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from wpcg.core.fields import TILE
from wpcg.core.sampling import seeded

MOST_POINTS = 2048  # that an estimate rests on, so that its cost is linear in the particles


def covariance_root(points: Tensor) -> Tensor:
    """A lower triangular root of the covariance. Flat directions get a tiny width."""
    centred = points - points.mean(0)
    cov = centred.T @ centred / len(points)
    floor = (16 * torch.finfo(points.dtype).eps * points.abs().amax(0)).square() + 1e-30
    ridge = 16 * len(cov) * torch.finfo(points.dtype).eps * cov.diagonal() + floor
    root: Tensor = torch.linalg.cholesky_ex(cov + ridge.diag())[0]
    return root


def whiten(points: Tensor, centre: Tensor, root: Tensor) -> Tensor:
    """root⁻¹(x − centre) for each row x."""
    white: Tensor = torch.linalg.solve_triangular(root.T, points - centre, upper=True, left=False)
    return white


def scott(n: int, dim: int) -> float:
    """Scott's bandwidth, in units of the points' own spread."""
    return float(n ** (-1 / (dim + 4)))


def kde(points: Tensor, at: Tensor, bandwidth: float | None = None) -> Tensor:
    """The log of a Gaussian kernel density estimate from ``points``, at the rows of ``at``."""
    points = points[:: math.ceil(len(points) / MOST_POINTS)]
    n, dim = points.shape
    centre, root = points.mean(0), covariance_root(points) * (bandwidth or scott(n, dim))
    sources = whiten(points, centre, root)
    sums = [
        (-0.5 * torch.cdist(rows, sources).square()).logsumexp(1)
        for rows in whiten(at, centre, root).split(TILE // n)
    ]
    return torch.cat(sums) - math.log(n) - dim * math.log(2 * math.pi) / 2 - root.diag().log().sum()


def mean_log_density(points: Tensor) -> float:
    """∫ρ log ρ: that of the Gaussian with the same covariance, plus a nearest-neighbour correction.

    The correction is the Kozachenko-Leonenko estimate less the same estimate on normal draws,
    which cancels most of its bias in high dimensions.
    """
    points = points.double()
    dim, root = points.shape[1], covariance_root(points)
    gaussian = -dim * math.log(2 * math.pi * math.e) / 2 - float(root.diag().log().sum())
    some = points[:: math.ceil(len(points) / MOST_POINTS)]
    if len(some) <= max(dim, 8) or not root.isfinite().all():
        return gaussian
    return gaussian - dim * (_log_spacing(some) - _normal_log_spacing(len(some), dim))


def _log_spacing(points: Tensor) -> float:
    from scipy.spatial import KDTree

    white = whiten(points, points.mean(0), covariance_root(points)).cpu().numpy()
    if not np.isfinite(white).all():
        return math.nan
    return float(np.log(KDTree(white).query(white, [5])[0].clip(1e-12)).mean())


@lru_cache(maxsize=64)
def _normal_log_spacing(n: int, dim: int) -> float:
    draws = torch.randn(8, n, dim, generator=seeded(0), dtype=torch.float64)
    return float(np.mean([_log_spacing(sample) for sample in draws]))
