"""F as a functional of the laws μ_j = ρ_j / mass_j, which is what every solver works on."""

import copy
import math
from collections.abc import Callable

from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.potential import Function, Potential
from wpcg.core.problem import Problem
from wpcg.potentials.kernels import SelfInteraction
from wpcg.potentials.pairwise import Pairwise


def with_unit_masses(problem: Problem) -> Problem:
    """The problem whose blocks have mass one and whose F at (μ_j) is this one's at (mass_j·μ_j).

    It has the same minimisers. W2² grows with the mass too, so the proximal step of ρ_j with τ is
    that of μ_j with τ / mass_j, and in the flow μ_j has the mobility 1 / mass_j.
    """
    masses = [block.mass for block in problem.blocks]
    if all(mass == 1 for mass in masses):
        return problem
    blocks, constants = zip(*map(_unit_block, problem.blocks), strict=True)
    unit = copy.copy(problem)
    unit.blocks, unit.lipschitz, unit.convexity = blocks, None, None
    unit.potential = _unit_potential(problem.potential, masses, sum(constants))
    unit.potential.convex = problem.potential.convex and not problem.potential.pairwise
    if (local := problem.local) is not None:
        unit.local = lambda *laws: local(*(m * law for m, law in zip(masses, laws, strict=True)))
    return unit


def _unit_block(block: Block) -> tuple[Block, float]:
    """The block at mass one, and the constant that its H leaves over."""
    unit, constant, mass, interaction = copy.copy(block), 0.0, block.mass, block.interaction
    unit.mass = 1.0
    if block.internal is not None:
        unit.internal, constant = block.internal.at_mass(mass)
    if isinstance(interaction, SelfInteraction):
        unit.interaction = SelfInteraction(interaction.kernel.times(mass**2))
    elif interaction is not None:
        unit.interaction = _affine(interaction, mass**2, 0.0)
    return unit, constant


def _unit_potential(potential: Potential, masses: list[float], constant: float) -> Potential:
    if not isinstance(potential, Pairwise):
        return Function(_affine(potential, math.prod(masses), constant))
    externals = [
        None if v is None else _affine(v.function, mass, 0.0)
        for v, mass in zip(potential.externals, masses, strict=True)
    ]
    if constant:
        externals[0] = _affine(externals[0] or Function(None), 1.0, constant)
    kernels = {(i, j): k.times(masses[i] * masses[j]) for (i, j), k in potential.kernels.items()}
    return Pairwise(externals, kernels)


def _affine(
    function: Callable[..., Tensor], factor: float, constant: float
) -> Callable[..., Tensor]:
    return lambda *xs: factor * function(*xs) + constant
