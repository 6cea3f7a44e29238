"""How a block's masses respond to a fixed field when moving them has a cost."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy
from scipy.linalg import cho_solve_banded, cholesky_banded

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.solvers.grid.laws import Law, Volumes, integral
from wpcg.solvers.grid.response import Linear, Response

WIDEST_BAND = 160  # beyond it a sparse factorisation is faster and smaller
MOST_STEPS = 300
# The edge of a support keeps a line search short, so Newton's method first takes full steps. If
# they have not converged, so many steps of each cycle have a line search.
FULL_STEPS, SEARCHED_STEPS, CYCLE = 40, 12, 20
BISECTIONS = 60
TOLERANCE = 1e-5  # the mass out of balance, as a share of that moved, at which to stop
ACCEPTABLE, ACCEPTABLE_MASS = 1e-2, 1e-4  # that share, and a further mass, beyond which to give up
DENSE = 1e-9  # of the largest mass: a cell whose first variation is a fair first guess
CELL_STEPS, CELL_ERROR = 40, 1e-3  # of the cellwise correction, which need only be rough
LINEAR = 1e-6  # a relative bend of h' that needs no such correction
ISOLATED = 1e-30  # of the largest entry: the diagonal of a cell that obstacles shut in
WOLFE = (-0.1, 0.5)  # shares of the dual's first slope between which a line search stops


class Transport:
    """The response from ``start`` when a flux J through a face costs J²/(2·conductance).

    With L the weighted Laplacian, the masses m = start − Lμ have h'(m) + field = μ where they are
    positive. That μ maximises a concave dual, which Newton's method solves. Along each axis,
    ``conductances`` has one from each cell to the next, and from the last to the first.
    """

    def __init__(self, law: Law, volume: Volumes, start: Array, conductances: list[Array]) -> None:
        self._law, self._volume, self._start = law, volume, start
        self.conductances = conductances
        self._potential: Array | None = None  # the last μ, from which the next solve starts

    def __call__(self, field: Array) -> Response:
        law, volume, diagonal = self._law, self._volume, self._diagonal()
        field = field - field.flat[self._start.argmax()]
        potential = self._guess(field) if self._potential is None else self._potential
        potential = potential + law.level(field - potential, volume)
        # h' is carried beside μ, whose rounding would lose the thin edge of a high exponent.
        internal = potential - field

        def balance(step: Array | float) -> tuple[Array, Array, Array]:
            density, slope = law.density(internal + step)
            mass = density * volume
            return self._start - mass - self._laplacian(potential + step), mass, slope * volume

        excess, mass, slope = balance(0.0)
        for count in range(MOST_STEPS):
            solve = self._factorise(slope + diagonal)
            step = solve(excess)
            if count >= FULL_STEPS and count % CYCLE < SEARCHED_STEPS:
                step *= _step_length(lambda s: balance(s)[0], step, excess)
                potential, internal = potential + step, internal + step
            else:
                linear = internal + step
                internal = _relaxed(law, linear, (mass + slope * step) / volume, diagonal / volume)
                potential = potential + step + (internal - linear)
            excess, mass, slope = balance(0.0)
            rounding = 1e-13 + 1e-15 * np.vdot(diagonal, np.abs(potential))
            if not np.abs(excess).sum() > TOLERANCE * np.abs(mass - self._start).sum() + rounding:
                break
        if (
            not np.abs(excess).sum()
            <= ACCEPTABLE * np.abs(mass - self._start).sum() + ACCEPTABLE_MASS
        ):
            raise DivergenceError("the proximal step on the grid could not be solved")
        self._potential, mass = potential, mass / mass.sum()
        # The dual's value, whose error is the square of the solve's: a line search compares it.
        moving = np.vdot(potential, self._start - mass - self._laplacian(potential) / 2)
        cost = integral(law.energy(mass / volume), volume) + float(moving)
        return Response(mass, cost, lambda rise: self._laplacian(solve(slope * rise)))

    def _guess(self, field: Array) -> Array:
        """The first variation at the start, which is the answer for a short step."""
        dense = self._start > DENSE * self._start.max()
        variation = field + self._law.potential(self._start / self._volume)
        typical = np.median(variation[dense])
        return np.where(dense & (np.abs(field) < 1e50), variation, np.minimum(variation, typical))

    def _laplacian(self, potential: Array) -> Array:
        total = np.zeros_like(potential)
        for axis, conductance in enumerate(self.conductances):
            flux = conductance * (np.roll(potential, -1, axis) - potential)
            total += np.roll(flux, 1, axis) - flux
        return total

    def _diagonal(self) -> Array:
        total = sum(c + np.roll(c, 1, axis) for axis, c in enumerate(self.conductances))
        return np.where(total, total, ISOLATED * np.max(total))

    def _factorise(self, diagonal: Array) -> Linear:
        """A solver for L with this diagonal, with the cells ordered for the narrowest band."""
        shape = diagonal.shape
        order: Literal["C", "F"] = "C" if shape[-1] <= shape[0] else "F"
        strides = np.array(np.empty(shape, np.uint8, order).strides)
        bands = [-conductance.ravel(order) for conductance in self.conductances]
        diagonal = diagonal.ravel(order) * (1 + 1e-13)
        periodic = any(c.take(-1, axis).any() for axis, c in enumerate(self.conductances))
        if periodic or strides.max() > WIDEST_BAND:
            cells = np.arange(diagonal.size).reshape(shape, order=order)
            here = [cells.ravel(order)] * len(shape)
            there = [np.roll(cells, -1, axis).ravel(order) for axis in range(len(shape))]
            places = (
                np.concatenate([here[0], *here, *there]),
                np.concatenate([here[0], *there, *here]),
            )
            matrix = scipy.sparse.coo_array((np.concatenate([diagonal, *bands, *bands]), places))
            matrix.eliminate_zeros()
            solve = scipy.sparse.linalg.splu(
                matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0
            ).solve
        else:
            packed = np.zeros((strides.max() + 1, diagonal.size), order="F")
            packed[0], packed[strides] = diagonal, bands
            factor = cholesky_banded(packed, overwrite_ab=True, lower=True, check_finite=False)

            def solve(b: Array) -> Array:
                return np.asarray(cho_solve_banded((factor, True), b, check_finite=False))

        return lambda b: solve(b.ravel(order)).reshape(shape, order=order)


def _relaxed(law: Law, linear: Array, promised: Array, coupling: Array) -> Array:
    """For each cell, the u with ρ(u) + coupling·(u − linear) = promised, roughly.

    This corrects a Newton step for the bend of h' (a nonlinear Jacobi sweep). Where ρ is convex in
    u the steps then converge monotonically.
    """
    out, empty = linear.copy(), law.potential(np.zeros(1))
    bent = np.abs(law.density(linear)[0] - promised) > LINEAR * np.abs(promised) + 1e-200
    linear, promised, coupling = linear[bent], promised[bent], coupling[bent]
    by_mass, drained = law.potential(promised.clip(0)), linear + promised / coupling
    low = np.minimum(np.minimum(linear, by_mass), drained)
    high = np.minimum(np.maximum(linear, by_mass), drained)
    at = high = np.minimum(high, law.potential((coupling * (drained - low)).clip(0)))
    for _ in range(CELL_STEPS):
        density, slope = law.density(at)
        gap = density + coupling * (at - drained)
        low, high = np.where(gap > 0, low, at), np.where(gap > 0, at, high)
        size = density + np.abs(promised) + 1e-12 * coupling * np.abs(linear)
        if (done := (np.abs(gap) <= CELL_ERROR * size) | (drained <= empty)).all():
            break
        step = -gap / (slope + coupling)
        by_mass = law.potential((density + slope * step).clip(0))
        newton = np.where(slope > coupling, by_mass, at + step)
        inside = (low < newton) & (newton < high)
        at = np.where(done, at, np.where(inside, newton, (low + high) / 2))
    out[bent] = at
    return out


def _step_length(excess: Callable[[Array], Array], step: Array, first: Array) -> float:
    """A length near the dual's maximum along ``step``, by its slope, which rounding spares.

    It brackets Wolfe's curvature condition. Backtracking alone stops short of the kink that a hard
    limit makes, and Newton's method then stalls.
    """
    low, high, length, ascent = 0.0, 1.0, 1.0, np.vdot(first, step)
    for _ in range(BISECTIONS):
        slope = np.vdot(excess(length * step), step)
        if not slope >= WOLFE[0] * ascent:
            high = length
        elif slope > WOLFE[1] * ascent and length < 1:
            low = length
        else:
            break
        length = (low + high) / 2
    return length
