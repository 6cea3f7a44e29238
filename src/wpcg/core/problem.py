"""The objective F = V + Σ H_j + Σ W_j (equation 1 of the paper)."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from wpcg.core import limits
from wpcg.core.block import Block
from wpcg.core.energies import Entropy
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.local import checked_local
from wpcg.core.marginals import Marginal
from wpcg.core.potential import Function, Potential

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Artifacts = Callable[[Any], Mapping[str, "pd.DataFrame"]]  # from a run's Result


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
        track: Figures from the marginals after every iteration, which become history columns.
        notes: Sentences shown with a result, such as the scale of its coefficients.
        artifacts: Tables to store with a result, by file name, such as predictions.
        data_hash: Identifies the data behind the potential.
        local: Adds ∫ local(ρ_1(x), ..., ρ_m(x)) dx: cross-diffusion between blocks that share a
            domain. A torch function of one tensor of densities a block, zero where all are zero.

    The term in V is ∫ V dρ_1 ... dρ_m, so it scales with the product of the blocks' masses. A
    ``pairwise`` V scales term by term: V_j with the mass of j, and K_ij with those of i and j.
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
    local: Callable[..., Tensor] | None = None
    track: Callable[[Mapping[str, Marginal]], Mapping[str, float]] | None = None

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
        local: Callable[..., Tensor] | None = None,
        track: Callable[[Mapping[str, Marginal]], Mapping[str, float]] | None = None,
    ) -> None:
        self.blocks = tuple(blocks) if not isinstance(blocks, Block) else (blocks,)
        if not all(isinstance(block, Block) for block in self.blocks):
            raise InputError("blocks must be a list of wpcg.Block.")
        check_count("The number of blocks", len(self.blocks), most=limits.MAX_BLOCKS)
        if repeated := [n for n, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Block names must differ, but {repeated[0]!r} is used twice.")
        if potential is not None and not callable(potential):
            raise InputError("potential must be a function of one tensor for each block.")
        if track is not None and not callable(track):
            raise InputError("track must be a function of the marginals that returns a dict.")
        for label, constant in (("lipschitz", lipschitz), ("convexity", convexity)):
            if constant is not None:
                check_positive(label, constant, zero=True)
        self.potential = potential if isinstance(potential, Potential) else Function(potential)
        self.name, self.lipschitz, self.convexity = name, lipschitz, convexity
        self.solution, self.minimum, self.truth = solution, minimum, truth
        self.evaluate, self.track, self.notes = evaluate, track, tuple(notes)
        self.artifacts, self.data_hash = artifacts, data_hash
        self.local = local if local is None else checked_local(local, self.blocks)

    @property
    def names(self) -> list[str]:
        return [block.name for block in self.blocks]

    @property
    def features(self) -> frozenset[str]:
        """Terms beyond the paper's F. A solver takes only those that it ``supports``."""
        local = frozenset() if self.local is None else frozenset({"local"})
        return local.union(*(block.features for block in self.blocks))

    @property
    def is_posterior(self) -> bool:
        """Whether F is a KL divergence to exp(−V), so that its minimiser is a mean-field fit."""
        plain = (
            b.internal == Entropy() and b.interaction is None and b.mass == 1 for b in self.blocks
        )
        return all(plain) and not self.features

    def units(self) -> str:
        """What a figure of the marginals must say, if the blocks are not in the user's units."""
        return ""

    def tables(self, answer: Any) -> Mapping[str, "pd.DataFrame"]:
        """The problem's own tables of a run's answer, by file name. A run stores them.

        If there are none it stores ``artifacts``, which are given the ``Result`` whatever the job.
        """
        return {}

    def figures(self, answer: Any) -> Mapping[str, "Figure"]:
        """The problem's own figures of a run's answer, by name. A run stores them."""
        return {}
