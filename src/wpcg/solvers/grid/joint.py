"""All blocks at once, linearised at a state: how far the minimiser is, and a step towards it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import profile
from wpcg.core.state import State
from wpcg.solvers.grid.fields import WALL, GridMemory, grids, mean, objective
from wpcg.solvers.grid.frame import moved, within
from wpcg.solvers.grid.newton import DAMPING, newton_step
from wpcg.solvers.grid.response import settle
from wpcg.solvers.grid.symmetry import symmetries


def joint(state: State) -> "Joint":
    """The linearisation at a state, made once."""
    return state.cached(Joint, lambda: Joint(state))


def distance(a: GridMarginal, b: GridMarginal) -> float:
    """The largest gap in a mean, an sd or half a covariance, in units of the first's sds."""
    (mean_a, cov_a), (mean_b, cov_b), scale = a.moments, b.moments, a.scale
    shape = np.abs(cov_a - cov_b) / np.outer(scale, scale) / 2
    return float(max((np.abs(mean_a - mean_b) / scale).max(), shape.max()))


class Joint:
    """Fields and changes of mass are flat vectors that run through every block's cells."""

    def __init__(self, state: State[GridMemory]) -> None:
        self.state, self.fields, self.marginals = state, state.memory.fields, grids(state)
        self._ends = np.cumsum([m.mass.size for m in self.marginals])[:-1]
        holding, residuals, slopes = [], [], []
        for j, marginal in enumerate(self.marginals):
            law, volume = self.fields.laws[j], marginal.lattice.volume
            internal, total = law.potential(marginal.mass / volume), self.fields.total(state, j)
            total = total - mean(total + internal, marginal)
            # The field to which the present masses are the response.
            holding.append(np.where(marginal.mass > 0, -internal, np.maximum(total, -internal)))
            residuals.append(total - holding[-1])
            slopes.append(law.density(internal)[1] * volume * (marginal.mass > 0))
        self._holding, self._residual = _flat(holding), _flat(residuals)
        self._slopes = [(s, s / max(s.sum(), 1e-300)) for s in slopes]

    def split(self, vector: Array) -> list[Array]:
        parts = np.split(vector, self._ends)
        return [p.reshape(m.mass.shape) for p, m in zip(parts, self.marginals, strict=True)]

    @cached_property
    def symmetries(self) -> list[list[Array]]:
        return symmetries(self.state)

    def indifferent(self, direction: Array) -> bool:
        """Whether shifting all blocks this way is a symmetry of F."""
        if not self.symmetries:
            return False
        motions = np.stack([velocities[0].ravel() for velocities in self.symmetries], 1)
        wanted = np.resize(direction, len(motions))
        return bool(np.allclose(motions @ np.linalg.lstsq(motions, wanted)[0], wanted, atol=1e-3))

    @cached_property
    def _neutral(self) -> list[tuple[Array, Array]]:
        """Orthonormal rises of the field that move the state along a symmetry, and their losses."""
        found: list[tuple[Array, Array]] = []
        for velocities in self.symmetries:
            terms = []
            for j, (m, velocity) in enumerate(zip(self.marginals, velocities, strict=True)):
                total = self.fields.total(self.state, j)
                slopes = [np.gradient(total, h, axis=a) for a, h in enumerate(m.lattice.spacing)]
                terms.append(np.stack(slopes, -1).reshape(velocity.shape) * velocity)
            rise, gross = _flat([t.sum(1) for t in terms]), _flat([t[:, 0] for t in terms])
            for known, lost in found:
                rise = rise - np.vdot(lost, rise) * known
            size = np.vdot(rise, lost := self._loss(rise))
            if size > 1e-4 * np.vdot(gross, self._loss(gross)) > 0:  # else the state is unmoved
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
        parts = zip(self.split(rise), self._slopes, strict=True)
        return _flat([slope * (part - np.vdot(share, part)) for part, (slope, share) in parts])

    def interact(self, change: Array) -> Array:
        """How the fields change with the masses."""
        changes, lattices = self.split(change), [m.lattice for m in self.marginals]
        potential = self.state.problem.potential
        out = [np.zeros_like(part) for part in changes]
        if len(changes) > 1 and not potential.pairwise:
            out = self._by_difference(changes)
        for j, lattice in enumerate(lattices):
            if (own := self.fields.own(j, lattice)) is not None:
                out[j] += own(changes[j])
            for i, kernel in potential.partners(j).items():
                out[j] -= self.fields.convolution(kernel, lattices[i], lattice)(changes[i])
        return _flat(out)

    def _by_difference(self, changes: list[Array]) -> list[Array]:
        size = 1e-4 if self.fields.like.element_size() == 8 else 1e-2
        size /= max(np.abs(change).sum() for change in changes) + 1e-200
        masses = [(m.mass + size * c).clip(0) for m, c in zip(self.marginals, changes, strict=True)]
        other = self._with([mass / mass.sum() for mass in masses])
        out = []
        for j, marginal in enumerate(self.marginals):
            new, old = (
                self.fields.outer(s.average, j, marginal.lattice) for s in (other, self.state)
            )
            out.append(np.where(np.maximum(new, old) < WALL, (new - old) / size, 0.0))
        return out

    def _with(self, masses: list[Array]) -> State:
        pairs = enumerate(zip(self.marginals, masses, strict=True))
        return self.state.moved({j: replace(old, mass=mass) for j, (old, mass) in pairs})

    def after(self, rise: Array) -> State:
        """The blocks' response to this rise of the fields that hold them."""
        parts = zip(self.fields.laws, self.marginals, self.split(self._holding + rise), strict=True)
        return self._with([settle(law, m.lattice.volume, field).mass for law, m, field in parts])

    def shifts(self, rise: Array) -> list[Array]:
        """How far each mean moves, to first order."""
        return [
            -np.array([profile(lost, a) @ (x - x.mean()) for a, x in enumerate(m.lattice.axes)])
            for m, lost in zip(self.marginals, self.split(self.loss(rise)), strict=True)
        ]

    def translated(self, shifts: list[Array], length: float) -> State:
        """The state with the lattices shifted, but for those that a bound holds."""
        updates = {}
        for j, (old, shift) in enumerate(zip(self.marginals, shifts, strict=True)):
            new, domain = moved(old, length * shift), self.fields.blocks[j].domain
            if within(old.lattice, domain) and within(new.lattice, domain):
                updates[j] = new
        return self.state.moved(updates)

    @cached_property
    def step(self) -> Array:
        """Newton's step for the fields."""
        # Without a known convexity, a soft mode may hide in a small part of the residual.
        accuracy = 0.02 if self.fields.convex else 1e-3
        return self.across(newton_step(self._residual, self.loss, self.interact, accuracy))

    @cached_property
    def target(self) -> State:
        """Where Newton's step leads."""
        return self.after(self.step)

    @cached_property
    def remaining(self) -> float:
        """The length of Newton's step: in moments, or as the mass that it moves if that is more."""
        pairs = zip(self.marginals, grids(self.target), strict=True)
        return max(max(distance(a, b), np.abs(a.mass - b.mass).sum() / 2) for a, b in pairs)

    def improved(self) -> State:
        """The state after as much of Newton's step as lowers F."""
        value, shifts = objective(self.state), self.shifts(self.step)
        reach = max(np.abs(s / m.scale).max() for s, m in zip(shifts, self.marginals, strict=True))
        lost = self.loss(self.step)
        # Where F is flatter than the damping, Newton's step falls far short.
        flat = np.vdot(lost, self._residual) < 2 * DAMPING * np.vdot(lost, self.step)
        if reach > 0.5 or (flat and reach > self.remaining / 2):  # the windows must come too
            best, length = self.state, 1.0
            while objective(trial := self.translated(shifts, length)) < objective(best):
                best, length = trial, 2 * length
                if length > 1e6:
                    break
            if best is not self.state:
                return best
        for length in 0.5 ** np.arange(10):
            trial = self.target if length == 1 else self.after(length * self.step)
            if objective(trial) <= value + 1e-13 * abs(value) or self.remaining < 1e-4:
                return trial
        return self.state


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
