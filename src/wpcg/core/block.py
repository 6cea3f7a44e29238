"""One of the distributions over which F is minimised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from wpcg.core import limits
from wpcg.core.domain import Bounds, Domain
from wpcg.core.energies import CustomEnergy, Entropy, InternalEnergy
from wpcg.core.errors import InputError, check_count
from wpcg.core.fields import Kernel


@dataclass(init=False, eq=False)
class Block:
    """One distribution ρ_j.

    Args:
        name: Its key in ``result.marginals``.
        dim: The dimension of its space.
        internal: ``Entropy``, ``PorousMedium``, a torch function h(ρ), or None.
        interaction: W(x, x'), from two tensors (..., dim) to (...); it need not be symmetric.
        bounds: (lower, upper) for a 1-D block; None leaves that side open.
        init: The start: a torch distribution or points (n, dim). By default a standard normal,
            mapped into the bounds.
    """

    name: str
    dim: int
    internal: InternalEnergy | None
    interaction: Kernel | None
    bounds: Bounds | None
    init: Distribution | Tensor | None

    def __init__(
        self,
        name: str,
        dim: int = 1,
        internal: InternalEnergy | Callable[[Tensor], Tensor] | None = Entropy(),  # noqa: B008
        interaction: Kernel | None = None,
        bounds: Bounds | None = None,
        init: Distribution | Tensor | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"A block's name must be a non-empty string, not {name!r}.")
        check_count(f"dim of block {name!r}", dim, most=limits.MAX_DIM)
        if isinstance(internal, type) or not (internal is None or callable(internal)):
            raise InputError(
                f"internal of block {name!r} must be Entropy(), PorousMedium(...), a function "
                f"h(ρ) or None, not {internal!r}."
            )
        if interaction is not None and not callable(interaction):
            raise InputError(f"interaction of block {name!r} must be a function W(x, x') or None.")
        if internal is not None and not isinstance(internal, InternalEnergy):
            internal = CustomEnergy(internal)
        self.name, self.dim, self.internal, self.interaction = name, dim, internal, interaction
        self.domain = Domain.of(bounds, f"block {name!r}")
        if self.domain.bounded and dim != 1:
            raise InputError(
                f"Block {name!r} has dim={dim}, but only 1-D blocks take bounds: "
                "give each bounded parameter its own block."
            )
        self.bounds, self.init = self.domain.bounds, self._checked_init(init)

    @property
    def interval(self) -> tuple[float, float]:
        """The bounds, with infinities for open sides."""
        return self.domain.lower, self.domain.upper

    def _checked_init(self, init: Any) -> Distribution | Tensor | None:
        if init is None:
            return None
        if isinstance(init, Distribution):
            size = (init.batch_shape + init.event_shape).numel()
            if size not in (1, self.dim):  # a scalar distribution serves every coordinate
                raise InputError(
                    f"init of block {self.name!r} draws {size} numbers, but dim is {self.dim}."
                )
            return init if size == self.dim else _repeated(init, self.dim)
        try:
            points = torch.as_tensor(init, dtype=torch.float64).detach()
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"init of block {self.name!r} must be a torch distribution or a tensor of points."
            ) from error
        if points.ndim < 2 and (self.dim == 1 or points.numel() == self.dim):
            points = points.reshape(-1, self.dim)
        if points.ndim != 2 or points.shape[1] != self.dim or not len(points):
            raise InputError(
                f"init of block {self.name!r} must have shape (n, {self.dim}), "
                f"not {tuple(points.shape)}."
            )
        if not (points.isfinite().all() and self.domain.contains(points).all()):
            raise InputError(f"init of block {self.name!r} must be finite and within its bounds.")
        return points


def _repeated(scalar: Distribution, dim: int) -> Distribution:
    if scalar.event_shape:
        raise InputError(f"init draws one number, but dim is {dim}.")
    return scalar.expand(torch.Size([*scalar.batch_shape[:-1], dim]))
