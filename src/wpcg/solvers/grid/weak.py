"""A short way to the minimiser for weakly coupled species with smooth kernels in the plane.

Each block's window is found from its own well alone. The blocks then respond to each other in turn,
which is WPCG-S with τ = ∞, and feel each other only through a few Chebyshev moments. If the sweeps
do not contract, or a block outgrows its window, the general method goes on from where they ended.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.state import State
from wpcg.numerics import chebyshev
from wpcg.potentials.kernels import SelfInteraction
from wpcg.solvers.grid.fields import Fields, Solution, grids
from wpcg.solvers.grid.step import EscapeError, Step
from wpcg.solvers.grid.symmetry import distance
from wpcg.solvers.grid.window import FINER, RICHARDSON, UNRESOLVED_CELLS, AdaptiveWindow

SEARCH_CELLS = 40  # across a block, while its window is sought
MOST_SWEEPS = 20
WORST_CONTRACTION = 0.5  # the ratio of two sweeps' changes above which Newton's method is faster

Felt = list[tuple[int, float, chebyshev.Series]]  # a block's sources, with −strength and shape


def solve(state: State, windows: Sequence[AdaptiveWindow], tolerance: float) -> State:
    """A state nearer the minimiser; with ``memory.solution`` if it is within ``tolerance``."""
    fields = state.memory.fields
    if any(box.dim != 2 or box.bounded for box in fields.boxes):
        return state
    try:
        lattices = [_window_alone(state, j, window) for j, window in enumerate(windows)]
    except EscapeError:
        return state
    if (felt := _couplings(state, lattices)) is None:
        return state
    sweeps = _Sweeps(fields, felt, lattices)
    change, ratio, remaining = np.inf, 1.0, np.inf
    for count in range(MOST_SWEEPS):
        change, before = sweeps.sweep(), change
        if count > 1:  # the first sweep starts from nothing
            ratio = change / before if before else 0.0
            remaining = change * ratio / (1 - ratio) if ratio < WORST_CONTRACTION else np.inf
            if not tolerance < remaining < np.inf:
                break
    marginals, value = sweeps.marginals(), sweeps.objective()
    if not np.isfinite(value):
        return state
    state = state.moved(dict(enumerate(marginals)))
    if remaining > tolerance or any(
        np.any(w.crowded(m)) for w, m in zip(windows, marginals, strict=True)
    ):
        return state
    sweeps.refine([lattice.refined(FINER) for lattice in lattices])
    sweeps.sweep()
    pressure = sum(map(fields.total_pressure, range(len(marginals)), marginals))
    gap = max(map(distance, marginals, sweeps.marginals())) / (1 - ratio)
    error = RICHARDSON * max(gap, abs(sweeps.objective() - value) / pressure)
    return state.remembering(solution=Solution(marginals, value, float(remaining), error))


def _window_alone(state: State, j: int, window: AdaptiveWindow) -> Lattice:
    fields = state.memory.fields

    def alone(near: GridMarginal, lattice: Lattice) -> GridMarginal:
        law, field = fields.laws[j], fields.external(j, lattice)
        density = law.density(law.level(field, lattice.volume) - field)[0]
        return GridMarginal(lattice, density / density.sum(), near.like)

    rough, found = replace(window, cells=SEARCH_CELLS, detail=0.0), grids(state)[j]
    found = alone(found, found.lattice)
    low, high = window.occupied(found)
    if (
        np.any(window.crowded(found))
        or (high - low < UNRESOLVED_CELLS * found.lattice.spacing).any()
    ):
        return window.around(Step(fields, state.average, j, rough).fit(found, alone, None))
    room = found.lattice.spacing / 2  # the mass may reach to the centre of the next cell
    return window.around(alone(found, Lattice.over(low - room, high + room, SEARCH_CELLS)))


def _couplings(state: State, lattices: list[Lattice]) -> list[Felt] | None:
    """What each block feels, or None if some kernel is too rough."""
    everything = []
    for j, block in enumerate(state.problem.blocks):
        kernels, felt = state.problem.potential.partners(j), []
        if isinstance(block.interaction, SelfInteraction):
            kernels[j] = block.interaction.kernel
        elif block.interaction is not None:
            return None
        for i, kernel in kernels.items():
            if (series := state.memory.fields.series(kernel, lattices[i], lattices[j])) is None:
                return None
            felt.append((i, -kernel.strength, series))
        everything.append(felt)
    return everything


class _Sweeps:
    """Each block's density and its moments, which start at zero."""

    def __init__(self, fields: Fields, felt: list[Felt], lattices: list[Lattice]) -> None:
        self.fields, self.felt = fields, felt
        self.degrees = max((series.degrees for row in felt for *_, series in row), default=1)
        self.moments = np.zeros((len(felt), self.degrees, self.degrees))
        self.levels: list[float | None] = [None] * len(felt)
        self.refine(lattices)

    def refine(self, lattices: list[Lattice]) -> None:
        """Go on with other lattices on the same windows."""
        self.lattices, self.densities = lattices, [np.zeros(x.shape) for x in lattices]
        self.externals = [self.fields.external(j, x) for j, x in enumerate(lattices)]

    def _coefficients(self, j: int) -> Array:
        total = np.zeros((self.degrees, self.degrees))
        for i, factor, series in self.felt[j]:
            total[: series.degrees, : series.degrees] += factor * series.field(self.moments[i])
        return total

    def sweep(self) -> float:
        """Each block's response in turn. The most mass that left or entered the cells of one."""
        change = 0.0
        for j, (law, lattice) in enumerate(zip(self.fields.laws, self.lattices, strict=True)):
            field = self.externals[j] + chebyshev.values(self._coefficients(j), lattice)
            self.levels[j] = level = law.level(field, lattice.volume, self.levels[j])
            density = law.density(level - field)[0]
            change = max(change, np.abs(density - self.densities[j]).sum() * lattice.volume)
            self.densities[j] = density
            self.moments[j] = chebyshev.moments(density, self.degrees) * lattice.volume
        return change

    def marginals(self) -> tuple[GridMarginal, ...]:
        pairs = zip(self.lattices, self.densities, strict=True)
        return tuple(GridMarginal(x, d / d.sum(), self.fields.like) for x, d in pairs)

    def objective(self) -> float:
        total = 0.0
        for j, (law, density) in enumerate(zip(self.fields.laws, self.densities, strict=True)):
            own = law.energy(density).sum() + np.vdot(density, self.externals[j])
            total += (
                own * self.lattices[j].volume + np.vdot(self._coefficients(j), self.moments[j]) / 2
            )
        return float(total)
