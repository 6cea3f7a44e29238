"""The example of section 4.1, which shows that the parallel scheme's step limit is needed."""

import math

import torch

from wpcg.core import limits
from wpcg.core.errors import InputError, check_choice, check_count
from wpcg.core.marginals import Gaussian
from wpcg.core.problem import Block, Problem
from wpcg.potentials.quadratic import Quadratic


def threshold(blocks: int, alpha: float) -> float:
    """The τ above which the parallel scheme diverges: 2/((m − 1)α − 1)."""
    excess = (blocks - 1) * alpha - 1
    return 2 / excess if excess > 0 else math.inf


def tightness(blocks: int = 10, alpha: float = 0.5, start: str = "mixed") -> Problem:
    """V = (1 − α)/2·‖x‖² + α/2·(Σx_j)² on point masses, with no internal energy.

    Args:
        blocks: The paper's m.
        alpha: The coupling α, from 0 up to but not including 1.
        start: ``unstable`` is all ones, the direction that a large τ amplifies; ``slow`` sums to
            zero, the direction that converges most slowly; ``mixed`` is their sum.
    """
    check_count("blocks", blocks, least=2, most=limits.MAX_COLUMNS)
    if not 0 <= alpha < 1:
        raise InputError(f"alpha must be at least 0 and below 1, not {alpha}.")
    check_choice("start", start, ("mixed", "slow", "unstable"))
    slow = torch.linspace(-1, 1, blocks, dtype=torch.float64)
    points = {"slow": slow, "unstable": torch.ones_like(slow), "mixed": slow + 1}[start]
    matrix = slow.new_full((blocks, blocks), alpha).fill_diagonal_(1)
    return Problem(
        [Block(f"x{j + 1}", internal=None, init=point) for j, point in enumerate(points)],
        Quadratic(matrix, torch.zeros_like(slow)),
        name="tightness",
        lipschitz=alpha * math.sqrt(blocks - 1),
        convexity=1 - alpha,
        solution=[Gaussian(slow.new_zeros(1), slow.new_zeros(1, 1))] * blocks,
        minimum=0.0,
        notes=[f"The parallel scheme is stable for τ below {threshold(blocks, alpha):.6g}."],
    )
