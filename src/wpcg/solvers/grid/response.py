"""How a block's masses respond to a fixed field, with or without a cost for moving them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.solvers.grid.laws import Law

Linear = Callable[[Array], Array]

WIDEST_BAND = 160  # beyond it a sparse factorisation is faster and smaller


@dataclass(frozen=True)
class Response:
    """The masses that minimise ``cost`` + field·mass."""

    mass: Array
    cost: float  # H and the cost of moving
    loss: Linear  # the mass that each cell loses under a small rise of the field


def settle(law: Law, volume: float, field: Array) -> Response:
    """The equilibrium in a field: h'(ρ) + field is constant wherever ρ > 0."""
    field = field - field.min()
    density, slope = law.density(law.level(field, volume) - field)
    mass, slope = density / density.sum(), slope * volume
    share = slope / max(slope.sum(), 1e-300)
    cost = float(law.energy(mass / volume).sum() * volume)
    return Response(mass, cost, lambda rise: slope * (rise - np.vdot(share, rise)))


class Transport:
    """The response from ``start`` when a flux J through a face costs J²/(2·conductance).

    With L the weighted Laplacian, the masses m = start − Lμ have h'(m) + field = μ where they are
    positive. That μ maximises a concave dual, which Newton's method with a line search solves.
    """

    def __init__(self, law: Law, volume: float, start: Array, conductances: list[Array]) -> None:
        self._law, self._volume, self._start = law, volume, start
        self.conductances = conductances
        self._potential: Array | None = None  # the last μ, from which the next solve starts

    def __call__(self, field: Array) -> Response:
        law, volume = self._law, self._volume
        field = field - field.flat[self._start.argmax()]
        potential = self._guess(field) if self._potential is None else self._potential

        def balance(potential: Array) -> tuple[Array, Array, Array]:
            density, slope = law.density(potential - field)
            mass = density * volume
            return self._start - mass - self._laplacian(potential), mass, slope * volume

        potential = potential + law.level(field - potential, volume)
        excess, mass, slope = balance(potential)
        for count in range(300):
            moved = np.abs(mass - self._start).sum()
            if count and np.abs(excess).sum() <= 1e-5 * moved + 1e-13:
                break
            solve = self._factorise(slope)
            step = solve(excess)
            ascent = np.vdot(excess, step)
            length, (excess, mass, slope) = _search(balance, potential, step, ascent)
            potential = potential + length * step
            if np.abs(step[mass > 1e-12]).max(initial=0) <= 1e-12 * np.abs(
                potential[mass > 1e-12]
            ).max(initial=0):
                break
        if not np.abs(excess).sum() <= 1e-2 * np.abs(mass - self._start).sum() + 1e-6:
            raise DivergenceError("the proximal step on the grid could not be solved")
        self._potential, mass = potential, mass / mass.sum()
        moving = np.vdot(potential, self._laplacian(potential)) / 2
        cost = float(law.energy(mass / volume).sum() * volume + moving)
        return Response(mass, cost, lambda rise: self._laplacian(solve(slope * rise)))

    def _guess(self, field: Array) -> Array:
        """The first variation at the start, which is the answer for a short step."""
        dense = self._start > 1e-9 * self._start.max()
        variation = field + self._law.potential(self._start / self._volume)
        typical = np.median(variation[dense])
        return np.where(dense & (np.abs(field) < 1e50), variation, np.minimum(variation, typical))

    def _laplacian(self, potential: Array) -> Array:
        total = np.zeros_like(potential)
        for axis, conductance in enumerate(self.conductances):
            flux = conductance * np.diff(potential, axis=axis)
            total[faces(axis, 0)] -= flux
            total[faces(axis, 1)] += flux
        return total

    def _factorise(self, slope: Array) -> Linear:
        """A solver of (diag(slope) + L)x = b, with the cells ordered for the narrowest band."""
        order = "C" if slope.shape[-1] <= slope.shape[0] else "F"
        strides = np.array(np.empty(slope.shape, np.uint8, order).strides)
        diagonal, bands = slope.copy(), []
        for axis, conductance in enumerate(self.conductances):
            band = np.zeros_like(slope)
            band[faces(axis, 0)] = -conductance
            diagonal -= band
            diagonal[faces(axis, 1)] += conductance
            bands.append(band.ravel(order))
        diagonal = diagonal.ravel(order) * (1 + 1e-13)
        if strides.max() > WIDEST_BAND:
            sides = [band[:-k] for band, k in zip(bands, strides, strict=True)]
            matrix = diags_array([diagonal, *sides, *sides], offsets=[0, *strides, *-strides])
            solve = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
        else:
            packed = np.zeros((strides.max() + 1, slope.size), order="F")
            packed[0], packed[strides] = diagonal, bands
            factor = cholesky_banded(packed, overwrite_ab=True, lower=True, check_finite=False)

            def solve(b: Array) -> Array:
                return np.asarray(cho_solve_banded((factor, True), b, check_finite=False))

        return lambda b: solve(b.ravel(order)).reshape(slope.shape, order=order)


def faces(axis: int, side: int) -> tuple[slice, ...]:
    """The cells below (``side`` 0) or above (1) the inner faces across an axis."""
    return (slice(None),) * axis + (slice(1, None) if side else slice(None, -1),)


def _search(
    balance: Callable[[Array], tuple[Array, Array, Array]], start: Array, step: Array, ascent: float
) -> tuple[float, tuple[Array, Array, Array]]:
    """A length near the dual's maximum along ``step``, by its slope, which rounding spares."""
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(60):
        found = balance(start + length * step)
        slope = np.vdot(found[0], step)
        if not slope >= -0.1 * ascent:
            high = length
        elif slope > 0.5 * ascent and length < 1:
            low = length
        else:
            break
        length = (low + high) / 2
    return length, found
