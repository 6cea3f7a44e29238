"""Looking beyond a block's window for other places where its mass belongs."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from wpcg.core.fields import Field, SumField, interaction_field
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import mesh
from wpcg.core.state import State
from wpcg.potentials.convolution import evaluate
from wpcg.potentials.kernels import Attraction, SelfInteraction
from wpcg.solvers.grid.fields import fields_of, grids

ZOOMS = np.array([2.0, 4, 8, 16, 64, 256, 1024])  # windows searched, as multiples of the block's
SIDE = {1: 256, 2: 20}  # points across each
SEARCHES = 6  # hollows followed downhill


def outposts(state: State, j: int, negligible: float) -> Array:
    """Points (n, dim) outside block j's window at which the field is low enough to hold mass."""
    fields, marginal = fields_of(state), grids(state)[j]
    lattice, block, law = marginal.lattice, fields.blocks[j], fields.laws[j]
    terms = [_sketch(state.average.field(j))]
    if isinstance(block.interaction, SelfInteraction):
        terms.append(block.interaction.first_variation(*_lumps(marginal)))
    elif block.interaction is not None:
        terms.append(interaction_field(block.interaction, *_lumps(marginal)))

    def field(points: Array) -> Array:
        values = np.full(len(points), np.inf)
        inside = ((points > block.interval[0]) & (points < block.interval[1])).all(1)
        try:
            values[inside] = evaluate(SumField(terms).probe, points[inside], marginal.like)
        except (ValueError, RuntimeError):  # a function that checks its arguments, far from home
            return values
        return np.where(np.isfinite(values), values, np.inf)

    centre, half = (lattice.upper + lattice.lower) / 2, (lattice.upper - lattice.lower) / 2
    unit, side = _pattern(lattice.dim), SIDE[lattice.dim]
    sizes = ZOOMS[:, None] * np.maximum(half, half.max() * (ZOOMS[:, None] > 8))
    points = (centre + sizes[:, None] * unit).reshape(-1, lattice.dim)
    peak = marginal.mass.argmax()
    values = field(np.concatenate([points, lattice.points[peak][None]]))
    level = values[-1] + law.potential(marginal.mass.flat[peak] / lattice.volume)
    values, steps = values[:-1], (2 * sizes / side).repeat(len(unit), 0)

    def outside(points: Array) -> Array:
        return np.asarray((np.abs(points - centre) > half).any(1))

    hollows = np.flatnonzero(_hollow(values.reshape(-1, *[side] * lattice.dim)) & outside(points))
    hollows = hollows[np.argsort(values[hollows])[:SEARCHES]]
    if len(hollows):
        points[hollows], values[hollows] = _descend(field, points[hollows], steps[hollows])
    mass = law.density(level - np.minimum(values, 1e100))[0] * steps.prod(1)
    weight = mass * (1 + np.square((points - marginal.moments[0]) / marginal.scale).sum(1))
    return np.asarray(points[(weight > negligible) & outside(points)])


@cache
def _pattern(dim: int) -> Array:
    return mesh([(np.arange(SIDE[dim]) + 0.5) * 2 / SIDE[dim] - 1] * dim)


def _lumps(marginal: GridMarginal) -> tuple[torch.Tensor, torch.Tensor]:
    points, weights = marginal.clusters(32 if marginal.dim == 1 else 4)
    return marginal.tensor(points), marginal.tensor(weights)


def _sketch(field: Field) -> Field:
    """The field with each density that makes it lumped into a few points."""
    if isinstance(field, SumField):
        return SumField([_sketch(term) for term in field.terms])
    if isinstance(field, Attraction) and isinstance(field.source, GridMarginal):
        points, weights = _lumps(field.source)
        return field.kernel.sum(points, -weights)
    return field


def _hollow(values: Array) -> Array:
    """Flat: whether each value lies below its neighbours along every axis but the first."""
    lowest = np.isfinite(values)
    for axis in range(1, values.ndim):
        lowest &= np.diff(values, axis=axis, prepend=np.inf) < 0
        lowest &= np.diff(values, axis=axis, append=np.inf) >= 0
    return np.asarray(lowest.ravel())


def _descend(field: Callable[[Array], Array], points: Array, steps: Array) -> tuple[Array, Array]:
    """A pattern search from each point, whose step halves whenever it finds nothing better."""
    stencil, rows = (
        mesh([np.array([0.0, -1, -0.4, 0.4, 1])] * points.shape[1]),
        np.arange(len(points)),
    )
    for _ in range(30):
        trials = points[:, None] + steps[:, None] * stencil
        values = field(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
        best = values.argmin(1)
        points = trials[rows, best]
        steps = steps * np.where(np.abs(stencil[best]).max(1, keepdims=True) < 1, 0.4, 1.0)
    return points, values[rows, best]
