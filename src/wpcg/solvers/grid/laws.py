"""An internal energy in NumPy, with the inverse of h' that turns a potential into a density."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from wpcg.core.energies import Congestion, Entropy, InternalEnergy, PorousMedium
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

Volumes = Array | float  # of every cell, or of each

TINY = 1e-300
LEVEL_STEPS = 200  # enough for bisection alone to reach rounding
MASS_ERROR = 1e-13  # left by the search for a level: a little above the rounding of the sum
EXPONENTS = (-600, 300)  # of a density: no slow subnormal numbers, and no overflow in a sum
LOG_DENSITIES = np.linspace(-100, 70, 1701)  # the first knots of a tabulated law
TABLE_ERROR = 1e-6  # in log ρ between knots: far below any lattice's error
MOST_KNOTS, REFINEMENTS = 2**20, 45  # the latter find a ceiling of ρ to rounding
NO_DIFFUSION = 1e-100  # the rise of the potential that fills a cell when nothing diffuses
COMPLIANCE = 1e-12  # the slope of ρ above a hard limit, relative to that below: Newton needs some


class Law(ABC):
    """h, h' and the inverse of h', elementwise."""

    @abstractmethod
    def energy(self, density: Array) -> Array:
        """h(ρ)."""

    @abstractmethod
    def potential(self, density: Array) -> Array:
        """h'(ρ), finite even where ρ = 0."""

    @abstractmethod
    def density(self, potential: Array) -> tuple[Array, Array]:
        """The ρ ≥ 0 at which h' equals ``potential``, and its derivative 1/h''(ρ)."""

    def pressure(self, density: Array) -> Array:
        """ρh'(ρ) − h(ρ). Its integral is the energy scale of a block: for entropy, the weight."""
        return np.asarray(density * self.potential(density) - self.energy(density))

    def curvature(self, density: Array) -> Array:
        """h''(ρ)."""
        return 1 / self.density(self.potential(density))[1]

    def softened(self, rise: float) -> "Law":
        """A law whose density does not jump: it fills up while the potential rises by ``rise``."""
        return self

    def level(self, field: Array, volumes: Volumes, guess: float | None = None) -> float:
        """The C for which the density of C − field has mass one, by bracketed Newton steps.

        It bisects unless Newton's step is half the one before last (Numerical Recipes, ``rtsafe``).
        """
        least, volumes = field.min(), np.broadcast_to(volumes, field.shape)
        even, single = self.potential(1 / np.array([volumes.sum(), volumes.min()]))
        low, high = even, min(single, even + field.max() - least)
        reached = field <= least + high - self.potential(np.zeros(1))[0]
        heights, volumes = field[reached] - least, volumes[reached]
        level = np.clip(even + np.median(heights) if guess is None else guess - least, low, high)
        last = before = np.inf
        for _ in range(LEVEL_STEPS):
            density, slope = self.density(level - heights)
            mass, rate = density @ volumes, slope @ volumes
            low, high = (low, level) if mass > 1 else (level, high)
            if abs(mass - 1) < MASS_ERROR or high - low <= 4e-16 * abs(level):
                break
            # Newton's step on √mass, which is close to linear for the usual h.
            newton = level - 2 * (mass - np.sqrt(mass)) / rate if rate > 0 else np.nan
            if not (low < newton < high and abs(newton - level) <= before / 2):
                newton = (low + high) / 2
            level, last, before = newton, abs(newton - level), last
        return float(least + level)


class _Entropy(Law):
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def energy(self, density: Array) -> Array:
        return np.asarray(self.weight * density * np.log(density + TINY))

    def potential(self, density: Array) -> Array:
        return np.asarray(self.weight * (np.log(density + TINY) + 1))

    def density(self, potential: Array) -> tuple[Array, Array]:
        exponent = potential / self.weight - 1
        density = np.exp(exponent.clip(*EXPONENTS)) * (exponent > EXPONENTS[0])
        return density, density / self.weight

    def level(self, field: Array, volumes: Volumes, guess: float | None = None) -> float:
        least = field.min()
        mass = integral(self.density(least - field)[0], volumes)
        return float(least - self.weight * np.log(mass))


class _Power(Law):
    def __init__(self, exponent: float, weight: float) -> None:
        self.exponent, self.weight = exponent, weight

    def energy(self, density: Array) -> Array:
        return np.asarray(self.weight * density**self.exponent)

    def potential(self, density: Array) -> Array:
        return np.asarray(self.weight * self.exponent * density ** (self.exponent - 1))

    def density(self, potential: Array) -> tuple[Array, Array]:
        positive, power = np.maximum(potential, 0), 1 / (self.exponent - 1)
        density = (positive / (self.weight * self.exponent)) ** power
        return density, power * density / (positive + TINY)


