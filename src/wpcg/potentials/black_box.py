"""A potential given as a plain torch function."""

from collections.abc import Callable, Sequence

from torch import Tensor

from wpcg.core.marginals import Marginal
from wpcg.core.potential import Average, Potential
from wpcg.core.problem import Block
from wpcg.potentials.cubature.average import CubatureAverage, LoneAverage


class BlackBox(Potential):
    """V as a function of one tensor (..., dim) a block; None is V = 0."""

    def __init__(self, function: Callable[..., Tensor] | None) -> None:
        self.function = function

    def __call__(self, *xs: Tensor) -> Tensor:
        return 0 * xs[0].sum(-1) if self.function is None else self.function(*xs)

    @property
    def cost(self) -> int:
        return getattr(self.function, "largest", 1)

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        lone = len(marginals) == 1 or self.function is None
        return (LoneAverage if lone else CubatureAverage)(self, blocks, marginals, level)
