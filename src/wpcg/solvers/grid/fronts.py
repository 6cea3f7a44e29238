"""``step=auto`` for densities that may jump: all blocks at once, on windows that fit them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from wpcg.core.energies import Congestion
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.state import State
from wpcg.numerics.lattices.remap import remap
from wpcg.solvers.grid.fields import WALL, grids
from wpcg.solvers.grid.interior import COLD, STEP_TOLERANCE, WARM, interior_point
from wpcg.solvers.grid.local import shared_lattice
from wpcg.solvers.grid.minima import stirred
from wpcg.solvers.grid.step import EscapeError
from wpcg.solvers.grid.window import AdaptiveWindow

MOST_WINDOWS = 25  # tried in turn; one that is crowded grows threefold
FITTING_WINDOWS = 8  # after so many, any that holds the mass will do: the fit can cycle
SPARE_ROOM = 1.5  # the space in a first window, relative to that which a hard limit needs
WIDENINGS = 60  # of a window that has less, each by half
PERTURBATION = 0.05  # the sd of the log of the random factor by which a start is reweighted


def perturbed(state: State) -> State:
    """The start, a little off any symmetry, which could hold it on a saddle that no check sees."""
    random = np.random.default_rng(0)
    return state.moved({j: stirred(m, random, PERTURBATION) for j, m in enumerate(grids(state))})


def improved(state: State, windows: Sequence[AdaptiveWindow]) -> State:
    """One iteration: ``fitted``, unless a check has just done that work."""
    if state.memory.remaining < STEP_TOLERANCE and not _better(state, windows):
        return state
    return fitted(state, windows, COLD if np.isnan(state.memory.remaining) else WARM)


def fitted(
    state: State, windows: Sequence[AdaptiveWindow], barrier: float, rough: bool = False
) -> State:
    """The minimiser, solved again on better lattices until it suits those that it is on."""
    lattices = {j: m.lattice for j, m in enumerate(grids(state))} | _better(state, windows)
    tails = False  # a rough solve cuts thin tails off, so it misleads once they have hit a side
    for count in range(MOST_WINDOWS):
        state = solved(
            state,
            {j: _roomy(state, j, windows[j], x) for j, x in lattices.items()},
            barrier,
            rough or (barrier == COLD and not tails),
        )
        crowded = [j for j, m in enumerate(grids(state)) if np.any(windows[j].crowded(m))]
        lattices = _better(state, windows)
        final = rough or barrier != COLD
        if final and (not lattices or (count > FITTING_WINDOWS and not crowded)):
            return state
        tails, barrier = tails or (final and bool(crowded)), COLD if crowded else WARM
    name = state.problem.names[crowded[0] if crowded else 0]
    raise EscapeError(f"no window holds block {name!r}: nothing confines it")


def solved(
    state: State, lattices: Mapping[int, Lattice], barrier: float, rough: bool = False
) -> State:
    """The minimiser with some blocks on other lattices. A local energy gives all the widest."""
    fields, marginals = state.memory.fields, grids(state)
    cut = {j: fields.cut(j, lattice) for j, lattice in lattices.items()}
    if fields.local is not None and lattices:
        widest = max(lattices.values(), key=lambda lattice: lattice.size * lattice.volume)
        cut = {j: fields.cut(j, widest) for j in range(len(marginals))}
    moved = {j: replace(remap(marginals[j], x, rough=True), lattice=x) for j, x in cut.items()}
    return interior_point(state.moved(moved), barrier, rough)


def _better(state: State, windows: Sequence[AdaptiveWindow]) -> dict[int, Lattice]:
    """A lattice for each block whose own does not suit it."""
    marginals = grids(state)
    if state.memory.fields.local is None:
        return {j: x for j, m in enumerate(marginals) if (x := windows[j].better(m)) is not None}
    lattice = shared_lattice(marginals, windows[0])
    return {j: lattice for j, m in enumerate(marginals) if m.lattice != lattice}


def _roomy(state: State, j: int, window: AdaptiveWindow, lattice: Lattice) -> Lattice:
    """The lattice, widened until block j fits in it under its hard limit or the walls stop it."""
    fields, internal = state.memory.fields, state.problem.blocks[j].internal
    for _ in range(WIDENINGS if isinstance(internal, Congestion) else 0):
        assert isinstance(internal, Congestion)
        clear = fields.outer(state.average, j, lattice) < WALL
        if internal.limit * np.sum(clear * fields.cut(j, lattice).volumes) >= SPARE_ROOM:
            break
        reach = (lattice.upper - lattice.lower) / 4
        low, high = window.clipped(lattice.lower - reach, lattice.upper + reach)
        if np.allclose(high - low, 4 * reach, rtol=1e-9, atol=0):
            break
        lattice = Lattice.over(low, high, lattice.shape)
    return lattice
