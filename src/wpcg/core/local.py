"""The local energy ∫ local(ρ_1, ..., ρ_m) dx, whose gradient flow is cross-diffusion."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.errors import InputError
from wpcg.core.sampling import seeded

NEARLY_EMPTY = 1e-100  # stands for zero, at which ρ log ρ and its like are NaN


def checked_local(local: object, blocks: Sequence[Block]) -> Callable[..., Tensor]:
    """``local``, once it is seen to be a differentiable function of these blocks' densities."""
    usage = (
        f"local must be a torch function of {len(blocks)} densities, one for each block, such as "
        "lambda a, b: (a + b) ** 2 / 2"
    )
    if not callable(local):
        raise InputError(f"{usage}; not {local!r}.")
    if len({block.box for block in blocks}) > 1:
        raise InputError("Under a local energy all blocks must have one dimension and one domain.")
    # Small densities, since the energy may be infinite above some total.
    densities = torch.rand(len(blocks), 7, generator=seeded(0), dtype=torch.float64) / 1000
    densities[:, 0] = NEARLY_EMPTY
    try:
        with torch.enable_grad():
            values = local(*densities.requires_grad_())
            slopes = torch.autograd.grad(values.sum(), densities)[0]
    except Exception as error:
        raise InputError(f"{usage}. It raised {type(error).__name__}: {error}") from error
    if values.shape != (7,) or not (values.isfinite().all() and slopes.isfinite().all()):
        raise InputError(f"{usage}. It must give one finite value for each point.")
    if values[0].abs() > 1e-6 * values.abs().max():
        raise InputError("local must be zero where every density is zero: subtract its constant.")
    return local
