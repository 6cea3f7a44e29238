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
from wpcg.diagnostics.pareto import EVEN, POOR_FIT, smooth

WIDE, DEGREES = 1 / 16, 3  # a share of the points is Student-t, to see what lies beyond the fit
POOL_WORK = 3e8  # for all points; beyond it Markov chains are the cheaper way
NEAR = 0.2  # sd of the log ratios below which a map may need no weights
SLIGHT = 0.05  # sds by which those may then move a mean; the draws are shifted by as much
NEGLIGIBLE = 0.02  # and by which they may otherwise move the quantiles
FEWEST, TRIED = 128, 1024  # points on which to judge that, if they are dear and if not
STRETCHED = 0.15  # the share of points with a coordinate far enough out to be stretched
ADAPTATIONS = 3  # four times as many against an edge of the support, which WPCG does not feel
EFFICIENT = 0.7  # ESS per point at which evenly spread points beat as many independent draws
INEFFICIENT = 0.05  # and below which the ratios' tail is too poorly known to trust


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
    # The largest ratio grows with the sample, and still holds only a thousandth of the weight.
    weights, k = smooth(ratios, float(np.clip(len(ratios) / 1000, EVEN, 2.5 * EVEN)))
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


def unweighted(
    density: Evaluator, fit: MapFit, draws: int, limits: Limits, rng: np.random.Generator
) -> WeightedSample | None:
    """Draws straight from the map, if the weights of some would only shift them a little."""
    dear = density.cost * draws > POOL_WORK
    if not (dear or density.target.unimodal) or not fit.misfit < NEAR**2 or limits.points < TRIED:
        return None
    tried = density.affordable(POOL_WORK / 4, FEWEST, TRIED)
    u = normal_points(max(draws, tried), density.dim, rng)
    z, volume, _ = fit.map.forward(u)
    ratios = density.values(z[:tried]) + (volume - log_normal(u))[:tried]
    if not ratios.std() < NEAR:
        return None
    found = _weigh(z[:tried], ratios)
    # To first order, the weights move each quantile function by its first Hermite terms.
    x, change = (z[:tried] - z.mean(0)) / z.std(0), found.weights - 1 / tried
    terms = np.array([x, (x * x - 1) / 2, x * (x * x - 3) / math.sqrt(18)])
    shifts, *others = np.abs(change @ terms)
    if found.pareto_k or shifts.max() > SLIGHT or np.hypot(*others).max() > NEGLIGIBLE:
        return None
    z = z + change @ (z[:tried] - z.mean(0))
    return WeightedSample(z, np.zeros(len(z)), np.full(len(z), 1 / len(z)), 0.0, found.log_evidence)


def importance_sample(
    density: Evaluator, mixture: Mixture, draws: int, limits: Limits, rng: np.random.Generator
) -> tuple[WeightedSample, bool]:
    """Add points until their ESS will do for ``draws``, or cannot. Returns also whether it does."""
    density.stage("Importance sampling")
    first = max(draws, 2 * LEAST_ESS)
    most = int(min(POOL_WORK / density.cost, 2e7 / density.dim))
    most = min(max(most, 2 * first), max(limits.points, limits.points * first // 4000))
    first = max(min(first, most), 32)
    sample = _weigh(*_propose(density, mixture, first, rng))
    walled = np.isinf(sample.ratios).mean() > 2 * WIDE
    for left in reversed(range(ADAPTATIONS * (4 if walled else 1))):
        error = math.inf
        if not left or (sample.pareto_k <= 1 and sample.efficiency > (0.5 if walled else 1 / 3)):
            sample, error = _enlarged(density, mixture, sample, first, most, rng)
            if not left or sample.sound:
                break
        # A mean-field fit errs on the narrow side.
        matched = _matched(mixture, sample, walled)
        other = matched and _weigh(*_propose(density, matched, first, rng))
        if matched and other and (walled or other.efficiency > 0.9 * sample.efficiency):
            mixture, sample = matched, other
        else:
            sample, error = _enlarged(density, mixture, sample, first, most, rng)
            break
    enough = sample.ess >= max(LEAST_ESS, min(draws, 4000) / 2) and error <= IMPRECISE
    return sample, sample.sound and enough


def _enlarged(
    density: Evaluator,
    mixture: Mixture,
    sample: WeightedSample,
    first: int,
    most: int,
    rng: np.random.Generator,
) -> tuple[WeightedSample, float]:
    """With as many points as ``first`` draws need, up to ``most``; and its Monte Carlo error."""
    while True:
        count, error = len(sample.points), 0.0
        full = count >= 0.9 * most
        if not sample.sound:  # k̂ is noisy: unless it is hopeless, look once more
            hopeless = sample.pareto_k > 1 or sample.efficiency < INEFFICIENT or count >= 3 * first
            shortfall = 0 if hopeless else 3.5
        elif sample.ess > EFFICIENT * count and not sample.pareto_k and density.target.unimodal:
            shortfall = EFFICIENT * first / sample.ess
        elif (shortfall := 3 * first / sample.ess) <= 1 or full:
            groups = rng.integers(GROUPS, size=count)
            error = monte_carlo_error(sample.points, sample.weights, groups)
            shortfall = max(shortfall, (error / PRECISE) ** 2)
        if shortfall <= 1 or full:
            return sample, error
        more = min(count * np.clip(1.1 * shortfall - 1, 0.5, 4), most - count)
        z, ratios = _propose(density, mixture, int(more), rng)
        sample = _weigh(np.vstack([sample.points, z]), np.concatenate([sample.ratios, ratios]))


def _matched(mixture: Mixture, sample: WeightedSample, tempered: bool) -> Mixture | None:
    """Each map moved to the weighted points' mean and covariance; None if these are too few."""
    dim = sample.points.shape[1]
    points, weights = sample.points[sample.weights > 0], sample.weights[sample.weights > 0]
    for _ in range(8 if tempered else 1):
        if 1 / (weights @ weights) >= 10 + 2 * dim:
            break
        weights = np.sqrt(weights) / np.sqrt(weights).sum()
    else:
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
            transport = transport.then(
                Affine(mean, matrix_power(covariance, 0.5) * (1 + (0.6 if tempered else 0.2) / dim))
            )
        maps.append(transport)
    return Mixture(maps, 0.9 * owned.sum(1) + 0.1 / len(maps))
