"""How well a transport map fits the posterior, judged on a batch of evenly spread points."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri

from wpcg.applications.posteriors.inference.transport import TransportMap, log_normal
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.marginals import Array


@dataclass(frozen=True, eq=False)
class MapFit:
    """A map, and the log ratios p/q and their gradients at standard normal points ``u``."""

    map: TransportMap
    u: Array
    ratios: Array
    slopes: Array
    rotations: int = 0

    @property
    def elbo(self) -> float:
        """A lower bound on the log evidence: that of q cut down to where p is positive."""
        inside = np.isfinite(self.ratios)
        return self.ratios[inside].mean() + math.log(inside.mean()) if inside.any() else -math.inf

    @property
    def log_mass(self) -> float:
        return log_mean(self.ratios)

    @property
    def typical(self) -> float:
        """The median of log p under the fit."""
        values = self.ratios + log_normal(self.u) - self.map.forward(self.u)[1]
        return float(np.median(values[np.isfinite(values)])) if self.elbo > -math.inf else -math.inf

    @property
    def misfit(self) -> float:
        """The variance of the log ratios, about twice the KL divergence."""
        return float(self.ratios.var()) if np.isfinite(self.ratios).all() else math.inf


def log_mean(logs: Array) -> float:
    return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


def normal_points(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points as standard normal ones."""
    if dim > 1000:  # Sobol points gain nothing here, and are slow to scramble
        return rng.standard_normal((count, dim))
    # A random digital shift of the plain sequence: far cheaper to set up than a full scramble.
    plain = torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64).numpy()
    if count < 8 * dim:  # too few for the plain sequence, whose first points repeat across axes
        plain = rng.permuted(plain, axis=0)
    digits = (plain * 2**30).astype(np.int64) ^ rng.integers(2**30, size=dim)
    return ndtri((digits + 0.5) / 2**30)


def measure(density: Evaluator, transport: TransportMap, u: Array, rotations: int = 0) -> MapFit:
    values, slopes = transport.pulled(density, u)
    slopes = (slopes + u) * np.isfinite(values)[:, None]
    return MapFit(transport, u, values - log_normal(u), slopes, rotations)


def batch(density: Evaluator, rng: np.random.Generator, work: float = 2e5) -> Array:
    """Antithetic points for one fit, which cost about ``work``. More fit the tails better."""
    least = 256 if density.cost < 1e4 else 64
    count = density.affordable(work, least, 1024)
    half = normal_points(count // 2, density.dim, rng)
    return np.vstack([half, -half])
