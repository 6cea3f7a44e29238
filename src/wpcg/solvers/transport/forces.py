"""What a block's particles feel from V and from one another, to second order."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from wpcg.core.fields import Field, FunctionField, Kernel, interaction_field
from wpcg.numerics.clouds.density import covariance_root, whiten

MOST_EXACT = 12  # dimensions; beyond, each particle's own Hessian costs more than it saves
PAIRS = 256  # on which the stiffness of a self-interaction under translation is measured
DIGITS = 0.6  # the share of a position's digits that differences within the cloud may use up


def magnitude(matrices: Tensor) -> Tensor:
    """Symmetric matrices with each eigenvalue replaced by its size, whatever the units."""
    if matrices.shape[-1] == 1:
        return matrices.abs()
    bad = torch.linalg.cholesky_ex(matrices)[1] != 0
    if not (bad := bad & matrices.flatten(1).any(1)).any():
        return matrices
    unit = matrices.diagonal(dim1=1, dim2=2).abs().mean(0).sqrt()
    unit = torch.where(unit > 0, unit, 1.0)
    values, vectors = torch.linalg.eigh((matrices[bad] / unit / unit[:, None]).nan_to_num(0, 0, 0))
    out = matrices.clone()
    out[bad] = (vectors * values.abs()[..., None, :]) @ vectors.mT * unit * unit[:, None]
    return out


@dataclass(frozen=True)
class Expansion:
    """V_j + W_j of particles near ``points``, in float64.

    Displacements δ with the mean δ̄ change ``energy`` by the mean over the particles of
    gradient·δ + δ·outer·δ/2 + (δ − δ̄)·own·(δ − δ̄)/2 + δ̄·rigid·δ̄/2. The terms in δ̄ say that a
    self-interaction's sources move too; they are exact for translations and for a quadratic W.
    One Hessian may stand for all particles.
    """

    points: Tensor
    energy: float
    gradient: Tensor
    outer: Tensor  # the Hessians of V_j
    own: Tensor  # the Hessians of the first variation of W_j
    rigid: Tensor  # the Hessian of W_j when the whole cloud shifts
    kinked: bool  # the gradient jumps somewhere

    @property
    def finite(self) -> bool:
        return bool((self.gradient.sum() + self.energy).isfinite())

    @cached_property
    def hessian(self) -> Tensor:
        """What a particle feels when it alone moves."""
        return self.outer + self.own

    @cached_property
    def collective(self) -> Tensor:
        """What a shift of all particles adds to their mean ``hessian``."""
        return self.rigid - self.own.mean(0)

    @cached_property
    def convex(self) -> "Expansion":
        """The same with curvature that is nowhere negative, so that it has a minimum."""
        outer, own, rigid = map(magnitude, (self.outer, self.own, self.rigid[None]))
        return replace(self, outer=outer, own=own, rigid=rigid[0])

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The energy and the gradients at x; differentiable."""
        step = x - self.points
        inner = _apply(self.own, step - step.mean(0))
        bend = _apply(self.outer, step) + inner - inner.mean(0) + self.rigid @ step.mean(0)
        return self.energy + ((self.gradient + bend / 2) * step).sum(1).mean(), self.gradient + bend

    def at(self, x: Tensor) -> "Expansion":
        energy, gradient = self.predict(x)
        return replace(self, points=x, energy=float(energy), gradient=gradient)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return vectors @ matrices[0] if len(matrices) == 1 else (matrices * vectors[:, None]).sum(2)


@dataclass(frozen=True)
class Forces:
    """The field V_j (None in a forward-backward step) and the self-interaction of one block."""

    field: Field | None
    interaction: Kernel | None
    dtype: torch.dtype

    def own(self, x: Tensor) -> Field | None:
        """The first variation of the self-interaction of the particles x."""
        if self.interaction is None:
            return None
        return interaction_field(self.interaction, x, x.new_full((len(x),), 1 / len(x)))

    def at(self, points: Tensor) -> Expansion:
        """The expansion about ``points``."""
        x, dim = points.to(self.dtype), points.shape[1]
        shared = dim > MOST_EXACT and _resolved(points, self.dtype).all()
        energy, gradient = 0.0, torch.zeros_like(points)
        hessians, kinked = [], False
        for field, share in ((self.field, 1.0), (self.own(x), 0.5)):
            if field is None:
                hessians.append(points.new_zeros(1, dim, dim))
                continue
            value, slope, *rest = (p.double() for p in field.derivatives(x, 1 if shared else 2))
            energy, gradient = energy + share * float(value.mean()), gradient + slope
            if shared:
                local = _trend(points, slope)[None]
            else:
                local = rest[0].nan_to_num(0.0, 0.0, 0.0)
                kinks = _kinks(points, slope, local) * _resolved(points, self.dtype)
                local, kinked = local + kinks, kinked or bool(kinks.any())
            hessians.append(local)
        (outer, own), rigid = hessians, self.translation_stiffness(points)
        return Expansion(points, energy, gradient, outer, own, rigid, kinked)

    def near(self, points: Tensor, known: Expansion) -> Expansion:
        """The same from gradients alone, close to a ``known`` expansion.

        The trapezoid rule gives the change of energy without the rounding of a large sum.
        """
        x, gradient = points.to(self.dtype), torch.zeros_like(points)
        for field in (self.field, self.own(x)):
            if field is not None:
                gradient = gradient + field.gradient(x).double()
        work = float(((known.gradient + gradient) * (points - known.points)).sum(1).mean()) / 2
        return replace(known, points=points, energy=known.energy + work, gradient=gradient)

    def translation_stiffness(self, points: Tensor) -> Tensor:
        """The Hessian of W_j when the whole cloud shifts; zero for a function of x − x'."""
        dim, kernel = points.shape[1], self.interaction
        if kernel is None:
            return points.new_zeros(dim, dim)
        x, y = (
            points[:PAIRS].to(self.dtype),
            points.roll(len(points) // 2, 0)[:PAIRS].to(self.dtype),
        )
        shifted = FunctionField(lambda shift: kernel(x + shift, y + shift))
        hessians = shifted.derivatives(torch.zeros_like(x), 2)[2]
        return hessians.nan_to_num(0.0, 0.0, 0.0).double().mean(0)


def _resolved(points: Tensor, dtype: torch.dtype) -> Tensor:
    """The coordinates in which the cloud is wide enough for differences to mean something."""
    return points.std(0) > torch.finfo(dtype).eps ** DIGITS * points.abs().amax(0) + 1e-30


def _trend(points: Tensor, gradient: Tensor) -> Tensor:
    """The regression of the gradients on the points: for a Gaussian cloud, the mean Hessian."""
    root = covariance_root(points)
    white = whiten(points, points.mean(0), root)
    slope = white.T @ (gradient - gradient.mean(0)) / len(points)
    trend: Tensor = torch.linalg.solve_triangular(root.T, slope, upper=True)
    return ((trend + trend.T) / 2).nan_to_num(0.0, 0.0, 0.0)


def _kinks(points: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
    """Curvature that no Hessian shows, as in |x|, but the trend of the gradients does."""
    centred = points - points.mean(0)
    unexplained = gradient - gradient.mean(0) - centred @ hessian.mean(0)
    trend = (centred * unexplained).mean(0) / centred.square().mean(0)
    seen = hessian.diagonal(dim1=1, dim2=2).abs().mean(0)
    return torch.where(trend > seen / 2, trend, 0.0).nan_to_num(0.0, 0.0, 0.0).diag()
