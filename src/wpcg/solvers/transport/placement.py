"""Functions of the base points, and where a combination of them puts the particles."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wpcg.core.links import Link


@dataclass(frozen=True)
class Basis:
    """Functions of z at the base points: values (n, k) and slopes (n, dim, k).

    Affine functions have a single row of slopes. ``lift`` turns coefficients of these functions
    into coefficients of the map's features.
    """

    values: Tensor
    slopes: Tensor
    lift: Tensor

    def combined(self, lift: Tensor) -> "Basis":
        return Basis(self.values @ lift, self.slopes @ lift, lift)

    def orthonormal(self, lift: Tensor, resolution: float, most: int | None = None) -> Tensor:
        """Orthonormal combinations of the functions ``lift``, without the faint ones."""
        values = self.values @ lift
        if not values.shape[1] or most == 0:
            return lift[:, :0]
        power, vectors = torch.linalg.eigh(values.T @ values / len(values))
        power, vectors = power.flip(0)[:most], vectors.flip(1)[:, :most]
        keep = power > max(resolution * float(power[0]), 1e-20)
        combinations: Tensor = lift @ (vectors[:, keep] * power[keep].rsqrt())
        return combinations


@dataclass(frozen=True)
class Placement:
    """The images u (n, dim) of the base, and the transposed Jacobians J = ∂u_i/∂z_a, (n, a, i).

    Dividing a density by det J is right only if the map is one to one, and a map that is free to
    wind round twice would, for the entropy that it seems to gain. So with A the mean of J, volumes
    are measured as det A · det N, for N the symmetric part of J·A⁻¹. A positive definite N makes
    the map monotone, and so one to one. The measure never exceeds det J, and equals it on a line
    and for a linear image of a gradient, which by Brenier's theorem reaches every distribution.
    """

    latent: Tensor
    jacobian: Tensor

    def moved(self, basis: Basis, change: Tensor) -> "Placement":
        return Placement(self.latent + basis.values @ change, self.jacobian + basis.slopes @ change)

    @cached_property
    def linear(self) -> Tensor:
        """A."""
        return self.jacobian.mean(0)

    @cached_property
    def linear_inverse(self) -> Tensor:
        inverse: Tensor = torch.linalg.inv_ex(self.linear)[0]
        return inverse

    @cached_property
    def relative(self) -> Tensor:
        """J·A⁻¹."""
        return self.jacobian @ self.linear_inverse

    @cached_property
    def strain(self) -> Tensor:
        """N."""
        return (self.relative + self.relative.mT) / 2

    @cached_property
    def _factored(self) -> tuple[Tensor, Tensor]:
        """Whether each N is positive definite, and log det N where it is."""
        n = self.strain
        if n.shape[1] > 2:
            factor, failed = torch.linalg.cholesky_ex(n)
            return failed == 0, 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
        # Batched LAPACK calls are slow on matrices this small.
        det = n[:, 0, 0] if n.shape[1] == 1 else n[:, 0, 0] * n[:, 1, 1] - n[:, 0, 1].square()
        return (det > 0) & (n[:, 0, 0] > 0), det.log()

    @cached_property
    def strain_inverse(self) -> Tensor:
        n = self.strain
        if n.shape[1] > 2:
            inverse: Tensor = torch.linalg.inv_ex(n)[0].contiguous()
            return inverse
        if n.shape[1] == 1:
            return 1 / n
        adjugate = torch.stack([n[:, 1, 1], -n[:, 0, 1], -n[:, 0, 1], n[:, 0, 0]], 1)
        return (adjugate / self._factored[1].exp()[:, None]).view(-1, 2, 2)

    @cached_property
    def log_volume(self) -> Tensor:
        """log(det A · det N) at each point."""
        total: Tensor = torch.linalg.slogdet(self.linear)[1] + self._factored[1]
        return total

    @property
    def folds(self) -> Tensor:
        """The points at which the map is not monotone."""
        return ~self._factored[0] | ~(torch.linalg.slogdet(self.linear)[0] > 0)

    def log_stretch(self, link: Link) -> Tensor:
        """What the map, with its link, takes off the base's log density."""
        log = self.log_volume
        return log + link.log_slope(self.latent)[:, 0] if link.sides else log
