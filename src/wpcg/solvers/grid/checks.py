"""The checks that stand between a stationary state of the lattices and ``converged``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice, along_axes, faces, interpolation
from wpcg.core.solver import Checks, Verdict
from wpcg.core.state import State
from wpcg.numerics.newton import backtrack
from wpcg.solvers.checks import improper
from wpcg.solvers.grid import fronts
from wpcg.solvers.grid.fields import UNDEFINED, WALL, GridMemory, grids, mean, objective, solution
from wpcg.solvers.grid.interior import COLD, WARM, interior_point
from wpcg.solvers.grid.joint import joint
from wpcg.solvers.grid.laws import law_of
from wpcg.solvers.grid.local import diffusion, stacked
from wpcg.solvers.grid.minima import lower_state
from wpcg.solvers.grid.newton import SOFT, softest_mode
from wpcg.solvers.grid.obstacles import nearest_open
from wpcg.solvers.grid.response import settle
from wpcg.solvers.grid.step import Step, sweep
from wpcg.solvers.grid.survey import distant_wells, leaks
from wpcg.solvers.grid.symmetry import distance, distances, symmetries
from wpcg.solvers.grid.window import FINER, RICHARDSON, AdaptiveWindow

MOST_RESTARTS = 12  # from a better state; a run that needs more is going round in circles
DENSE = {1: 2**16, 2: 2**18}  # points at which V_j is tried for detail between the cells
CRITICAL = 0.02  # a curvature, over that of H, at which damping may hide how far off a state is
CRITICAL_STEPS = 25  # undamped; at a transition each leaves two thirds of the way
CUBIC = 4  # cells from which V_j is interpolated to such points
MOST_REFINEMENT = 3  # of a lattice along each axis, at one time
TOO_COARSE = 3  # times the block's spacing: a wider window then cannot show what it would hold
ROUGHNESS = 10  # of the random field that starts the search for a soft mode, relative to its tilt
SADDLE_BACKTRACKS = 5  # along a mode of negative curvature, from a step that moves all the mass
SHIFT_DIFFERENCE = 0.02  # sds over which F is differenced along a shift of the lattices
SHIFT_LENGTHS = (1, 0.1, 0.01)  # shares of Newton's step along that shift that are tried
SWEEPS = 3  # with which a rearranged state is relaxed before it is judged
COARSE_CELLS = {1: 128, 2: 32}  # across a block with fronts, while rearrangements are compared
CONCAVE = 1e-4  # a negative curvature of the local energy, relative to its largest, that counts
# Multiples of ``accuracy``, below which these are disregarded:
BESIDE_NAN = 0.1  # the mass next to cells where V is NaN
CRITICAL_END = 0.05  # an undamped step
FAR_WELL = 0.01  # a rough guess at what a distant well would hold
SADDLE_GAIN = 0.01  # the fall in F from leaving a saddle, in pressures
MISPLACED = 2  # the change from sliding the blocks, or from detail between the cells
OTHER_MINIMUM = 5  # the fall in F to another equilibrium, in pressures: above a lattice's error


@dataclass(frozen=True)
class GridChecks(Checks):
    """Under any step rule, a check that finds a better state goes on from there."""

    windows: Callable[[State], Sequence[AdaptiveWindow]]
    accuracy: float

    @np.errstate(all="ignore")
    def verdict(self, state: State, tolerance: float) -> Verdict:
        if (known := solution(state)) and known.error <= self.accuracy:
            return Verdict()
        kind = _FrontExamination if state.memory.fields.fronts else _Examination
        return kind(state, self.windows(state), self.accuracy).verdict()


@dataclass(frozen=True)
class _Examination:
    """Each check gives a verdict, or None to pass."""

    state: State[GridMemory]
    windows: Sequence[AdaptiveWindow]
    accuracy: float

    def verdict(self) -> Verdict:
        checks: list[Callable[[], Verdict | None]] = [
            self._edges,
            self._propriety,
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

    def _solved(self, lattices: Mapping[int, Lattice]) -> State:
        """The state with these blocks at their minimisers on other lattices."""
        state, fields = self.state, self.state.memory.fields
        steps = {j: Step(fields, state.average, j, self.windows[j]) for j in lattices}
        return state.moved({j: steps[j].minimiser(grids(state)[j], x) for j, x in lattices.items()})

    def _polished(self, state: State) -> State:
        """What ``_solved`` gave, once the blocks have responded to each other too."""
        return joint(state).target

    def _relaxed(self, state: State, bar: float) -> State:
        """A rearranged state, part of the way to its equilibrium or until F is below ``bar``."""
        for _ in range(SWEEPS):
            if not objective(state) < bar:
                state = joint(sweep(state, self.windows)).improved()
        return state

    def _pressure(self) -> float:
        """The energy that moves the blocks by about their spread."""
        fields = self.state.memory.fields
        total = sum(fields.total_pressure(j, m) for j, m in enumerate(grids(self.state)))
        return total or 1.0  # that of a very steep energy underflows

    def _propriety(self) -> Verdict | None:
        """A symmetry is harmless in species, but a posterior that has one may be improper."""
        if self.state.problem.potential.pairwise or not symmetries(self.state):
            return None
        return Verdict(doubt=doubt) if (doubt := improper(self.state)) else None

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
            if beside > BESIDE_NAN * self.accuracy:
                return Verdict(doubt=f"the potential is NaN right beside the mass of {name!r}")
        return None

    def _far_mass(self) -> Verdict | None:
        """A wider window must not draw mass away."""
        state, fields = self.state, self.state.memory.fields
        for j, marginal in enumerate(grids(state)):
            window, lattice = self.windows[j], marginal.lattice
            if not len(points := distant_wells(state, j, FAR_WELL * self.accuracy)):
                continue
            half = (lattice.upper - lattice.lower) / 2
            low = np.minimum(points.min(0) - half, lattice.lower)
            high = np.maximum(points.max(0) + half, lattice.upper)
            wide = window.lattice(low, high, lattice.spacing)
            found = grids(widened := self._solved({j: wide}))[j]
            beyond = (np.abs(wide.points - lattice.lower - half) > half).any(1)
            scores = np.square((wide.points[beyond] - marginal.moments[0]) / marginal.scale).sum(1)
            doubt = f"block {fields.blocks[j].name!r} has mass farther apart than one grid can span"
            if found.mass.ravel()[beyond] @ (1 + scores) > self.accuracy:
                return self._restart(widened, doubt)
            if (wide.spacing > TOO_COARSE * lattice.spacing).any():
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
            start.append(np.sqrt(pressure) * (slope + ROUGHNESS * random.normal(size=len(slope))))
        curvature, mode = softest_mode(np.concatenate(start), system.loss, system.interact)
        if curvature > SOFT:
            return None
        mode = system.across(mode) / np.abs(system.loss(mode)).sum()
        if curvature < 0:
            bar = value - SADDLE_GAIN * self.accuracy * min(pressures)
            search = backtrack(
                lambda size: min((system.after(s * mode) for s in (size, -size)), key=objective),
                lambda trial, _: objective(trial) < bar,
                tries=SADDLE_BACKTRACKS,
            )
            if search.accepted:
                return self._restart(search.point, "the iterate is a saddle point of F")
        together = [np.eye(2)[axis] for axis in range(max(m.dim for m in system.marginals))]
        unit = min(m.scale.min() for m in system.marginals)
        rigid = [[unit * axis[: m.dim] for m in system.marginals] for axis in together]
        rigid = [shifts for shifts in rigid if not system.indifferent(shifts)]
        for shifts in (*rigid, system.shifts(mode)):
            if (lower := self._lower_shift(shifts)) is not None:
                return self._restart(lower, "F is too flat for the grid to place the blocks")
        return self._critical() if curvature < CRITICAL else None

    def _critical(self) -> Verdict | None:
        """At a phase transition F is so flat that a damped step looks short far from the answer."""
        state = self.state
        for _ in range(CRITICAL_STEPS):
            before, state = state, joint(state).undamped()
            if not objective(state) <= objective(before) + 1e-13 * abs(objective(before)):
                state = before
            if distances(before, state).max() < CRITICAL_END * self.accuracy:
                break
        if distances(self.state, state).max() <= self.accuracy / 2:
            return None
        return self._restart(state, "F is too flat for the grid to find its minimiser")

    def _lower_shift(self, shifts: list[Array]) -> State | None:
        """The lowest state along a shift of the lattices, if it is appreciably far."""
        system, value = joint(self.state), objective(self.state)
        ahead, behind = (
            objective(system.translated(shifts, size))
            for size in (SHIFT_DIFFERENCE, -SHIFT_DIFFERENCE)
        )
        noise = 1e3 * system.fields.rounding * abs(value)
        if not abs(ahead - behind) > noise:
            return None
        length = SHIFT_DIFFERENCE / 2 * (behind - ahead) / max(ahead + behind - 2 * value, noise)
        for part in SHIFT_LENGTHS:
            trial = system.translated(shifts, part * length)
            far = distances(self.state, trial).max() > MISPLACED * self.accuracy
            if far and objective(trial) < value - noise:
                return trial
        return None

    def _integration(self) -> Verdict | None:
        """A finer rule for the average of V must not move the minimiser."""
        state = self.state
        if len(state.marginals) == 1 or state.average.finer() is None:
            return None
        finer = state.at_level(state.level + 1)
        if (error := self._errors(self._polished(finer), finer).max()) <= self.accuracy:
            return None
        if finer.average.finer() is None:
            return Verdict(doubt=f"the average of V is good to only about {error:.1g} sd")
        return Verdict(resume=finer)

    def _errors(self, better: State, valued: State) -> Array:
        """Each block's distance from a better solution, or the gap in F over the pressure."""
        fields, errors = self.state.memory.fields, distances(self.state, better)
        gap = abs(objective(valued) - objective(self.state))
        gap -= 10 * fields.rounding * abs(objective(self.state))
        return (
            errors if errors.max() > self.accuracy else np.maximum(errors, gap / self._pressure())
        )

    def _resolution(self) -> Verdict | None:
        """Finer lattices must give the same answer; if not, they become the blocks' own."""
        state, fields = self.state, self.state.memory.fields
        finer = self._solved({j: m.lattice.refined(FINER) for j, m in enumerate(grids(state))})
        errors, updates = RICHARDSON * self._errors(self._polished(finer), finer), grids(finer)
        if fields.fronts:  # the blocks were solved together, and may share a lattice
            errors = np.full_like(errors, errors.max())
        if not (rough := ~(errors <= self.accuracy)).any():
            return None
        for j in np.flatnonzero(rough).tolist():
            if updates[j].lattice.size > self.windows[j].most:
                return Verdict(
                    doubt=f"{grids(state)[j].lattice.size:,} cells leave an error of about "
                    f"{errors[j]:.1g} sd or more in block {fields.blocks[j].name!r}; raise the "
                    "solver's max_cells or accuracy, unless it is collapsing to a point"
                )
        # The error is of second order in the spacing.
        factors = np.sqrt(errors / self.accuracy)
        refinement = state.memory.refinement * np.where(
            rough, factors.clip(FINER, MOST_REFINEMENT), 1.0
        )
        kept = (
            finer
            if rough.all()
            else state.moved({j: updates[j] for j in np.flatnonzero(rough).tolist()})
        )
        return Verdict(resume=kept.remembering(refinement=refinement))

    def _fine_detail(self) -> Verdict | None:
        """V_j must have no pit, spike or obstacle that both lattices of ``_resolution`` miss."""
        state, fields = self.state, self.state.memory.fields
        for j, marginal in enumerate(grids(state)):
            ratio = (DENSE[marginal.dim] / marginal.lattice.size) ** (1 / marginal.dim)
            if fields.externals[j] is None or ratio < FINER:
                continue
            dense = fields.cut(j, marginal.lattice.refined(ratio))
            if self._hidden(j, dense) > MISPLACED * self.accuracy:
                chosen = (np.arange(len(state.marginals)) == j) | (fields.local is not None)
                refinement = state.memory.refinement * np.where(chosen, ratio, 1.0)
                better = self._solved({j: dense}).remembering(refinement=refinement)
                name = fields.blocks[j].name
                return self._restart(better, f"the potential of {name!r} is finer than its grid")
        return None

    def _hidden(self, j: int, dense: Lattice) -> float:
        """How far block j moves on ``dense`` when V_j there replaces what its own cells show."""
        fields, marginal = self.state.memory.fields, grids(self.state)[j]
        step, old = Step(fields, self.state.average, j, self.windows[j]), marginal.lattice
        places = [(x - y[0]) / h for x, y, h in zip(dense.axes, old.axes, old.spacing, strict=True)]
        read = [interpolation(at, n, CUBIC) for at, n in zip(places, old.shape, strict=True)]
        blocked = step.outer(old) >= WALL
        filled = nearest_open(blocked) if blocked.any() else ...
        shown = along_axes(read, fields.external(j, old)[filled])
        true = np.nan_to_num(fields.external(j, dense), nan=WALL).clip(-WALL, WALL)
        if blocked.any():  # near the obstacles that it knows, the cut cells are left to be refined
            nearest = np.ix_(
                *[
                    at.round().astype(int).clip(0, n - 1)
                    for at, n in zip(places, old.shape, strict=True)
                ]
            )
            shown = np.where(scipy.ndimage.maximum_filter(blocked, CUBIC + 1)[nearest], true, shown)
        if np.abs(true - shown).max() < self.accuracy * self._pressure() / len(fields.blocks):
            return 0.0
        rest = step.felt(old) + fields.own_field(j, marginal) - fields.external(j, old)
        rest, law = along_axes(read, rest[filled]), step.law(marginal, dense)
        masses = (settle(law, dense.volumes, rest + field).mass for field in (shown, true))
        return distance(*(replace(marginal, lattice=dense, mass=mass) for mass in masses))

    def _other_minima(self) -> Verdict | None:
        """A lower equilibrium may lie behind a barrier."""
        state, fields = self.state, self.state.memory.fields
        bar = objective(state) - OTHER_MINIMUM * self.accuracy * self._pressure()
        bar -= 100 * fields.rounding * abs(bar)
        if (lower := lower_state(state, lambda other: self._relaxed(other, bar), bar)) is None:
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


