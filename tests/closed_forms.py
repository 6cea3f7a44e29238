"""Expected values for the core's tests. Shares no code with wpcg."""

import json
from pathlib import Path

import numpy as np
from scipy.special import ndtri

LEVELS = (np.arange(200) + 0.5) / 200
REFERENCE = Path(__file__).parent / "reference"


def quantiles(result):
    return np.array([m.quantile(LEVELS).double().numpy() for m in result.marginals.values()])


def error(result, expected, sd=None):
    """The largest root mean square gap between quantiles, over the expected sd."""
    gaps = np.sqrt(np.mean((quantiles(result) - expected) ** 2, 1))
    return np.max(gaps / (np.std(expected, 1) if sd is None else sd))


def reference_error(result, name):
    stored = json.loads((REFERENCE / f"{name}.json").read_text())
    return error(result, np.array(stored["quantiles"]), np.array(stored["sd"]))


def normal_quantiles(mean, sd):
    return np.asarray(mean)[:, None] + np.asarray(sd)[:, None] * ndtri(LEVELS)


def gaussian_iterates(A, mu, mean, sd, tau, iterations, parallel, explicit=False):
    """Means and sds of WPCG on V = ½(x − μ)ᵀA(x − μ) with entropy, from a Gaussian start."""
    mean, sd = np.array(mean, float), np.array(sd, float)
    for _ in range(iterations):
        seen = mean.copy() if parallel else mean
        for j in range(len(mean)):
            force = A[j] @ (seen - mu)
            if explicit:  # push by x − τV', then take entropy's step alone
                mean[j] -= tau * force
                stiffness, start = 1 / tau, abs(1 - tau * A[j, j]) * sd[j]
            else:
                stiffness, start = A[j, j] + 1 / tau, sd[j]
                mean[j] -= force / stiffness
            sd[j] = max(np.roots([stiffness, -start / tau, -1]))
        yield mean.copy(), sd.copy()


def coordinate_ascent(energy, grids, rounds=300):
    """Mean-field quantiles by brute force: ``energy`` is V on the product of ``grids``."""
    masses = [np.full(len(grid), 1 / len(grid)) for grid in grids]
    for _ in range(rounds):
        for j in range(len(grids)):
            field = energy
            for k in reversed(range(len(grids))):
                field = field if k == j else np.tensordot(field, masses[k], (k, 0))
            masses[j] = np.exp(field.min() - field) / np.exp(field.min() - field).sum()
    pairs = zip(masses, grids, strict=True)
    return np.array([np.interp(LEVELS, mass.cumsum() - mass / 2, grid) for mass, grid in pairs])
