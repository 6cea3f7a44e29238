"""An internal energy in NumPy, with the inverse of h' that turns a potential into a density."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from wpcg.core.energies import Entropy, InternalEnergy, PorousMedium
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

TINY = 1e-300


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

    def level(self, field: Array, volume: float) -> float:
        """The C for which the density of C − field has mass one, by bracketed Newton steps."""
        least = field.min()
        even, single = self.potential(np.array([1 / field.size, 1.0]) / volume)
        low, high = even, min(single, even + field.max() - least)
        heights = field[field <= least + high - self.potential(np.zeros(1))[0]] - least
        level = min(high, even + np.median(heights))
        for count in range(200):
            density, slope = self.density(level - heights)
            mass, rate = density.sum() * volume, slope.sum() * volume
            low, high = (low, level) if mass > 1 else (level, high)
            if abs(mass - 1) < 1e-13 or high - low <= 4e-16 * abs(level):
                break
            # Newton's step on √mass, which is close to linear for the usual h.
            newton = level - 2 * (mass - np.sqrt(mass)) / rate if rate > 0 else np.nan
            trusted = low < newton < high and (count < 20 or count % 2)
            level = newton if trusted else (low + high) / 2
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
        density = np.exp(exponent.clip(-600, 300)) * (exponent > -600)  # no slow subnormals
        return density, density / self.weight

    def level(self, field: Array, volume: float) -> float:
        least = field.min()
        mass = self.density(least - field)[0].sum() * volume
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


class _Tabulated(Law):
    """A user's h', piecewise linear in log ρ between knots that are added until it is accurate."""

    def __init__(self, energy: InternalEnergy) -> None:
        self._energy = energy
        logs = np.linspace(-100, 70, 1701)
        for _ in range(45):
            middles = (logs[1:] + logs[:-1]) / 2
            values, between = self._derivative(logs), self._derivative(middles)
            bend = np.abs(between - (values[1:] + values[:-1]) / 2) - 1e-13 * np.abs(between)
            rough = (bend * np.diff(logs) > 1e-6 * np.diff(values)) & (np.diff(logs) > 1e-6)
            rough |= np.isfinite(values[1:]) != np.isfinite(values[:-1])  # ρ has a ceiling
            if not rough.any() or len(logs) > 2**20:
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


def law_of(energy: InternalEnergy) -> Law:
    """The law of an internal energy, in closed form where it has one."""
    if isinstance(energy, Entropy):
        return _Entropy(energy.weight)
    if isinstance(energy, PorousMedium):
        return _Power(energy.exponent, energy.weight)
    return _Tabulated(energy)
