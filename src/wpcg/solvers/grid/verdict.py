"""The checks that stand between a stationary state of the lattices and ``converged``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, faces
from wpcg.core.solver import Verdict
from wpcg.core.state import State
from wpcg.solvers.grid.fields import UNDEFINED, fields_of, grids, objective
from wpcg.solvers.grid.joint import distance, joint
from wpcg.solvers.grid.newton import softest_mode
from wpcg.solvers.grid.step import Step
from wpcg.solvers.grid.survey import outposts
from wpcg.solvers.grid.window import Window

REFINEMENT = "grid/refinement"  # in a state's memory: how much finer than at first each block is
RESTARTS = "grid/restarts"
FINER = 1.37  # far from a simple ratio, so that two lattices do not share their errors
SOFT = 0.05  # a curvature, relative to that of H, at which the cells' graininess may pin a block


@dataclass(frozen=True)
class Examiner:
    """Each check gives a verdict, or None to pass."""

    state: State
    windows: Sequence[Window]
    accuracy: float

    def verdict(self) -> Verdict:
        checks: list[Callable[[], Verdict | None]] = [
            self._edges,
            self._far_mass,
            self._stability,
            self._integration,
            self._resolution,
        ]
        return next((found for check in checks if (found := check()) is not None), Verdict())

    def _restart(self, state: State, doubt: str) -> Verdict:
        """Go on from a better state, unless that has been tried too often."""
        count = int(self.state.memory.get(RESTARTS, 0))
        if count >= 12:
            return Verdict(doubt=doubt)
        return Verdict(resume=state.remembering({RESTARTS: np.array(count + 1)}))

    def _edges(self) -> Verdict | None:
        """Mass must not press on a side of its window, nor on a region where V is NaN."""
        fields = fields_of(self.state)
        for j, marginal in enumerate(grids(self.state)):
            name = fields.blocks[j].name
            if np.any(self.windows[j].crowded(marginal)):
                return Verdict(resume=self.state)  # the next step widens it
            undefined = fields.outer(self.state.average, j, marginal.lattice) >= UNDEFINED
            beside = sum(
                marginal.mass[faces(axis, side)][undefined[faces(axis, 1 - side)]].sum()
                for axis in range(marginal.dim)
                for side in (0, 1)
            )
            if beside > 0.1 * self.accuracy:
                return Verdict(doubt=f"the potential is NaN right beside the mass of {name!r}")
        return None

    def _far_mass(self) -> Verdict | None:
        """A wider window must not draw mass away."""
        state, fields = self.state, fields_of(self.state)
        for j, marginal in enumerate(grids(state)):
            window, lattice = self.windows[j], marginal.lattice
            if not len(points := outposts(state, j, 0.01 * self.accuracy)):
                continue
            half = (lattice.upper - lattice.lower) / 2
            low = np.minimum(points.min(0) - half, lattice.lower)
            high = np.maximum(points.max(0) + half, lattice.upper)
            wide = window.lattice(low, high, lattice.spacing)
            found = Step(fields, state.average, j, window).minimiser(marginal, wide)
            beyond = (np.abs(wide.points - lattice.lower - half) > half).any(1)
            scores = np.square((wide.points[beyond] - marginal.moments[0]) / marginal.scale).sum(1)
            doubt = f"block {fields.blocks[j].name!r} has mass farther apart than one grid can span"
            if found.mass.ravel()[beyond] @ (1 + scores) > self.accuracy:
                return self._restart(state.moved({j: found}), doubt)
            if (wide.spacing > 3 * lattice.spacing).any():
                return Verdict(doubt=doubt)
        return None

    def _stability(self) -> Verdict | None:
        """A symmetric start can stay on a saddle, and graininess can pin a loosely held group."""
        state, system = self.state, joint(self.state)
        if len(state.marginals) == 1 and state.problem.blocks[0].interaction is None:
            return None
        random, value = np.random.default_rng(0), objective(state)
        heats = [system.fields.heat(j, m) for j, m in enumerate(system.marginals)]
        start = []
        for heat, m in zip(heats, system.marginals, strict=True):
            slope = (m.lattice.points - m.moments[0]) / m.scale @ random.normal(size=m.dim)
            start.append(np.sqrt(heat) * (slope + 10 * random.normal(size=len(slope))))
        curvature, mode = softest_mode(np.concatenate(start), system.loss, system.interact)
        if curvature > SOFT:
            return None
        mode = mode / np.abs(system.loss(mode)).sum()
        if curvature < 0:
            trials = [system.after(size * mode) for size in (1, -1, 0.3, -0.3, 0.1, -0.1)]
            best = min(trials, key=objective)
            if objective(best) < value - 0.01 * self.accuracy * min(heats):
                return self._restart(best, "the iterate is a saddle point of F")
        together = [np.eye(2)[axis] for axis in range(max(m.dim for m in system.marginals))]
        unit = min(m.scale.min() for m in system.marginals)
        rigid = [[unit * axis[: m.dim] for m in system.marginals] for axis in together]
        for shifts in (*rigid, system.shifts(mode)):
            if (slid := self._slide(shifts)) is not None:
                return self._restart(slid, "F is too flat for the grid to place the blocks")
        return None

    def _slide(self, shifts: list[Array]) -> State | None:
        """The lowest state along a shift of the lattices, if it is appreciably far."""
        system, value = joint(self.state), objective(self.state)
        ahead, behind = (objective(system.translated(shifts, size)) for size in (0.02, -0.02))
        noise = 1e3 * np.finfo(system.fields.like.cpu().numpy().dtype).eps * abs(value)
        if not abs(ahead - behind) > noise:
            return None
        length = 0.01 * (behind - ahead) / max(ahead + behind - 2 * value, noise)
        for part in (1, 0.1, 0.01):
            trial = system.translated(shifts, part * length)
            far = max(map(distance, system.marginals, grids(trial))) > 3 * self.accuracy
            if far and objective(trial) < value - noise:
                return trial
        return None

    def _integration(self) -> Verdict | None:
        """A finer rule for the average of V must not move the minimiser."""
        state = self.state
        if len(state.marginals) == 1 or state.average.finer() is None:
            return None
        finer = state.at_level(state.level + 1)
        if (error := self._errors(joint(finer).target, finer).max()) <= self.accuracy:
            return None
        if finer.average.finer() is None:
            return Verdict(doubt=f"the average of V is good to only about {error:.1g} sd")
        return Verdict(resume=finer)

    def _errors(self, better: State, valued: State) -> Array:
        """Each block's distance from a better solution, or the gap in F in units of the heat."""
        fields, marginals = fields_of(self.state), grids(self.state)
        heat = sum(fields.heat(j, m) for j, m in enumerate(marginals))
        errors = np.array(list(map(distance, marginals, grids(better))))
        gap = abs(objective(valued) - objective(self.state))
        gap -= 10 * np.finfo(fields.like.cpu().numpy().dtype).eps * abs(objective(self.state))
        return errors if errors.max() > self.accuracy else np.maximum(errors, gap / heat)

    def _resolution(self) -> Verdict | None:
        """Finer lattices must give the same answer; if not, they become the blocks' own."""
        state, fields, updates = self.state, fields_of(self.state), {}
        for j, marginal in enumerate(grids(state)):
            old = marginal.lattice
            lattice = Lattice.over(old.lower, old.upper, FINER * np.array(old.shape))
            updates[j] = Step(fields, state.average, j, self.windows[j]).minimiser(
                marginal, lattice
            )
        finer = state.moved(updates)
        errors = self._errors(joint(finer).target, finer)
        # At second order the finer lattices keep about half of the error.
        if not (rough := 2 * errors > self.accuracy).any():
            return None
        for j in np.flatnonzero(rough):
            if updates[j].lattice.size > self.windows[j].most:
                return Verdict(
                    doubt=f"{grids(state)[j].lattice.size:,} cells resolve block "
                    f"{fields.blocks[j].name!r} to only about {2 * errors[j]:.1g} of its spread; "
                    "raise the solver's max_cells or accuracy"
                )
        factors = np.where(rough, (2 * errors / self.accuracy) ** 0.4, 1.0).clip(max=3)
        refinement = state.memory[REFINEMENT] * np.where(rough, factors.clip(FINER), 1.0)
        kept = state.moved({j: updates[j] for j in np.flatnonzero(rough).tolist()})
        return Verdict(resume=kept.remembering({REFINEMENT: refinement}))
