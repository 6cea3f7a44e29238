"""A convex problem without quadratic growth, for the 1/k theorems of section 4."""

import math

import torch
from torch import Tensor

from wpcg.core import limits
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.marginals import Gaussian
from wpcg.core.problem import Block, Problem


def flat(blocks: int = 3, power: int = 8, coupling: float = 1.0) -> Problem:
    """V = Σ x_j^p/p + (c/2)·Σ_{i<j} (x_i − x_j)² on point masses, with no internal energy.

    The minimiser is the origin, and along the diagonal F grows only as x^p, so F − F* falls as
    k^(−p/(p − 2)). The blocks start between −1 and −½, and never leave [−1, 1].

    Args:
        blocks: The paper's m.
        power: p, even and at least 4.
        coupling: c.
    """
    check_count("blocks", blocks, least=2, most=limits.MAX_COLUMNS)
    check_count("power", power, least=4, most=100)
    check_positive("coupling", coupling, zero=True)
    if power % 2:
        raise InputError(f"power must be even for V to be convex, not {power}.")

    def potential(*xs: Tensor) -> Tensor:
        x = torch.cat(xs, -1)
        spread = (x - x.mean(-1, keepdim=True)).square().sum(-1)
        return x.pow(power).sum(-1) / power + coupling * blocks / 2 * spread

    starts = torch.linspace(-1, -0.5, blocks, dtype=torch.float64)
    return Problem(
        [Block(f"x{j + 1}", internal=None, init=start) for j, start in enumerate(starts)],
        potential,
        name="flat",
        lipschitz=coupling * math.sqrt(blocks - 1),
        convexity=0.0,
        solution=[Gaussian(starts.new_zeros(1), starts.new_zeros(1, 1))] * blocks,
        minimum=0.0,
    )
