"""How far a state is from the minimiser, judged by the blocks' best responses to it.

A response shows the error of one block's shape, but not a long valley that the means lie along
together. Newton's step for all the centres at once shows that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal, as_array
from wpcg.core.potential import Average
from wpcg.core.state import State
from wpcg.core.translation import Shift, solve_shift
from wpcg.solvers.quantile.adaptive import AdaptiveGibbs
from wpcg.solvers.quantile.gibbs import near_gaussian
from wpcg.solvers.quantile.newton import Proximal, cell_errors
from wpcg.solvers.quantile.step import AtomStep, gibbs_weight

_PROBES = np.linspace(-4, 4, 81)
_MASS = np.exp(-(_PROBES**2) / 2) / np.exp(-(_PROBES**2) / 2).sum()
STIFFER = 1.02  # a response this much stiffer than the mean of V'' has met a wall or a kink
RESAMPLING = 0.06  # W2 in sds between two discretisations of a density, over √(their KL error)


@dataclass(frozen=True)
class Response:
    """The minimiser of F over one block, with the others held still."""

    marginal: Marginal
    error: float  # of its discretisation, as a KL divergence; 1 if it was not found
    rough: bool = False  # it took an adaptive grid, so it may have a wall that nodes do not see


def best_responses(average: Average, indices: Sequence[int], accuracy: float) -> list[Response]:
    """Of several blocks to the same state."""
    olds = {
        j: marginal
        for j in indices
        if gibbs_weight(average.blocks[j])
        and isinstance(marginal := average.marginals[j], QuantileMarginal)
    }
    weights = np.array([gibbs_weight(average.blocks[j]) for j in olds])
    found = near_gaussian(average, [*olds], [*olds.values()], weights, accuracy) if olds else {}
    return [
        Response(*found[j]) if j in found else _best_response(average, j, accuracy) for j in indices
    ]


def all_responses(state: State, accuracy: float) -> list[Response]:
    """Every block's, computed once for a state."""
    blocks = range(len(state.marginals))
    return state.cached(Response, lambda: best_responses(state.average, blocks, accuracy))


def sweep(state: State, accuracy: float) -> State:
    """Each block's best response in turn, which cannot raise F."""
    for j in range(len(state.marginals)):
        state = state.moved({j: best_responses(state.average, [j], accuracy)[0].marginal})
    return state.settled()


def _best_response(average: Average, j: int, accuracy: float) -> Response:
    block, old, field = average.blocks[j], average.marginals[j], average.field(j)
    if isinstance(old, Cloud):
        x = as_array(old.points)[:, 0]
        cloud, _, converged = AtomStep(block, field, math.inf, x, old.points).solve(old)
        return Response(cloud, 0.0 if converged else 1.0)
    assert isinstance(old, QuantileMarginal)
    if weight := gibbs_weight(block):
        return Response(*AdaptiveGibbs(block.name, field, old, weight).solve(accuracy), rough=True)
    solved = Proximal(block, field, math.inf, np.zeros_like).solve(old, accuracy)
    return Response(
        solved.marginal, cell_errors(solved.marginal).sum() if solved.converged else 1.0
    )


def location(marginal: Marginal) -> tuple[float, float]:
    """The centre and spread, in the link's coordinate where there is one."""
    if isinstance(marginal, QuantileMarginal):
        return marginal.location
    return float(marginal.mean), float(marginal.sd)


def distance(old: Marginal, new: Marginal, scale: float) -> float:
    """About W2/scale; far tails and the gap between two modes count for less."""
    if isinstance(old, QuantileMarginal) and isinstance(new, QuantileMarginal):
        y = old.at(_PROBES)
        return float(_MASS @ (1.8 * abs(new.at(_PROBES) - y) / (scale + abs(y - old.location[0]))))
    gaps = as_array(new.nodes()[0]) - as_array(old.nodes()[0])
    return float(np.sqrt(np.mean((gaps / scale) ** 2)))


