"""Two non-convex problems with a phase transition, and their rates near the minimiser."""

import math

import numpy as np
import torch
from scipy import linalg
from torch.distributions import Normal

from wpcg.core.marginals import Array
from wpcg.core.problem import Block, Problem

GOLDEN = (1 + math.sqrt(5)) / 2  # the signal at which ``factorization`` has its transition


def factorization(signal: float) -> Problem:
    """V = ½(xy − signal)² + ½(x² + y²) with entropy: a number as the product of two factors."""
    starts = torch.tensor([[2.0, 0.5], [0.5, 1.5]], dtype=torch.float64)
    return Problem(
        [Block(name, init=Normal(*start)) for name, start in zip("xy", starts, strict=True)],
        lambda x, y: ((x * y - signal) ** 2 + x**2 + y**2).sum(-1) / 2,
        name="factorization",
    )


def factor_moments(signal: float) -> Array:
    """The mean and sd of both blocks of a minimiser, which is Gaussian, as is its mirror image.

    The precision p solves p = 1 + mean² + 1/p, and p·mean = signal·mean.
    """
    precision = max(signal, GOLDEN)
    return np.sqrt([precision - 1 - 1 / precision if signal > GOLDEN else 0.0, 1 / precision])


def factor_rate(signal: float, tau: float) -> float:
    """−log of the spectral radius of the parallel scheme, linearised in the means and sds."""
    moments = factor_moments(signal)
    pull = np.diag([signal, 0.0]) - 2 * np.outer(moments, moments)  # of one block on the other
    damping = 1 + tau * np.array([[1.0], [2.0]]) / moments[1] ** 2
    modes = [(np.eye(2) + sign * tau * pull) / damping for sign in (1, -1)]
    return -math.log(np.abs(np.linalg.eigvals(modes)).max())


def kuramoto_rate(coupling: float, order: float, tau: float) -> float:
    """log(1 + τλ), with λ the least eigenvalue of F's Wasserstein Hessian on odd displacements.

    Up to the transition λ = 1 − coupling/2. Beyond it, the Rayleigh-Ritz method on sines finds λ
    at the von Mises minimiser of order parameter ``order``.
    """
    x, n = np.linspace(-np.pi, np.pi, 256, endpoint=False), np.arange(1, 17)[:, None]
    weights = np.exp(coupling * order * np.cos(x))
    weights /= weights.sum()
    v, dv = np.sin(n * x), n * np.cos(n * x)
    pull = v @ (weights * np.sin(x))
    attraction = order * (v * weights * np.cos(x)) @ v.T - np.outer(pull, pull)
    hessian = (dv * weights) @ dv.T + coupling * attraction
    return math.log1p(tau * linalg.eigvalsh(hessian, (v * weights) @ v.T)[0])
