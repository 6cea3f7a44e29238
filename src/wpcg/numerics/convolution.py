"""The field that masses on one lattice make on another, without a matrix of all pairs."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
import scipy
import torch
from torch import Tensor

from wpcg.core.fields import TILE, Kernel, pair_field
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, Matrix, along_axes, interpolation, mesh

Function = Callable[[Tensor], Tensor]

ORDER = 6  # of the interpolation between lattices
COARSEST = 6.0  # the most cells to a node of a smooth kernel's table
RUNGS = 3  # spacings of such nodes to an octave, so that a lattice's nodes serve many pairs
PER_DIFFERENCE = 0.005  # the error of interpolating at ORDER, over the difference of that order
BELL = 2.0  # its sd in cells: wide enough for the lattice, and narrow beside any density
BELL_CELLS = 14  # on each side, beyond which the bell is below rounding
LOG_STEP, RAYS = 0.2, 128  # of the polar rule for the bell, which is then exact to about 1e-10
THINNING = 3  # cells to a node along each axis, for a W that is no convolution


class Operator(Protocol):
    def __call__(self, mass: Array) -> Array:
        """The field of ``mass``, which may have either sign."""


def evaluate(function: Function, points: Array, like: Tensor) -> Array:
    """A torch function at points (n, dim), on ``like``'s device and in its dtype."""
    x = torch.from_numpy(points).to(like)
    with torch.no_grad():
        values = function(x) if len(x) <= TILE else torch.cat(list(map(function, x.split(TILE))))
    return values.double().numpy(force=True)


@dataclass(frozen=True)
class _Nodes:
    """Evenly spaced points that stand for a lattice, and the matrices that read values off them."""

    first: Array
    shape: tuple[int, ...]
    read: list[Matrix]


class Convolution:
    """mass ↦ Σ_b mass_b · K(x − y_b) by a padded FFT, for y in ``source`` and x in ``target``.

    Unequal lattices meet on nodes of the coarser spacing. Masses go there by the transpose of the
    interpolation that brings the field back, so that action equals reaction. In the plane the nodes
    are coarser still if K is smooth enough for an error below ``tolerance``. They move with the
    lattices, so that the error pushes nothing towards a place.
    """

    def __init__(
        self, kernel: Function, source: Lattice, target: Lattice, like: Tensor, tolerance: float = 0
    ) -> None:
        finest = np.maximum(source.spacing, target.spacing)
        factor = COARSEST if tolerance > 0 and source.dim == 2 else 1.0
        while factor >= 2:
            spacing = 2 ** (np.floor(RUNGS * np.log2(factor * finest)) / RUNGS)
            self._from, self._to = (_own_nodes(side, tuple(spacing)) for side in (source, target))
            gaps = self._tabulate(kernel, self._to.first - self._from.first, spacing, like)
            if (excess := _roughness(kernel, self.table, gaps, like) / tolerance) <= 1:
                break
            factor *= min(2 ** (-1 / RUNGS), excess ** (-1 / ORDER)) if excess < np.inf else 0.0
        else:
            if source == target:
                self._from = self._to = _Nodes(source.lower, source.shape, [])
            else:  # on one set of nodes, so that a singularity of K falls on a node
                anchor = np.minimum(source.lower, target.lower)
                self._from, self._to = (_nodes(side, finest, anchor) for side in (source, target))
            offset = np.round((self._to.first - self._from.first) / finest) * finest
            origin = np.ix_(*[x == 0 for x in self._tabulate(kernel, offset, finest, like)])
            if not np.isfinite(self.table[origin]).all():
                self.table[origin] = _at_singularity(kernel, finest, like)
        self._padded = [scipy.fft.next_fast_len(n, real=True) for n in self.table.shape]
        self._spectrum = scipy.fft.rfftn(self.table, self._padded)

    def _tabulate(
        self, kernel: Function, offset: Array, spacing: Array, like: Tensor
    ) -> list[Array]:
        """Set ``table`` to K at every difference between the nodes, and return those by axis."""
        sides = zip(offset, spacing, self._from.shape, self._to.shape, strict=True)
        gaps = [start + h * np.arange(1 - n, m) for start, h, n, m in sides]
        self.table = evaluate(kernel, mesh(gaps), like).reshape([len(x) for x in gaps])
        return gaps

    def reversed(self) -> "Convolution":
        """From the target to the source, for an even K."""
        other = copy.copy(self)
        other._from, other._to, other.table = self._to, self._from, np.flip(self.table)
        other._spectrum = scipy.fft.rfftn(other.table, self._padded)
        return other

    def __call__(self, mass: Array) -> Array:
        valid = [
            slice(n - 1, end) for n, end in zip(self._from.shape, self.table.shape, strict=True)
        ]
        # One axis at a time, so that the rows of padding are never transformed.
        spectrum = np.fft.rfft(along_axes([w.T for w in self._from.read], mass), self._padded[-1])
        if spectrum.ndim == 1:
            spectrum *= self._spectrum
        else:
            spectrum = np.fft.fft(spectrum, self._padded[0], 0) * self._spectrum
            spectrum = np.fft.ifft(spectrum, axis=0)[valid[0]]
        return along_axes(self._to.read, np.fft.irfft(spectrum, self._padded[-1])[..., valid[-1]])


