"""Rigid motions of the blocks that leave F unchanged, and distances that disregard them.

Equilibria then come in families. The cells' graininess tilts a family very slightly, so that
Newton's method would crawl along it, and two lattices would settle on different members.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.linalg import null_space
from torch import Tensor

from wpcg.core.fields import FunctionField
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.state import State
from wpcg.numerics.convolution import evaluate
from wpcg.solvers.grid.fields import grids

PROBES = 64  # points at which each term of F is tried, beside one for each possible motion
ROUNDINGS = 1e5  # of a slope or a value, below which a motion leaves a term unchanged
FLAT32 = 1e-3  # the most that this may come to, as it would in float32
TRIAL = 0.3  # sds by which a motion is then tried, since slopes are blind to a step in V
TOUCHING = 1e-9  # a mass beside a wall that ties its block to that wall
MOST_BLOCKS = 50  # beyond it the search costs more than it is likely to save
LEAST_EFFECT = 3e-3  # on the moments, of a motion of one sd that a distance is to disregard


@dataclass(frozen=True)
class Motion:
    """For each block a row of ``rates``: a shift along each axis and, in the plane, a turn."""

    rates: Array
    centre: Array
    unit: float  # the length by which a rate of one shifts, and at which it turns as fast

    def velocity(self, j: int, points: Array) -> Array:
        dim = points.shape[1]
        turning = 0 * points if dim == 1 else self.rates[j, 2] * _turned(points - self.centre)
        return np.asarray(self.unit * self.rates[j, :dim] + turning)

    def carried(self, j: int, points: Array, time: float) -> Array:
        velocity = self.velocity(j, points)
        if points.shape[1] == 1:
            return np.asarray(points + time * velocity)
        half = time * self.rates[j, 2] / 2
        chord = np.cos(half) * velocity + np.sin(half) * _turned(velocity)
        return np.asarray(points + time * np.sinc(half / np.pi) * chord)


def symmetries(state: State) -> list[Motion]:
    """An orthonormal basis of the motions that change no term of F near this state."""
    return state.cached(Motion, lambda: _search(state))


def _search(state: State) -> list[Motion]:
    problem, marginals = state.problem, grids(state)
    m, dim, like = len(marginals), marginals[0].dim, marginals[0].like
    alone = m == 1 and problem.blocks[0].interaction is None
    if (
        alone
        or state.memory.fields.convex
        or m > MOST_BLOCKS
        or any(x.dim != dim for x in marginals)
    ):
        return []
    kinds, random = 2 * dim - 1, np.random.default_rng(0)
    origin = Motion(np.zeros((m, kinds)), marginals[0].moments[0], marginals[0].scale.max())
    basis = [replace(origin, rates=rates) for rates in np.eye(m * kinds).reshape(-1, m, kinds)]
    free = np.eye(m * kinds)[:, np.concatenate([_unhindered(state, j) for j in range(m)])]
    if problem.local is not None and m > 1 and free.size:  # it ties the blocks together
        free = free @ null_space(
            np.diff(free.reshape(m, kinds, -1), axis=0).reshape(-1, free.shape[1])
        )
    points = [x.spread(PROBES + m * kinds).double().cpu().numpy() for x in marginals]
    terms: list[tuple[Callable[..., Tensor], Sequence[int]]] = [(problem.potential, range(m))]
    terms += [(b.interaction, (j, j)) for j, b in enumerate(problem.blocks) if b.interaction]
    level, tried = min(ROUNDINGS * state.memory.fields.rounding, FLAT32), []
    for function, members in terms:
        if not free.size:
            return []
        field = FunctionField(lambda x, f=function: f(*x.split(dim, -1)))  # type: ignore[misc]
        at = [(j, random.permutation(points[j])) for j in members]
        slopes = field.gradient(marginals[0].tensor(np.hstack([x for _, x in at])))
        slopes = np.nan_to_num(slopes.double().cpu().numpy(), posinf=0.0, neginf=0.0)
        steepest = np.abs(slopes).max() * origin.unit
        rates = [(slopes * np.hstack([b.velocity(j, x) for j, x in at])).sum(1) for b in basis]
        _, sizes, directions = np.linalg.svd(np.transpose(rates) @ free, full_matrices=False)
        free = free @ directions[sizes <= level * steepest].T
        tried.append((field, at, steepest))

    def holds(motion: Motion) -> bool:
        for field, at, steepest in tried:
            before, *after = (
                evaluate(field, np.hstack([motion.carried(j, x, time) for j, x in at]), like)
                for time in (0, TRIAL, -TRIAL)
            )
            if (np.abs(after - before) > level * (steepest + np.abs(before))).any():
                return False
        return True

    return list(filter(holds, (replace(origin, rates=f.reshape(m, kinds)) for f in free.T)))


def _unhindered(state: State, j: int) -> Array:
    """Which of block j's motions no wall or obstacle stands in the way of."""
    fields, marginal = state.memory.fields, grids(state)[j]
    lattice, box = marginal.lattice, fields.boxes[j]
    ends = np.array([(p[0], p[-1]) for p in marginal.profiles]).T
    walls = np.abs([lattice.lower - box.lower, lattice.upper - box.upper]) < lattice.spacing
    touching = (walls & (ends > TOUCHING)).any(0)
    free = np.r_[~touching | box.periodic, not touching.any()][: 2 * marginal.dim - 1]
    if lattice.shares is not None:
        beside = scipy.ndimage.maximum_filter(~np.isfinite(fields.external(j, lattice)), 3)
        free &= marginal.mass[beside].sum() <= TOUCHING
    return np.asarray(free)


