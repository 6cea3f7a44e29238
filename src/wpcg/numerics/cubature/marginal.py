"""A few weighted points that stand for one marginal."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from wpcg.core.marginals import Array, Marginal, QuantileMarginal
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.quantile import is_irregular

Nodes = tuple[Array, Array]  # points (n, dim) and weights (n,)

HEAVY = 30.0  # the excess kurtosis from which a Gauss rule is of no use

_KNOWN: "WeakKeyDictionary[Marginal, dict[int, Nodes]]" = WeakKeyDictionary()


def nodes(marginal: Marginal, order: int) -> Nodes:
    """A rule at least as good as Gauss's with ``order`` points is for a Gaussian."""
    known = _KNOWN.setdefault(marginal, {})
    if order not in known:
        known[order] = _line(marginal, order) if marginal.dim == 1 else _matched(marginal, order)
    return known[order]


def anchor(marginal: Marginal) -> Array:
    """The mean, unless a heavy tail has dragged it away from the mass."""
    if not isinstance(marginal, QuantileMarginal):
        return marginal.mean.double().cpu().numpy()
    low, high = marginal.link(marginal.at(np.array([-2.0, 2.0])))
    return np.array([min(max(marginal.cumulants[0], low), high)])


def at_scores(marginal: Marginal, scores: Array, bounded: bool) -> Array:
    """Points for normal scores (n, dim) of mean 0 and variance 1, with the marginal's moments."""
    if isinstance(marginal, QuantileMarginal):
        y = marginal.at(scores)
        centre, spread = marginal.location
        return marginal.link(centre + (y - y.mean()) * (spread / (y.std() or 1.0)))
    mean, cov = (t.double().cpu().numpy() for t in (marginal.mean, marginal.cov))
    points = mean + scores @ _root(cov, 0.5)
    if bounded:
        points = points.clip(*marginal.quantile([0.02, 0.98]).tolist())
    return points


def gauss(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Gauss's rule for a discrete law on the line, by Lanczos's method."""
    mean = weights @ x
    scale = np.sqrt(weights @ (x - mean) ** 2)
    if not 1e-15 * abs(mean) < scale < np.inf:
        return np.array([mean]), np.ones(1)
    t, basis = (x - mean) / scale, np.empty((count + 1, len(x)))
    basis[0], diagonal, beside = np.sqrt(weights), [], []
    for k in range(count):
        vector = t * basis[k]
        diagonal.append(vector @ basis[k])
        for _ in range(1 + (k > 3)):
            vector -= (basis[: k + 1] @ vector) @ basis[: k + 1]
        beside.append(np.sqrt(vector @ vector))
        if beside[-1] < 1e-7:  # the law has no more atoms than this
            break
        basis[k + 1] = vector / beside[-1]
    values, vectors, _ = lapack.dstev(diagonal, beside[: max(1, len(beside) - 1)])
    return (mean + scale * values).clip(x.min(), x.max()), vectors[0] ** 2


def _line(marginal: Marginal, order: int) -> Nodes:
    if not isinstance(marginal, QuantileMarginal):
        x, weights = (t.double().cpu().numpy() for t in marginal.nodes())
        x, weights = gauss(x[:, 0], weights, min(order + 2, len(x)))
        return x[:, None], weights
    if is_irregular(marginal):
        order = min(3 * order, order + 16)
    y, weights = marginal.inner.ravel(), marginal.weights.ravel()
    if marginal.shape[3] < HEAVY:
        y, weights = gauss(y, weights, order)
    else:  # polynomials would send every node into the tails
        centre, spread = marginal.location
        y, weights = gauss(np.arcsinh((y - centre) / spread), weights, order)
        y = centre + spread * np.sinh(y)
    return marginal.link(y)[:, None], weights


def _matched(marginal: Marginal, order: int) -> Nodes:
    """Some of the marginal's points, moved so that their mean and covariance are its own."""
    count = max(2 * marginal.dim + 2, 4 * order)
    if isinstance(marginal, GridMarginal):
        chosen = marginal.spread(count).double().cpu().numpy()
    else:
        points, weights = (t.double().cpu().numpy() for t in marginal.nodes())
        if len(points) <= count:
            return points, weights
        chosen = points[:count]  # particles are exchangeable, and a Sobol sequence starts evenly
    mean, cov = (t.double().cpu().numpy() for t in (marginal.mean, marginal.cov))
    sd = np.sqrt(cov.diagonal()) + 1e-300
    centred = (chosen - chosen.mean(0)) / sd
    change = _root(centred.T @ centred / count, -0.5) @ _root(cov / sd / sd[:, None], 0.5)
    return mean + centred @ change * sd, np.full(count, 1 / count)


def _root(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    keep = values > 1e-14 * values.max()
    return np.asarray((vectors[:, keep] * values[keep] ** power) @ vectors[:, keep].T)
