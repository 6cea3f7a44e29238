"""Limits on the number of particles, and on how far they may go."""

from torch import Tensor

from wpcg.core import limits
from wpcg.core.errors import DivergenceError
from wpcg.core.problem import Problem

RUNAWAY = 1e30  # far beyond any real scale, and still finite in float32


def check_reach(points: Tensor, name: str) -> None:
    """End a run whose particles are on their way to infinity."""
    if not points.abs().max() < RUNAWAY:
        raise DivergenceError(f"particles of block {name!r} became NaN or ran off to infinity")


def too_many(problem: Problem, particles: int) -> str | None:
    """A refusal if the clouds alone would hold more numbers than the largest design matrix."""
    numbers = particles * sum(block.dim for block in problem.blocks)
    if numbers <= limits.MAX_CELLS:
        return None
    return (
        f"{particles:,} particles a block make {numbers:,} coordinates, above the limit of "
        f"{limits.MAX_CELLS:,}"
    )
