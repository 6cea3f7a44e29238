"""Sums of a kernel over all pairs of particles, with their gradients."""

import math
from functools import lru_cache, partial, reduce

import numpy as np
import torch
from scipy import fft, ndimage
from scipy.spatial import cKDTree
from torch import Tensor

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import mesh
from wpcg.solvers.particles.terms import Interaction, slopes, values

Sum = tuple[float, Array, Array]  # Σ W(x_a − y_b), and its gradients in x and in y

TILE = 2**15  # pairs at a time, which then stay in the processor's cache
MESH_FROM = {1: 200, 2: 250, 3: 700}  # particles, by dimension, from which a mesh is faster
FEWEST_NODES = {1: 1024, 2: 64, 3: 24}  # along the longest axis
NODES_PER_PARTICLE = 1.5  # along an axis; more nodes leave fewer close pairs to sum
CUTOFF = {1: 8.0, 2: 4.0, 3: 4.0}  # in nodes; a longer one is more exact and has more close pairs
SMOOTH = 3e-4  # a share of the kernel's range below which its close part is left to the mesh
MARGIN = 12  # nodes over which the spline filter forgets the edge of a table
MOST_CLOSE_PAIRS = 3_000_000  # about 500 MB; clusters with more are summed in tiles


def differences(x: Array, y: Array) -> Array:
    """x_a − y_b, (len(x), len(y), dim). Broadcasting over so short a last axis would be slow."""
    return np.stack([a[:, None] - b for a, b in zip(x.T, y.T, strict=True)], -1)


def terms(kernel: Interaction, gaps: Array) -> tuple[Array, Array]:
    """W and ∇W at differences, of which some may be zero."""
    value, gradient = slopes(kernel.function, gaps)
    if not np.isfinite(value.sum()):
        value = np.where(gaps.any(-1), value, np.inf if kernel.pole[0] else kernel.at_zero)
    return value, gradient


