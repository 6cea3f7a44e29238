"""Many Hamiltonian Monte Carlo chains at once, in the coordinates that the maps give.

A chain's state is a mode k and a point u, with z = T_k(u) (Hoffman and others, arXiv 1903.03704).
Its law is p(z)·r_k(z), where r_k is map k's share of the mixture's density at z. So z has the law
p whatever the maps are, and a jump from k to another mode at the same u weighs the modes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from wpcg.applications.posteriors.inference.funnels import Conditional
from wpcg.applications.posteriors.inference.mixing import Mixing, mixing
from wpcg.applications.posteriors.inference.search import DENSE
from wpcg.applications.posteriors.inference.thinning import (
    GROUPS,
    LEAST_ESS,
    PRECISE,
    monte_carlo_error,
)
from wpcg.applications.posteriors.inference.transport import Affine, Map, Mixture, matrix_power
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.marginals import Array

STEP_WORK = 1e5  # for one leapfrog step of all chains
WINDOW = 20  # transitions between changes of the maps
MOST_STEPS = 128  # in a mean trajectory
DIVERGED = 100.0  # an energy error that marks a region the integrator cannot enter
RARE = 0.002  # the share of divergent transitions that cannot hide enough mass to matter
ACCEPTANCE = (0.8, 0.92, 0.98)  # aimed at in turn, while there are divergences
STORED = 2e7  # numbers; beyond it the chains are thinned


@dataclass(frozen=True, eq=False)
class Run:
    """The chains' draws (transitions, chains, D), and their checks."""

    points: Array
    mixing: Mixing
    error: float  # Monte Carlo, in sds
    divergent: float  # the share of transitions
    where: Array  # the points from which those set out


