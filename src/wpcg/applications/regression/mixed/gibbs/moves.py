"""Metropolis proposals that leave a Student-t law invariant.

They are Crank–Nicolson steps (Cotter, Roberts, Stuart and White, 2013), mixed over the scale so
that a chain comes back from tails heavier than the normal's. A step turns the point towards a
fresh draw by some angle: a small angle is a random walk, and a right angle an independent draw.
"""

import math

import numpy as np

from wpcg.core.marginals import Array

ACCEPTANCE = 0.4  # the rate that angles are tuned to, where the widest angle reaches less
JITTER = 0.7  # the sd of the log angle: no one angle suits every group and every state
WIDEST = 1.9  # just past a right angle, which offsets the repeats that refusals cause
MEMORY = 10  # draws' worth of the old covariance in a refitted one, for each coordinate


class CrankNicolson:
    """A proposal for scores that are about standard normal, with its tuned angle."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.angle, self.tuning = rng, WIDEST, True

    def propose(self, z: Array) -> tuple[Array, Array]:
        """New scores (chains, d, groups), and each group's term in the log acceptance ratio."""
        rng, (chains, d, groups) = self.rng, z.shape
        df = 4 + 3 * d  # heavy enough to leave tails, light enough for a normal target in d dims
        angle = np.minimum(self.angle * rng.lognormal(0, JITTER, (chains, 1, 1)), WIDEST)
        before = df + (z * z).sum(1)
        scale = np.sqrt(before / rng.chisquare(df + d, (chains, groups)))[:, None]
        z = np.cos(angle) * z + np.sin(angle) * scale * rng.standard_normal(z.shape)
        return z, (df + d) / 2 * np.log((df + (z * z).sum(1)) / before)

    def accept(self, log_ratio: Array) -> Array:
        """Metropolis's rule; a ratio that is not finite is refused."""
        return (log_ratio > -self.rng.standard_exponential(log_ratio.shape)) & (log_ratio < np.inf)

    def tune(self, accepted: Array) -> None:
        if self.tuning:
            self.angle = min(self.angle * math.exp(accepted.mean() - ACCEPTANCE), 3 * WIDEST)


class ThetaMove(CrankNicolson):
    """A move of some coordinates of θ, about a mean and a covariance that the warm-up refits."""

    def __init__(
        self, rng: np.random.Generator, which: list[int], theta: Array, curvature: Array
    ) -> None:
        super().__init__(rng)
        self.which = np.array(which)
        self._set(theta[0, which], np.linalg.inv(curvature[np.ix_(which, which)]))

    def _set(self, mean: Array, covariance: Array) -> None:
        self.mean, self.covariance, self.root = mean, covariance, np.linalg.cholesky(covariance)
        self.whitener = np.linalg.inv(self.root)

    def refit(self, draws: Array) -> None:
        values, memory = draws[:, self.which], MEMORY * len(self.which)
        gaps = values - values.mean(0)
        self._set(values.mean(0), (gaps.T @ gaps + memory * self.covariance) / (len(gaps) + memory))

    def propose_theta(self, theta: Array) -> tuple[Array, Array]:
        scores, ratio = self.propose(self.whitener @ (theta[:, self.which] - self.mean)[..., None])
        theta = theta.copy()
        theta[:, self.which] = self.mean + scores[..., 0] @ self.root.T
        return theta, ratio[:, 0]
