"""A block's starting particles, evenly spread wherever its ``init`` allows."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from wpcg.core.block import Block
from wpcg.core.errors import InputError
from wpcg.core.sampling import child_seed, draw, even_normal, sobol


def even_levels(n: int, dim: int, generator: torch.Generator) -> Tensor:
    """Evenly spread points of the unit cube: on a line the midpoints, shuffled."""
    if dim > 1:
        return sobol(n, dim, child_seed(generator))
    return (torch.randperm(n, generator=generator).double()[:, None] + 0.5) / n


def normal_scores(n: int, dim: int, generator: torch.Generator) -> Tensor:
    """Evenly spread standard normal points with exact mean and covariance."""
    if dim > 1 or n == 1:
        return even_normal(n, dim, child_seed(generator))
    scores: Tensor = torch.special.ndtri(even_levels(n, 1, generator))
    return scores / scores.square().mean().sqrt()


def normal_log_density(scores: Tensor) -> Tensor:
    return -(scores.square() + math.log(2 * math.pi)).sum(1) / 2


def gaussian_parts(init: Distribution | Tensor | None) -> tuple[Tensor, Tensor] | None:
    """The mean and a triangular root of the covariance, if ``init`` is a Gaussian."""
    while isinstance(init, Independent):
        init = init.base_dist
    if isinstance(init, Normal):
        mean, root = init.loc.reshape(-1), init.scale.reshape(-1).diag()
    elif isinstance(init, MultivariateNormal) and init.batch_shape.numel() == 1:
        mean = init.loc.reshape(-1)
        root = init.scale_tril.reshape(len(mean), -1)
    else:
        return None
    return mean.detach().double().cpu(), root.detach().double().cpu()


def start_points(block: Block, n: int, generator: torch.Generator) -> Tensor:
    """n points from the block's ``init``, in float64 on the CPU; strays are reflected inside."""
    init, link = block.init, block.domain.link
    if init is None:
        return link(normal_scores(n, block.dim, generator))
    if isinstance(init, Tensor):
        order = (
            torch.arange(n) if len(init) == n else torch.randperm(len(init), generator=generator)
        )
        return init.cpu()[order[torch.arange(n) % len(init)]]
    if (parts := gaussian_parts(init)) is not None:
        points = parts[0] + normal_scores(n, block.dim, generator) @ parts[1].T
    else:
        points = _spread(init, n, block.dim, generator)
    if not points.isfinite().all():
        raise InputError(f"init of block {block.name!r} draws points that are not finite.")
    return block.domain.reflect(points)


def _spread(init: Distribution, n: int, dim: int, generator: torch.Generator) -> Tensor:
    while isinstance(init, Independent):
        init = init.base_dist
    levels = even_levels(n, dim, generator)
    if not init.event_shape:
        try:
            return init.icdf(levels.reshape(n, *init.batch_shape)).reshape(n, dim).detach().double()
        except (NotImplementedError, RuntimeError):  # no quantile function, or not on the CPU
            pass
    if dim > 1:
        share = max(1, min(32, 2**21 // (n * dim)))
        return _stratified(draw(init, share * n, generator).cpu(), n, generator)
    many = draw(init, max(n, 2**17), generator).cpu().sort(0).values
    return many[(levels[:, 0] * len(many)).long()]


def _stratified(many: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """One point, at random, from each of n cells that hold equally many."""
    axes, rank = min(many.shape[1], 4), torch.arange(len(many))
    for axis in range(axes):
        slab = rank * round(n ** (axis / axes)) // len(many)
        order = many[:, axis].argsort()
        many = many[order[slab[order].argsort(stable=True)]]
    share = len(many) // n
    cells = torch.randperm(n, generator=generator)
    return many[cells * share + torch.randint(share, (n,), generator=generator)]