@dataclass(frozen=True, eq=False)
class Linearization:
    """A state beside its best responses."""

    state: State
    responses: list[Response]

    @classmethod
    def of(cls, state: State, accuracy: float) -> "Linearization":
        responses = all_responses(state, accuracy)
        return state.cached(cls, lambda: cls(state.detached(), responses))

    @cached_property
    def _atoms(self) -> Array:
        return np.array([isinstance(m, Cloud) for m in self.state.marginals])

    @cached_property
    def weights(self) -> Array:
        """Each block's ``gibbs_weight``."""
        return np.array([gibbs_weight(block) for block in self.state.problem.blocks])

    @cached_property
    def _now(self) -> Array:
        return np.array([location(m) for m in self.state.marginals]).T

    @cached_property
    def _next(self) -> Array:
        return np.array([location(r.marginal) for r in self.responses]).T

    @cached_property
    def scale(self) -> Array:
        """Each block's unit of length. A point mass has no spread, so its journey stands in."""
        centre, spread = self._now
        if not self._atoms.any():
            return spread
        origin = self.state.memory.origin
        travelled = (np.abs(centre - origin[0]) + origin[1]) * self._atoms
        unit = np.minimum(travelled, np.abs(centre) + 1e-3 * travelled) + 1e-6 * travelled.max()
        return spread + self._atoms * (unit + 1e-9 * np.abs(centre) + 1e-150)

    @property
    def point(self) -> Array:
        """Centres, then log spreads: the coordinates in which iterations are accelerated."""
        return np.append(self._now[0], np.log(np.where(self._atoms, 1, self._now[1])))

    @property
    def units(self) -> Array:
        return np.append(self.scale, np.ones_like(self.scale))

    @cached_property
    def plain(self) -> Array:
        """The responses' change to ``point``."""
        stretch = np.where(self._atoms, 1, self._next[1] / self._now[1])
        return np.append(self._next[0] - self._now[0], np.log(stretch))

    @cached_property
    def newton(self) -> Array:
        """``plain``, with the centres' change corrected for their coupling."""
        if (joint := self.state.average.joint_step(self.plain)) is not None:
            return joint
        return np.append(self._shift.step, self.plain[len(self.scale) :])

    @cached_property
    def _shift(self) -> Shift:
        """Newton's step for the centres, from the gradient where V is convex and smooth."""
        smooth = self.state.problem.potential.convex and not any(r.rough for r in self.responses)
        free = not any(b.domain.bounded or b.interaction for b in self.state.problem.blocks)
        average = self.state.average
        return average.shift(average.gradient()) if smooth and free else self._by_responses()

    @cached_property
    def stiffness(self) -> Array:
        """The force that moves each block's response by one unit."""
        return self.weights / (self._next[1] ** 2 + self._atoms)

    def matrix(self, exact: bool = False) -> Array:
        """The curvature of F in the centres. ``exact`` lets each shape adapt as well."""
        matrix = self.state.average.linked_hessian.copy()
        bounded = np.array([block.domain.bounded for block in self.state.problem.blocks])
        # A wall or a kink stiffens a block in a way that the mean of V'' does not show.
        own = (self.weights > 0) & (
            exact | bounded | (self.stiffness > STIFFER * matrix.diagonal())
        )
        diagonal = np.where(own, self.stiffness, matrix.diagonal())
        alone = ~own & (bounded | ~(diagonal > 0))
        matrix[alone], matrix[:, alone] = 0, 0
        np.fill_diagonal(matrix, np.where(alone, 1.0, diagonal))
        return matrix

    def _by_responses(self) -> Shift:
        moves = self.plain[: len(self.scale)]
        if (factored := self.state.average.factored) is not None:
            entries = np.maximum(factored.entries, self.stiffness)
            return Shift(factored.with_entries(entries).solve(entries * moves))
        if len(moves) > 1 and np.isfinite(matrix := self.matrix()).all():
            return solve_shift(matrix, -matrix.diagonal() * moves)
        return Shift(moves)

    @property
    def flat(self) -> bool:
        """Whether F has no curvature along some joint shift."""
        return self._shift.flat

    @cached_property
    def error(self) -> float:
        """The distance left, but for slow modes other than the centres'."""
        errors = np.array([min(r.error, 1e-2) for r in self.responses])
        pairs = zip(self.state.marginals, self.responses, self.scale, strict=True)
        shapes = np.array([distance(m, r.marginal, scale) for m, r, scale in pairs])
        # Two discretisations of one density differ by this much.
        shapes -= RESAMPLING * np.sqrt(errors) + 1e-6 * ~self._atoms
        moves = np.abs(self.newton / self.units).reshape(2, -1)
        worst = np.max([shapes.max(), (moves - errors).max(), 0.0])
        return math.inf if np.isnan(worst) else float(worst)
