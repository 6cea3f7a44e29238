"""Layers that straighten funnels and curved ridges, which no rotation can.

Such a posterior is nearly Gaussian once a few coordinates, mostly scales, are held fixed. Laplace's
method along each of them gives the centre and the spread of the rest. For a Gaussian hierarchy with
one scale this is exact, whether the model was written centred or not.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from wpcg.applications.posteriors.inference.transport import (
    Affine,
    Pullback,
    TransportMap,
    matrix_power,
)
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.marginals import Array
from wpcg.numerics.newton import backtrack

MOST_COORDINATES = 600  # each knot takes a few Hessians by differences
MOST_HELD = 4
WORTH = 0.2  # the share of the gradient's nonlinearity that holding a coordinate must remove
DEPTH = 12.0  # nats that the held coordinate's marginal falls before its knots end
MOST_KNOTS = 24  # on each side
NUDGE = 1e-3  # sds, for differences of gradients


@dataclass(frozen=True, eq=False)
class ConditionalLayer:
    """x[rest] = m(s) + basis·(σ(s) u[rest]), where s = u[held]; the other coordinates stay.

    ``table`` holds m and log σ at the ``knots``, between which they are cubic splines.
    """

    held: int
    rest: Array
    basis: Affine
    knots: Array
    table: Array

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, self.table)

    def _at(self, s: Array) -> list[Array]:
        """m, log σ and their slopes, continued as straight lines beyond the knots."""
        inner = np.fmin(np.fmax(s, self.knots[0]), self.knots[-1])
        slope, size = self._spline(inner, 1), len(self.rest)
        value = self._spline(inner) + slope * (s - inner)[:, None]
        return [value[:, :size], value[:, size:], slope[:, :size], slope[:, size:]]

    def forward(self, u: Array) -> tuple[Array, Array, Pullback]:
        centre, logs, drift, growth = self._at(u[:, self.held])
        x, scale = u.copy(), np.exp(logs)
        scaled = scale * u[:, self.rest]
        x[:, self.rest] = centre + self.basis.forward(scaled)[0]

        def pull(slope: Array) -> Array:
            out, own = slope.copy(), slope[:, self.rest]
            turned = own @ self.basis.matrix
            out[:, self.rest] = turned * scale
            out[:, self.held] += (own * drift + (turned * scaled + 1) * growth).sum(1)
            return out

        return x, logs.sum(1) + self.basis.log_volume, pull

    def inverse(self, x: Array) -> Array:
        centre, logs, *_ = self._at(x[:, self.held])
        u = x.copy()
        u[:, self.rest] = self.basis.inverse(x[:, self.rest] - centre) / np.exp(logs)
        return u


@dataclass(frozen=True, eq=False)
class Slice:
    """Laplace's method at one value of the held coordinate; ``axes`` is the covariance's root."""

    point: Array
    axes: Array
    log_mass: float


def straighten(
    density: Evaluator, rough: TransportMap, rng: np.random.Generator
) -> TransportMap | None:
    """A new map about the centre of ``rough``; None if holding no coordinate helps."""
    dim = density.dim
    if not 1 < dim <= MOST_COORDINATES:
        return None
    centre = rough.forward(np.zeros((1, dim)))[0][0]
    cloud = rough.forward(rng.standard_normal((10 * dim + 200, dim)))[0]
    if not np.isfinite(sd := cloud.std(0)).all() or not sd.all():
        return None
    root = sd[:, None] * matrix_power(np.corrcoef(cloud.T), 0.5)
    held = _choose(density, centre, root, rng)
    rest = np.setdiff1d(np.arange(dim), held)
    transport = TransportMap(())
    if held:
        axes = _without(root, held)[rest]
        axes = np.asarray(np.linalg.qr(axes.T, mode="r")).T
    for j in held:
        top = _seek(density, transport, j, rest, Slice(centre, axes, 0.0), sd[j])
        slices = [] if top is None else _march(density, transport, j, rest, top, sd[j])
        if len(slices) < 4:
            return None
        knots = np.array([piece.point[j] for piece in slices])
        masses = np.array([piece.log_mass for piece in slices])
        transport = transport.then(_layer(j, rest, knots, slices, masses))
        grid = np.linspace(knots[0], knots[-1], 400)
        weights = softmax(np.interp(grid, knots, masses))
        centre, axes = centre.copy(), np.eye(len(rest))
        centre[j], centre[rest], sd[rest] = weights @ grid, 0, 1
        sd[j] = math.sqrt(weights @ (grid - centre[j]) ** 2)
    return transport.then(Affine(centre, sd)) if held else None


def _without(root: Array, held: list[int]) -> Array:
    """A root of the covariance given the coordinates ``held``."""
    if not held:
        return root
    frame = np.linalg.qr(root[held].T)[0]
    return root - root @ frame @ frame.T


def _choose(density: Evaluator, centre: Array, root: Array, rng: np.random.Generator) -> list[int]:
    """Greedily, the coordinates that leave the gradient most nearly linear when they are held."""
    dim = len(centre)
    probes = rng.standard_normal((32 if dim <= 50 else 8, dim))
    _, slope, hessian = _expand(density, TransportMap(()), centre, np.arange(dim), root)
    units = root / np.linalg.norm(root, axis=1, keepdims=True)

    def bends(sets: list[list[int]]) -> Array:
        frames = [np.linalg.qr(units[chosen].T)[0] for chosen in sets]
        moves = np.array([probes - probes @ frame @ frame.T for frame in frames])
        values, slopes = density.gradients(centre + moves.reshape(-1, dim) @ root.T)
        errors = (slopes @ root).reshape(moves.shape) - slope + moves @ hessian
        sizes = [((e - e @ f @ f.T) ** 2).sum(1) for e, f in zip(errors, frames, strict=True)]
        return np.sqrt(np.where(np.isfinite(values).reshape(len(sets), -1), sizes, 0)).mean(1) ** 2

    held: list[int] = []
    first = left = bends([[]])[0]
    while len(held) < min(MOST_HELD, max(dim // 2, 1)) and left > 0.1 + first / 50:
        options = [j for j in range(dim) if j not in held]
        found = bends([[*held, j] for j in options])
        if not found.min() < (1 - WORTH) * left:
            break
        held, left = [*held, options[found.argmin()]], found.min()
    return held


def _expand(
    density: Evaluator, transport: TransportMap, point: Array, rest: Array, axes: Array
) -> tuple[float, Array, Array]:
    """log p, its gradient and minus its Hessian along ``axes``, in the coordinates ``rest``."""
    points = np.tile(point, (len(rest) + 1, 1))
    points[1:, rest] += NUDGE * axes.T
    values, slopes = transport.pulled(density, points)
    slopes = slopes[:, rest] @ axes
    hessian = (slopes[0] - slopes[1:]) / NUDGE
    value = values[0] if np.isfinite(values).all() else -math.inf
    return value, slopes[0], (hessian + hessian.T) / 2


def _settle(
    density: Evaluator,
    transport: TransportMap,
    point: Array,
    rest: Array,
    axes: Array,
    steps: int = 10,
) -> Slice | None:
    """Newton's method on the coordinates ``rest``; None if it finds no mode."""
    point = point.copy()
    for _ in range(steps):
        value, slope, hessian = _expand(density, transport, point, rest, axes)
        if not np.isfinite(value + hessian.sum()):
            return None
        curvatures, turn = np.linalg.eigh(hessian)
        turn = turn / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))
        axes, slope = axes @ turn, slope @ turn
        if slope @ slope < 0.05 and curvatures[0] > 1e-4:
            point[rest] += axes @ slope
            return Slice(point, axes, value + slope @ slope / 2 + np.linalg.slogdet(axes)[1])
        step = np.zeros_like(point)
        step[rest] = axes @ slope
        if (higher := _uphill(density, transport, point, step, value)) is None:
            return None
        point = higher
    return None


