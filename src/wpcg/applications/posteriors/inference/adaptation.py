"""What HMC's warm-up tunes: its step by dual averaging, and the maps by whitening."""

import math
from dataclasses import dataclass, field

import numpy as np

from wpcg.applications.posteriors.inference.funnels import ConditionalLayer
from wpcg.applications.posteriors.inference.search import DENSE
from wpcg.applications.posteriors.inference.transport import Affine, TransportMap, matrix_power
from wpcg.core.marginals import Array


@dataclass
class DualAveraging:
    """Tunes a size until a rate that falls with it has the mean ``target``.

    This is section 3.2 of Hoffman and Gelman (JMLR 15, 2014), with their t₀ and κ. A window is
    short and starts from the last one's answer, so the iterates shrink to ``start`` itself.

    Attributes:
        start: exp μ.
        target: δ.
        shrinkage: γ, in units of 1 − δ. The rate responds less to the size the nearer it is to 1.
        offset: t₀, which damps the first iterations.
        decay: κ; iterate t enters the average with the weight t^−κ.
    """

    start: float
    target: float
    shrinkage: float = 0.5
    offset: float = 10.0
    decay: float = 0.75
    _count: int = field(default=0, init=False)
    _error: float = field(default=0.0, init=False)
    _log_average: float = field(default=0.0, init=False)

    def update(self, rate: float, most: float = math.inf) -> float:
        """The size to try next, no larger than ``most``, after the last one gave ``rate``."""
        t = self._count = self._count + 1
        self._error += (self.target - rate - self._error) / (t + self.offset)
        gamma = self.shrinkage * (1 - self.target)
        log_size = min(math.log(self.start) - math.sqrt(t) / gamma * self._error, math.log(most))
        self._log_average += t**-self.decay * (log_size - self._log_average)
        return math.exp(log_size)

    @property
    def average(self) -> float:
        """The size to keep."""
        return math.exp(self._log_average) if self._count else self.start


def refit(transport: TransportMap, z: Array, score: Array) -> TransportMap:
    """The map, or one without its splines, adjusted to the points: whichever fits them better.

    The measure is the Fisher divergence, since it is the gradient that the integrator follows.
    """
    if len(z) < 100:
        return transport
    best, least = transport, math.inf
    for base in (
        transport,
        TransportMap(tuple(x for x in transport.layers if isinstance(x, ConditionalLayer))),
    ):
        u = base.inverse(z)
        slope = base.forward(u)[2](score)
        if not np.isfinite(u.sum() + (slope**2).sum()):
            continue
        affine = _whitening(u, slope)
        misfit = ((affine.inverse(u) + affine.forward(u[:1])[2](slope)) ** 2).sum(1).mean()
        if misfit < least:
            best, least = base.then(affine), misfit
    return best


def _whitening(u: Array, slope: Array) -> Affine:
    """The geometric mean of the points' covariance and the inverse of their gradients'.

    For a Gaussian it is exact from any D + 1 points, mixed or not.
    """
    count, dim = u.shape
    mean = u.mean(0)
    spread, steep = u.std(0) + 1e-12, slope.std(0)
    # Against an edge of the support the gradient understates how narrow the posterior is.
    scale = np.sqrt(spread / np.maximum(steep, 0.5 / spread))
    if dim > min(DENSE, count / 2):
        return Affine(mean, scale)
    x, g = (u - mean) / scale, (slope - slope.mean(0)) * scale
    ridge = (1e-6 + (dim / count) ** 2) * np.eye(dim)
    root = matrix_power(x.T @ x / count + ridge, 0.5)
    inner = matrix_power(root @ (g.T @ g / count + ridge) @ root, -0.25, 0.25)
    return Affine(mean, scale[:, None] * root @ inner)
