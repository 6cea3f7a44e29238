"""A block's best response: its proximal step of infinite τ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Cloud, Marginal, QuantileMarginal, as_array
from wpcg.core.potential import Average
from wpcg.core.state import State
from wpcg.solvers.quantile.atoms import AtomStep
from wpcg.solvers.quantile.gibbs import near_gaussian
from wpcg.solvers.quantile.newton import Proximal, cell_errors
from wpcg.solvers.quantile.step import gibbs_weight
from wpcg.solvers.quantile.survey import Survey


@dataclass(frozen=True)
class Response:
    """The minimiser of F over one block, with the others held still."""

    marginal: Marginal
    error: float  # of its discretisation, as a KL divergence; 1 if it was not found
    rough: bool = False  # it took an adaptive grid, so it may have a wall that nodes do not see


def best_responses(average: Average, indices: Sequence[int], accuracy: float) -> list[Response]:
    """Of several blocks to the same state."""
    olds = {
        j: marginal
        for j in indices
        if gibbs_weight(average.blocks[j])
        and isinstance(marginal := average.marginals[j], QuantileMarginal)
    }
    weights = np.array([gibbs_weight(average.blocks[j]) for j in olds])
    found = near_gaussian(average, [*olds], [*olds.values()], weights, accuracy) if olds else {}
    return [
        Response(*found[j]) if j in found else _best_response(average, j, accuracy) for j in indices
    ]


def all_responses(state: State, accuracy: float) -> list[Response]:
    """Every block's, computed once for a state."""
    blocks = range(len(state.marginals))
    return state.cached(Response, lambda: best_responses(state.average, blocks, accuracy))


def sweep(state: State, accuracy: float) -> State:
    """Each block's best response in turn, which cannot raise F."""
    for j in range(len(state.marginals)):
        state = state.moved({j: best_responses(state.average, [j], accuracy)[0].marginal})
    return state.settled()


def _best_response(average: Average, j: int, accuracy: float) -> Response:
    block, old, field = average.blocks[j], average.marginals[j], average.field(j)
    if isinstance(old, Cloud):
        x = as_array(old.points)[:, 0]
        cloud, _, settled = AtomStep(block, field, math.inf, x, old.points).solve(old)
        return Response(cloud, 0.0 if settled else 1.0)
    assert isinstance(old, QuantileMarginal)
    if weight := gibbs_weight(block):
        return Response(*Survey(block.name, field, old, weight).gibbs(accuracy), rough=True)
    solved = Proximal(block, field, math.inf, np.zeros_like).solve(old, accuracy)
    return Response(solved.marginal, cell_errors(solved.marginal).sum() if solved.settled else 1.0)
