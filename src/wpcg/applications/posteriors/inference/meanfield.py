"""WPCG in rotated coordinates. Each mean-field fit becomes one layer of a transport map.

In the coordinates that the map so far gives the posterior, with V = −log p there, block j is the
law of T_j(u_j) for a standard normal u_j. One iteration is the parallel scheme's forward-backward
step,

    T_j ← argmin  E[∂_j V · T_j] − E[log T_j'] + W₂²(T_j, T_j^k) / (2 τ_j),

with W₂ measured in the block's own local scale. The first mean is over fixed, evenly spread points,
so an iteration costs one batch of gradients. The next rotation is to the eigenvectors of the
mean Hessian that is left (Chen and Liu, arXiv 2510.07732).
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.special import ndtri

from wpcg.applications.posteriors.inference.transport import KNOTS, Affine, Map, Splines, log_normal
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.marginals import Array

BATCH_WORK = 2e5  # for one iteration's points; more of them fit the tails better
SETTLED = 0.005  # nats: a smaller gain in the ELBO ends the iteration
CLOSE = 0.15  # variance of the log ratios below which more points cost less than another rotation
HELPS = 0.03  # nats that a rotation must gain on fresh points
FLATTEST = 0.25  # the least curvature that a step trusts, so that τ is at most 4


@dataclass(frozen=True, eq=False)
class Fit:
    """A map, and the log ratios p/q and their gradients at standard normal points ``u``."""

    map: Map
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


def measure(density: Evaluator, transport: Map, u: Array, rotations: int = 0) -> Fit:
    values, slopes = transport.pulled(density, u)
    slopes = (slopes + u) * np.isfinite(values)[:, None]
    return Fit(transport, u, values - log_normal(u), slopes, rotations)


def batch(density: Evaluator, rng: np.random.Generator) -> Array:
    """Points for one fit, in mirrored pairs."""
    least = 256 if density.cost < 1e4 else 64
    count = density.affordable(BATCH_WORK, least, 1024)
    half = normal_points(count // 2, density.dim, rng)
    return np.vstack([half, -half])


def rotate(density: Evaluator, fit: Fit, limits: Limits, rng: np.random.Generator) -> Fit:
    """WPCG again in further rotations of the coordinates of ``fit``, while they help."""
    for _ in range(limits.rotations):
        if fit.misfit < CLOSE or not 1 < density.dim <= len(fit.u) / 2:
            break
        hessian = fit.u.T @ fit.slopes
        if not np.isfinite(hessian).all():
            break
        axes = np.linalg.eigh(hessian + hessian.T)[1]
        turned = fit.map.then(Affine(np.zeros(density.dim), axes))
        start = Fit(turned, fit.u @ axes, fit.ratios, fit.slopes @ axes, fit.rotations + 1)
        better = descend(density, start, limits.iterations)
        fresh = batch(density, rng)  # a fit flatters itself on its own points
        fit = measure(density, fit.map, fresh @ axes.T, fit.rotations)
        better = measure(density, better.map, fresh, better.rotations)
        if not better.elbo > fit.elbo + HELPS:
            break
        fit = better
    return fit


def descend(density: Evaluator, fit: Fit, iterations: int) -> Fit:
    """The mean-field fit in the coordinates of ``fit``, as one more layer of its map."""
    base, u = fit.map, fit.u
    shapes, rises = _basis(u)
    coefficients = np.tile([KNOTS[0], *np.ones(len(KNOTS))], (density.dim, 1))
    damping = 1.0
    for _ in range(iterations):
        if not np.isfinite(fit.elbo) or fit.misfit < SETTLED:
            break
        # ∂V plus the score of the block: its mean vanishes at a perfect fit, point by point.
        force = -fit.slopes / np.einsum("ndk,dk->nd", rises, coefficients)
        gradient = np.einsum("nd,ndk->dk", force, shapes) / len(u)
        curvature = 1 - np.einsum("nd,nd->d", fit.slopes, u) / len(u)
        moved = _proximal_step(coefficients, gradient, damping / np.maximum(curvature, FLATTEST))
        if not np.vdot(gradient, coefficients - moved) > 2 * SETTLED:
            break
        trial = measure(density, base.then(Splines(moved[:, 0], moved[:, 1:].T)), u, fit.rotations)
        if trial.elbo > fit.elbo:
            gain, fit, coefficients = trial.elbo - fit.elbo, trial, moved
            damping = min(1.5 * damping, 1.0)
            if gain < SETTLED:
                break
        elif (damping := damping / 3) < 1e-3:
            break
    return fit


def _basis(u: Array) -> tuple[Array, Array]:
    """The maps and their slopes at ``u`` for each coefficient of ``Splines``: (…, 1 + knots)."""
    gap = KNOTS[1] - KNOTS[0]
    inner = np.clip(u, KNOTS[0], KNOTS[-1])[..., None]
    offset = np.clip((inner - KNOTS) / gap, -1, 1)
    hats = 1 - np.abs(offset)
    areas = gap * (offset - offset * np.abs(offset) / 2 + 0.5 * (np.arange(len(KNOTS)) > 0))
    shapes = np.concatenate([np.ones_like(inner), areas + hats * (u[..., None] - inner)], -1)
    return shapes, np.concatenate([np.zeros_like(inner), hats], -1)


@cache
def _quadrature() -> tuple[Array, Array, Array]:
    nodes = np.linspace(-4, 4, 33)
    weights = np.exp(-(nodes**2) / 2)
    return weights / weights.sum(), *_basis(nodes)


def _proximal_step(old: Array, gradient: Array, tau: Array) -> Array:
    """Newton's method on every block's convex subproblem at once. ``gradient`` is that of F."""
    weights, shapes, rises = _quadrature()
    slope = old @ rises.T
    outer = shapes[:, :, None] * shapes[:, None], rises[:, :, None] * rises[:, None]
    metric = np.tensordot(weights / slope**2 / tau[:, None], outer[0], 1)
    linear = gradient + (weights / slope) @ rises  # V's part alone
    new = old
    for _ in range(3):
        slope = new @ rises.T
        residual = linear - (weights / slope) @ rises + np.einsum("dkl,dl->dk", metric, new - old)
        hessian = metric + np.tensordot(weights / slope**2, outer[1], 1)
        try:
            step = np.linalg.solve(hessian, residual[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return old
        shrink = (step[:, 1:] / new[:, 1:]).max(1, keepdims=True)
        new = new - step / np.maximum(2 * shrink, 1)  # no slope falls by more than half
    return new
