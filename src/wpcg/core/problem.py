"""The objective F = V + Σ H_j + Σ W_j (equation 1 of the paper)."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from wpcg.core import limits
from wpcg.core.energies import CustomEnergy, Entropy, InternalEnergy
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.fields import Kernel
from wpcg.core.marginals import Marginal
from wpcg.core.potential import Potential

if TYPE_CHECKING:
    import pandas as pd

    from wpcg.driver.result import Result

Artifacts = Callable[["Result"], Mapping[str, "pd.DataFrame"]]
Bounds = tuple[float | None, float | None]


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
        self.bounds = self._checked_bounds(bounds)
        self.init = self._checked_init(init)

    @property
    def interval(self) -> tuple[float, float]:
        """The bounds, with infinities for open sides."""
        lower, upper = self.bounds or (None, None)
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def _checked_bounds(self, bounds: Any) -> Bounds | None:
        if bounds is None:
            return None
        try:
            lower, upper = bounds
            lower = -math.inf if lower is None else float(lower)
            upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise InputError(
                f"bounds of block {self.name!r} must be (lower, upper) with lower < upper and "
                f"None for an open side, not {bounds!r}."
            )
        if math.isinf(lower) and math.isinf(upper):
            return None
        if self.dim != 1:
            raise InputError(
                f"Block {self.name!r} has dim={self.dim}, but only 1-D blocks take bounds: "
                "give each bounded parameter its own block."
            )
        return (None if math.isinf(lower) else lower, None if math.isinf(upper) else upper)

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
        lower, upper = self.interval
        if not (points.isfinite() & (points >= lower) & (points <= upper)).all():
            raise InputError(f"init of block {self.name!r} must be finite and within its bounds.")
        return points


def _repeated(scalar: Distribution, dim: int) -> Distribution:
    if scalar.event_shape:
        raise InputError(f"init draws one number, but dim is {dim}.")
    return scalar.expand(torch.Size([*scalar.batch_shape[:-1], dim]))


@dataclass(init=False, eq=False)
class Problem:
    """A functional of several distributions.

    Args:
        blocks: The distributions, in the order in which ``potential`` takes them.
        potential: V, from one float64 tensor (..., dim) a block to (...); None for V = 0.
        name: A label for figures and logs.
        lipschitz: The L of Assumption B, if known; otherwise the potential supplies it.
        convexity: The λ of the quadratic growth condition, if known.
        solution: The exact minimiser, if known; ``w2_sq`` is measured against it.
        minimum: F at the minimiser, if known.
        truth: The parameter that generated the data, one tensor (dim,) a block.
        evaluate: Further figures of a result from its marginals, such as test error.
        notes: Sentences shown with a result, such as the scale of its coefficients.
        artifacts: Tables to store with a result, by file name, such as predictions.
        data_hash: Identifies the data behind the potential.
    """

    blocks: tuple[Block, ...]
    potential: Potential
    name: str
    lipschitz: float | None
    convexity: float | None
    solution: Sequence[Marginal] | None = field(repr=False)
    minimum: float | None
    truth: Sequence[Tensor] | None
    evaluate: Callable[[Mapping[str, Marginal]], dict[str, float]] | None
    notes: tuple[str, ...]
    artifacts: Artifacts | None
    data_hash: str | None

    def __init__(
        self,
        blocks: Sequence[Block],
        potential: Potential | Callable[..., Tensor] | None = None,
        *,
        name: str = "problem",
        lipschitz: float | None = None,
        convexity: float | None = None,
        solution: Sequence[Marginal] | None = None,
        minimum: float | None = None,
        truth: Sequence[Tensor] | None = None,
        evaluate: Callable[[Mapping[str, Marginal]], dict[str, float]] | None = None,
        notes: Sequence[str] = (),
        artifacts: Artifacts | None = None,
        data_hash: str | None = None,
    ) -> None:
        # The black box builds on this module's Block.
        from wpcg.potentials.black_box import BlackBox

        self.blocks = tuple(blocks) if not isinstance(blocks, Block) else (blocks,)
        if not all(isinstance(block, Block) for block in self.blocks):
            raise InputError("blocks must be a list of wpcg.Block.")
        check_count("The number of blocks", len(self.blocks), most=limits.MAX_BLOCKS)
        if repeated := [n for n, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Block names must differ, but {repeated[0]!r} is used twice.")
        if potential is not None and not callable(potential):
            raise InputError("potential must be a function of one tensor for each block.")
        for label, constant in (("lipschitz", lipschitz), ("convexity", convexity)):
            if constant is not None:
                check_positive(label, constant, zero=True)
        self.potential = potential if isinstance(potential, Potential) else BlackBox(potential)
        self.name, self.lipschitz, self.convexity = name, lipschitz, convexity
        self.solution, self.minimum, self.truth = solution, minimum, truth
        self.evaluate, self.notes = evaluate, tuple(notes)
        self.artifacts, self.data_hash = artifacts, data_hash

    @property
    def names(self) -> list[str]:
        return [block.name for block in self.blocks]

    @property
    def is_posterior(self) -> bool:
        """Whether F is a KL divergence to exp(−V), so that its minimiser is a mean-field fit."""
        return all(b.internal == Entropy() and b.interaction is None for b in self.blocks)
