"""Internal energies H(ρ) = ∫ h(ρ(x)) dx."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.core.errors import InputError, check_positive

ROUNDING = 1e-6  # the share by which a density in float32 may seem to exceed its limit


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

    def at_mass(self, mass: float) -> "tuple[InternalEnergy, float]":
        """An energy g and a constant c with ∫ h(mass·μ) dx = ∫ g(μ) dx + c for every law μ."""
        return CustomEnergy(lambda density: self(mass * density)), 0.0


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

    def at_mass(self, mass: float) -> tuple[InternalEnergy, float]:
        return Entropy(self.weight * mass), self.weight * mass * math.log(mass)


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

    def at_mass(self, mass: float) -> tuple[InternalEnergy, float]:
        return PorousMedium(self.exponent, self.weight * mass**self.exponent), 0.0


@dataclass(frozen=True)
class Congestion(InternalEnergy):
    """The hard limit ρ ≤ ``limit``: h is infinite above it, and ``diffusion`` or zero below.

    Example:
        >>> crowd = Block("crowd", internal=Congestion(1.0), bounds=(0, None))
        >>> restless = Congestion(1.0, diffusion=Entropy(0.1))
    """

    limit: float = 1.0
    diffusion: InternalEnergy | None = None

    def __post_init__(self) -> None:
        check_positive("The limit of Congestion", self.limit)
        if isinstance(self.diffusion, Congestion) or not isinstance(
            self.diffusion, InternalEnergy | None
        ):
            raise InputError(
                "The diffusion of Congestion must be Entropy(), PorousMedium(...), "
                f"CustomEnergy(h) or None, not {self.diffusion!r}."
            )

    def __call__(self, density: Tensor) -> Tensor:
        below = 0 * density if self.diffusion is None else self.diffusion(density)
        return torch.where(density <= self.limit * (1 + ROUNDING), below, math.inf)

    def derivative(self, density: Tensor) -> Tensor:
        """h'(ρ) below the limit. At the limit a pressure of any size adds to it."""
        return 0 * density if self.diffusion is None else self.diffusion.derivative(density)

    def at_mass(self, mass: float) -> tuple[InternalEnergy, float]:
        diffusion, constant = self.diffusion.at_mass(mass) if self.diffusion else (None, 0.0)
        return Congestion(self.limit / mass, diffusion), constant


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
        size = value[:49].nan_to_num(0.0, 0.0, 0.0).abs().max()
        if value[0].isclose(value[4], rtol=1e-3):  # a constant, which steep growth would hide
            size = size.clamp(max=1.0)
        if value[0].abs() > 1e-3 * size:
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
