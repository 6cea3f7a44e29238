"""The squared Wasserstein distance W2² between two marginals."""

import warnings

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array, Gaussian, Marginal, as_array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.quantile import QuantileMarginal, cell_weights, in_cells
from wpcg.core.sampling import even_normal

MAX_PAIRS = 5000**2  # of a transport problem
MAX_PIVOTS = 10**9  # POT's own limit stops short of the optimum, with only a warning
SPREAD = 2000  # points that stand for a density of two or more dimensions
SLICES = 8  # directions in a sliced estimate; each costs a sort

_SCORES = np.linspace(-7, 7, 113)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def w2_squared(a: Marginal, b: Marginal) -> float | None:
    """W2²(a, b); None if the transport problem is too large to solve.

    It is exact in one dimension, between clouds and between Gaussians. Otherwise 2,000 evenly
    spread points stand for a density, which in 2-D adds up to about 0.5% of its total variance.
    """
    if a.dim != b.dim:
        raise InputError(f"W2 needs marginals of one dimension, not of {a.dim} and {b.dim}.")
    if a.dim == 1:
        return _on_line(a, b)
    if isinstance(a, Gaussian) and isinstance(b, Gaussian):
        return _between_moments(*_moments(a), *_moments(b))[0]
    return _between_points(_points(a), _points(b))


def w2_estimate(a: Marginal, b: Marginal) -> tuple[float, bool]:
    """W2²(a, b) in a few milliseconds, and whether it is exact, as it is in one dimension.

    The cost of the best affine map, plus the sliced distance that is left after that map. It has
    no error if b is an affine image of a, and counts about half of a difference in shape.
    """
    if a.dim == 1:
        return _on_line(a, b), True
    (mean_a, cov_a), (mean_b, cov_b) = _moments(a), _moments(b)
    affine, matrix = _between_moments(mean_a, cov_a, mean_b, cov_b)
    if isinstance(a, Gaussian) and isinstance(b, Gaussian):
        return affine, True
    if a.dim == 2:
        angles = np.pi * (np.arange(SLICES) + 0.382) / SLICES  # along no row of a lattice
        directions = np.stack([np.cos(angles), np.sin(angles)])
    else:
        directions = np.random.default_rng(0).normal(size=(a.dim, 2 * SLICES))
        directions /= np.linalg.norm(directions, axis=0)
    gaps = _slices(a, mean_a, matrix @ directions) - _slices(b, mean_b, directions)
    return affine + a.dim * float(np.square(gaps).mean()), False


def _on_line(a: Marginal, b: Marginal) -> float:
    """The L² distance of the quantile functions, by Gauss rules between their breaks."""
    if isinstance(a, QuantileMarginal) and isinstance(b, QuantileMarginal):
        knots = np.sort(np.concatenate([a.scores, b.scores]))
        gaps = a.link(in_cells(a.at(knots))) - b.link(in_cells(b.at(knots)))
        return float(np.vdot(cell_weights(knots), gaps * gaps))
    edges = np.unique(np.concatenate([_SCORES, ndtri(a.breaks()), ndtri(b.breaks())]).clip(-7, 7))
    scores = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
    weights = _WEIGHTS * np.exp(-(scores**2) / 2)
    weights *= (np.diff(ndtr(edges)) / weights.sum(1))[:, None]
    levels = torch.from_numpy(ndtr(scores))
    gap = a.quantile(levels).double().cpu() - b.quantile(levels).double().cpu()
    return float((gap.square().numpy() * weights).sum())


def _moments(marginal: Marginal) -> tuple[Array, Array]:
    return as_array(marginal.mean), as_array(marginal.cov)


def _power(matrix: Array, exponent: float) -> Array:
    """Of a positive semi-definite matrix, on its range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-15 * values.max()
    return np.asarray((vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T)


def _between_moments(mean_a: Array, a: Array, mean_b: Array, b: Array) -> tuple[float, Array]:
    """W2² between Gaussians with these moments, and the matrix of the map from a to b."""
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return np.inf, np.eye(len(a))
    root_a, root_b = _power(a, 0.5), _power(b, 0.5)
    left, _, right = np.linalg.svd(root_b @ root_a)
    image = root_b @ left @ right  # a norm of differences does not cancel as traces would
    cost = np.square(mean_a - mean_b).sum() + np.square(image - root_a).sum()
    return float(cost), image @ _power(a, -0.5)


def _slices(marginal: Marginal, mean: Array, directions: Array) -> Array:
    """Quantiles at 100 even levels of each projection of the centred marginal."""
    levels = (np.arange(100) + 0.5) / 100
    if isinstance(marginal, Gaussian):
        variances = (directions * (as_array(marginal.cov) @ directions)).sum(0)
        return np.asarray(np.sqrt(variances.clip(0))[:, None] * ndtri(levels))
    points, weights = map(as_array, marginal.nodes())
    rows = []
    for along in directions.T @ (points - mean).T:
        order = along.argsort()
        rows.append(np.interp(levels, weights[order].cumsum() - weights[order] / 2, along[order]))
    return np.array(rows)


def _points(marginal: Marginal) -> Array:
    """Equally weighted points that stand for the marginal."""
    if isinstance(marginal, GridMarginal):
        return as_array(marginal.spread(SPREAD))
    if isinstance(marginal, Gaussian):
        mean, cov = _moments(marginal)
        return np.asarray(mean + even_normal(SPREAD, marginal.dim).numpy() @ _power(cov, 0.5))
    return as_array(marginal.nodes()[0])


def _between_points(x: Array, y: Array) -> float | None:
    if len(x) * len(y) > MAX_PAIRS:
        return None
    import ot  # slow to import, and 1-D problems never need it

    # The shift of the means splits off exactly, and the simplex is quicker without it.
    shift = float(np.square(x.mean(0) - y.mean(0)).sum())
    a, b = (torch.from_numpy(z - z.mean(0)) for z in (x, y))
    cost = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_().numpy()
    if not 0 < (unit := cost.max()) < np.inf:
        return shift + float(unit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result code below says the same
        value, log = ot.emd2([], [], cost / unit, numItermax=MAX_PIVOTS, log=True)
    return shift + float(unit * value) if log["result_code"] == 1 else None
