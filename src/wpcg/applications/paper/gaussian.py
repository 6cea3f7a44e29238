"""The mean-field approximation of a correlated Gaussian, known in closed form."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from wpcg.core import limits
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.marginals import Gaussian
from wpcg.core.problem import Block, Problem
from wpcg.potentials.quadratic import Quadratic


def gaussian(
    blocks: int = 3,
    dim: int = 1,
    correlation: float = 0.5,
    precision: list[list[float]] | None = None,
    mean: list[float] | None = None,
    init_mean: float = 3.0,
    init_sd: float = 0.5,
    black_box: bool = False,
) -> Problem:
    """V = ½(x − μ)ᵀA(x − μ) with entropy; block j's minimiser is N(μ_j, A_jj⁻¹).

    Args:
        blocks: How many; ignored if ``precision`` is given.
        dim: The dimension of each.
        correlation: Every off-diagonal entry of A, whose diagonal is 1.
        precision: A in full, in place of ``blocks`` and ``correlation``.
        mean: μ; zero by default.
        init_mean: The mean of every coordinate at the start.
        init_sd: Its sd at the start.
        black_box: Hide the quadratic structure from the solvers.
    """
    check_count("blocks", blocks, most=limits.MAX_BLOCKS)
    check_count("dim", dim, most=limits.MAX_DIM)
    check_positive("init_sd", init_sd)
    check_positive("The size of init_mean", abs(init_mean), zero=True)
    if precision is None:
        check_count("blocks × dim", blocks * dim, most=limits.MAX_COLUMNS)
        matrix = torch.full((blocks * dim,) * 2, correlation, dtype=torch.float64).fill_diagonal_(1)
    else:
        matrix = _numbers("precision", precision)
    size = len(matrix)
    if (
        matrix.shape != (size, size)
        or not size
        or size % dim
        or not torch.allclose(matrix, matrix.T)
    ):
        raise InputError(
            f"precision must be a symmetric matrix whose size is a multiple of dim = {dim}."
        )
    smallest = float(torch.linalg.eigvalsh(matrix)[0]) if matrix.isfinite().all() else math.nan
    if not smallest > 1e-14 * matrix.abs().max():
        cause = "precision" if precision is not None else f"correlation = {correlation}"
        raise InputError(f"{cause} gives a matrix that is not positive definite.")
    centre = matrix.new_zeros(size) if mean is None else _numbers("mean", mean)
    if centre.shape != (size,) or not centre.isfinite().all():
        raise InputError(f"mean must list {size} finite numbers, one for each coordinate.")

    parts = [slice(start, start + dim) for start in range(0, size, dim)]
    potential = Quadratic(matrix, centre)
    start = Normal(centre.new_tensor(init_mean), centre.new_tensor(init_sd))
    return Problem(
        [Block(f"x{j + 1}", dim, init=start) for j in range(len(parts))],
        (lambda *xs: potential.to(xs[0].device, xs[0].dtype)(*xs)) if black_box else potential,
        name="gaussian",
        convexity=smallest,
        solution=[Gaussian(centre[s], torch.linalg.inv(matrix[s, s])) for s in parts],
        minimum=sum(float(torch.logdet(matrix[s, s] / (2 * math.pi))) / 2 for s in parts),
    )


def _numbers(name: str, values: object) -> Tensor:
    try:
        return torch.atleast_1d(torch.tensor(values, dtype=torch.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only, in rows of equal length.") from error
