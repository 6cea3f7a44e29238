"""The proximal step of a block with internal energy, by Newton's method on its knots.

In 1-D, W2 is the L² distance between quantile functions, so the step minimises

    J(y) = E[V_j(x) + h(ρ)/ρ + (x − anchor)²/(2τ)] + W,    x = link(y(Z)),

over piecewise linear y: a finite element problem whose Hessian is tridiagonal but for W.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from wpcg.core.block import Block
from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field
from wpcg.core.marginals import Array, QuantileMarginal
from wpcg.core.marginals.quantile import FRACTIONS, in_cells
from wpcg.numerics.newton import Search, backtrack
from wpcg.solvers.quantile.energy import cross_curvature, evaluate, per_mass, self_field
from wpcg.solvers.quantile.gibbs import REFINE_ABOVE

MAX_KNOTS, MAX_INTERACTING_KNOTS = 2049, 257  # W costs the square of the second
REFINEMENTS = 12  # rounds of halving cells; each costs a Newton solve
NEWTON_STEPS = 200  # a safety limit
MAX_OVERFLOWS = 300  # of trial points, before the block is taken to press against a wall
# Newton's decrement (Boyd and Vandenberghe, section 9.5), over the energy of stretching the
# marginal by its own size:
TOLERANCE = 1e-18  # below this there is nothing left to do
FULL_STEP = 1e-12  # below this one last step is taken, since J is too coarse to judge it
STALLED = 1e-10  # a shortened step that gains less has met a kink, and is the last
DAMPINGS = (1e-2, 1e2, 1e6)  # of the convex model, in turn; more is safer and slower
FAR = 6.0  # scores beyond this hold too little mass to count in the residual
_RIGHT = FRACTIONS[:, None]
_LEFT = 1 - _RIGHT


@dataclass(frozen=True)
class Solved:
    """The outcome of a step."""

    marginal: QuantileMarginal
    value: float  # J
    gradient: float  # the norm in L²(ρ) of the Wasserstein gradient of J; τ times it is ‖η‖
    converged: bool  # whether Newton's method converged
    convex: bool  # whether V_j + x²/(2τ) is convex where the marginal lies


@dataclass(frozen=True)
class _Model:
    """J at a point, and its quadratic model there."""

    value: float
    size: float  # of J's terms, which sets its rounding error
    gradient: Array
    local: Array  # second derivatives at the Gauss points: in y, in y and the cell's length,
    mixed: Array
    stiff: Array  # and in that length
    convex: bool

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


@dataclass(frozen=True)
class Proximal:
    """One block's proximal problem. ``anchor`` maps scores to x; ``field`` None leaves V out."""

    block: Block
    field: Field | None
    tau: float
    anchor: Callable[[Array], Array]

    def solve(self, start: QuantileMarginal, accuracy: float) -> Solved:
        """Minimise, halving cells until the quantile function is accurate."""
        most = MAX_KNOTS if self.block.interaction is None else MAX_INTERACTING_KNOTS
        solved = self._newton(start)
        for _ in range(REFINEMENTS):
            marginal = solved.marginal
            errors = cell_errors(marginal)
            cells = np.argsort(-errors)[: max(0, most - len(marginal.scores))]
            cells = cells[errors[cells] > REFINE_ABOVE * accuracy / len(errors)]
            cells = cells[np.diff(marginal.scores)[cells] > 1e-9]
            if errors.sum() <= accuracy or not len(cells):
                break
            middles = (marginal.scores[cells] + marginal.scores[cells + 1]) / 2
            scores = np.sort(np.concatenate([marginal.scores, middles]))
            solved = self._newton(marginal.through(scores, marginal.at(scores)))
        return solved

    def _newton(self, marginal: QuantileMarginal) -> Solved:
        anchor = self.anchor(in_cells(marginal.scores))
        model = self._model(marginal, anchor)
        if not model.finite:
            raise DivergenceError(
                f"V or W is NaN or infinite where block {self.block.name!r} has mass"
            )
        mass, converged, overflows = to_knots(marginal.weights), False, 0
        rounding = 100 * float(np.finfo(marginal.like.cpu().numpy().dtype).eps)
        for _ in range(NEWTON_STEPS):
            step = self._direction(marginal, model)
            decrement = -float(model.gradient @ step)
            unit = float(model.stiff.sum(0) @ np.diff(marginal.values) ** 2)
            if converged := decrement <= TOLERANCE * unit:
                break
            last = decrement < max(rounding * model.size, FULL_STEP * unit)
            ceiling = model.value + (2 * decrement + rounding * model.size if last else 0.0)
            search, failed = self._search(marginal, anchor, step, mass, ceiling)
            if (overflows := overflows + failed) > MAX_OVERFLOWS:
                raise DivergenceError(
                    f"block {self.block.name!r} is pressed against a place where V or W is "
                    "NaN or overflows; if the parameter is restricted, give its block bounds"
                )
            if not search.accepted:
                break
            fell = max(model.value - search.point[1].value, 1e-4 * decrement)
            marginal, model = search.point
            if converged := last or (search.length < 1 and fell < STALLED * unit):
                break
        slopes = np.exp(marginal.link.log_slope(marginal.values))
        norm = math.sqrt(
            ((model.gradient / slopes) ** 2 / mass)[np.abs(marginal.scores) < FAR].sum()
        )
        return Solved(marginal, model.value, norm, bool(converged), model.convex)

    def _search(
        self, marginal: QuantileMarginal, anchor: Array, step: Array, mass: Array, ceiling: float
    ) -> tuple[Search[tuple[QuantileMarginal, _Model]], int]:
        """Backtrack until J is below ``ceiling``; also how many trial points overflowed."""
        finite = []

        def trial(length: float) -> tuple[QuantileMarginal, _Model]:
            moved = _moved(marginal, length * step, mass)
            model = self._model(moved, anchor)
            finite.append(model.finite)
            return moved, model

        search = backtrack(trial, lambda point, _: finite[-1] and point[1].value < ceiling)
        return search, finite.count(False)

    def _model(self, marginal: QuantileMarginal, anchor: Array) -> _Model:
        link, weights, y = marginal.link, marginal.weights, marginal.inner
        x, gaps = link(y), np.diff(marginal.values)
        terms = np.zeros((3, *x.shape))
        if self.field is not None:
            terms += evaluate(self.field, x, marginal.like, 2)
        terms[0] += (x - anchor) ** 2 / (2 * self.tau)
        terms[1] += (x - anchor) / self.tau
        terms[2] += 1 / self.tau
        convex = bool((terms[2] >= 0).all())
        if self.block.interaction is not None:
            own = self_field(self.block.interaction, x, weights, marginal.like)
            value, slope, bend = evaluate(own, x, marginal.like, 2)
            terms += value / 2, slope, np.nan_to_num(bend, posinf=0.0, neginf=0.0)
        assert self.block.internal is not None
        energy, pressure, firmness = per_mass(self.block.internal, marginal.log_density())
        force, local, mixed = terms[1], terms[2], np.zeros_like(x)
        if link.sides:
            slope, (first, second) = np.exp(link.log_slope(y)), link.bend(y)
            local = (local * slope + force * first) * slope
            local += firmness * first**2 - pressure * second
            force, mixed = force * slope - pressure * first, firmness * first / gaps
        gradient = to_knots(weights * force)
        push = (weights * pressure).sum(0) / gaps
        gradient[:-1] += push
        gradient[1:] -= push
        return _Model(
            float((weights * (terms[0] + energy)).sum()),
            float((weights * (np.abs(terms[0]) + np.abs(energy))).sum()),
            gradient,
            weights * np.nan_to_num(local, posinf=0.0, neginf=0.0),
            weights * mixed,
            weights * np.abs(pressure + firmness) / gaps**2,
            convex,
        )

    def _direction(self, marginal: QuantileMarginal, model: _Model) -> Array:
        """Newton's step, or where J is not convex, the step of a convex model."""
        gaps = np.diff(marginal.values)
        reach = np.abs(marginal.inner - marginal.location[0]) + marginal.location[1]
        floor = model.stiff * (gaps / reach) ** 2  # the curvature of a step as long as the spread
        exact = _bands(model.local + 1e-9 * floor, model.mixed, model.stiff)
        if (dense := self._dense(marginal)) is not None:
            dense += np.diag(exact[0]) + np.diag(exact[1], 1)
            _, step, failed = lapack.dposv(dense, -model.gradient)
        else:
            *_, step, failed = lapack.dptsv(*exact, -model.gradient)
        for damping in DAMPINGS:
            if failed or not np.isfinite(step).all():
                safe = _bands(np.abs(model.local) + damping * floor, 0.0, model.stiff)
                *_, step, failed = lapack.dptsv(*safe, -model.gradient)
        return np.zeros_like(step) if failed else step

    def _dense(self, marginal: QuantileMarginal) -> Array | None:
        """The part of W's Hessian that couples distant knots."""
        if self.block.interaction is None:
            return None
        link, y, cells = marginal.link, marginal.inner, len(marginal.scores) - 1
        pulls = (marginal.weights * np.exp(link.log_slope(y))).ravel()
        cross = cross_curvature(self.block.interaction, link(y).ravel(), pulls, marginal.like)
        if cross is None:
            return None
        half = to_knots(cross.reshape(-1, 2, cells))
        return to_knots(half.T.reshape(-1, 2, cells))


