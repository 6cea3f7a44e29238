"""The sampled proximal objective of section 3.4.2, which ``neural`` and ``kernel`` share."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wpcg.core.energies import Entropy, InternalEnergy
from wpcg.core.fields import row_gradient
from wpcg.core.links import Link
from wpcg.numerics.clouds.density import covariance_root
from wpcg.solvers.transport.forces import Expansion
from wpcg.solvers.transport.placement import Basis, Placement


def pressures(internal: InternalEnergy | None, log_density: Tensor) -> tuple[Tensor, Tensor]:
    """The first two derivatives of h(ρ)/ρ in log ρ. The first is the pressure per unit mass."""
    zero = torch.zeros_like(log_density)
    if internal is None or isinstance(internal, Entropy):
        return zero + (internal.weight if internal else 0.0), zero
    with torch.enable_grad():
        at = log_density.detach().requires_grad_()
        first = row_gradient(internal.per_mass(at), at, again=True)
        return first.detach(), row_gradient(first, at).detach()


@dataclass(frozen=True)
class Objective:
    """V_j + W_j + mean[e(log ρ₀ − log det ∂x/∂z) + ‖x − anchor‖²/(2τ)], with e(log ρ) = h(ρ)/ρ.

    Attributes:
        internal: h.
        link: The last part of the map, which keeps it in bounds.
        log_density: log ρ₀ at the base points.
        anchor: The particles before the step.
        tau: The step; infinite for F itself.
        floor: The least spread that distances are measured in, for clouds that collapse.
    """

    internal: InternalEnergy | None
    link: Link
    log_density: Tensor
    anchor: Tensor
    tau: float = math.inf
    floor: float = 0.0

    def transport_and_internal(self, placement: Placement) -> Tensor:
        """All but V_j and W_j; differentiable."""
        value = (self.link(placement.latent) - self.anchor).square().sum(1).mean() / (2 * self.tau)
        if self.internal is None:
            return value
        log_density = self.log_density - placement.log_stretch(self.link)
        return value + self.internal.per_mass(log_density).mean()

    def allows(self, placement: Placement) -> bool:
        """A density can be carried only by a map that does not fold."""
        return self.internal is None or not placement.folds.any()


@dataclass(frozen=True)
class Local:
    """The objective and its derivatives in u at one placement."""

    objective: Objective
    placement: Placement
    forces: Expansion

    @cached_property
    def value(self) -> float:
        if not self.forces.finite:
            return math.inf
        return self.forces.energy + float(self.objective.transport_and_internal(self.placement))

    @cached_property
    def pressures(self) -> tuple[Tensor, Tensor]:
        o = self.objective
        return pressures(o.internal, o.log_density - self.placement.log_stretch(o.link))

    @cached_property
    def temperature(self) -> float:
        """The mean pressure per unit mass: the energy that deforming by one sd costs."""
        return float(self.pressures[0].mean())

    @cached_property
    def unit(self) -> float:
        """The same energy, from the fields' curvature where there is no pressure."""
        if self.objective.internal is not None:
            return self.temperature
        stiffness = self.root.T @ self.forces.convex.hessian.mean(0) @ self.root
        return float(stiffness.diagonal().mean())

    @cached_property
    def root(self) -> Tensor:
        """A root of the covariance of u: the unit of scale-free distances."""
        root = covariance_root(self.placement.latent)
        if not (floor := self.objective.floor):
            return root
        identity = torch.eye(len(root)).to(root)
        factor: Tensor = torch.linalg.qr(torch.cat([root.T, floor * identity]), mode="r")[1].T
        return factor

    @cached_property
    def unroot(self) -> Tensor:
        inverse: Tensor = torch.linalg.solve_triangular(
            self.root, torch.eye(len(self.root)).to(self.root), upper=False
        )
        return inverse

    def size(self, change: Tensor) -> float:
        """The root mean square of a change in an orthonormal basis, in sds of the cloud."""
        return float((change @ self.unroot.T).norm())

    @cached_property
    def link_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """g', (log g')' and (log g')'' at each particle."""
        link, latent = self.objective.link, self.placement.latent
        log, (first, second) = link.log_slope(latent), link.bend(latent)
        return log.exp(), first, second

    @cached_property
    def pull(self) -> Tensor:
        """The gradient in x of V_j, W_j and the transport cost, at each particle."""
        o = self.objective
        return self.forces.gradient + (self.forces.points - o.anchor) / o.tau

    @property
    def frame(self) -> Tensor:
        """Takes changes in units of the cloud, where Newton's matrix is well scaled, to u."""
        return self.root.T if self.objective.internal is None else self.placement.linear

    def gradient(self, basis: Basis) -> Tensor:
        """The gradient in the coefficients of ``basis``, (k, dim)."""
        slope, bend, _ = self.link_terms
        pressure, n = self.pressures[0][:, None], len(slope)
        total = basis.values.T @ (slope * self.pull - pressure * bend)
        if self.objective.internal is not None:
            total = total - self._volume_gradient(basis)
        return total / n

    def _volume_gradient(self, basis: Basis) -> Tensor:
        """Of Σ pressure · log(det A · det N); see ``Placement``."""
        at, pressure = self.placement, self.pressures[0]
        mean = basis.slopes.mean(0)
        total = pressure.sum() * mean.T
        if len(basis.slopes) > 1:
            stress = (at.strain_inverse * pressure[:, None, None]).flatten(0, 1)
            total = total + basis.slopes.flatten(0, 1).T @ stress
            total = total - mean.T @ (at.relative.flatten(0, 1).T @ stress)
        return total @ at.linear_inverse.T

    def stiffness(self, convex: bool) -> tuple[Tensor, Tensor]:
        """The Hessian in u at each particle (n or 1, dim, dim), and the collective one."""
        forces = self.forces.convex if convex else self.forces
        hessian = forces.hessian + torch.eye(len(self.root)).to(self.root) / self.objective.tau
        if self.objective.link.sides:
            slope, bend, curl = self.link_terms
            extra = self.pull * slope * bend - self.pressures[0][:, None] * curl
            hessian = (
                hessian * slope[..., None] ** 2 + (extra.abs() if convex else extra)[..., None]
            )
        return hessian, forces.collective

    def residual(self, basis: Basis) -> float:
        """‖η‖ = ‖x − anchor + τ∇(δF/δρ)‖ in L²(ρ), as far as the basis can see it."""
        return self.objective.tau * self.slope(basis)

    def slope(self, basis: Basis) -> float:
        """The norm in L²(ρ) of the objective's Wasserstein gradient, projected on ``basis``."""
        gradient = self.gradient(basis)
        if self.objective.link.sides:
            moves = basis.values * self.link_terms[0]
            gram = torch.linalg.pinv(moves.T @ moves / len(moves), hermitian=True)
            return float((gradient * (gram @ gradient)).sum().abs().sqrt())
        return float(gradient.norm())
