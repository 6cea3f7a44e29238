"""Internal energies H(ρ) = ∫ h(ρ(x)) dx."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.core.errors import InputError, check_positive


class InternalEnergy(ABC):
    """A convex h with h(0) = 0. Methods act elementwise and are differentiable."""

    @abstractmethod
    def __call__(self, density: Tensor) -> Tensor:
        """h(ρ)."""

    @abstractmethod
    def derivative(self, density: Tensor) -> Tensor:
        """h'(ρ), the first variation of H."""

    def per_mass(self, log_density: Tensor) -> Tensor:
        """h(ρ)/ρ from log ρ: its mean under ρ is H."""
        density = log_density.clamp(min=-80.0).exp()
        return self(density) / density


@dataclass(frozen=True)
class Entropy(InternalEnergy):
    """h(ρ) = weight · ρ log ρ: linear diffusion."""

    weight: float = 1.0

    def __post_init__(self) -> None:
        check_positive("The weight of Entropy (use internal=None for no diffusion)", self.weight)

    def __call__(self, density: Tensor) -> Tensor:
        return self.weight * torch.xlogy(density, density)

    def derivative(self, density: Tensor) -> Tensor:
        return self.weight * (density.log() + 1)

    def per_mass(self, log_density: Tensor) -> Tensor:
        return self.weight * log_density


@dataclass(frozen=True)
class PorousMedium(InternalEnergy):
    """h(ρ) = weight · ρ^exponent; the paper's β is the weight."""

    exponent: float = 2.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        check_positive("The weight of PorousMedium (use internal=None for none)", self.weight)
        check_positive("The exponent of PorousMedium", self.exponent)
        if self.exponent <= 1:
            raise InputError(f"The exponent of PorousMedium must exceed 1, not {self.exponent}.")

    def __call__(self, density: Tensor) -> Tensor:
        return self.weight * density**self.exponent

    def derivative(self, density: Tensor) -> Tensor:
        return self.weight * self.exponent * density ** (self.exponent - 1)

    def per_mass(self, log_density: Tensor) -> Tensor:
        return self.weight * ((self.exponent - 1) * log_density).exp()


@dataclass(frozen=True)
class CustomEnergy(InternalEnergy):
    """A user's own h, a torch function of the density. ``Block`` wraps a bare function in this."""

    function: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        density = torch.logspace(-12, 3, 61, dtype=torch.float64)
        try:
            value, slope = self.function(density), self.derivative(density)
        except Exception as error:
            raise InputError(
                f"The internal energy h must be a differentiable torch function of ρ: {error}"
            ) from error
        if value.shape != density.shape or not value[:41].isfinite().all():
            raise InputError("The internal energy h must give one finite value for each ρ > 0.")
        if value[0].abs() > 1e-3 * value[:49].nan_to_num(0.0, 0.0, 0.0).abs().max():
            raise InputError("The internal energy h must have h(0) = 0: subtract its constant.")
        slope = slope[slope.isfinite()]
        if (slope.diff() < -1e-9 * slope[1:].abs()).any():
            raise InputError("The internal energy h must be convex, but its derivative falls.")

    def __call__(self, density: Tensor) -> Tensor:
        # ρ log ρ and its like are NaN at zero, where every valid h vanishes.
        empty = density <= 0
        return torch.where(empty, 0.0, self.function(torch.where(empty, 1.0, density)))

    def derivative(self, density: Tensor) -> Tensor:
        tracked = density.requires_grad
        with torch.enable_grad():
            at = density if tracked else density.detach().requires_grad_()
            return torch.autograd.grad(self.function(at).sum(), at, create_graph=tracked)[0]
