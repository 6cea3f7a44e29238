"""Torch fields, kernels and energies as NumPy arrays on the line, where this solver keeps books."""

import numpy as np
import torch
from torch import Tensor

from wpcg.core.energies import Entropy, InternalEnergy
from wpcg.core.fields import TILE, Field, Kernel, interaction_field, row_gradient
from wpcg.core.marginals import Array, as_array

# Trial points overflow as a matter of course; results are tested for finiteness instead.
quietly = np.errstate(all="ignore")


def column(x: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(x).reshape(-1, 1)).to(like)


def evaluate(field: Field, x: Array, like: Tensor, order: int = 0) -> list[Array]:
    """A 1-D field and its derivatives, each in the shape of x."""
    return [as_array(part).reshape(x.shape) for part in field.derivatives(column(x, like), order)]


def self_field(kernel: Kernel, x: Array, weights: Array, like: Tensor) -> Field:
    """The first variation of the self-interaction of weighted points."""
    return interaction_field(kernel, column(x, like), column(weights, like)[:, 0])


def cross_curvature(kernel: Kernel, x: Array, weights: Array, like: Tensor) -> Array | None:
    """The part of W's Hessian that couples different points; None if it exceeds a tile."""
    if x.size**2 > TILE:
        return None
    points = column(x, like)
    with torch.enable_grad():
        a = points[:, None].repeat(1, x.size, 1).requires_grad_()
        b = points[None].repeat(x.size, 1, 1).requires_grad_()
        mixed = as_array(row_gradient(row_gradient(kernel(a, b), a, again=True), b))[..., 0]
    mixed = np.nan_to_num(mixed, posinf=0.0, neginf=0.0)
    return (mixed + mixed.T) * np.outer(weights, weights)


def per_mass(internal: InternalEnergy, log_density: Array) -> list[Array]:
    """h(ρ)/ρ and its first two derivatives in log ρ."""
    if isinstance(internal, Entropy):
        zero = np.zeros_like(log_density)
        return [internal.weight * log_density, zero + internal.weight, zero]
    with torch.enable_grad():
        at = torch.from_numpy(log_density).requires_grad_()
        value = internal.per_mass(at)
        slope = row_gradient(value, at, again=True)
        return [as_array(part) for part in (value, slope, row_gradient(slope, at))]