def cell_errors(marginal: QuantileMarginal) -> Array:
    """Each cell's share of the error of the piecewise linear form, as in ``gibbs.tabulate``."""
    steps = np.diff(marginal.scores)
    turns = np.abs(np.diff(np.log(np.diff(marginal.values) / steps))) / (steps[1:] + steps[:-1])
    bends = steps * (np.append(turns[0], turns) + np.append(turns, turns[-1]))
    far = (marginal.inner.mean(0) - marginal.shape[0]) / marginal.shape[1]
    return marginal.weights.sum(0) * (1 + far**2) / 2 * np.minimum(bends, 10) ** 2 / 24


def to_knots(values: Array) -> Array:
    """The transpose of ``in_cells``: (..., 2, K−1) → (..., K)."""
    out = np.zeros((*values.shape[:-2], values.shape[-1] + 1))
    out[..., :-1] = (values * _LEFT).sum(-2)
    out[..., 1:] += (values * _RIGHT).sum(-2)
    return out


def _bands(local: Array, mixed: Array | float, stiff: Array) -> tuple[Array, Array]:
    diagonal = np.zeros(stiff.shape[1] + 1)
    diagonal[:-1] = (local * _LEFT**2 - 2 * mixed * _LEFT + stiff).sum(0)
    diagonal[1:] += (local * _RIGHT**2 + 2 * mixed * _RIGHT + stiff).sum(0)
    return diagonal, (local * _LEFT * _RIGHT + mixed * (_LEFT - _RIGHT) - stiff).sum(0)


def _moved(marginal: QuantileMarginal, step: Array, mass: Array) -> QuantileMarginal:
    """After a step that agrees with ``step`` to first order but keeps every cell open."""
    values = marginal.values
    gaps = np.diff(values)
    change = np.diff(step) / gaps
    factor = np.where(change > -0.5, 1 + change, 0.5 * np.exp(np.minimum(2 * change + 1, 0)))
    gaps = np.maximum(gaps * factor.clip(0.01, 10), 1e-13 * np.abs(values[1:] + step[1:]))
    middle = int(mass.cumsum().searchsorted(0.5))  # sums run outwards, so far tails cost no digits
    new = np.concatenate([-gaps[:middle][::-1].cumsum()[::-1], [0], gaps[middle:].cumsum()])
    new += values[middle] + step[middle]
    return replace(marginal, values=new.clip(*marginal.link.reach), moments=None)
