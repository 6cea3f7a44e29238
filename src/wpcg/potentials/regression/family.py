"""What a family of regressions defines. Each file in ``families`` holds one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch import Tensor

from wpcg.core.marginals import Array

Own = Sequence[Tensor]  # the values of a family's auxiliary parameters


class Family(ABC):
    """The law of an outcome y given its linear predictor η. Its functions are elementwise."""

    name: str
    outcome: Literal["binary", "count", "real"]  # how the target's cells are read and checked
    options: tuple[str, ...]  # the arguments of ``glm`` that only some families take
    potential: Callable[..., Any]  # the subclass of ``GLM`` that averages it
    prior_scale: float  # of the default prior, in ``unit``s of η per sd of a predictor
    fixed_prior = False  # whether that scale is instead per unit of each column as fitted

    @abstractmethod
    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        """The terms of −log p(y) that hold η."""

    @abstractmethod
    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        """The first two derivatives of ``loss`` in η."""

    @abstractmethod
    def level(self, y: Array, offset: Array | None) -> float:
        """The intercept of a model without predictors."""

    def unit(self, y: Array, offset: Array | None) -> float:
        """The natural size of a change in η."""
        return 1.0

    def prior_unit(self, y: Array, offset: Array | None, intercept: bool) -> float:
        """The default prior's scale per sd of a predictor."""
        return self.prior_scale