@dataclass(frozen=True)
class _FrontExamination(_Examination):
    """The same checks where densities may jump, with the interior-point method for Newton's."""

    def _solved(self, lattices: Mapping[int, Lattice]) -> State:
        return self._as_iterate(fronts.solved(self.state, lattices, WARM))

    def _as_iterate(self, state: State) -> State:
        """Under a set τ the next steps move on, so the solve's own measure would be stale."""
        stale = np.isnan(self.state.memory.remaining)
        return state.remembering(remaining=np.nan) if stale else state

    def _polished(self, state: State) -> State:
        return state if state.level == self.state.level else interior_point(state, WARM)

    def _relaxed(self, state: State, bar: float) -> State:
        if objective(coarse := self._coarse(state)) >= self._coarse_objective + bar - objective(
            self.state
        ):
            return self.state
        return self._as_iterate(fronts.fitted(coarse, self.windows, WARM))

    def _coarse(self, state: State) -> State:
        coarse = [replace(w, cells=min(w.cells, COARSE_CELLS[w.box.dim])) for w in self.windows]
        return fronts.fitted(state, coarse, COLD, rough=True)

    @cached_property
    def _coarse_objective(self) -> float:
        return objective(self._coarse(self.state))

    def _pressure(self) -> float:
        """A hard limit presses back as much as the field lies below its value at the edge."""
        state, total = self.state, super()._pressure()
        for j, marginal in enumerate(grids(state)):
            field = state.memory.fields.total(state, j)
            total += field[marginal.mass > marginal.mass.max() / 2].max() - mean(field, marginal)
            total += state.memory.fields.own_field(j, marginal).std()  # in a liquid that is zero
        return abs(total) or 1.0

    def _stability(self) -> Verdict | None:
        """Where the local energy is concave, a front stays wherever the lattice pins it."""
        fields, marginals = self.state.memory.fields, grids(self.state)
        if fields.local is None:
            return None
        lattice = marginals[0].lattice
        cells = stacked(marginals, lattice).reshape(-1, *lattice.shape)
        blurred = scipy.ndimage.uniform_filter(cells, (1, *[3] * lattice.dim)).reshape(
            len(cells), -1
        )
        blurred = blurred[:, (blurred > self.accuracy * blurred.max(1, keepdims=True)).sum(0) > 1]
        if not blurred.size:
            return None
        blurred = np.maximum(blurred, self.accuracy * blurred.max(1, keepdims=True))
        hessians = fields.local.derivatives(blurred, 2)[2]
        for j, block in enumerate(fields.blocks):
            if (own := diffusion(block.internal)) is not None:
                hessians[j, j] += law_of(own).curvature(blurred[j])
        roots = np.sqrt(np.abs(hessians.diagonal())) + 1e-150
        if np.linalg.eigvalsh(hessians.T / roots[:, None] / roots[..., None]).min() > -CONCAVE:
            return None
        return Verdict(
            doubt="the local energy is not convex where the species meet, so the grid may pin "
            "their fronts; use its convex envelope, such as (a + b)² for a² + 3ab + b²"
        )