def _uphill(
    density: Evaluator, transport: TransportMap, point: Array, step: Array, value: float
) -> Array | None:
    """The longest halving of ``step`` that takes log p above ``value``; None if none does."""
    found = backtrack(
        lambda length: point + length * step,
        lambda trial, _: transport.pulled(density, trial[None])[0][0] > value,
        tries=7,
    )
    return found.point if found.accepted else None


def _seek(
    density: Evaluator, transport: TransportMap, j: int, rest: Array, start: Slice, sd: float
) -> Slice | None:
    """A slice near the top of the marginal of coordinate ``j``, by strides that double.

    A fit that began in the neck of a funnel can be far from it.
    """
    best = _settle(density, transport, start.point, rest, start.axes, 30)
    if best is None:
        return None
    for stride in (2 * sd, -2 * sd):
        for _ in range(MOST_KNOTS):
            point = best.point + stride * (np.arange(density.dim) == j)
            new = _settle(density, transport, point, rest, best.axes, 20)
            if new is not None and new.log_mass > best.log_mass:
                best, stride = new, 2 * stride
            elif abs(stride := stride / 4) < sd:
                break
    return best


def _march(
    density: Evaluator, transport: TransportMap, j: int, rest: Array, first: Slice, sd: float
) -> list[Slice]:
    """Slices to both sides of ``first`` until they hold no mass, in order of coordinate ``j``."""
    slices = [first]
    for step in (-sd, sd):
        last, trend, failures = first, 0 * first.point, 0
        for _ in range(MOST_KNOTS):
            guess = last.point + step * trend
            guess[j] = last.point[j] + step
            if (new := _settle(density, transport, guess, rest, last.axes)) is None:
                if (failures := failures + 1) > 2:
                    break
                step /= 3
                continue
            slices.append(new)
            # Knots lie so close that no spread changes by much more than a factor of 2.
            ratios = np.linalg.svd(np.linalg.solve(last.axes, new.axes), compute_uv=False)
            change = max(
                np.abs(np.log(ratios)).max() / 0.7, abs(new.log_mass - last.log_mass) / 2.5
            )
            trend, last = (new.point - last.point) / step, new
            step /= np.clip(change, 0.6, 2)
            if new.log_mass < max(piece.log_mass for piece in slices) - DEPTH:
                break
    return sorted(slices, key=lambda piece: piece.point[j])


def _layer(
    j: int, rest: Array, knots: Array, slices: list[Slice], masses: Array
) -> ConditionalLayer:
    """In the basis that makes the covariances at both ends of the bulk diagonal."""
    bulk = np.flatnonzero(masses > masses.max() - DEPTH / 2)
    low, high = slices[bulk[0]].axes, slices[bulk[-1]].axes
    basis = high @ np.linalg.svd(np.linalg.solve(high, low))[0]
    rows = [
        np.r_[
            piece.point[rest], -np.log(np.linalg.norm(np.linalg.solve(piece.axes, basis), axis=0))
        ]
        for piece in slices
    ]
    return ConditionalLayer(j, rest, Affine(np.zeros(len(rest)), basis), knots, np.array(rows))
