"""Particle counts that are refused before any memory is taken."""

from wpcg.core import limits
from wpcg.core.problem import Problem


def too_many(problem: Problem, particles: int) -> str | None:
    """A refusal if the clouds alone would hold more numbers than the largest design matrix."""
    numbers = particles * sum(block.dim for block in problem.blocks)
    if numbers <= limits.MAX_CELLS:
        return None
    return (
        f"{particles:,} particles a block make {numbers:,} coordinates, above the limit of "
        f"{limits.MAX_CELLS:,}"
    )
