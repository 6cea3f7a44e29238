"""The fixed points z, of known density, that a block's map carries to its particles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MixtureSameFamily, Normal

from wpcg.core.block import Block
from wpcg.core.fields import TILE
from wpcg.numerics.clouds import start
from wpcg.numerics.clouds.density import covariance_root, scott, whiten

COMPONENTS = 128  # of the mixture that gives a density to a start made of bare points
POINT_WIDTH = 1e-3  # of the Gaussian that stands in for a point mass under diffusion
FLAT = 1e-6  # the share of a coordinate's sd, given the others, below which it has no density


@dataclass(frozen=True)
class Base:
    """Standardised points (n, dim) with their log density (n,), in float64."""

    points: Tensor
    log_density: Tensor
    normal: bool  # evenly spread standard normal points, with exact mean and covariance

    @classmethod
    def standard(cls, n: int, dim: int, generator: torch.Generator) -> "Base":
        scores = start.normal_scores(n, dim, generator)
        return cls(scores, start.normal_log_density(scores), True)


def starting_bases(
    block: Block, n: int, count: int, generator: torch.Generator
) -> tuple[list[Base], Tensor]:
    """``count`` samples of one base, and the affine map (1 + dim, dim) from it to the start.

    For a bounded block the map ends before the link.
    """
    link, dim = block.domain.link, block.dim
    gaussian = None if link.sides else start.gaussian_parts(block.init)
    if block.init is None:
        gaussian = torch.zeros(dim).double(), torch.eye(dim).double()
    if gaussian is not None:
        return [Base.standard(n, dim, generator) for _ in range(count)], _affine(*gaussian)

    samples = [start.start_points(block, n, generator) for _ in range(count)]
    latent = [link.latent(x) for x in samples]
    given = link.latent(block.init.cpu()) if isinstance(block.init, Tensor) else latent[0]
    centre, root = given.mean(0), covariance_root(given)
    white = [whiten(u, centre, root) for u in latent]
    if block.internal is None:  # no density is needed, so the points stay as they are
        return [Base(z, z.new_zeros(n), False) for z in white], _affine(centre, root)
    known = [value for x in samples if (value := _log_density(block, x)) is not None]
    if len(known) == count:
        volumes = [link.log_slope(u).sum(1) + root.diag().log().sum() for u in latent]
        bases = [Base(z, v + p, False) for z, v, p in zip(white, volumes, known, strict=True)]
        return bases, _affine(centre, root)
    return _smoothed(given, n, count, generator)


def _affine(centre: Tensor, root: Tensor) -> Tensor:
    return torch.cat([centre[None], root.T])


def _log_density(block: Block, x: Tensor) -> Tensor | None:
    """The start's own density, if it has one and no point had to be reflected into the bounds."""
    init = block.init
    if not isinstance(init, Distribution):
        return None
    try:
        if init.support is None or init.support.is_discrete:
            return None
        if block.domain.bounded and not (
            block.domain.lower <= float(getattr(init.support, "lower_bound", -math.inf))
            and float(getattr(init.support, "upper_bound", math.inf)) <= block.domain.upper
        ):
            return None
        value = init.log_prob(x.reshape(len(x), *init.batch_shape, *init.event_shape))
    except (AttributeError, NotImplementedError, RuntimeError, ValueError):
        return None
    total: Tensor = value.detach().double().reshape(len(x), -1).sum(1)
    return total if total.isfinite().all() else None


def _smoothed(
    given: Tensor, n: int, count: int, generator: torch.Generator
) -> tuple[list[Base], Tensor]:
    """Draws from a kernel estimate of bare points, with the points' own mean and covariance."""
    centre, root, dim = given.mean(0), covariance_root(given), given.shape[1]
    flat = (given == given[0]).all(0) | (root.diag() <= FLAT * root.norm(dim=1))
    if flat.any():
        spread = torch.where((given == given[0]).all(0), 1.0, root.norm(dim=1))
        root = torch.linalg.cholesky(root @ root.T + (POINT_WIDTH * spread).square().diag())
    if (given == given[0]).all():
        return [Base.standard(n, dim, generator) for _ in range(count)], _affine(centre, root)
    order = given[:, 0].argsort()
    chosen = order[((torch.arange(COMPONENTS) + 0.5) * len(given) / COMPONENTS).long()]
    width = scott(min(len(given), COMPONENTS), dim)
    mixture = MixtureSameFamily(
        Categorical(torch.ones(COMPONENTS).double()),
        Independent(Normal(whiten(given[chosen], centre, root), width), 1),
    )
    draws = [start.start_points(Block("z", dim, init=mixture), n, generator) for _ in range(count)]
    shift, scale = draws[0].mean(0), covariance_root(draws[0])
    bases = []
    for z in draws:
        log_density = torch.cat([mixture.log_prob(rows) for rows in z.split(TILE // COMPONENTS)])
        bases.append(Base(whiten(z, shift, scale), log_density + scale.diag().log().sum(), False))
    return bases, _affine(centre, root)