def _roughness(kernel: Function, table: Array, gaps: list[Array], like: Tensor) -> float:
    """The error of interpolating the table: from its differences, and at 0, where K may spike."""
    error = sum(PER_DIFFERENCE * np.abs(np.diff(table, ORDER, axis)).max() for axis in (0, 1))
    if all(x[0] < 0 < x[-1] for x in gaps):
        read = [interpolation(x[:1] / (x[0] - x[1]), len(x), ORDER) for x in gaps]
        missed = along_axes(read, table).item() - evaluate(kernel, np.zeros((1, 2)), like).item()
        error = np.maximum(error, abs(missed))
    return float(error)


def _nodes(lattice: Lattice, spacing: Array, anchor: Array) -> _Nodes:
    """The multiples of ``spacing`` from ``anchor`` that the lattice reads from."""
    places = [(x - a) / h for x, a, h in zip(lattice.axes, anchor, spacing, strict=True)]
    first = np.floor([p[0] for p in places]) - (ORDER - 1) // 2
    places = [p - k for p, k in zip(places, first, strict=True)]
    shape = tuple(int(p[-1]) + ORDER // 2 + 1 for p in places)
    read = [interpolation(p, n, ORDER) for p, n in zip(places, shape, strict=True)]
    return _Nodes(anchor + first * spacing, shape, read)


@lru_cache(maxsize=32)
def _own_nodes(lattice: Lattice, spacing: tuple[float, ...]) -> _Nodes:
    return _nodes(lattice, np.array(spacing), lattice.lower)


def _at_singularity(kernel: Function, spacing: Array, like: Tensor) -> float:
    """The K(0) with which the lattice integrates K against a narrow bell exactly.

    This removes the leading error of kernels such as log‖y‖, which is not small.
    """
    dim = len(spacing)
    cells = mesh([np.arange(-BELL_CELLS, BELL_CELLS + 1.0)] * dim)
    cells = cells[cells.any(1)]
    angles = np.linspace(0, 2 * np.pi, 2 if dim == 1 else RAYS, endpoint=False)
    radii = np.exp(np.arange(-40 if like.dtype == torch.float64 else -20, 3, LOG_STEP))
    rays = np.stack([np.cos(angles), np.sin(angles)], 1)[:, :dim]
    points = np.concatenate([(radii[:, None, None] * rays).reshape(-1, dim), cells])
    shell = LOG_STEP * radii**dim * (1 if dim == 1 else 2 * np.pi / len(rays))
    weights = np.concatenate([shell.repeat(len(rays)), -np.ones(len(cells))])
    bell = np.exp(-(points**2).sum(1) / (2 * BELL**2))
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
    counts = [max(ORDER, n // THINNING) for n in lattice.shape]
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
