"""One of the distributions over which F is minimised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from wpcg.core import limits
from wpcg.core.domain import Bounds, Box, Domain
from wpcg.core.energies import Congestion, CustomEnergy, Entropy, InternalEnergy
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.fields import Kernel
from wpcg.core.sampling import draw, seeded

START_DRAWS = 2048  # with which a start is seen to reach its domain


@dataclass(init=False, eq=False)
class Block:
    """One distribution ρ_j.

    Args:
        name: Its key in ``result.marginals``.
        dim: The dimension of its space; by default that of ``domain``, or 1.
        internal: ``Entropy``, ``PorousMedium``, ``Congestion``, a torch function h(ρ), or None.
        interaction: W(x, x'), from two tensors (..., dim) to (...); it need not be symmetric.
        bounds: (lower, upper) for a 1-D block; None leaves that side open.
        init: The start: a torch distribution or points (n, dim). By default a standard normal,
            mapped into the domain. A distribution is cut at the domain's walls.
        domain: A ``Box``, in place of ``bounds``.
        mass: ∫ ρ_j dx. Every term of F takes ρ_j at this mass, while ``init`` and the marginals of
            a result describe ρ_j / mass.
    """

    name: str
    dim: int
    internal: InternalEnergy | None
    interaction: Kernel | None
    bounds: Bounds | None
    init: Distribution | Tensor | None
    domain: Domain  # a ``Box`` only where an interval cannot say the same
    mass: float

    def __init__(
        self,
        name: str,
        dim: int | None = None,
        internal: InternalEnergy | Callable[[Tensor], Tensor] | None = Entropy(),  # noqa: B008
        interaction: Kernel | None = None,
        bounds: Bounds | None = None,
        init: Distribution | Tensor | None = None,
        domain: Domain | None = None,
        mass: float = 1.0,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"A block's name must be a non-empty string, not {name!r}.")
        if dim is None:
            dim = domain.dim if isinstance(domain, Box) else 1
        check_positive(f"The mass of block {name!r}", mass)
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
        self.domain, self.mass = self._checked_domain(bounds, domain), float(mass)
        self.bounds, self.init = self.domain.bounds, self._checked_init(init)
        if isinstance(internal, Congestion) and mass > (room := internal.limit * self.box.volume):
            raise InputError(
                f"Block {name!r} has mass {mass:g}, but under the limit ρ ≤ {internal.limit:g} its "
                f"domain holds only {room:g}."
            )

    @cached_property
    def box(self) -> Box:
        """The domain as a ``Box`` of ``dim`` axes, with infinities for open sides."""
        return self.domain.box(self.dim)

    @property
    def features(self) -> frozenset[str]:
        """Its share of ``Problem.features``."""
        boxed = isinstance(self.domain, Box)
        present = {
            "box": boxed and self.dim > 1,
            "periodic": boxed and self.box.periodic.any(),
            "congestion": isinstance(self.internal, Congestion),
        }
        return frozenset(name for name, found in present.items() if found)

    @property
    def interval(self) -> tuple[float, float]:
        """The bounds, with infinities for open sides."""
        return self.domain.lower, self.domain.upper

    def _checked_domain(self, bounds: Any, domain: Any) -> Domain:
        if domain is None:
            interval = Domain.of(bounds, f"block {self.name!r}")
            if interval.bounded and self.dim != 1:
                raise InputError(
                    f"Block {self.name!r} has dim={self.dim}, but only 1-D blocks take bounds: "
                    "give each bounded parameter its own block, or use domain=wpcg.Box(...)."
                )
            return interval
        if not isinstance(domain, Domain):
            raise InputError(
                f"domain of block {self.name!r} must be wpcg.Box(lower, upper), not {domain!r}."
            )
        if bounds is not None:
            raise InputError(f"Block {self.name!r} takes bounds or a domain, not both.")
        box = domain.box(self.dim)
        plain = not box.bounded or (self.dim == 1 and not box.periodic.any())
        return box.intervals[0] if plain else box

    def _checked_init(self, init: Any) -> Distribution | Tensor | None:
        if init is None:
            return None
        if isinstance(init, Distribution):
            size = (init.batch_shape + init.event_shape).numel()
            if size not in (1, self.dim):  # a scalar distribution serves every coordinate
                raise InputError(
                    f"init of block {self.name!r} draws {size} numbers, but dim is {self.dim}."
                )
            init = init if size == self.dim else _repeated(init, self.dim)
            if self.domain.bounded:
                draws = self.box.wrap(draw(init, START_DRAWS, seeded(0)))
                if not self.domain.contains(draws).any():
                    raise self._outside("has next to no mass within its bounds")
            return init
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
        points = self.box.wrap(points) if "periodic" in self.features else points
        if not points.isfinite().all():
            raise InputError(f"init of block {self.name!r} must be finite.")
        if not self.domain.contains(points).all():
            raise self._outside("must be finite and within its bounds")
        return points

    def on_obstacle(self) -> InputError:
        """The error for a start that lies wholly where V is infinite."""
        return InputError(
            f"The start of block {self.name!r} lies outside its domain, on an obstacle where the "
            "potential is inf. Give it an init in the open, or bounds or a domain that are."
        )

    def _outside(self, fault: str) -> InputError:
        return InputError(
            f"init of block {self.name!r} {fault}: the start lies outside the domain {self.box}."
        )


def _repeated(scalar: Distribution, dim: int) -> Distribution:
    if scalar.event_shape:
        raise InputError(f"init draws one number, but dim is {dim}.")
    return scalar.expand(torch.Size([*scalar.batch_shape[:-1], dim]))
