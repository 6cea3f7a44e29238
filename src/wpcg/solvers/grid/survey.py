"""Looking beyond a block's window for other places where its mass belongs."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import torch

from wpcg.core.block import Block
from wpcg.core.domain import Box
from wpcg.core.fields import Field, SumField, interaction_field
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import mesh
from wpcg.core.potential import Average
from wpcg.core.state import State
from wpcg.numerics.convolution import evaluate
from wpcg.numerics.multistart import dips, pattern_search
from wpcg.potentials.kernels import Attraction, SelfInteraction
from wpcg.solvers.grid.fields import Fields, grids

Probe = Callable[[Array], Array]

ZOOMS = np.array([2.0, 4, 8, 16, 64, 256, 1024])  # windows searched, as multiples of the block's
SIDE = {1: 256, 2: 20}  # points across each
SEARCHES = 6  # wells followed downhill
SQUARE_FROM = 8  # the zoom beyond which a window is square, whatever the block's shape
FAR = np.logspace(6, 12, 8)  # sds at which to ask whether anything still confines a block
RAYS = 16  # directions of those points in the plane, turned off the axes by:
TURN = 0.382
STILL_FALLING = 0.01  # pressures by which the cost of escaping may fall from one half of FAR on
LUMPS = {1: 32, 2: 4}  # along each axis, that stand for a density seen from afar


def probing(field: Field, block: Block, like: torch.Tensor) -> Probe:
    """The field at any points (n, dim), with +∞ wherever the block cannot be."""

    def probe(points: Array) -> Array:
        values = np.full(len(points), np.inf)
        points = block.domain.wrap(points) if isinstance(block.domain, Box) else points
        inside = block.domain.contains(points)
        with suppress(ValueError, RuntimeError):  # it may check its arguments, far from home
            values[inside] = evaluate(field.probe, points[inside], like)
        return np.where(np.isfinite(values), values, np.inf)

    return probe


def _felt(fields: Fields, average: Average, j: int, marginal: GridMarginal) -> tuple[Probe, float]:
    """A sketch of all that block j feels but h'(ρ), and the first variation on its mass."""
    block, lattice, peak = fields.blocks[j], marginal.lattice, marginal.mass.argmax()
    internal = fields.laws[j].potential(marginal.mass / lattice.volumes)
    if fields.local is not None:
        everyone = [m for m in average.marginals if isinstance(m, GridMarginal)]
        internal = internal + fields.local.cross_field(everyone, j, lattice)
    if fields.fronts:  # the pressure of a hard limit is not in h', but it is zero at the edge
        variation = fields.outer(average, j, lattice) + fields.own_field(j, marginal) + internal
        peak = np.where(marginal.mass > marginal.mass.max() / 2, variation, -np.inf).argmax()
    terms = [sketch(average.field(j))]
    if isinstance(block.interaction, SelfInteraction):
        terms.append(block.interaction.first_variation(*_lumps(marginal)))
    elif block.interaction is not None:
        terms.append(interaction_field(block.interaction, *_lumps(marginal)))
    field = probing(SumField(terms), block, marginal.like)
    return field, float(field(lattice.points[peak][None])[0] + internal.flat[peak])


def leaks(fields: Fields, average: Average, j: int, marginal: GridMarginal) -> bool:
    """Whether F falls when a little of block j's mass is spread out far enough."""
    endless = np.isinf(fields.boxes[j].upper - fields.boxes[j].lower)
    if not endless.any():
        return False
    field, level = _felt(fields, average, j, marginal)
    dim, radii = marginal.dim, marginal.scale.max() * FAR
    angles = 2 * np.pi * (np.arange(RAYS) + TURN) / RAYS
    rays = np.stack([np.cos(angles), np.sin(angles)], 1)
    rays = rays if endless.sum() == 2 else np.outer([1, -1], endless)
    values = field((marginal.moments[0] + radii[:, None, None] * rays).reshape(-1, dim))
    costs = values.reshape(len(radii), -1).min(1) + fields.laws[j].potential(
        radii ** -endless.sum()
    )
    far, farther = costs.reshape(2, -1).min(1)
    return bool(
        farther < level < np.inf
        or farther < far - STILL_FALLING * fields.total_pressure(j, marginal)
    )


def distant_wells(state: State, j: int, negligible: float) -> Array:
    """Points (n, dim) outside block j's window at which the field is low enough to hold mass."""
    fields, marginal = state.memory.fields, grids(state)[j]
    field, level = _felt(fields, state.average, j, marginal)
    lattice = marginal.lattice
    centre, half = (lattice.upper + lattice.lower) / 2, (lattice.upper - lattice.lower) / 2
    offsets, values, steps = _explore(lambda x: field(centre + x), half, half, fields.boxes[j])
    points = centre + offsets
    mass = fields.laws[j].density(level - np.minimum(values, 1e100))[0] * steps.prod(1)
    weight = mass * (1 + np.square((points - marginal.moments[0]) / marginal.scale).sum(1))
    beyond = ((np.abs(offsets) > half) & ~fields.boxes[j].periodic).any(1)
    return np.asarray(points[(weight > negligible) & beyond])


def other_well(field: Probe, half: Array, near: Array, box: Box) -> Array | None:
    """The lowest local minimum found that is not within ``near`` of the origin."""
    points, values, _ = _explore(field, half, near, box, wells_only=True)
    away = (np.abs(points) > near).any(1)
    return points[away][values[away].argmin()] if away.any() else None


def _explore(
    field: Probe, half: Array, near: Array, box: Box, wells_only: bool = False
) -> tuple[Array, Array, Array]:
    """Points in ever wider windows around the origin, the field there, and their spacing.

    The lowest wells beyond ``near`` are followed downhill.
    """
    dim = len(half)
    unit, side = _pattern(dim), SIDE[dim]
    sizes = ZOOMS[:, None] * np.maximum(half, half.max() * (ZOOMS[:, None] > SQUARE_FROM))
    sizes = np.minimum(sizes, (box.upper - box.lower) / (1 + box.periodic))
    points, steps = (
        (sizes[:, None] * unit).reshape(-1, dim),
        (2 * sizes / side).repeat(len(unit), 0),
    )
    values = field(points)
    # A well next to the origin is only the coarse pattern's view of the one that is known.
    away = (np.abs(points) > np.maximum(near, steps * wells_only)).any(1)
    wells = np.flatnonzero(dips(values.reshape(-1, *[side] * dim)).ravel() & away)
    wells = wells[np.argsort(values[wells])[:SEARCHES]]
    if len(wells):
        points[wells], values[wells] = pattern_search(field, points[wells], steps[wells])
    kept = wells if wells_only else slice(None)
    return points[kept], values[kept], steps[kept]


@cache
def _pattern(dim: int) -> Array:
    return mesh([(np.arange(SIDE[dim]) + 0.5) * 2 / SIDE[dim] - 1] * dim)


def _lumps(marginal: GridMarginal) -> tuple[torch.Tensor, torch.Tensor]:
    points, weights = marginal.clusters(LUMPS[marginal.dim])
    return marginal.tensor(points), marginal.tensor(weights)


def sketch(field: Field) -> Field:
    """The field with each density that makes it lumped into a few points."""
    if isinstance(field, SumField):
        return SumField([sketch(term) for term in field.terms])
    if isinstance(field, Attraction) and isinstance(field.source, GridMarginal):
        points, weights = _lumps(field.source)
        return field.kernel.sum(points, -weights)
    return field
