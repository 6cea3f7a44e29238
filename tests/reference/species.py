"""The five reference equilibria, and a fixed-point iteration that shares no code with wpcg."""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

CASES = ("alpha1_beta1", "alpha1_beta10", "alpha5_beta1", "overlap", "quartic")
LIMITS = {"objective": 1e-4, "mean": 1e-3, "cov": 3e-3}


def load(case):
    """The arguments of ``charged_species``, and the solution."""
    reference = json.loads(Path(__file__).with_name(f"species_{case}.json").read_text())
    settings = {k: v for k, v in reference["settings"].items() if k not in ("half", "entropy")}
    if reference["settings"].get("entropy"):
        settings["diffusion"] = "entropy"
    return settings, reference


def summary(result):
    marginals = result.marginals.values()
    return {
        "objective": result.objective,
        "mean": [m.mean.tolist() for m in marginals],
        "cov": [m.cov.tolist() for m in marginals],
    }


def errors(found, reference):
    """F's relative error, the means' absolute one, and the covariances' relative to their sds."""
    cov = np.array(reference["cov"])
    sd = np.sqrt(np.einsum("jii->ji", cov))
    return {
        "objective": abs(found["objective"] / reference["objective"] - 1),
        "mean": np.abs(np.subtract(found["mean"], reference["mean"])).max(),
        "cov": (np.abs(found["cov"] - cov) / sd[:, :, None] / sd[:, None]).max(),
    }


def fixed_point(charges, stiffness, centers, alpha=1.0, beta=1.0, *, half, cells, tolerance=1e-5):
    """ρ_j ← (C_j − V_j + Σ_i K_ij ∗ ρ_i)₊ / 2β on one square grid, with NumPy's FFT.

    The kernels are multiples of one function, so an iteration needs only one convolution.
    """
    x, h = np.linspace(-half, half, cells, retstep=True)
    gaps = h * np.fft.fftfreq(2 * cells, 1 / (2 * cells))
    spectrum = np.fft.rfft2(np.arctan(gaps[:, None] ** 2 + gaps**2) / 2) * h**2
    q = np.array(charges, float)[:, None, None]
    squares = [(x[:, None] - a) ** 2 + (x - b) ** 2 for a, b in centers]
    wells = alpha / 2 * np.array(stiffness)[:, None, None] * squares

    def respond(field):
        field = field - field.min()

        def excess(level):
            return np.maximum(level - field, 0).sum() * h**2 / (2 * beta) - 1

        high = 1.0
        while excess(high) < 0:
            high *= 4
        return np.maximum(brentq(excess, 0, high, xtol=1e-10) - field, 0) / (2 * beta)

    density, felt = np.zeros_like(wells), 0.0
    for _ in range(500):
        before, density = density, np.array([respond(field) for field in wells - q * felt])
        charge = np.fft.rfft2((q * density).sum(0), (2 * cells, 2 * cells))
        felt = np.fft.irfft2(charge * spectrum)[:cells, :cells]
        if np.abs(density - before).sum((1, 2)).max() * h**2 < tolerance:
            break
    else:
        raise RuntimeError("The fixed-point iteration did not converge.")
    mass = density * h**2
    points = np.stack(np.meshgrid(x, x, indexing="ij")).reshape(2, -1)
    return {
        "objective": (mass * (beta * density + wells - q * felt / 2)).sum(),
        "mean": [points @ m.ravel() for m in mass],
        "cov": [np.cov(points, aweights=m.ravel(), ddof=0) for m in mass],
    }
