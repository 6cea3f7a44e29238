"""How a block's masses respond to a fixed field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array
from wpcg.solvers.grid.laws import Law

Linear = Callable[[Array], Array]


@dataclass(frozen=True)
class Response:
    """The masses that minimise ``cost`` + field·mass."""

    mass: Array
    cost: float  # H and the cost of moving
    loss: Linear  # the mass that each cell loses under a small rise of the field


def settle(law: Law, volume: float, field: Array) -> Response:
    """The equilibrium in a field: h'(ρ) + field is constant wherever ρ > 0."""
    field = field - field.min()
    density, slope = law.density(law.level(field, volume) - field)
    mass, slope = density / density.sum(), slope * volume
    share = slope / max(slope.sum(), 1e-300)
    cost = float(law.energy(mass / volume).sum() * volume)
    return Response(mass, cost, lambda rise: slope * (rise - np.vdot(share, rise)))
