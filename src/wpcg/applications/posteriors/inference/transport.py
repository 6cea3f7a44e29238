"""Invertible maps from a standard normal u to the target's coordinates z, and mixtures of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import logsumexp

from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.marginals import Array

Pullback = Callable[[Array], Array]  # from ∇f at x to the gradient in u of f(x) + log |∂x/∂u|

KNOTS = np.linspace(-2.5, 2.5, 5)  # more would follow the noise of a few hundred points
GAP = float(KNOTS[1] - KNOTS[0])


class Layer(Protocol):
    def forward(self, u: Array) -> tuple[Array, Array | float, Pullback]:
        """The images x of points (n, D), log |∂x/∂u|, and the chain rule."""

    def inverse(self, x: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Affine:
    """x = shift + matrix·u. A vector stands for a diagonal matrix."""

    shift: Array
    matrix: Array

    @cached_property
    def log_volume(self) -> float:
        if self.matrix.ndim == 1:
            return float(np.log(self.matrix).sum())
        return float(np.linalg.slogdet(self.matrix)[1])

    @cached_property
    def sd(self) -> Array:
        return self.matrix if self.matrix.ndim == 1 else np.linalg.norm(self.matrix, axis=1)

    @cached_property
    def _undo(self) -> Array:
        if self.matrix.ndim == 1:
            return 1 / self.matrix
        return np.linalg.pinv(self.matrix / self.sd[:, None], rcond=1e-15) / self.sd

    def forward(self, u: Array) -> tuple[Array, float, Pullback]:
        x = self.shift + _times(u, self.matrix.T)
        return x, self.log_volume, lambda slope: _times(slope, self.matrix)

    def inverse(self, x: Array) -> Array:
        return _times(x - self.shift, self._undo.T)

    def after(self, inner: "Affine") -> "Affine":
        """The two as one, which halves the cost."""
        shift = self.forward(inner.shift[None])[0][0]
        if inner.matrix.ndim == 1:
            return Affine(shift, self.matrix * inner.matrix)
        return Affine(shift, _times(inner.matrix.T, self.matrix.T).T)


def _times(rows: Array, matrix: Array) -> Array:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


@dataclass(frozen=True, eq=False)
class Splines:
    """An increasing map of each coordinate: the quantile functions of a mean-field fit.

    Each is ``start`` (D,) at the first knot. Its slope is ``slopes`` (knots, D) at the knots,
    linear between them and constant beyond, so the map is linear in these coefficients.
    """

    start: Array
    slopes: Array

    @cached_property
    def _values(self) -> Array:
        rises = (self.slopes[1:] + self.slopes[:-1]) * (GAP / 2)
        return self.start + np.vstack([0 * self.start, rises.cumsum(0)])

    def _in(self, cell: Array) -> tuple[Array, Array, Array]:
        """The value, slope and second derivative at the left end of each point's cell."""
        flat = cell * len(self.start) + np.arange(len(self.start))
        bends = np.diff(self.slopes, axis=0) / GAP
        return self._values.take(flat), self.slopes.take(flat), bends.take(flat)

    def forward(self, u: Array) -> tuple[Array, Array, Pullback]:
        inner = np.fmin(np.fmax(u, KNOTS[0]), KNOTS[-1])
        cell = np.minimum(((inner - KNOTS[0]) / GAP).astype(np.intp), len(KNOTS) - 2)
        value, left, bend = self._in(cell)
        offset = inner - KNOTS[0] - GAP * cell
        slope = left + bend * offset
        x = value + (left + slope) / 2 * offset + slope * (u - inner)
        return x, np.log(slope).sum(1), lambda g: g * slope + (u == inner) * bend / slope

    def inverse(self, x: Array) -> Array:
        inner = np.clip(x, self._values[0], self._values[-1])
        cell = (inner > self._values[1:-1, None]).sum(0)
        value, left, bend = self._in(cell)
        slope = np.sqrt(np.maximum(left**2 + 2 * bend * (inner - value), 1e-300))
        return KNOTS[0] + GAP * cell + 2 * (inner - value) / (left + slope) + (x - inner) / slope


@dataclass(frozen=True, eq=False)
class TransportMap:
    """z = layers[0](layers[1](… u)). Each new layer corrects what those before it left."""

    layers: tuple[Layer, ...]

    def then(self, *layers: Layer) -> "TransportMap":
        joined = list(self.layers)
        for layer in layers:
            if joined and isinstance(last := joined[-1], Affine) and isinstance(layer, Affine):
                joined[-1] = last.after(layer)
            else:
                joined.append(layer)
        return TransportMap(tuple(joined))

    def forward(self, u: Array) -> tuple[Array, Array, Pullback]:
        volume, pullbacks = np.zeros(len(u)), []
        for layer in reversed(self.layers):
            u, change, pullback = layer.forward(u)
            volume = volume + change
            pullbacks.append(pullback)

        def pull(slope: Array) -> Array:
            for pullback in reversed(pullbacks):
                slope = pullback(slope)
            return slope

        return u, volume, pull

    def inverse(self, x: Array) -> Array:
        for layer in self.layers:
            x = layer.inverse(x)
        return x

    def pulled(self, density: Evaluator, u: Array) -> tuple[Array, Array]:
        """The target's log density in the coordinates u, and its gradient."""
        z, volume, pull = self.forward(u)
        values, slopes = density.gradients(z)
        values, slopes = values + volume, pull(slopes)
        good = np.isfinite(values + slopes.sum(1))
        return np.where(good, values, -np.inf), np.where(good[:, None], slopes, 0.0)


def log_normal(u: Array) -> Array:
    return -0.5 * np.einsum("ij,ij->i", u, u) - u.shape[1] / 2 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A map for each mode, and the share of the mass that each is thought to hold."""

    maps: Sequence[TransportMap]
    shares: Array

    def log_parts(self, z: Array, base: Callable[[Array], Array] = log_normal) -> Array:
        """log(share × density) of each map's image of ``base``, shape (maps, n)."""
        rows = []
        for share, transport in zip(self.shares, self.maps, strict=True):
            u = transport.inverse(z)
            rows.append(math.log(share) + base(u) - transport.forward(u)[1])
        return np.nan_to_num(np.array(rows), nan=-1e300, neginf=-1e300)

    def log_density(self, z: Array, base: Callable[[Array], Array] = log_normal) -> Array:
        return logsumexp(self.log_parts(z, base), axis=0)


def matrix_power(matrix: Array, power: float, floor: float = 1e-12) -> Array:
    """Of a symmetric matrix, with each eigenvalue replaced by its size, at least ``floor``."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), floor) ** power) @ vectors.T
