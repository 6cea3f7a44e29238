"""Pareto-smoothed importance sampling through the maps (Vehtari and others, arXiv 1507.02646)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp, ndtri

from wpcg.applications.posteriors.inference.fit import MapFit, log_mean, normal_points
from wpcg.applications.posteriors.inference.thinning import (
    GROUPS,
    IMPRECISE,
    LEAST_ESS,
    PRECISE,
    monte_carlo_error,
)
from wpcg.applications.posteriors.inference.transport import (
    Affine,
    Mixture,
    log_normal,
    matrix_power,
)
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.marginals import Array
from wpcg.diagnostics.pareto import POOR_FIT, smooth

WIDE, DEGREES = 1 / 16, 3  # a share of the points is Student-t, to see what lies beyond the fit
STRETCHED = 0.15  # the share of points with a coordinate far enough out to be stretched
INEFFICIENT = 0.05  # ESS per point below which the ratios' tail is too poorly known to trust


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Points with normalised, smoothed weights, and the raw log ratios p/q behind these."""

    points: Array
    ratios: Array
    weights: Array
    pareto_k: float
    log_evidence: float

    @property
    def ess(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def efficiency(self) -> float:
        """The ESS per point inside the support."""
        return self.ess / max(int(np.isfinite(self.ratios).sum()), 1)

    @property
    def sound(self) -> bool:
        """Whether more points are all that it could need.

        Between 0.5 and 0.7, k̂ leaves a bias in the tails that is small only if the fit is close.
        """
        limit = POOR_FIT if self.efficiency > 0.4 else 0.5
        return self.pareto_k <= limit and self.efficiency >= INEFFICIENT


def _weigh(points: Array, ratios: Array) -> WeightedSample:
    weights, k = smooth(ratios)
    return WeightedSample(points, ratios, weights, k, log_mean(ratios))


def _onset(dim: int) -> float:
    """Beyond it each coordinate of the proposal gets an exponential tail, as a log scale has."""
    return max(2.0, float(-ndtri(STRETCHED / 2 / dim)))


def _stretch(u: Array) -> Array:
    return u + np.sign(u) * np.maximum(np.abs(u) - _onset(u.shape[1]), 0) ** 2 / 2


def _log_base(u: Array) -> Array:
    """The density of the points that go into a map."""
    onset = _onset(u.shape[1])
    slopes = np.sqrt(1 + 2 * np.maximum(np.abs(u) - onset, 0))
    dim, squares = u.shape[1], np.square(np.minimum(np.abs(u), onset) + slopes - 1).sum(1)
    normal = -(squares + dim * math.log(2 * math.pi)) / 2 - np.log(slopes).sum(1)
    squares = np.einsum("ij,ij->i", u, u)
    constant = gammaln((DEGREES + dim) / 2) - gammaln(DEGREES / 2)
    student = constant - dim / 2 * math.log(DEGREES * math.pi)
    student = student - (DEGREES + dim) / 2 * np.log1p(squares / DEGREES)
    return np.logaddexp(math.log1p(-WIDE) + normal, math.log(WIDE) + student)


def _propose(
    density: Evaluator, mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About ``count`` points, and their log ratios."""
    wide = np.maximum(np.round(mixture.shares * count * WIDE), 1).astype(int)
    sizes = np.round(wide / WIDE).astype(int)
    parts = []
    for transport, size, few in zip(mixture.maps, sizes, wide, strict=True):
        u = normal_points(size, density.dim, rng)
        u[:-few] = _stretch(u[:-few])
        u[-few:] /= np.sqrt(rng.chisquare(DEGREES, (few, 1)) / DEGREES)
        z, volume, _ = transport.forward(u)
        parts.append(z)
    z = np.vstack(parts)
    if len(parts) == 1:
        proposal = _log_base(u) - volume
    else:
        proposal = Mixture(mixture.maps, sizes / sizes.sum()).log_density(z, _log_base)
    ratios = density.values(z) - proposal
    return z, np.where(np.isfinite(ratios), ratios, -np.inf)


@dataclass(frozen=True, eq=False)
class ImportanceSampler:
    """Adaptive importance sampling, for ``draws`` equally weighted draws.

    Attributes:
        work: For all points; beyond it Markov chains are the cheaper way.
        adaptations: The most proposals to try, each matched to the last one's weighted moments.
        efficient: The ESS per point at which evenly spread points beat as many independent draws.
        pilot: The fewest and the most points that ``unweighted`` weighs.
        ratio_sd: Of their log ratios, below which a map may need no weights.
        mean_shift: Sds by which the weights may then move a mean; the draws are shifted by as much.
        shape_shift: And by which they may otherwise move the quantiles.
    """

    density: Evaluator
    draws: int
    limits: Limits
    rng: np.random.Generator
    work: float = 3e8
    adaptations: int = 3
    efficient: float = 0.7
    pilot: tuple[int, int] = (128, 1024)
    ratio_sd: float = 0.2
    mean_shift: float = 0.05
    shape_shift: float = 0.02

    def unweighted(self, fit: MapFit) -> WeightedSample | None:
        """Draws straight from the map, if the weights of some would only shift them a little."""
        density, close = self.density, fit.misfit < self.ratio_sd**2
        dear = density.cost * self.draws > self.work
        if not (close and (dear or density.target.unimodal)) or self.limits.points < self.pilot[1]:
            return None
        tried = density.affordable(self.work / 4, *self.pilot)
        u = normal_points(max(self.draws, tried), density.dim, self.rng)
        z, volume, _ = fit.map.forward(u)
        ratios = density.values(z[:tried]) + (volume - log_normal(u))[:tried]
        if not ratios.std() < self.ratio_sd:
            return None
        found = _weigh(z[:tried], ratios)
        # To first order, the weights move each quantile function by its first Hermite terms.
        x, change = (z[:tried] - z.mean(0)) / z.std(0), found.weights - 1 / tried
        terms = np.array([x, (x * x - 1) / 2, x * (x * x - 3) / math.sqrt(18)])
        shifts, *others = np.abs(change @ terms)
        moved = shifts.max() > self.mean_shift or np.hypot(*others).max() > self.shape_shift
        if found.pareto_k or moved:
            return None
        z, equal = z + change @ (z[:tried] - z.mean(0)), np.full(len(z), 1 / len(z))
        return WeightedSample(z, np.zeros(len(z)), equal, 0.0, found.log_evidence)

    def weighted(self, mixture: Mixture) -> tuple[WeightedSample, bool]:
        """Add points until their ESS will do, or cannot. Returns also whether it does."""
        density, points = self.density, self.limits.points
        density.stage("Importance sampling")
        first = max(self.draws, 2 * LEAST_ESS)
        most = int(min(self.work / density.cost, 2e7 / density.dim))
        most = min(max(most, 2 * first), max(points, points * first // 4000))
        first = max(min(first, most), 32)
        sample = _weigh(*_propose(density, mixture, first, self.rng))
        for left in reversed(range(self.adaptations)):
            if not left or (sample.pareto_k <= 1 and sample.efficiency > 1 / 3):
                sample, error = self._enlarged(mixture, sample, first, most)
                if not left or sample.sound:
                    break
            # A mean-field fit errs on the narrow side.
            matched = _matched(mixture, sample)
            other = matched and _weigh(*_propose(density, matched, first, self.rng))
            if matched and other and other.efficiency > 0.9 * sample.efficiency:
                mixture, sample = matched, other
            else:
                sample, error = self._enlarged(mixture, sample, first, most)
                break
        enough = sample.ess >= max(LEAST_ESS, min(self.draws, 4000) / 2) and error <= IMPRECISE
        return sample, sample.sound and enough

    def _enlarged(
        self, mixture: Mixture, sample: WeightedSample, first: int, most: int
    ) -> tuple[WeightedSample, float]:
        """With as many points as ``first`` draws need, up to ``most``; and its error."""
        while True:
            count, error = len(sample.points), 0.0
            full, even = count >= 0.9 * most, self.density.target.unimodal and not sample.pareto_k
            if not sample.sound:  # k̂ is noisy: unless it is hopeless, look once more
                hopeless = sample.pareto_k > 1 or sample.efficiency < INEFFICIENT
                shortfall = 0 if hopeless or count >= 3 * first else 3.5
            elif even and sample.ess > self.efficient * count:
                shortfall = self.efficient * first / sample.ess
            elif (shortfall := 3 * first / sample.ess) <= 1 or full:
                groups = self.rng.integers(GROUPS, size=count)
                error = monte_carlo_error(sample.points, sample.weights, groups)
                shortfall = max(shortfall, (error / PRECISE) ** 2)
            if shortfall <= 1 or full:
                return sample, error
            more = min(count * np.clip(1.1 * shortfall - 1, 0.5, 4), most - count)
            z, ratios = _propose(self.density, mixture, int(more), self.rng)
            sample = _weigh(np.vstack([sample.points, z]), np.concatenate([sample.ratios, ratios]))


def _matched(mixture: Mixture, sample: WeightedSample) -> Mixture | None:
    """Each map moved to the weighted points' mean and covariance; None if these are too few."""
    dim = sample.points.shape[1]
    points, weights = sample.points[sample.weights > 0], sample.weights[sample.weights > 0]
    if 1 / (weights @ weights) < 10 + 2 * dim:
        return None
    parts = mixture.log_parts(points, _log_base)
    owned = np.exp(parts - logsumexp(parts, axis=0)) * weights
    maps = []
    for transport, mass in zip(mixture.maps, owned, strict=True):
        u, mass = transport.inverse(points[mass > 0]), mass[mass > 0] / mass.sum()
        if len(mass) and np.isfinite(u).all():
            ess = 1 / (mass @ mass)
            trust = ess / (ess + dim + 3)
            mean = trust * mass @ u
            covariance = trust * ((u - mean).T * mass) @ (u - mean) + (1 - trust) * np.eye(dim)
            transport = transport.then(Affine(mean, matrix_power(covariance, 0.5)))
        maps.append(transport)
    return Mixture(maps, 0.9 * owned.sum(1) + 0.1 / len(maps))
