"""A smooth kernel between two windows of the plane, as a short series of Chebyshev polynomials.

K(x − y) ≈ Σ_ab c_ab T_a(x₁ − y₁) T_b(x₂ − y₂), and each factor splits into polynomials of x and of
y. A few moments of the source then give the whole field, on any lattices that divide the windows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, mesh

SAMPLES = 48  # differences along each axis at which K is evaluated
MOST = 42  # terms along each; the rest show that the series has ended, or that an FFT is cheaper
SLACK = 4  # the sum of the terms left out, which bounds the error, over the error in a field

Window = tuple[float, float, float, float]


def window(lattice: Lattice) -> Window:
    """The corner and the extent, rounded so that every division of one window gives the same."""
    x, y = lattice.lower.tolist()
    width, height = (lattice.spacing * lattice.shape).astype(np.float32).tolist()
    return x, y, width, height


@dataclass(frozen=True)
class Series:
    """A sum over b of one matrix along each axis, from the source's degrees to the target's."""

    across: Array  # by (target, b, source)
    along: Array  # by (b, source, target), so that two matrix products make the whole sum

    @property
    def degrees(self) -> int:
        return len(self.across)

    def reversed(self) -> "Series":
        """From the target to the source, for an even K."""
        return Series(self.across.swapaxes(0, 2).copy(), self.along.swapaxes(1, 2).copy())

    def field(self, moments: Array) -> Array:
        """The coefficients of K ∗ ρ from the ``moments`` of ρ, of which it takes the lowest."""
        n = self.degrees
        half = self.across.reshape(-1, n) @ moments[:n, :n]
        return np.asarray(half.reshape(n, -1) @ self.along.reshape(-1, n))

    def operator(self, target: Lattice) -> Callable[[Array], Array]:
        """mass ↦ K ∗ mass, from any lattice on the source's window to this one on the target's."""
        return lambda mass: values(self.field(moments(mass, self.degrees)), target)


def moments(mass: Array, degrees: int) -> Array:
    """The means of T_p(x₁)·T_q(x₂), with the window scaled to the square from −1 to 1."""
    return np.asarray(_at_cells(degrees, len(mass)).T @ mass @ _at_cells(degrees, mass.shape[1]))


def values(coefficients: Array, lattice: Lattice) -> Array:
    """Of a series, at the centres of a lattice's cells."""
    rows, columns = (_at_cells(len(coefficients), cells) for cells in lattice.shape)
    return np.asarray(rows @ coefficients @ columns.T)


def expand(
    kernel: Callable[[Array], Array], source: Window, target: Window, tolerance: float
) -> Series | None:
    """The shortest series that gives K's fields to ``tolerance``; None if K is too rough."""
    halves = np.add(source[2:], target[2:]) / 2  # of the range of x − y
    middle = np.subtract(target[:2], source[:2]) + np.subtract(target[2:], source[2:]) / 2
    gaps = mesh(
        [centre + half * _nodes(SAMPLES) for centre, half in zip(middle, halves, strict=True)]
    )
    found = kernel(np.concatenate([gaps.T, np.zeros((2, 1))], 1).T)
    terms = _transform(SAMPLES) @ found[:-1].reshape(SAMPLES, SAMPLES) @ _transform(SAMPLES).T
    sizes = np.abs(terms)
    left_out = (sizes.sum(0) + sizes.sum(1))[::-1].cumsum()[::-1]
    count = max(2, SAMPLES - int((left_out <= SLACK * tolerance).sum()))
    if count > MOST:
        return None
    terms = terms[:count, :count]
    if (np.abs(middle) <= halves).all():  # K may have a spike at 0 that falls between the nodes
        first, second = _polynomials(count, -middle / halves)
        if not abs(first @ terms @ second - found[-1]) <= SLACK * tolerance:
            return None
    shares = np.divide(target[2:], 2 * halves)
    # T_a(s·x − (1 − s)·y) has next to no terms in x above the degree a·√s.
    degrees = min(count, math.ceil(count * math.sqrt(max(*shares, *(1 - shares)))) + 1)
    across, along = (_split(count, degrees, share) for share in shares.tolist())
    return Series(terms.T @ across.swapaxes(0, 1), along.swapaxes(1, 2).copy())


@lru_cache(maxsize=64)
def _split(count: int, degrees: int, share: float) -> Array:
    """T_a(share·x − (1 − share)·y) in terms of T_p(x)·T_q(y), indexed by (a, p, q)."""
    nodes, transform = _nodes(degrees), _transform(degrees)
    samples = _polynomials(count, (share * nodes[:, None] - (1 - share) * nodes).ravel())
    return np.asarray(transform @ samples.T.reshape(count, degrees, degrees) @ transform.T)


def _polynomials(count: int, places: Array) -> Array:
    """T_0 to T_(count − 1) at places from −1 to 1, shape (places, count)."""
    return np.asarray(np.cos(np.arange(count)[:, None] * np.arccos(places.clip(-1, 1))).T)


@lru_cache
def _nodes(n: int) -> Array:
    return np.asarray(np.cos(np.pi * (np.arange(n) + 0.5) / n))


@lru_cache
def _transform(n: int) -> Array:
    """From values at the nodes to coefficients."""
    weights = np.r_[1, np.full(n - 1, 2)] / n
    return np.asarray(weights[:, None] * _polynomials(n, _nodes(n)).T)


@lru_cache(maxsize=256)
def _at_cells(degrees: int, cells: int) -> Array:
    return np.ascontiguousarray(_polynomials(degrees, (2 * np.arange(cells) + 1) / cells - 1))
