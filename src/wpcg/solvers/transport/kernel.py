"""The ``kernel`` solver: maps over a fixed basis of multiquadric kernels."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from wpcg.core.errors import check_count, check_positive
from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.maps import Features, affordable
from wpcg.solvers.transport.solver import TransportSolver

BULK = 0.98  # the share of points that centres cover; farther ones would fit single particles
WIDTH_ON_A_LINE = 0.7  # sds; narrower kernels follow sharper shapes, and are worse conditioned
MOST_CENTERS = 2000  # since orthonormalising them costs the cube of their number


@dataclass(frozen=True)
class Multiquadrics(Features):
    """φ_c(z) = √(1 + ‖z − c‖²/ℓ²), which goes on linearly beyond the particles.

    The weights are the centres c.
    """

    resolution: ClassVar[float] = 1e-11  # small, since wide kernels are nearly dependent

    centers: int | None
    length_scale: float | None

    def directions(self, n: int, dim: int) -> int:
        return affordable(n, dim) if self.centers is None else self.centers

    def weights(self, base: Base, generator: torch.Generator) -> Tensor:
        """Centres that cover the bulk of the points: each is the farthest from those before."""
        z, count = base.points, self.directions(*base.points.shape)
        radius = z.norm(dim=1)
        z = z[radius <= radius.kthvalue(max(1, int(BULK * len(z)))).values]
        chosen, gap = [], -z.norm(dim=1)
        for i in range(count):
            chosen.append(int(gap.argmax()))
            reach = (z - z[chosen[-1]]).norm(dim=1)
            gap = gap.minimum(reach) if i else reach
        return z[chosen]

    def __call__(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        dim = z.shape[1]
        length = self.length_scale or (WIDTH_ON_A_LINE if dim == 1 else float(dim))
        gaps = (z[:, :, None] - weights.T) / length
        values = (1 + gaps.square().sum(1)).sqrt()
        return values, gaps / (length * values[:, None])


@dataclass(frozen=True, kw_only=True)
class Kernel(TransportSolver):
    """Transport maps that are affine plus a sum of kernels, fitted by Newton's method.

    Args:
        centers: The number of kernels; by default what the particles can determine.
        length_scale: Their width, in sds of the start; by default it grows with the dimension.

    The other settings are those of ``TransportSolver``.
    """

    name: ClassVar[str] = "kernel"

    centers: int | None = None
    length_scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.centers is not None:
            check_count(
                "centers", self.centers, least=0, most=min(self.particles // 2, MOST_CENTERS)
            )
        if self.length_scale is not None:
            check_positive("length_scale", self.length_scale)

    @property
    def features(self) -> Multiquadrics:
        return Multiquadrics(self.centers, self.length_scale)

    def _width(self, dim: int) -> int:
        return self.features.directions(self.particles, dim)
