"""ρ* of the paper's examples, for ``reference=independent``.

Each is a fixed-point iteration on the first-order condition, written from the paper's formulas
and the config's numbers. None calls a potential, a kernel or a solver of this package: a fault in
those would move a run and its reference alike.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import interpolate, optimize, signal, special

from wpcg.applications.regression.problem import Regression
from wpcg.core.marginals import Array, Marginal
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.problem import Problem
from wpcg.driver.reference import Reference

TOLERANCE = 1e-8  # the mass that a last sweep may move
MOST_SWEEPS = 300
EMPTY = 1e-12  # a cell's mass, below which it is left out
COARSE, FINE = 128, 320  # cells an axis: to find the species, then to resolve them
SCORES = np.linspace(-9, 9, 37)  # a coefficient's nodes, in sds from the mode
FREQUENCY_STEP = 0.125  # exact for linear predictors within about ±25
FREQUENCIES = FREQUENCY_STEP * (np.arange(56) + 0.5)  # the integrand falls as exp(−πω)
CELLS = 2000  # of a coefficient's final density; their width adds under 1e-10 to W2²


def independent_solution(problem: Problem, config: Mapping[str, Any]) -> Reference | None:
    """ρ* from the problem's ``config`` and data; None for a problem that is not the paper's."""
    maker, found = str(config["_target_"]).rpartition(".")[2], None
    if maker == "charged_species":
        found = species_equilibrium(config)
    elif maker in ("logistic", "pima") and isinstance(problem, Regression):
        found = logistic_mean_field(problem.X.numpy(), problem.y.numpy(), config["prior_sd"])
    return Reference(found, None, "independent fixed point") if found else None


def species_equilibrium(config: Mapping[str, Any]) -> list[Marginal] | None:
    """Solves h'(ρ_j) + V_j − Σ_i K_ij ∗ ρ_i = C_j where ρ_j > 0, for section 5.2 in the plane."""
    centres = np.array(config["centers"], float)
    weakest = config["alpha"] * min(config["stiffness"])
    if centres.shape[1] != 2 or weakest <= 0 or config["beta"] <= 0:
        return None
    reach = 2 + 8 * math.sqrt(config["beta"] / weakest)
    lower, upper = centres.min(0).clip(max=0) - reach, centres.max(0).clip(min=0) + reach
    for cells in (COARSE, FINE):
        spacing = (upper - lower) / cells
        masses = _species_masses(config, lower, spacing, cells)
        if masses is None or masses[:, 1:-1, 1:-1].sum() < len(masses) - TOLERANCE:
            return None
        corner, (first, last) = lower, _occupied(masses.sum(0))
        lower, upper = corner + (first - 3) * spacing, corner + (last + 3) * spacing
    marginals: list[Marginal] = []
    for mass in masses:  # type: ignore[union-attr]
        first, last = _occupied(mass)
        kept = mass[first[0] : last[0], first[1] : last[1]]
        lattice = Lattice(corner + first * spacing, spacing, kept.shape)
        marginals.append(GridMarginal(lattice, kept / kept.sum()))
    return marginals


def _species_masses(
    config: Mapping[str, Any], lower: Array, spacing: Array, cells: int
) -> Array | None:
    x, y = (lower + spacing * (np.arange(cells)[:, None] + 0.5)).T
    dx, dy = (spacing * np.arange(1 - cells, cells)[:, None]).T
    kernel = np.arctan(dx[:, None] ** 2 + dy**2) / 2  # K_ij over Q_i·Q_j
    charges = np.array(config["charges"], float)[:, None, None]
    wells = np.array(
        [
            config["alpha"] * r / 2 * ((x[:, None] - a) ** 2 + (y - b) ** 2)
            + config["quartic"] / 4 * (x[:, None] ** 2 + y**2) ** 2
            for r, (a, b) in zip(config["stiffness"], config["centers"], strict=True)
        ]
    )
    beta, n, area = config["beta"], config["exponent"], spacing.prod()

    def response(field: Array) -> Array:
        if config["diffusion"] == "entropy":
            return np.asarray(special.softmax(-field / beta))

        def mass(level: float) -> Array:
            return np.asarray(area * ((level - field).clip(0) / (beta * n)) ** (1 / (n - 1)))

        low, high = field.min(), field.max() + beta * n / (area * field.size) ** (n - 1)
        return mass(optimize.brentq(lambda level: mass(level).sum() - 1, low, high, xtol=1e-12))

    masses = np.array([response(well) for well in wells])
    for _ in range(MOST_SWEEPS):
        felt = signal.fftconvolve(kernel, (charges * masses).sum(0), "valid")
        before, masses = masses, np.array([response(f) for f in wells - charges * felt])
        if abs(masses - before).sum() < TOLERANCE:
            return masses
    return None


def _occupied(mass: Array) -> tuple[Array, Array]:
    """The first cell with mass along each axis, and one past the last."""
    cells = np.argwhere(mass > EMPTY)
    return cells.min(0), cells.max(0) + 1


def logistic_mean_field(X: Array, y: Array, prior_sd: float) -> list[Marginal] | None:
    """Coordinate ascent, ρ_j ∝ exp(−E V), for logistic regression with the prior N(0, prior_sd²).

    log(1 + eᶻ) = z/2 + log 2 + ∫₀^∞ (1 − cos ωz)/(ω sinh πω) dω, so its mean over the other
    coefficients needs only the product of their characteristic functions.
    """
    mode = np.zeros(X.shape[1])
    for _ in range(30):  # Newton's method
        p = special.expit(X @ mode)
        hessian = (X.T * p * (1 - p)) @ X + np.eye(len(mode)) / prior_sd**2
        mode -= np.linalg.solve(hessian, X.T @ (p - y) + mode / prior_sd**2)
    nodes = mode[:, None] + SCORES / np.sqrt(hessian.diagonal())[:, None]
    if abs(X @ mode).max() > math.pi / FREQUENCY_STEP / 2:
        return None
    weights = FREQUENCY_STEP / (FREQUENCIES * np.sinh(math.pi * FREQUENCIES))
    # exp(iω·X_ij·θ) by block, row, frequency and node; single precision halves the memory.
    waves = [
        np.exp(1j * (x[:, None, None] * FREQUENCIES[:, None] * at)).astype(np.complex64)
        for x, at in zip(X.T, nodes, strict=True)
    ]
    logs = np.tile(-(SCORES**2) / 2, (len(mode), 1))
    functions = np.array([wave @ special.softmax(logs[0]) for wave in waves])
    for _ in range(MOST_SWEEPS):
        before = special.softmax(logs, 1)
        for j, (wave, at) in enumerate(zip(waves, nodes, strict=True)):
            others = weights * np.delete(functions, j, 0).prod(0)
            curved = (others.ravel() @ wave.reshape(-1, len(at))).real
            logs[j] = curved + (y - 0.5) @ X[:, j] * at - at**2 / (2 * prior_sd**2)
            functions[j] = wave @ special.softmax(logs[j])
        masses = special.softmax(logs, 1)
        if abs(masses - before).sum() < TOLERANCE:
            inside = masses[:, [0, -1]].max() < TOLERANCE
            return [_density(*pair) for pair in zip(nodes, logs, strict=True)] if inside else None
    return None


def _density(nodes: Array, log_density: Array) -> Marginal:
    lattice = Lattice(nodes[:1], (nodes[-1:] - nodes[:1]) / CELLS, (CELLS,))
    logs = interpolate.make_interp_spline(nodes, log_density, k=5)(lattice.axes[0])
    return GridMarginal(lattice, special.softmax(logs))
