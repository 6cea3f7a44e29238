"""All blocks at once, linearised at a state: how far the minimiser is, and a step towards it."""

from functools import cached_property

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import profile
from wpcg.core.state import State
from wpcg.numerics.newton import backtrack
from wpcg.solvers.grid.fields import (
    GridMemory,
    flat,
    grids,
    mean,
    objective,
    slopes,
    split,
    with_masses,
)
from wpcg.solvers.grid.frame import shifted
from wpcg.solvers.grid.newton import DAMPING, newton_step
from wpcg.solvers.grid.response import keeping_mass, settle
from wpcg.solvers.grid.symmetry import distances, symmetries

# The share of its residual that Newton's step leaves; small, since a soft mode may hide in it.
FORCING = 1e-3
INVARIANT = 1e-4  # a motion whose axes cancel to this share leaves the state as it is
LONG_SHIFT = 0.5  # sds: a step that shifts a block farther must take its window along
MOST_EXPANSION = 1e6  # multiples of such a shift that are tried
LEAST_DAMPING = 1e-9  # about the rounding of a curvature
BACKTRACKS = 10  # of a step that does not lower F


def joint(state: State) -> "Joint":
    """The linearisation at a state, made once."""
    return state.cached(Joint, lambda: Joint(state))


class Joint:
    """Fields and changes of mass are flat vectors that run through every block's cells."""

    def __init__(self, state: State[GridMemory]) -> None:
        self.state, self.fields, self.marginals = state, state.memory.fields, grids(state)
        holding, residuals, self._losses = [], [], []
        for j, marginal in enumerate(self.marginals):
            law, volumes, occupied = (
                self.fields.laws[j],
                marginal.lattice.volumes,
                marginal.mass > 0,
            )
            internal, total = law.potential(marginal.mass / volumes), self.fields.total(state, j)
            total = total - (mean(total, marginal) + mean(internal, marginal))
            # The field to which the present masses are the response.
            holding.append(np.where(occupied | (total < -internal), -internal, total))
            residuals.append(total - holding[-1])
            self._losses.append(keeping_mass(law.density(internal)[1] * volumes * occupied))
        self._holding, self._residual = holding, flat(residuals)

    def split(self, vector: Array) -> list[Array]:
        return split(vector, self.marginals)

    def indifferent(self, shifts: list[Array]) -> bool:
        """Whether shifting the blocks so is a symmetry of F."""
        if not (motions := symmetries(self.state)):
            return False
        wanted = np.zeros_like(motions[0].rates)
        wanted[:, : len(shifts[0])] = shifts
        along = sum(np.vdot(motion.rates, wanted) ** 2 for motion in motions)
        return bool(along >= (1 - INVARIANT) * np.vdot(wanted, wanted))

    @cached_property
    def _neutral(self) -> list[tuple[Array, Array]]:
        """Orthonormal rises of the field that move the state along a symmetry, and their losses."""
        found: list[tuple[Array, Array]] = []
        for motion in symmetries(self.state):
            terms = []
            for j, m in enumerate(self.marginals):
                total, periodic = self.fields.total(self.state, j), self.fields.boxes[j].periodic
                velocity = motion.velocity(j, m.lattice.points)
                terms.append(
                    np.reshape(slopes(total, m.lattice, periodic), (m.dim, -1)) * velocity.T
                )
            by_axis = np.concatenate(terms, 1)
            rise = by_axis.sum(0)
            for known, lost in found:
                rise = rise - np.vdot(lost, rise) * known
            size = np.vdot(rise, lost := self._loss(rise))
            if size > INVARIANT * sum(np.vdot(part, self._loss(part)) for part in by_axis) > 0:
                found.append((rise / np.sqrt(size), lost / np.sqrt(size)))
        return found

    def across(self, rise: Array) -> Array:
        """A rise of the field without its part along the symmetries of F."""
        for known, lost in self._neutral:
            rise = rise - np.vdot(lost, rise) * known
        return rise

    def loss(self, rise: Array) -> Array:
        """The mass that each cell loses under a small rise of the field, symmetries apart."""
        return self._loss(self.across(rise))

    def _loss(self, rise: Array) -> Array:
        return flat([loss(part) for loss, part in zip(self._losses, self.split(rise), strict=True)])

    def interact(self, change: Array) -> Array:
        """How the fields change with the masses."""
        return flat(self.fields.interact(self.state, self.split(change)))

    def after(self, rise: Array) -> State:
        """The blocks' response to this rise of the fields that hold them."""
        parts = zip(self.fields.laws, self.marginals, self._holding, self.split(rise), strict=True)
        masses = [settle(law, m.lattice.volumes, held + up).mass for law, m, held, up in parts]
        return with_masses(self.state, masses)

    def shifts(self, rise: Array) -> list[Array]:
        """How far each mean moves, to first order."""
        return [
            -np.array([profile(lost, a) @ (x - x[0]) for a, x in enumerate(m.lattice.axes)])
            for m, lost in zip(self.marginals, self.split(self.loss(rise)), strict=True)
        ]

    def translated(self, shifts: list[Array], length: float) -> State:
        """The state with the blocks shifted, as far as the walls allow."""
        parts = enumerate(zip(self.marginals, shifts, self.fields.boxes, strict=True))
        return self.state.moved(
            {j: shifted(m, length * shift, box) for j, (m, shift, box) in parts}
        )

    @cached_property
    def step(self) -> Array:
        """Newton's step for the fields."""
        return self.across(newton_step(self._residual, self.loss, self.interact, FORCING))

    def undamped(self) -> State:
        """Where Newton's step leads if modes that are all but flat get their full share of it."""
        step = newton_step(self._residual, self.loss, self.interact, FORCING, LEAST_DAMPING)
        return self.after(self.across(step))

    @cached_property
    def target(self) -> State:
        """Where Newton's step leads."""
        return self.after(self.step)

    @cached_property
    def remaining(self) -> float:
        """The length of Newton's step: in moments, or as the mass that it moves if that is more."""
        pairs = zip(self.marginals, grids(self.target), strict=True)
        moved = max(np.abs(a.mass - b.mass).sum() / 2 for a, b in pairs)
        return float(max(distances(self.state, self.target).max(), moved))

    def improved(self) -> State:
        """The state after as much of Newton's step as lowers F."""
        value = objective(self.state)
        if (shifted_state := self._shift_search()) is not self.state:
            return shifted_state
        search = backtrack(
            lambda length: self.target if length == 1 else self.after(length * self.step),
            lambda trial, _: objective(trial) <= value + 1e-13 * abs(value),
            tries=BACKTRACKS,
        )
        return search.point if search.accepted else self.state

    def _shift_search(self) -> State:
        """The best state along the shift in Newton's step, by doubling its length.

        The lattices move along, which a change of the masses cannot do for a block far from home.
        """
        shifts, lost = self.shifts(self.step), self.loss(self.step)
        reach = max(np.abs(s / m.scale).max() for s, m in zip(shifts, self.marginals, strict=True))
        # Where F is flatter than the damping, Newton's step falls far short.
        soft = np.vdot(lost, self._residual) < 2 * DAMPING * np.vdot(lost, self.step)
        best, length = self.state, 1.0
        while (
            reach > LONG_SHIFT or (soft and reach > self.remaining / 2)
        ) and length <= MOST_EXPANSION:
            if not objective(trial := self.translated(shifts, length)) < objective(best):
                break
            best, length = trial, 2 * length
        return best
