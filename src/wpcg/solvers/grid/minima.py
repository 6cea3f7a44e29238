"""Looking for another equilibrium with a lower F. The search is wide, but proves nothing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy

from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.state import State
from wpcg.solvers.grid.fields import grids, mean, objective
from wpcg.solvers.grid.frame import moved, shifted
from wpcg.solvers.grid.local import pooled
from wpcg.solvers.grid.survey import other_well, probing, sketch

SQUEEZES = 0.4 ** np.arange(1, 6)  # of a block, down to a hundredth of its width
EXCHANGES = 15  # the most pairs that are tried
LUMPS = {1: 8, 2: 2}  # along each axis, that stand for a block while it is carried about
STIRS = 4  # random rearrangements of blocks that have fronts
STIR_STRENGTH = 3.0  # the sd of the log of the factor by which one reweights a block
STIR_WAVES = 6  # plane waves in that log, each about as long as the block is wide


def lower_state(state: State, relax: Callable[[State], State], bar: float) -> State | None:
    """A state whose F is below ``bar``: the blocks rearranged, and then relaxed."""
    searches = (_stirred if state.memory.fields.fronts else _squeezed, _exchanged)
    for search in (_moved, *searches):
        for candidate in search(state):
            try:
                if objective(relaxed := relax(candidate)) < bar:
                    return relaxed
            except DivergenceError:
                continue
    return None


def stirred(marginal: GridMarginal, random: np.random.Generator, strength: float) -> GridMarginal:
    """The marginal reweighted by a smooth random factor."""
    scores = (marginal.lattice.points - marginal.moments[0]) / marginal.scale
    phases = scores @ random.normal(size=(marginal.dim, STIR_WAVES))
    waves = np.cos(phases + random.uniform(0, 2 * np.pi, STIR_WAVES)).sum(1)
    logs = strength * np.sqrt(2 / STIR_WAVES) * waves.reshape(marginal.mass.shape)
    mass = marginal.mass * np.exp(logs)
    return replace(marginal, mass=mass / mass.sum())


def _stirred(state: State) -> Iterator[State]:
    """Species that cannot pass through each other keep whatever order they start in."""
    problem, marginals, random = state.problem, grids(state), np.random.default_rng(0)
    if problem.local is not None:
        marginals = [pooled(marginals, marginals[0].lattice)] * len(marginals)
    general = len(marginals) > 1 and not problem.potential.pairwise
    if general or problem.potential.kernels or any(b.interaction for b in problem.blocks):
        for _ in range(STIRS):
            yield state.moved(
                {j: stirred(m, random, STIR_STRENGTH) for j, m in enumerate(marginals)}
            )


def _moved(state: State) -> Iterator[State]:
    """Whatever holds itself together can be trapped in one well while another is deeper."""
    blocks, potential = state.problem.blocks, state.problem.potential
    for j, block in enumerate(blocks):
        if block.interaction is not None:
            yield from _moved_together(state, [j], {j: sketch(state.average.field(j))})
    if potential.kernels:
        felt = {j: v for j, v in enumerate(potential.externals) if v is not None}
        yield from _moved_together(state, range(len(blocks)), felt)


def _moved_together(
    state: State, members: Sequence[int], felt: Mapping[int, Field]
) -> Iterator[State]:
    blocks, marginals = state.problem.blocks, grids(state)
    first = marginals[members[0]]
    lumps = {j: marginals[j].clusters(LUMPS[first.dim]) for j in felt}

    def energy(shifts: Array) -> Array:
        total = np.zeros(len(shifts))
        for j, (points, weights) in lumps.items():
            at = (shifts[:, None] + points).reshape(-1, first.dim)
            total += probing(felt[j], blocks[j], first.like)(at).reshape(len(shifts), -1) @ weights
        return total

    half = (first.lattice.upper - first.lattice.lower) / 2
    if (
        felt
        and (shift := other_well(energy, half, first.scale, blocks[members[0]].box)) is not None
    ):
        yield from _placed(state, dict.fromkeys(members, shift))


def _placed(state: State, shifts: Mapping[int, Array]) -> Iterator[State]:
    """The state with these blocks shifted, unless the walls hold them all where they are."""
    marginals, boxes = grids(state), state.memory.fields.boxes
    updates = {j: shifted(marginals[j], shift, boxes[j]) for j, shift in shifts.items()}
    if any(new is not marginals[j] for j, new in updates.items()):
        yield state.moved(updates)


def _squeezed(state: State) -> Iterator[State]:
    """A dilute state can be stable although a condensed one is lower."""
    blocks, marginals = state.problem.blocks, grids(state)
    fields = state.memory.fields
    for j, marginal in enumerate(marginals):
        if blocks[j].interaction is None:
            continue
        lattice = marginal.lattice
        outer, trials, values = fields.outer(state.average, j, lattice), _squeezes(marginal), []
        for trial in trials:  # the other blocks' field is read off its table
            cells = (trial.lattice.points - lattice.lower) / lattice.spacing - 0.5
            felt = scipy.ndimage.map_coordinates(outer, cells.T, order=1, mode="nearest")
            own = fields.own_field(j, trial).ravel() / 2
            values.append(fields.internal(j, trial) + mean(felt + own, trial))
        yield from (state.moved({j: trials[k]}) for k in _second_minimum(values))
    if len(blocks) > 1:
        together = zip(*map(_squeezes, marginals), strict=True)
        states = [state.moved(dict(enumerate(trial))) for trial in together]
        yield from (states[k] for k in _second_minimum([objective(s) for s in states]))


def _squeezes(marginal: GridMarginal) -> list[GridMarginal]:
    return [marginal, *(moved(marginal, np.zeros(marginal.dim), s) for s in SQUEEZES)]


def _second_minimum(values: Sequence[float]) -> list[int]:
    """The index of the lowest value that is below the one before it, if there is one."""
    falling = [k for k in range(1, len(values)) if values[k] < values[k - 1]]
    return sorted(falling, key=values.__getitem__)[:1]


def _exchanged(state: State) -> Iterator[State]:
    """Species that repel may be unable to pass each other."""
    potential, means = state.problem.potential, [m.moments[0] for m in grids(state)]
    trials: list[State] = []
    for i, j in islice(potential.kernels, EXCHANGES):
        if (np.abs(means[i] - means[j]) > grids(state)[i].scale).any():
            trials += _placed(state, {i: means[j] - means[i], j: means[i] - means[j]})
    yield from sorted(trials, key=objective)[:1]
