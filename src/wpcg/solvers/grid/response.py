"""How a block's masses respond to a fixed field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array
from wpcg.solvers.grid.laws import TINY, Law, Volumes, integral

Linear = Callable[[Array], Array]


@dataclass(frozen=True)
class Response:
    """The masses that minimise ``cost`` + field·mass."""

    mass: Array
    cost: float  # H and the cost of moving
    loss: Linear  # the mass that each cell loses under a small rise of the field


def settle(law: Law, volumes: Volumes, field: Array) -> Response:
    """The equilibrium in a field: h'(ρ) + field is constant wherever ρ > 0."""
    field = field - field.min()
    density, slope = law.density(law.level(field, volumes) - field)
    density = density / integral(density, volumes)
    cost = integral(law.energy(density), volumes)
    return Response(density * volumes, cost, keeping_mass(slope * volumes))


def keeping_mass(slope: Array) -> Linear:
    """The ``loss`` of cells that each give way with this slope, while their sum is held."""
    total = max(slope.sum(), TINY)
    return lambda rise: slope * (rise - np.vdot(slope, rise) / total)