def _turned(x: Array) -> Array:
    """By a right angle."""
    return np.asarray(x[:, ::-1] * [-1, 1])


def distance(a: GridMarginal, b: GridMarginal) -> float:
    """The largest gap in a mean, an sd or half a covariance, in units of the first's sds."""
    return float(np.abs(_gap(a, b)).max())


def distances(state: State, other: State, known: list[Motion] | None = None) -> Array:
    """Each block's ``distance``, once the symmetries of F have brought the two states together.

    ``known`` are the symmetries, if they have been found at a state nearby.
    """
    gaps = list(map(_gap, grids(state), grids(other)))
    if not (motions := symmetries(state) if known is None else known):
        return np.array([np.abs(gap).max() for gap in gaps])
    gap = np.concatenate(gaps)
    effects = np.array(
        [np.ravel([_effect(state, j, x) for j in range(len(gaps))]) for x in motions]
    )
    gram = effects @ effects.T + LEAST_EFFECT**2 * np.eye(len(motions))
    gap = gap - np.linalg.solve(gram, effects @ gap) @ effects
    return np.asarray(np.abs(gap).reshape(len(gaps), -1).max(1))


def gauge(state: State, motion: Motion) -> Array:
    """A function on the blocks' cells whose mean tells how far they have gone along a motion."""
    parts = []
    for j, marginal in enumerate(grids(state)):
        effect, dim = _effect(state, j, motion), marginal.dim
        z = (marginal.lattice.points - marginal.moments[0]) / marginal.scale
        parts.append(
            z @ effect[:dim] + np.einsum("na,na->n", z @ effect[dim:].reshape(dim, dim), z) / 2
        )
    return np.concatenate(parts)


def _scaled(marginal: GridMarginal, mean: Array, cov: Array) -> Array:
    scale = marginal.scale
    return np.concatenate([mean / scale, (cov / (2 * scale * scale[:, None])).ravel()])


def _gap(a: GridMarginal, b: GridMarginal) -> Array:
    return _scaled(a, a.moments[0] - b.moments[0], a.moments[1] - b.moments[1])


def _effect(state: State, j: int, motion: Motion) -> Array:
    """How fast a motion changes block j's moments."""
    marginal, box = grids(state)[j], state.memory.fields.boxes[j]
    mean, cov = marginal.moments
    shift = motion.velocity(j, mean[None])[0]
    spin = 0 * cov if marginal.dim == 1 else motion.rates[j, 2] * _turned(cov)
    effect = _scaled(marginal, shift * ~box.periodic, spin + spin.T)
    for axis in np.flatnonzero(box.periodic).tolist():  # mass that leaves at one end comes back
        ahead, behind = (replace(marginal, mass=np.roll(marginal.mass, k, axis)) for k in (1, -1))
        change = _gap(marginal, behind) - _gap(marginal, ahead)
        effect += change * shift[axis] / (2 * marginal.lattice.spacing[axis])
    return effect