class _Quadratic(_Power):
    """The paper's h, for which ρ is piecewise linear in the potential."""

    def __init__(self, weight: float) -> None:
        super().__init__(2, weight)

    def energy(self, density: Array) -> Array:
        return np.asarray(self.weight * density * density)

    def pressure(self, density: Array) -> Array:
        return self.energy(density)

    def potential(self, density: Array) -> Array:
        return 2 * self.weight * density

    def density(self, potential: Array) -> tuple[Array, Array]:
        rate = 0.5 / self.weight
        return np.maximum(potential, 0) * rate, (potential > 0) * rate

    def level(self, field: Array, volumes: Volumes, guess: float | None = None) -> float:
        """Michelot's projection on the simplex: drop the cells above the level, and repeat."""
        if not isinstance(volumes, float):
            return super().level(field, volumes, guess)
        least, depth = field.min(), 2 * self.weight / volumes
        heights = field.ravel() - least
        if guess is not None and len(some := heights[heights < guess - least]):
            heights = heights[heights < (depth + some.sum()) / len(some)]  # any cells give too high
        while True:
            level = (depth + heights.sum()) / len(heights)
            if len(below := heights[heights < level]) in (0, len(heights)):
                return float(least + level)
            heights = below


class _Limited(Law):
    """A law that holds up to the density ``limit``, and there becomes all but rigid."""

    def __init__(self, below: Law, limit: float, hard: bool = False) -> None:
        self._below, self._limit, self._hard = below, limit, hard
        self._full = below.potential(np.array([limit]))[0]
        self._yield = COMPLIANCE * below.density(np.array([self._full]))[1][0]

    def softened(self, rise: float) -> Law:
        return _Limited(_Quadratic(rise / self._limit / 2), self._limit) if self._hard else self

    def energy(self, density: Array) -> Array:
        allowed = np.minimum(density, self._limit)  # only a start exceeds it by more than rounding
        return self._below.energy(allowed)

    def pressure(self, density: Array) -> Array:
        return self._below.pressure(np.minimum(density, self._limit))

    def potential(self, density: Array) -> Array:
        allowed = np.minimum(density, self._limit)
        return np.asarray(self._below.potential(allowed) + (density - allowed) / self._yield)

    def density(self, potential: Array) -> tuple[Array, Array]:
        density, slope = self._below.density(allowed := np.minimum(potential, self._full))
        excess = potential - allowed
        return density + self._yield * excess, np.where(excess > 0, self._yield, slope)


class _Tabulated(Law):
    """A user's h', piecewise linear in log ρ between knots that are added until it is accurate."""

    def __init__(self, energy: InternalEnergy) -> None:
        self._energy = energy
        logs = LOG_DENSITIES
        for _ in range(REFINEMENTS):
            middles = (logs[1:] + logs[:-1]) / 2
            values, between = self._derivative(logs), self._derivative(middles)
            bend = np.abs(between - (values[1:] + values[:-1]) / 2) - 1e-13 * np.abs(between)
            rough = (bend * np.diff(logs) > TABLE_ERROR * np.diff(values)) & (
                np.diff(logs) > TABLE_ERROR
            )
            rough |= np.isfinite(values[1:]) != np.isfinite(values[:-1])  # ρ has a ceiling
            if not rough.any() or len(logs) > MOST_KNOTS:
                break
            logs = np.union1d(logs, middles[rough])
        values = self._derivative(logs)
        logs, values = logs[np.isfinite(values)], values[np.isfinite(values)]
        highest = np.maximum.accumulate(values)
        rising = np.r_[values[1:] > highest[:-1] + 1e-14 * np.abs(values[1:]), True]
        self._logs, self._values = logs[rising], highest[rising]
        if len(self._logs) < 10:
            raise InputError("The grid solver needs a strictly convex internal energy h.")
        self._rates = np.r_[0, np.diff(self._logs) / (np.diff(self._values) + TINY), 0]

    def _derivative(self, logs: Array) -> Array:
        density = torch.from_numpy(np.exp(logs))
        slope = torch.where(
            self._energy(density).isfinite(), self._energy.derivative(density), np.nan
        )
        return slope.numpy()

    def energy(self, density: Array) -> Array:
        ceiling = np.exp(self._logs[-1])
        # Beyond the ceiling, which only a start or rounding exceeds, h goes on as a straight line.
        allowed = np.minimum(density, ceiling)
        beyond = (density - allowed) * self._values[-1]
        return np.asarray(self._energy(torch.from_numpy(allowed)).detach().numpy() + beyond)

    def potential(self, density: Array) -> Array:
        return np.interp(np.log(density + TINY), self._logs, self._values)

    def density(self, potential: Array) -> tuple[Array, Array]:
        knot = np.searchsorted(self._values, potential)
        below, rate = (knot - 1).clip(0), self._rates[knot]
        density = np.exp(self._logs[below] + rate * (potential - self._values[below])) * (knot > 0)
        return density, density * rate


def integral(values: Array, volumes: Volumes) -> float:
    """Of a function that has these values on the cells."""
    return float(values.sum() * volumes if isinstance(volumes, float) else np.vdot(values, volumes))


def law_of(energy: InternalEnergy) -> Law:
    """The law of an internal energy, in closed form where it has one."""
    if isinstance(energy, Entropy):
        return _Entropy(energy.weight)
    if isinstance(energy, PorousMedium):
        quadratic = energy.exponent == 2
        return _Quadratic(energy.weight) if quadratic else _Power(energy.exponent, energy.weight)
    if isinstance(energy, Congestion):
        if energy.diffusion is not None:
            return _Limited(law_of(energy.diffusion), energy.limit)
        return _Limited(_Quadratic(NO_DIFFUSION / energy.limit), energy.limit, hard=True)
    return _Tabulated(energy)
