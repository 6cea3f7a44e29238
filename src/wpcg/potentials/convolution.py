"""The field that masses on one lattice make on another, without a matrix of all pairs."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from wpcg.core.fields import TILE, Kernel, pair_field
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, along_axes, interpolation, mesh

Function = Callable[[Tensor], Tensor]

ORDER = 6  # of the interpolation between lattices
COARSEST = 6.0  # the most cells to a node of a smooth kernel's table


class Operator(Protocol):
    def __call__(self, mass: Array) -> Array:
        """The field of ``mass``, which may have either sign."""


def evaluate(function: Function, points: Array, like: Tensor) -> Array:
    """A torch function at points (n, dim), on ``like``'s device and in its dtype."""
    with torch.no_grad():
        parts = [function(x) for x in torch.from_numpy(points).to(like).split(TILE)]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).double().cpu().numpy()


class Convolution:
    """mass ↦ Σ_b mass_b · K(x − y_b) by a padded FFT, for y in ``source`` and x in ``target``.

    Unequal lattices meet on multiples of the coarser spacing. Masses go there by the transpose of
    the interpolation that brings the field back, so that action equals reaction. In the plane they
    meet on a coarser one still if K is smooth enough for an error below ``tolerance``.
    """

    def __init__(
        self, kernel: Function, source: Lattice, target: Lattice, like: Tensor, tolerance: float = 0
    ) -> None:
        finest = np.maximum(source.spacing, target.spacing)
        factor = COARSEST if tolerance > 0 and source.dim == 2 else 1.0
        while factor >= 2:
            # Rounded to a ladder, so that a lattice's stencils serve many pairs.
            spacing = 2 ** (np.floor(3 * np.log2(factor * finest)) / 3)
            self._tabulate(kernel, source, target, spacing, like)
            if (excess := _roughness(self.table) / tolerance) <= 1:
                break
            factor *= min(0.79, excess ** (-1 / ORDER)) if excess < np.inf else 0.0
        else:
            self._tabulate(kernel, source, target, None if source == target else finest, like)
        self._padded = [fft.next_fast_len(n, real=True) for n in self.table.shape]
        self._spectrum = fft.rfftn(self.table, self._padded)

    def reversed(self) -> "Convolution":
        """From the target to the source, for an even K."""
        other = copy.copy(self)
        other._gather, other._read = [w.T for w in self._read], [w.T for w in self._gather]
        other.table = np.flip(self.table)
        other._spectrum = fft.rfftn(other.table, self._padded)
        other._valid = tuple(slice(v.stop - v.start - 1, v.stop) for v in self._valid)
        return other

    def _tabulate(
        self, kernel: Function, source: Lattice, target: Lattice, meet: Array | None, like: Tensor
    ) -> None:
        """K at every difference between the nodes: the cells themselves if ``meet`` is None."""
        self._gather: list[Array] = []
        self._read: list[Array] = []
        spacing = source.spacing if meet is None else meet
        offset, inputs, outputs = np.zeros(source.dim), source.shape, target.shape
        if meet is not None:
            start, inputs, weights = _stencils(source, tuple(spacing))
            first, outputs, self._read = _stencils(target, tuple(spacing))
            self._gather, offset = [w.T for w in weights], first - start
        steps = [k + np.arange(1 - n, m) for k, n, m in zip(offset, inputs, outputs, strict=True)]
        gaps = mesh([k * h for k, h in zip(steps, spacing, strict=True)])
        self.table = evaluate(kernel, gaps, like).reshape([len(k) for k in steps])
        origin = np.ix_(*[k == 0 for k in steps])
        if not np.isfinite(self.table[origin]).all():
            self.table[origin] = _at_singularity(kernel, spacing, like)
        self._valid = tuple(slice(n - 1, n - 1 + m) for n, m in zip(inputs, outputs, strict=True))

    def __call__(self, mass: Array) -> Array:
        # One axis at a time, so that the rows of padding are never transformed.
        spectrum = np.fft.rfft(along_axes(self._gather, mass), self._padded[-1])
        if spectrum.ndim == 1:
            spectrum *= self._spectrum
        else:
            spectrum = np.fft.fft(spectrum, self._padded[0], 0) * self._spectrum
            spectrum = np.fft.ifft(spectrum, axis=0)[self._valid[0]]
        field = np.fft.irfft(spectrum, self._padded[-1])[..., self._valid[-1]]
        return along_axes(self._read, field)


def _roughness(table: Array) -> float:
    """The largest error of interpolating the table, from its differences of that order."""
    return sum(0.005 * float(np.abs(np.diff(table, ORDER, axis)).max()) for axis in (0, 1))