class Chains:
    """The chains' states, with the step size and the trajectory length that they share."""

    def __init__(
        self, density: Evaluator, mixture: Mixture, z: Array, rng: np.random.Generator
    ) -> None:
        self.density, self.rng, self.z = density, rng, z
        self.step, self.length = 0.5 * density.dim**-0.25, math.pi / 2
        self.outside = 0.0  # the share of the last trajectories that left the support
        self.use(mixture)

    def use(self, mixture: Mixture) -> None:
        """Change the maps, and keep each chain's z."""
        self.mixture = mixture
        parts = mixture.log_parts(self.z)
        self.mode = (parts - parts.max(0) + self.rng.gumbel(size=parts.shape)).argmax(0)
        self.u = np.empty_like(self.z)
        for k in np.unique(self.mode):
            self.u[self.mode == k] = mixture.maps[k].inverse(self.z[self.mode == k])
        self.value, self.slope, _, self.score = self._at(self.mode, self.u)
        self.share = self._log_share(self.mode, self.z)

    def _at(self, mode: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """The log density of u and its gradient, z, and the gradient in z."""
        z, volume, slope, pulls = np.empty_like(u), np.empty(len(u)), np.empty_like(u), []
        for k, transport in enumerate(self.mixture.maps):
            if (rows := mode == k).any():
                z[rows], volume[rows], pull = transport.forward(u[rows])
                pulls.append((rows, pull))
        value, score = self.density.gradients(z)
        for rows, pull in pulls:
            slope[rows] = pull(score[rows])
        good = np.isfinite(value + volume + slope.sum(1))
        return np.where(good, value + volume, -np.inf), np.where(good[:, None], slope, 0), z, score

    def _log_share(self, mode: Array, z: Array) -> Array:
        if len(self.mixture.maps) == 1:
            return np.zeros(len(z))
        parts = self.mixture.log_parts(z)
        return parts[mode, np.arange(len(z))] - logsumexp(parts, axis=0)

    def _accept(self, gain: Array, **proposed: Array) -> None:
        rows = np.log(self.rng.uniform(size=len(gain))) < gain
        for name, new in proposed.items():
            old = getattr(self, name)
            setattr(self, name, np.where(rows if old.ndim == 1 else rows[:, None], new, old))

    def transition(self) -> tuple[float, Array]:
        """Move every chain. Returns the integrator's mean acceptance, and which chains diverged."""
        rng, count = self.rng, len(self.u)
        steps = math.ceil(rng.uniform(0.3, 1.7) * min(self.length / self.step, MOST_STEPS))
        # A few short steps let a chain leave a spot that is too tight for the others' steps.
        size = self.step * np.minimum(rng.uniform(0.7, 1.3, count), rng.uniform(0, 10, count))
        size = size[:, None]
        momentum = rng.standard_normal(self.u.shape)
        start = self.value - (momentum**2).sum(1) / 2
        u, slope, error = self.u, self.slope, np.zeros(count)
        going, diverged = np.ones(count, bool), np.zeros(count, bool)
        for _ in range(steps):
            momentum = momentum + size / 2 * slope
            u = np.where(going[:, None], u + size * momentum, self.u)
            value, slope, z, score = self._at(self.mode, u)
            momentum = momentum + size / 2 * slope
            # Leaving the support rejects a trajectory, but says nothing against the step size.
            going &= np.isfinite(value)
            error = np.where(going, start - value + (momentum**2).sum(1) / 2, error)
            diverged |= ~(error < DIVERGED)
            going &= ~diverged
            if not going.any():
                break
        self.outside = float((~going & ~diverged).mean())
        share = self._log_share(self.mode, z)
        gain = np.where(going, share - self.share - error, -np.inf)
        self._accept(gain, u=u, z=z, value=value, slope=slope, score=score, share=share)
        if (modes := len(self.mixture.maps)) > 1:
            mode = rng.integers(modes, size=count)
            value, slope, z, score = self._at(mode, self.u)
            share = self._log_share(mode, z)
            gain = value + share - self.value - self.share
            self._accept(gain, mode=mode, z=z, value=value, slope=slope, score=score, share=share)
        return float(np.nan_to_num(np.exp(-error.clip(min=0))).mean()), diverged

    def tune(self, acceptance: float, turns: int = WINDOW // 2) -> tuple[list[Array], float]:
        """Adapt the step. Returns each visit's z, gradient and mode, and the divergent share."""
        visits, sizes, divergent = [], [], []
        for turn in range(turns):
            accepted, diverged = self.transition()
            miss = np.clip((accepted - acceptance) / (1 - acceptance), -3, 1)
            self.step = min(self.step * math.exp(miss * (0.3 if turn < turns / 2 else 0.1)), 1.2)
            if self.outside > 0.5:
                self.length *= 0.8
                self.step = min(self.step, self.length)
            elif self.length < math.pi / 2 and 0 < self.outside < 0.35:
                self.length *= 1.2
            visits.append((self.z, self.score, self.mode))
            sizes.append(self.step)
            divergent.append(diverged.mean())
        self.step = float(np.exp(np.log(sizes[turns // 2 :]).mean()))
        visited = [np.array(part[turns // 4 :]) for part in zip(*visits, strict=True)]
        return visited, float(np.mean(divergent[turns // 2 :]))

    def window(self, acceptance: float, restart: bool) -> tuple[float, float]:
        """Tune the step over some transitions, then refit the maps to them.

        Returns the share that diverged, and how far the chains' mean and spread moved, in sds.
        """
        (z, score, mode), divergent = self.tune(acceptance, WINDOW)
        healthy = np.ones(len(self.z), bool)
        if restart:  # chains that began where they cannot move, or far below the rest
            low, high = np.quantile(self.value, [0.25, 0.75])
            healthy = (z[0] != z[-1]).any(1) & (self.value >= low - 5 * (high - low) - 10)
            healthy |= not healthy.any()
            self.z = self.z.copy()
            self.z[~healthy] = self.z[self.rng.choice(np.flatnonzero(healthy), (~healthy).sum())]
        z, score, mode = z[:, healthy], score[:, healthy], mode[:, healthy]
        maps = [
            _refit(transport, z[mode == k], score[mode == k])
            for k, transport in enumerate(self.mixture.maps)
        ]
        self.use(Mixture(maps, self.mixture.shares))
        sd = z.std((0, 1))
        drift = np.abs(z[-1].mean(0) - z[0].mean(0)) / sd + np.abs(
            np.log(z[-1].std(0) / z[0].std(0))
        )
        if len(maps) == 1 and self.outside < 0.2:
            # Longer trajectories pay while some coordinate, or its spread, moves as a random walk.
            scores = (z - z.mean((0, 1))) / sd
            lag = float(np.nan_to_num((scores[1:] * scores[:-1]).mean((0, 1))).max())
            self.length *= 1.6 if lag > 0.7 else 1.25 if lag > 0.5 else 0.8 if lag < 0.1 else 1
            self.length = min(self.length, MOST_STEPS * self.step)
        return divergent, float(np.nan_to_num(drift, nan=9).max())


def _refit(transport: Map, z: Array, score: Array) -> Map:
    """The map, or one without its splines, adjusted to the points: whichever fits them better.

    The measure is the Fisher divergence, since it is the gradient that the integrator follows.
    """
    if len(z) < 100:
        return transport
    best, least = transport, math.inf
    for base in (transport, Map(tuple(x for x in transport.layers if isinstance(x, Conditional)))):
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


def run_chains(
    density: Evaluator,
    mixture: Mixture,
    draws: int,
    limits: Limits,
    rng: np.random.Generator,
) -> Run:
    """Warm up, then sample until the chains have mixed or the work is spent."""
    count = density.affordable(STEP_WORK, 16 if density.cost > 1e5 else 32, 128)
    chains = Chains(density, mixture, _starts(density, mixture, count, rng), rng)
    began, level, goal = density.work, 0, max(min(draws, 20_000), 3000)

    def spent() -> float:
        return (density.work - began) / max(limits.work, 1)

    density.stage("Warming up the chains")
    for window in range(limits.warmup):
        divergent, drift = chains.window(ACCEPTANCE[level], restart=window < 2)
        calm = divergent <= RARE or level == len(ACCEPTANCE) - 1
        level += window > 0 and not calm
        if (window >= 2 and calm and drift < 7 / math.sqrt(count)) or spent() > 0.4:
            break
    while True:
        density.stage("Sampling the chains")
        if limits.warmup:
            chains.tune(ACCEPTANCE[level])
        retry = limits.warmup > 0 and level < len(ACCEPTANCE) - 1
        run = _sample(chains, goal, limits.transitions, spent, retry)
        if run.divergent <= RARE or not retry or spent() > 0.6:
            return run
        level += 1


def _sample(chains: Chains, goal: int, most: int, spent: Callable[[], float], wary: bool) -> Run:
    """Transitions until the ESS is ``goal``; if ``wary``, only until divergences prove common."""
    points, where, thin, done = [], [], 1, 0
    count, before_sampling = len(chains.z), spent()
    planned = max(40, math.ceil(goal / count))
    while True:
        while done < max(min(planned, most), 8) and not (done >= 8 and spent() > 1):
            before = chains.z
            where.append(before[chains.transition()[1]])
            if (done := done + 1) % thin == 0:
                points.append(chains.z)
            if len(points) * chains.z.size > STORED and len(points) * count > 4 * goal:
                points, thin = points[1::2], 2 * thin
        kept = np.array(points[len(points) // 10 :])
        found, sites = mixing(kept), np.vstack(where)
        pooled = kept.reshape(-1, kept.shape[2])
        groups = np.arange(len(pooled)) % GROUPS  # whole chains, since GROUPS divides their number
        error = monte_carlo_error(pooled, np.full(len(pooled), 1 / len(pooled)), groups)
        run = Run(kept, found, error, len(sites) / (done * count), sites)
        shortfall = max(goal / found.ess, (error / (1.5 * PRECISE)) ** 2)
        if (shortfall <= 1 and found.r_hat < 1.03) or done >= most or spent() > 1:
            return run
        growth = min(most / done, (1 - before_sampling) / max(spent() - before_sampling, 1e-9))
        if done > 100 and found.ess * growth < LEAST_ESS / 2:  # all the work left would not do
            return run
        if wary and run.divergent > 2 * RARE:
            return run
        planned = int(done * np.clip(1.15 * shortfall, 1.3, 3))


def _starts(density: Evaluator, mixture: Mixture, count: int, rng: np.random.Generator) -> Array:
    """Draws from the maps in turn, so that R̂ sees it if the chains do not move between modes."""
    u = rng.standard_normal((count, density.dim))
    modes = np.arange(count) % len(mixture.maps)
    z = np.empty_like(u)
    for _ in range(30):
        for k, transport in enumerate(mixture.maps):
            z[modes == k] = transport.forward(u[modes == k])[0]
        if (inside := np.isfinite(density.gradients(z)[0])).all():
            break
        u[~inside] = 0.8 * u[~inside].std() * rng.standard_normal(u[~inside].shape)
    if inside.any():
        z[~inside] = z[rng.choice(np.flatnonzero(inside), (~inside).sum())]
    return z
