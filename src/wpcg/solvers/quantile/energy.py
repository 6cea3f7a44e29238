"""F and its first variation, on NumPy arrays: this solver keeps its books on the host."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.energies import Entropy, InternalEnergy
from wpcg.core.fields import TILE, Field, Kernel, SumField, interaction_field, row_gradient
from wpcg.core.marginals import Array, Marginal, QuantileMarginal, as_array
from wpcg.core.marginals.quantile import cell_weights, in_cells
from wpcg.core.state import State

# Trial points overflow as a matter of course; results are tested for finiteness instead.
quietly = np.errstate(all="ignore")


def column(x: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(x).reshape(-1, 1)).to(like)


def evaluate(field: Field, x: Array, like: Tensor, order: int = 0) -> list[Array]:
    """A 1-D field and its derivatives, each in the shape of x."""
    return [as_array(part).reshape(x.shape) for part in field.derivatives(column(x, like), order)]


def self_field(kernel: Kernel, x: Array, weights: Array, like: Tensor) -> Field:
    """The first variation of the self-interaction of weighted points."""
    return interaction_field(kernel, column(x, like), column(weights, like)[:, 0])


def cross_curvature(kernel: Kernel, x: Array, weights: Array, like: Tensor) -> Array | None:
    """The part of W's Hessian that couples different points; None if it exceeds a tile."""
    if x.size**2 > TILE:
        return None
    points = column(x, like)
    with torch.enable_grad():
        a = points[:, None].repeat(1, x.size, 1).requires_grad_()
        b = points[None].repeat(x.size, 1, 1).requires_grad_()
        mixed = as_array(row_gradient(row_gradient(kernel(a, b), a, again=True), b))[..., 0]
    mixed = np.nan_to_num(mixed, posinf=0.0, neginf=0.0)
    return (mixed + mixed.T) * np.outer(weights, weights)


def per_mass(internal: InternalEnergy, log_density: Array) -> list[Array]:
    """h(ρ)/ρ and its first two derivatives in log ρ."""
    if isinstance(internal, Entropy):
        zero = np.zeros_like(log_density)
        return [internal.weight * log_density, zero + internal.weight, zero]
    with torch.enable_grad():
        at = torch.from_numpy(log_density).requires_grad_()
        value = internal.per_mass(at)
        slope = row_gradient(value, at, again=True)
        return [as_array(part) for part in (value, slope, row_gradient(slope, at))]


def objective(state: State) -> float:
    """F, computed once for a state."""
    return state.cached(objective, lambda: state.average.energy() + _all_own(state))


def _all_own(state: State) -> float:
    """Σ H_j + W_j. The plain entropies of blocks with equally many knots are taken together."""
    total, alike = 0.0, defaultdict(list)
    for block, m in zip(state.problem.blocks, state.marginals, strict=True):
        plain = not block.domain.bounded and block.interaction is None
        if plain and isinstance(m, QuantileMarginal) and isinstance(block.internal, Entropy):
            alike[len(m.scores), block.internal.weight].append((m.scores, m.values))
        else:
            total += _own(block, m)
    for (_, weight), knots in alike.items():
        scores, values = np.array(knots).swapaxes(0, 1)
        slopes = np.diff(values) / np.diff(scores) * math.sqrt(2 * math.pi)
        logs = -0.5 * in_cells(scores) ** 2 - np.log(slopes)[:, None]
        total += weight * float(np.vdot(cell_weights(scores), logs))
    return total


def _own(block: Block, marginal: Marginal) -> float:
    """H_j + W_j."""
    total = 0.0
    if block.internal is not None and isinstance(marginal, QuantileMarginal):
        total += np.vdot(marginal.weights, per_mass(block.internal, marginal.log_density())[0])
    if block.interaction is not None:
        x, weights = points(marginal)
        total += np.vdot(weights, evaluate(own_field(block, marginal), x, marginal.mean)[0]) / 2
    return float(total)


def points(marginal: Marginal) -> tuple[Array, Array]:
    """Nodes and weights with a column for each cell or atom."""
    if isinstance(marginal, QuantileMarginal):
        return marginal.link(marginal.inner), marginal.weights
    x, weights = marginal.nodes()
    return as_array(x).T, as_array(weights)[None]


def own_field(block: Block, marginal: Marginal) -> Field:
    """The first variation of W_j."""
    if block.interaction is None:
        return SumField([])
    return self_field(block.interaction, *points(marginal), marginal.mean)


def first_variations(state: State) -> list[tuple[Array, Array]]:
    """For each block, δF/δρ_j up to a constant, and the mass that has each value.

    Values are means over cells, which cancels the sawtooth of a piecewise linear quantile function.
    """
    nodes = [points(marginal) for marginal in state.marginals]
    alike = defaultdict(list)
    levels: dict[int, Array] = {}
    for j, (x, _) in enumerate(nodes):
        alike[x.size].append(j)
    for group in alike.values():
        grid = np.array([nodes[j][0].ravel() for j in group])
        levels |= dict(zip(group, state.average.profiles(group, grid), strict=True))
    out = []
    for j, (block, marginal) in enumerate(zip(state.problem.blocks, state.marginals, strict=True)):
        x, weights = nodes[j]
        level = levels[j].reshape(x.shape)
        if block.interaction is not None:
            level = level + evaluate(own_field(block, marginal), x, marginal.mean)[0]
        if block.internal is not None and isinstance(marginal, QuantileMarginal):
            energy, pressure, _ = per_mass(block.internal, marginal.log_density())
            level = level + energy + pressure
        mass = weights.sum(0)
        out.append(((level * weights).sum(0) / mass, mass))
    return out


def variance(values: Array, mass: Array) -> float:
    return float(mass @ (values - mass @ values) ** 2)
