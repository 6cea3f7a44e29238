"""The slope of F at equally weighted atoms, which several solvers share."""

import numpy as np

from wpcg.core.fields import interaction_field
from wpcg.core.marginals import Array, as_array
from wpcg.core.state import State


def free_gradient(gradient: Array, x: Array, lower: Array | float, upper: Array | float) -> Array:
    """The gradient without the parts that only press an atom against a wall."""
    return np.where(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)), 0, gradient)


def root_mean_square(gradient: Array) -> float:
    """The norm in L²(ρ) of a vector (n, dim) at each of ρ's atoms."""
    return float(np.sqrt(np.square(gradient).sum() / len(gradient)))


def cloud_slope(state: State, j: int) -> float:
    """‖∇(V_j + δW_j/δρ_j)‖ in L²(ρ_j): the whole slope of a cloud with no internal energy."""
    block, (x, weights) = state.problem.blocks[j], state.marginals[j].nodes()
    gradient = state.average.kept_field(j).gradient(x)
    if block.interaction is not None:
        gradient = gradient + interaction_field(block.interaction, x, weights).gradient(x)
    walls = block.domain.lower, block.domain.upper
    return root_mean_square(free_gradient(as_array(gradient), as_array(x), *walls))


def cloud_slopes(state: State) -> list[float] | None:
    """Of every block; None if one has an internal energy, whose gradient needs a density."""
    if any(block.internal is not None for block in state.problem.blocks):
        return None
    return [cloud_slope(state, j) for j in range(len(state.marginals))]
