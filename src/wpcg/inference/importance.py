"""Pareto-smoothed importance sampling through the maps (Vehtari and others, arXiv 1507.02646)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from wpcg.core.marginals import Array
from wpcg.diagnostics.pareto import POOR_FIT, smooth
from wpcg.inference.meanfield import normal_points
from wpcg.inference.transport import Affine, Mixture, log_normal, matrix_power
from wpcg.inference.work import Evaluator, Limits

WIDE, DEGREES = 1 / 16, 3  # a share of the points is Student-t, to see what lies beyond the fit
POOL_WORK = 3e8  # for all points; beyond it Markov chains are the cheaper way
LEAST_ESS = 1000  # at which a quantile's Monte Carlo error is about 0.05 sd
EXACT = 0.05  # sd of the log ratios, and so about the error in sds, of a map that needs no weights
FEWEST = 128  # points on which to judge that
EFFICIENT = 0.7  # ESS per point at which evenly spread points beat as many independent draws
INEFFICIENT = 0.05  # and below which the ratios' tail is too poorly known to trust


@dataclass(frozen=True, eq=False)
class Sample:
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


def _weigh(points: Array, ratios: Array) -> Sample:
    weights, k = smooth(ratios)
    return Sample(points, ratios, weights, k, float(logsumexp(ratios) - math.log(len(ratios))))


def _log_base(u: Array) -> Array:
    dim, squares = u.shape[1], np.einsum("ij,ij->i", u, u)
    constant = gammaln((DEGREES + dim) / 2) - gammaln(DEGREES / 2)
    student = constant - dim / 2 * math.log(DEGREES * math.pi)
    student = student - (DEGREES + dim) / 2 * np.log1p(squares / DEGREES)
    return np.logaddexp(math.log1p(-WIDE) + log_normal(u), math.log(WIDE) + student)


def _propose(
    density: Evaluator, mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About ``count`` points, and their log ratios."""
    wide = np.maximum(np.round(mixture.shares * count * WIDE), 1).astype(int)
    sizes = np.round(wide / WIDE).astype(int)
    parts = []
    for transport, size, few in zip(mixture.maps, sizes, wide, strict=True):
        u = normal_points(size, density.dim, rng)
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


def unweighted(
    density: Evaluator, mixture: Mixture, draws: int, rng: np.random.Generator
) -> Sample | None:
    """Draws straight from the map, where points are dear and a few show it to be all but exact."""
    if len(mixture.maps) > 1 or density.cost * draws < POOL_WORK:
        return None
    u = normal_points(max(draws, FEWEST), density.dim, rng)
    z, volume, _ = mixture.maps[0].forward(u)
    tried = density.affordable(POOL_WORK / 4, FEWEST, len(u))
    ratios = density.values(z[:tried]) + (volume - log_normal(u))[:tried]
    if not ratios.std() <= EXACT:
        return None
    found = _weigh(z[:tried], ratios)
    return Sample(
        z, np.zeros(len(z)), np.full(len(z), 1 / len(z)), found.pareto_k, found.log_evidence
    )


def importance_sample(
    density: Evaluator, mixture: Mixture, draws: int, limits: Limits, rng: np.random.Generator
) -> tuple[Sample, bool]:
    """Add points until their ESS will do for ``draws``, or cannot. Returns also whether it does."""
    density.stage("Importance sampling")
    first = max(draws, 2 * LEAST_ESS)
    most = int(min(POOL_WORK / density.cost, 2e7 / density.dim))
    most = min(max(most, 2 * first), max(limits.points, limits.points * first // 4000))
    first = max(min(first, most), 32)
    sample = _weigh(*_propose(density, mixture, first, rng))
    for _ in range(3):  # a mean-field fit errs on the narrow side, and knows no edge of the support
        if sample.sound and sample.ess > first / 3:
            break
        if (matched := _matched(mixture, sample)) is None:
            break
        other = _weigh(*_propose(density, matched, first, rng))
        if other.ess < sample.ess and not (other.sound and not sample.sound):
            break
        mixture, sample = matched, other
    while True:
        count = len(sample.points)
        close = sample.ess > EFFICIENT * count and sample.pareto_k < 0.5
        goal = EFFICIENT * first if close and density.target.unimodal else 4 * first
        needed = min(1.1 * count * goal / sample.ess, most)
        hopeless = sample.pareto_k > 1 or sample.efficiency < INEFFICIENT
        if (sample.ess >= goal and sample.sound) or hopeless or count >= 0.9 * most:
            break
        if not sample.sound and count >= 4 * first:
            break
        more = max(needed - count, count / 2) if sample.sound else 3 * count
        z, ratios = _propose(density, mixture, int(min(more, most - count)), rng)
        sample = _weigh(np.vstack([sample.points, z]), np.concatenate([sample.ratios, ratios]))
    return sample, sample.sound and sample.ess >= max(LEAST_ESS, min(draws, 4000) / 2)


def _matched(mixture: Mixture, sample: Sample) -> Mixture | None:
    """Each map moved to the weighted points' mean and covariance; None if these are too few."""
    dim = sample.points.shape[1]
    if sample.ess < 10 + 2 * dim:
        return None
    points, weights = sample.points[sample.weights > 0], sample.weights[sample.weights > 0]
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
            transport = transport.then(
                Affine(mean, matrix_power(covariance, 0.5) * (1 + 0.2 / dim))
            )
        maps.append(transport)
    return Mixture(maps, 0.9 * owned.sum(1) + 0.1 / len(maps))


def resample(points: Array, weights: Array, draws: int, rng: np.random.Generator) -> Array:
    """Rows for equally weighted draws, by systematic resampling.

    The points are lined up by the coordinate in which each is most extreme, and how far out, so
    every tail gets its due share of the draws.
    """
    kept = np.flatnonzero(weights > 0)
    x, mass = points[kept], weights[kept]
    centred = x - mass @ x
    scores = np.nan_to_num(centred / np.sqrt(mass @ centred**2))
    axis = np.abs(scores).argmax(1)
    order = np.lexsort((scores[np.arange(len(x)), axis], axis))
    levels = (np.arange(draws) + rng.uniform()) / draws * mass.sum()
    chosen = np.searchsorted(mass[order].cumsum(), levels).clip(max=len(x) - 1)
    return rng.permutation(kept[order[chosen]])
