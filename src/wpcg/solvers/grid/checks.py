"""The checks that stand between a stationary state of the lattices and ``converged``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, along_axes, faces, interpolation
from wpcg.core.solver import Checks, Verdict
from wpcg.core.state import State
from wpcg.potentials.convolution import evaluate
from wpcg.solvers.grid.fields import UNDEFINED, WALL, GridMemory, grids, objective
from wpcg.solvers.grid.joint import distance, joint
from wpcg.solvers.grid.minima import lower_state
from wpcg.solvers.grid.newton import softest_mode
from wpcg.solvers.grid.response import settle
from wpcg.solvers.grid.step import Step
from wpcg.solvers.grid.survey import distant_wells, leaks
from wpcg.solvers.grid.window import Window

MOST_RESTARTS = 12  # from a better state; a run that needs more is going round in circles
FINER = 1.37  # far from a simple ratio, so that two lattices do not share their errors
DENSE = {1: 2**16, 2: 2**18}  # points at which V_j is tried for detail between the cells
SOFT = 0.05  # a curvature, relative to that of H, at which the cells' graininess may pin a block


@dataclass(frozen=True)
class GridChecks(Checks):
    """Under any step rule, a check that finds a better state goes on from there."""

    windows: Callable[[State], Sequence[Window]]
    accuracy: float

    @np.errstate(all="ignore")
    def verdict(self, state: State, tolerance: float) -> Verdict:
        return _Examination(state, self.windows(state), self.accuracy).verdict()


@dataclass(frozen=True)
class _Examination:
    """Each check gives a verdict, or None to pass."""

    state: State[GridMemory]
    windows: Sequence[Window]
    accuracy: float

    def verdict(self) -> Verdict:
        checks: list[Callable[[], Verdict | None]] = [
            self._edges,
            self._far_mass,
            self._stability,
            self._integration,
            self._resolution,
            self._fine_detail,
            self._other_minima,
            self._confinement,
        ]
        if self.state.memory.fields.convex:
            checks = [self._edges, self._integration, self._resolution]
        return next((found for check in checks if (found := check()) is not None), Verdict())

    def _restart(self, state: State, doubt: str) -> Verdict:
        """Go on from a better state, unless that has been tried too often."""
        if (count := self.state.memory.restarts) >= MOST_RESTARTS:
            return Verdict(doubt=doubt)
        return Verdict(resume=state.remembering(restarts=count + 1))

    def _edges(self) -> Verdict | None:
        """Mass must not press on a side of its window, nor on a region where V is NaN."""
        fields = self.state.memory.fields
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
        state, fields = self.state, self.state.memory.fields
        for j, marginal in enumerate(grids(state)):
            window, lattice = self.windows[j], marginal.lattice
            if not len(points := distant_wells(state, j, 0.01 * self.accuracy)):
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
        pressures = [system.fields.total_pressure(j, m) for j, m in enumerate(system.marginals)]
        start = []
        for pressure, m in zip(pressures, system.marginals, strict=True):
            slope = (m.lattice.points - m.moments[0]) / m.scale @ random.normal(size=m.dim)
            start.append(np.sqrt(pressure) * (slope + 10 * random.normal(size=len(slope))))
        curvature, mode = softest_mode(np.concatenate(start), system.loss, system.interact)
        if curvature > SOFT:
            return None
        mode = system.across(mode) / np.abs(system.loss(mode)).sum()
        if curvature < 0:
            trials = [system.after(size * mode) for size in (1, -1, 0.3, -0.3, 0.1, -0.1)]
            best = min(trials, key=objective)
            if objective(best) < value - 0.01 * self.accuracy * min(pressures):
                return self._restart(best, "the iterate is a saddle point of F")
        together = [np.eye(2)[axis] for axis in range(max(m.dim for m in system.marginals))]
        unit = min(m.scale.min() for m in system.marginals)
        rigid = [[unit * axis[: m.dim] for m in system.marginals] for axis in together]
        rigid = [shifts for shifts in rigid if not system.indifferent(shifts[0] / unit)]
        for shifts in (*rigid, system.shifts(mode)):
            if (slid := self._slide(shifts)) is not None:
                return self._restart(slid, "F is too flat for the grid to place the blocks")
        return None

    def _slide(self, shifts: list[Array]) -> State | None:
        """The lowest state along a shift of the lattices, if it is appreciably far."""
        system, value = joint(self.state), objective(self.state)
        ahead, behind = (objective(system.translated(shifts, size)) for size in (0.02, -0.02))
        noise = 1e3 * system.fields.rounding * abs(value)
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
        """Each block's distance from a better solution, or the gap in F over the pressure."""
        fields, marginals = self.state.memory.fields, grids(self.state)
        pressure = sum(fields.total_pressure(j, m) for j, m in enumerate(marginals))
        errors = np.array(list(map(distance, marginals, grids(better))))
        gap = abs(objective(valued) - objective(self.state))
        gap -= 10 * fields.rounding * abs(objective(self.state))
        return errors if errors.max() > self.accuracy else np.maximum(errors, gap / pressure)

    def _resolution(self) -> Verdict | None:
        """Finer lattices must give the same answer; if not, they become the blocks' own."""
        state, fields, updates = self.state, self.state.memory.fields, {}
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
        for j in np.flatnonzero(rough).tolist():
            if updates[j].lattice.size > self.windows[j].most:
                return Verdict(
                    doubt=f"{grids(state)[j].lattice.size:,} cells leave an error of about "
                    f"{2 * errors[j]:.1g} sd or more in block {fields.blocks[j].name!r}; raise the "
                    "solver's max_cells or accuracy, unless it is collapsing to a point"
                )
        factors = np.where(rough, (2 * errors / self.accuracy) ** 0.4, 1.0).clip(max=3)
        refinement = state.memory.refinement * np.where(rough, factors.clip(FINER), 1.0)
        kept = state.moved({j: updates[j] for j in np.flatnonzero(rough).tolist()})
        return Verdict(resume=kept.remembering(refinement=refinement))

    def _fine_detail(self) -> Verdict | None:
        """V_j must have no pit or spike that both lattices of ``_resolution`` step over."""
        state, fields, potential = (
            self.state,
            self.state.memory.fields,
            self.state.problem.potential,
        )
        for j, marginal in enumerate(grids(state)):
            external = state.average.field(j) if len(state.marginals) == 1 else None
            if potential.pairwise:
                external = potential.externals[j]
            old = marginal.lattice
            ratio = (DENSE[old.dim] / old.size) ** (1 / old.dim)
            if external is None or ratio < 2:
                continue
            dense = Lattice.over(old.lower, old.upper, ratio * np.array(old.shape))
            rest = fields.total(state, j) - evaluate(external, old.points, fields.like).reshape(
                old.shape
            )
            if not np.abs(rest).max() < WALL / 2:
                continue
            places = zip(dense.axes, old.axes, old.spacing, strict=True)
            rest = along_axes(
                [interpolation((x - y[0]) / h, len(y), 4) for x, y, h in places], rest
            )
            values = evaluate(external, dense.points, fields.like).reshape(dense.shape)
            field = np.nan_to_num(values + rest, nan=WALL).clip(-WALL, WALL)
            mass = settle(fields.laws[j], dense.volume, field).mass
            found = replace(marginal, lattice=dense, mass=mass)
            if distance(marginal, found) > 5 * self.accuracy:
                refinement = state.memory.refinement.copy()
                refinement[j] *= ratio
                better = state.moved({j: found}).remembering(refinement=refinement)
                name = fields.blocks[j].name
                return self._restart(better, f"the potential of {name!r} is finer than its grid")
        return None

    def _other_minima(self) -> Verdict | None:
        """A lower equilibrium may lie behind a barrier."""
        state, fields = self.state, self.state.memory.fields
        pressure = sum(fields.total_pressure(j, m) for j, m in enumerate(grids(state)))
        margin = 5 * self.accuracy * pressure + 100 * fields.rounding * abs(objective(state))
        if (lower := lower_state(state, self.windows, margin)) is None:
            return None
        return replace(
            self._restart(lower, "F has many local minima, and this one is not the lowest"),
            warnings=(
                "F has several local minima. The run left the one that its start led to for a "
                "lower one, which may not be the lowest; tolerance=0 stays with the first.",
            ),
        )

    def _confinement(self) -> Verdict | None:
        """Mass in a deep well looks settled even if it all escapes in the end."""
        fields = self.state.memory.fields
        for j, marginal in enumerate(grids(self.state)):
            if leaks(fields, self.state.average, j, marginal):
                return Verdict(
                    doubt=f"nothing confines {fields.blocks[j].name!r} far away, so this state is "
                    "only metastable"
                )
        return None
