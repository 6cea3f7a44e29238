"""F without its internal energies, as wells V_j(x) and kernels W_ij(x − y)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.fields import FunctionField, Kernel, row_gradient
from wpcg.core.marginals import Array
from wpcg.core.problem import Problem
from wpcg.core.sampling import seeded
from wpcg.numerics.clouds.start import start_points
from wpcg.potentials.kernels import SelfInteraction, periodic

Function = Callable[[Tensor], Tensor]

NEAR_ZERO = np.array([1e-6, 1e-9, 1e-12])  # distances at which a kernel shows how it ends
RAYS = 6  # directions over which a kernel that is not radial is averaged
SLACK = 0.01  # in a measured exponent, for the kernel's smooth part


def values(function: Function, points: Array) -> Array:
    """A torch function at points (..., dim)."""
    with torch.no_grad():
        return function(torch.from_numpy(points)).double().numpy()


def slopes(function: Function, points: Array) -> tuple[Array, Array]:
    """Its values and gradients. The gradient at a kink or a pole is taken as zero."""
    with torch.enable_grad():
        at = torch.from_numpy(points).requires_grad_()
        value = function(at)
        gradient = row_gradient(value, at).nan_to_num(0.0, 0.0, 0.0)
    return value.detach().double().numpy(), gradient.numpy()


def rays(dim: int) -> Array:
    """Unit vectors that sample the directions of an even function."""
    if dim > 2:
        draws = np.random.default_rng(0).normal(size=(RAYS, dim))
        return np.asarray(draws / np.linalg.norm(draws, axis=1, keepdims=True))
    angles = np.pi * np.arange(RAYS if dim == 2 else 1) / RAYS
    return np.stack([np.cos(angles), np.sin(angles)], 1)[:, :dim]


@dataclass(frozen=True, eq=False)
class Interaction:
    """An even W(y), which adds ∬ W(x − y) dρ_i dρ_j to F, or half of that if i = j."""

    function: Function
    dim: int

    def radial(self, distances: Array) -> Array:
        """W at these distances, averaged over directions."""
        points = distances[..., None, None] * rays(self.dim)
        return np.asarray(values(self.function, points).mean(-1))

    @cached_property
    def pole(self) -> tuple[int, float]:
        """(sign, s) if W(y) ≈ sign·‖y‖^−s near zero, with s = 0 for a logarithm; else (0, 0)."""
        if np.isfinite(values(self.function, np.zeros((1, self.dim)))).all():
            return 0, 0.0
        first, second = np.diff(self.radial(NEAR_ZERO))
        if not np.isfinite(second):
            return 1, math.inf
        if not first * second > 0:
            return 0, 0.0
        order = math.log(second / first) / math.log(NEAR_ZERO[0] / NEAR_ZERO[1])
        return (int(np.sign(second)), max(order, 0.0)) if order > -SLACK else (0, 0.0)

    @property
    def integrable(self) -> bool:
        return self.pole[1] < self.dim - SLACK

    @cached_property
    def smooth(self) -> bool:
        """Whether the force falls to zero at least in proportion to the distance."""
        forces = slopes(self.function, NEAR_ZERO[:2, None, None] * rays(self.dim))[1]
        far, near = np.abs(forces).sum((1, 2))
        return bool(near <= far * (NEAR_ZERO[1] / NEAR_ZERO[0]) ** (1 - SLACK))

    @cached_property
    def at_zero(self) -> float:
        """W(0), or its limit there. Zero at a pole, whose energy is counted apart."""
        if self.pole[0]:
            return 0.0
        value = float(values(self.function, np.zeros((1, self.dim)))[0])
        return value if math.isfinite(value) else float(self.radial(NEAR_ZERO)[-1])


@dataclass(frozen=True)
class Terms:
    """The wells by block, and the interactions by (i, j) with i ≤ j."""

    blocks: tuple[Block, ...]
    wells: tuple[Function | None, ...]
    interactions: dict[tuple[int, int], Interaction]

    @staticmethod
    def refusal(problem: Problem) -> str | None:
        """Why the problem is not of this form, or None."""
        if len(problem.blocks) > 1 and not problem.potential.pairwise:
            return "its blocks are coupled by a general V, not by kernels as in wpcg.species"
        for block in problem.blocks:
            if block.interaction is not None and _of_difference(block, block.interaction) is None:
                return f"the interaction of block {block.name!r} is not a function of x − x'"
        return None

    @classmethod
    def of(cls, problem: Problem) -> "Terms":
        potential, blocks = problem.potential, problem.blocks
        wells = [v.function if isinstance(v, FunctionField) else v for v in potential.externals]
        functions = {pair: _negated(k.function) for pair, k in potential.kernels.items()}
        for j, block in enumerate(blocks):
            if block.interaction and (own := _of_difference(block, block.interaction)):
                functions[j, j] = own
        interactions = {pair: Interaction(w, blocks[0].dim) for pair, w in functions.items()}
        return cls(blocks, tuple(wells) or (potential,), interactions)

    def partners(self, j: int) -> dict[int, Interaction]:
        """W_ij by i, the block's own among them."""
        return {sum(pair) - j: w for pair, w in self.interactions.items() if j in pair}


def _negated(kernel: Function) -> Function:
    return lambda y: -kernel(y)


def _of_difference(block: Block, kernel: Kernel) -> Function | None:
    """W(x, x') + W(x', x) as a function of x − x', if it is one."""
    if isinstance(kernel, SelfInteraction):
        return _negated(kernel.kernel.function)

    def both(y: Tensor) -> Tensor:
        return kernel(y, 0 * y) + kernel(0 * y, y)

    x, y = start_points(Block("x", block.dim), 64, seeded(0)).chunk(2)
    if not torch.allclose(kernel(x, y) + kernel(y, x), both(x - y), rtol=1e-9, atol=1e-12):
        return None
    return periodic(both, block.box.periods) if block.box.periodic.any() else both