def direct(kernel: Interaction, x: Array, y: Array | None) -> Sum:
    """The sum over every pair. Without y it runs over the pairs a < b of x."""
    other = x if y is None else y
    total, of_x, of_y = 0.0, np.zeros_like(x), np.zeros_like(other)
    top = 0
    while top < len(x):
        first = top if y is None else 0
        rows = slice(top, top := min(len(x), top + max(1, TILE // (len(other) - first))))
        gaps = differences(x[rows], other[first:])
        if y is None:
            own = np.arange(len(gaps))
            gaps[own, own] = 1.0
        value, gradient = terms(kernel, gaps)
        if y is None:  # the leading square holds each of its pairs twice
            value = value.copy()
            value[own, own] = gradient[own, own] = 0.0
            value[:, : len(own)] /= 2
            gradient[:, : len(own)] /= 2
        total += value.sum()
        of_x[rows] += np.ones(gaps.shape[1]) @ gradient
        of_y[first:] -= gradient.sum(0)
    return (total, of_x + of_y, 0 * of_y) if y is None else (total, of_x, of_y)


class PairSum:
    """``direct``, or for many particles in up to three dimensions the same sum in N log N.

    That is the particle-particle particle-mesh method: W is split into a smooth part, summed by
    FFT between cubic B-splines, and a rest that vanishes beyond a few nodes. The gradient is that
    of the approximate sum, so a line search sees no noise.
    """

    def __init__(self, kernel: Interaction, periodic: bool) -> None:
        self._kernel, self._periodic = kernel, periodic
        self._mesh = lru_cache(2)(partial(_Mesh, kernel))

    def __call__(self, x: Array, y: Array | None, held: float = 0.0) -> Sum:
        """The mesh is that for clouds of the width ``held``, if that is near theirs.

        Sums on one mesh share its error, so their differences are far more exact than they are.
        """
        every, dim = x if y is None else np.concatenate([x, y]), x.shape[1]
        width = float(np.ptp(every, axis=0).max())
        resolved = 1e-9 * np.abs(every).max() < width < np.inf
        if self._periodic or not resolved or len(x) < MESH_FROM.get(dim, np.inf):
            return direct(self._kernel, x, y)
        width = held if 2 / 3 < held / width < 3 / 2 else width
        width = 2 ** (round(3 * math.log2(width)) / 3)  # few widths, so that meshes are reused
        spacing = width / max(FEWEST_NODES[dim], NODES_PER_PARTICLE * len(every) ** (1 / dim))
        return self._mesh(spacing, width)(x, y) or direct(self._kernel, x, y)


class _Mesh:
    def __init__(self, kernel: Interaction, spacing: float, width: float) -> None:
        self.kernel, self.spacing, self.cutoff = kernel, spacing, CUTOFF[kernel.dim] * spacing
        self._spectra: dict[tuple[int, ...], Array] = {}
        # Within the cutoff the smooth part blends into a quadratic that fits W near the cutoff.
        dim = kernel.dim
        points = np.random.default_rng(0).normal(size=(256, dim))
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        points = directions * np.linspace(0.5, 1, len(points))[:, None]
        powers = np.c_[np.ones(len(points)), (points[:, None] * points[..., None]).reshape(256, -1)]
        sampled = np.nan_to_num(values(kernel.function, self.cutoff * points), False, 0, 0, 0)
        fit = np.linalg.lstsq(powers, sampled)[0]
        self._level, self._bend = fit[0], torch.from_numpy(fit[1:].reshape(dim, dim))
        lengths = np.linspace(0.01, 1, len(points))[:, None] * directions
        rest = np.abs(values(self._close, self.cutoff * lengths)).max()
        self.split = not (
            kernel.smooth and rest <= SMOOTH * np.ptp(values(kernel.function, width * lengths))
        )

    def _close(self, y: Tensor) -> Tensor:
        """The part of W that vanishes, with two derivatives, at the cutoff."""
        z = y / self.cutoff
        ones = z.new_ones(z.shape[-1])  # a product sums a short axis faster than .sum does
        s, quadratic = z.square() @ ones, self._level + ((z @ self._bend) * z) @ ones
        return (self.kernel.function(y) - quadratic) * (1 - s * s * s * (10 + s * (6 * s - 15)))

    def _far(self, y: Array) -> Array:
        table, squares = values(self.kernel.function, y).copy(), np.square(y).sum(1)
        if self.split:
            close = (squares > 0) & (squares < self.cutoff**2)
            table[close] -= values(self._close, y[close])
        table[squares == 0] = self._far_at_zero
        return table

    @property
    def _far_at_zero(self) -> float:
        return float(self._level) if self.split else self.kernel.at_zero

    def _spectrum(self, shape: tuple[int, ...]) -> Array:
        """Of the table whose spline in x and in y interpolates the smooth part."""
        if shape not in self._spectra:
            axes = [self.spacing * np.arange(-n - MARGIN, n + MARGIN) for n in shape]
            table = self._far(mesh(axes)).reshape([len(axis) for axis in axes])
            table = ndimage.spline_filter(ndimage.spline_filter(table))
            table = table[(slice(MARGIN, -MARGIN),) * len(shape)]
            self._spectra[shape] = fft.rfftn(fft.ifftshift(table)).real
        return self._spectra[shape]

    def __call__(self, x: Array, y: Array | None) -> Sum | None:
        """None if the particles are so clustered that the mesh does not pay."""
        clouds = [x] if y is None else [x, y]
        # The nodes move with the centre, so that their error pushes nothing towards a place.
        centre = np.concatenate(clouds).mean(0)
        clouds = [(cloud - centre) / self.spacing for cloud in clouds]
        every = np.concatenate(clouds)
        first = np.floor(every.min(0)) - 1
        shape = tuple(fft.next_fast_len(int(n) + 3, True) for n in every.max(0) - first)
        splines = [_Splines(cloud - first, shape) for cloud in clouds]
        charges = [spline.deposit() for spline in splines]
        if self.split:
            close = np.vdot(charges[0], charges[-1]) * (2 * CUTOFF[len(shape)]) ** len(shape) / 2
            if close > min(MOST_CLOSE_PAIRS, len(x) ** 2 / 4):
                return None
        padded, inside = [2 * n for n in shape], tuple(map(slice, shape))
        spectrum = self._spectrum(shape)
        fields = [fft.irfftn(fft.rfftn(c, padded) * spectrum, padded)[inside] for c in charges]
        total = float(np.vdot(charges[0], fields[-1]))
        gradients = [
            s.gradient(f) / self.spacing for s, f in zip(splines, fields[::-1], strict=True)
        ]
        drift = np.concatenate(gradients).mean(0)
        gradients = [gradient - drift for gradient in gradients]
        if y is None:
            total = (total - len(x) * self._far_at_zero) / 2
        if self.split:
            total += self._add_close(x, y, gradients[0], gradients[-1])
        return total, gradients[0], 0 * x if y is None else gradients[1]

    def _add_close(self, x: Array, y: Array | None, of_x: Array, of_y: Array) -> float:
        tree = cKDTree(x, balanced_tree=False)
        if y is None:
            y, (a, b) = (
                x,
                np.ascontiguousarray(tree.query_pairs(self.cutoff, output_type="ndarray").T),
            )
        else:
            found = tree.sparse_distance_matrix(cKDTree(y), self.cutoff, output_type="ndarray")
            a, b = found["i"], found["j"]
        gaps = x.take(a, 0) - y.take(b, 0)
        value, gradient = slopes(self._close, gaps)
        if not np.isfinite(value.sum()):
            same = np.inf if self.kernel.pole[0] else self.kernel.at_zero - self._level
            value = np.where(gaps.any(1), value, same)
        for axis, column in enumerate(gradient.T):
            of_x[:, axis] += np.bincount(a, column, len(x))
            of_y[:, axis] -= np.bincount(b, column, len(y))
        return float(value.sum())


class _Splines:
    """The cubic B-splines of points, given in units of the nodes."""

    def __init__(self, points: Array, shape: tuple[int, ...]) -> None:
        self._shape, cell = shape, np.floor(points.T)
        t = points.T - cell
        u, tt = 1 - t, t * t
        uu = u * u
        weights = [uu * u, 4 + tt * (3 * t - 6), 4 + uu * (3 * u - 6), tt * t]
        self._weights = np.stack(weights, 1) / 6  # (dim, 4, n)
        self._slopes = np.stack([-uu, 3 * tt - 4 * t, 4 * u - 3 * uu, tt], 1) / 2
        nodes = cell.astype(int)[:, None] + np.arange(-1, 3)[:, None]
        self._nodes = nodes[0]
        for n, along in zip(shape[1:], nodes[1:], strict=True):
            self._nodes = n * self._nodes[..., None, :] + along

    def deposit(self) -> Array:
        weights = reduce(lambda a, b: a[..., None, :] * b, self._weights)
        size = int(np.prod(self._shape))
        return np.bincount(self._nodes.ravel(), weights.ravel(), size).reshape(self._shape)

    def gradient(self, field: Array) -> Array:
        near, columns = field.ravel()[self._nodes], []
        for axis in range(len(self._shape)):
            factors = [*self._weights[:axis], self._slopes[axis], *self._weights[axis + 1 :]]
            columns.append(reduce(lambda a, b: np.einsum("k...n,kn->...n", a, b), factors, near))
        return np.stack(columns, 1)