@lru_cache(maxsize=64)
def _stencils(
    lattice: Lattice, spacing: tuple[float, ...]
) -> tuple[Array, tuple[int, ...], list[Array]]:
    """The first multiple of ``spacing`` that the lattice reads from, how many, and the weights."""
    places = [x / h for x, h in zip(lattice.axes, spacing, strict=True)]
    first = np.floor([p[0] for p in places]) - (ORDER - 1) // 2
    places = [p - k for p, k in zip(places, first, strict=True)]
    counts = tuple(int(p[-1]) + ORDER // 2 + 1 for p in places)
    return first, counts, [interpolation(p, n, ORDER) for p, n in zip(places, counts, strict=True)]


def _at_singularity(kernel: Function, spacing: Array, like: Tensor) -> float:
    """The K(0) with which the lattice integrates K against a narrow bell exactly.

    This removes the leading error of kernels such as log‖y‖, which is not small.
    """
    dim, width = len(spacing), 2.0
    cells = mesh([np.arange(-14.0, 15.0)] * dim)
    cells = cells[cells.any(1)]
    step, angles = 0.2, np.linspace(0, 2 * np.pi, 2 if dim == 1 else 128, endpoint=False)
    radii = np.exp(np.arange(-40 if like.dtype == torch.float64 else -20, 3, step))
    rays = np.stack([np.cos(angles), np.sin(angles)], 1)[:, :dim]
    points = np.concatenate([(radii[:, None, None] * rays).reshape(-1, dim), cells])
    shell = step * radii**dim * (1 if dim == 1 else 2 * np.pi / len(rays))
    weights = np.concatenate([shell.repeat(len(rays)), -np.ones(len(cells))])
    bell = np.exp(-(points**2).sum(1) / (2 * width**2))
    values = evaluate(kernel, points * spacing, like)
    return float((weights * bell) @ np.where(np.isfinite(values), values, 0.0))


@dataclass(frozen=True)
class _Pairs:
    """A general W, summed tile by tile between fewer nodes and interpolated from them."""

    kernel: Kernel
    nodes: Tensor
    weights: list[Array]

    def __call__(self, mass: Array) -> Array:
        gathered = along_axes([w.T for w in self.weights], mass)
        charges = torch.from_numpy(gathered.ravel()).to(self.nodes)
        field = pair_field(self.kernel, self.nodes, charges)(self.nodes).double().cpu().numpy()
        return along_axes(self.weights, field.reshape(gathered.shape))


def self_operator(interaction: Kernel, lattice: Lattice, like: Tensor) -> Operator:
    """mass ↦ ∫ W(x, y) + W(y, x) dρ(y); by FFT if W depends on x − y alone in this window."""

    def both(x: Tensor, y: Tensor) -> Tensor:
        return interaction(x, y) + interaction(y, x)

    centre = torch.from_numpy((lattice.lower + lattice.upper) / 2).to(like)
    convolution = Convolution(
        lambda y: both(centre + y / 2, centre - y / 2), lattice, lattice, like
    )
    if _agrees(both, convolution.table, lattice, like):
        return convolution
    counts = [max(ORDER, n // 3) for n in lattice.shape]
    nodes = mesh([np.linspace(x[0], x[-1], k) for x, k in zip(lattice.axes, counts, strict=True)])
    weights = [
        interpolation(np.linspace(0, k - 1, n), k, ORDER)
        for n, k in zip(lattice.shape, counts, strict=True)
    ]
    return _Pairs(both, torch.from_numpy(nodes).to(like), weights)


def _agrees(kernel: Kernel, table: Array, lattice: Lattice, like: Tensor) -> bool:
    """Whether a table by differences gives the kernel from each cell to a near and a far one."""
    shape, random = np.array(lattice.shape), np.random.default_rng(0)
    cells = np.indices(lattice.shape).reshape(lattice.dim, -1).T
    near = (cells + random.integers(-2, 3, cells.shape)).clip(0, shape - 1)
    x, y = np.concatenate([cells, cells]), np.concatenate([near, random.permutation(cells)])
    x, y = x[(x != y).any(1)], y[(x != y).any(1)]
    pairs = np.concatenate([lattice.lower + lattice.spacing * (k + 0.5) for k in (x, y)], 1)
    actual = evaluate(lambda both: kernel(*both.split(lattice.dim, -1)), pairs, like)
    rounding = torch.finfo(like.dtype).eps * (100 + np.abs(lattice.upper / lattice.spacing).max())
    gap = np.abs(actual - table[tuple((x - y + shape - 1).T)])
    return bool(gap.max() <= 10 * rounding * np.abs(actual).max())
