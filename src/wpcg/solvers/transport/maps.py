"""Maps u = φ(z)·θ from a base: linear in θ, over features φ that may have weights of their own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.energies import Entropy
from wpcg.core.links import Link
from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.placement import Basis, Placement

FOLDED = 0.01  # the share of mass at which a fold between the particles counts
NEIGHBOUR = 0.2  # the share of another point mixed into each, to look between the particles
# Functions for each coordinate at 1,000 particles. More fit finer shapes, and the sample's noise.
FUNCTIONS_ON_A_LINE, FUNCTIONS = 12, 14
LEAST_PER_FUNCTION, LEAST_PER_COEFFICIENT = 20, 8  # particles, below which a fit follows noise
MOST_COEFFICIENTS = 480  # Newton's step costs the cube of their number
BULK = 0.98  # the share of points that centres cover; farther ones would fit single particles
WIDTH_ON_A_LINE = 0.7  # sds; narrower kernels follow sharper shapes, and are worse conditioned


def affordable(n: int, dim: int) -> int:
    """How many nonlinear functions n particles determine well, and Newton's method can afford."""
    useful = round((FUNCTIONS_ON_A_LINE if dim == 1 else FUNCTIONS * dim) * max(1, n / 1000) ** 0.5)
    determined = n // max(LEAST_PER_FUNCTION, LEAST_PER_COEFFICIENT * dim)
    return max(0, min(useful, determined, MOST_COEFFICIENTS // dim - dim - 1))


class Features(ABC):
    """A family of nonlinear functions of z."""

    learns: ClassVar[bool] = False  # whether training changes the weights
    resolution: ClassVar[float]  # combinations with a smaller share of the variance are left out

    @abstractmethod
    def weights(self, base: Base, generator: torch.Generator) -> Tensor:
        """The family's own parameters at the start, on the CPU."""

    @abstractmethod
    def __call__(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Values (n, k) and their derivatives in each coordinate of z, (n, dim, k)."""

    @abstractmethod
    def directions(self, n: int, dim: int) -> int:
        """How many combinations of them n particles can determine."""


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


@dataclass(frozen=True)
class Map:
    """S(z) = link(θ·[1, z, φ(z)]), which carries a block's base to its particles.

    The step's transport map is S_new ∘ S_old⁻¹. Keeping one map from a fixed base, and not a chain
    of them, stops errors of the fit from piling up in the carried densities.
    """

    block: Block
    base: Base
    features: Features
    weights: Tensor
    coefficients: Tensor
    practice: Base | None = None  # a second sample of the base, on which features learn

    @classmethod
    def affine(
        cls,
        block: Block,
        bases: list[Base],
        features: Features,
        matrix: Tensor,
        generator: torch.Generator,
    ) -> "Map":
        """The map [1, z]·matrix from the first of ``bases``, on the matrix's device."""
        base, *practice = (
            Base(b.points.to(matrix).contiguous(), b.log_density.to(matrix), b.normal)
            for b in bases
        )
        weights = features.weights(bases[0], generator).to(matrix)
        count = features(base.points[:1], weights)[0].shape[1]
        coefficients = torch.cat([matrix, matrix.new_zeros(count, matrix.shape[1])])
        return cls(block, base, features, weights, coefficients, *practice)

    @property
    def link(self) -> Link:
        return self.block.domain.link

    def evaluate(self, z: Tensor) -> Basis:
        """[1, z, φ(z)] and its exact slopes."""
        n, dim = z.shape
        values, slopes = self.features(z, self.weights)
        affine = torch.eye(dim + 1).to(z)[None, 1:]
        slopes = torch.cat([affine.expand(n, -1, -1), slopes], 2) if values.shape[1] else affine
        values = torch.cat([z.new_ones(n, 1), z, values], 1)
        return Basis(values, slopes, torch.eye(values.shape[1]).to(z))

    @cached_property
    def raw(self) -> Basis:
        """The features at the base.

        Under a normal base E∇φ = E zφ (Stein). A finite sample misses this slightly, and a fit
        would use the gap to gain entropy at the particles alone; so the mean slope is corrected.
        """
        z = self.base.points
        basis = self.evaluate(z)
        if not (self.base.normal and isinstance(self.block.internal, Entropy)):
            return basis
        gap = z.T @ basis.values / len(z) - basis.slopes.mean(0)
        return replace(basis, slopes=basis.slopes + gap)

    @cached_property
    def basis(self) -> Basis:
        """An orthonormal basis of the map's changes; the first function is the constant 1."""
        raw, (n, dim) = self.raw, self.base.points.shape
        centred = torch.eye(raw.values.shape[1]).to(raw.values)
        centred[0, 1:] = -raw.values[:, 1:].mean(0)
        affine = torch.cat([centred[:, :1], raw.orthonormal(centred[:, 1 : 1 + dim], 1e-10)], 1)
        rest = centred[:, 1 + dim :]
        rest = rest - affine @ ((raw.values @ affine).T @ raw.values @ rest / n)
        rest = raw.orthonormal(rest, self.features.resolution, self.features.directions(n, dim))
        return raw.combined(torch.cat([affine, rest], 1))

    @cached_property
    def affine_basis(self) -> Basis:
        """An orthonormal basis of the changes that apply an affine map after this one."""
        lift = self.coefficients.clone()
        lift[0] -= self.placement.latent.mean(0)
        lift = lift / (self.raw.values @ lift).std(0).clamp(min=1e-300)
        constant = torch.eye(len(lift), 1).to(lift)
        return self.raw.combined(torch.cat([constant, self.raw.orthonormal(lift, 1e-14)], 1))

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.raw.values @ self.coefficients, self.raw.slopes @ self.coefficients)

    @property
    def points(self) -> Tensor:
        return self.link(self.placement.latent)

    @property
    def log_density(self) -> Tensor:
        return self.base.log_density - self.placement.log_stretch(self.link)

    def with_coefficients(self, coefficients: Tensor) -> "Map":
        other = replace(self, coefficients=coefficients)
        vars(other).update({k: v for k, v in vars(self).items() if k in ("raw", "basis")})
        return other

    def moved(self, basis: Basis, change: Tensor) -> "Map":
        return self.with_coefficients(self.coefficients + basis.lift @ change)

    def shifted(self, shift: Tensor) -> "Map":
        coefficients = self.coefficients.clone()
        coefficients[0] += shift
        return self.with_coefficients(coefficients)

    def folds_between_particles(self) -> bool:
        """Whether the map turns over at points that it was not fitted on."""
        z = self.base.points
        between = self.evaluate(
            (1 - NEIGHBOUR**2 / 2) * z + NEIGHBOUR * z.roll(1, 0)
        )  # same variance
        return (
            float(Placement(z, between.slopes @ self.coefficients).folds.double().mean()) > FOLDED
        )
