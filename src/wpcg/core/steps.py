"""Rules for the step size τ. Only ``Auto`` departs from the paper's algorithm."""

from dataclasses import dataclass
from typing import ClassVar

from wpcg.core.errors import check_positive


@dataclass(frozen=True)
class Auto:
    """A step for each block, chosen by the solver, with safeguarded acceleration."""

    name: ClassVar[str] = "auto"


@dataclass(frozen=True)
class Constant:
    """The same τ throughout."""

    name: ClassVar[str] = "constant"

    tau: float

    def __post_init__(self) -> None:
        check_positive("The step τ", self.tau)

    def at(self, iteration: int) -> float:
        return self.tau


@dataclass(frozen=True)
class Decay:
    """τ_k = tau / k^power, for k = 1, 2, ..."""

    name: ClassVar[str] = "decay"

    tau: float
    power: float = 0.5

    def __post_init__(self) -> None:
        check_positive("The step τ", self.tau)
        check_positive("The power of a decaying step", self.power, zero=True)

    def at(self, iteration: int) -> float:
        return float(self.tau / iteration**self.power)


@dataclass(frozen=True)
class Theory:
    """``scale`` times the τ that the scheme's theorem recommends for the problem's L."""

    name: ClassVar[str] = "theory"

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("The scale of the theory step", self.scale)


StepRule = Auto | Constant | Decay | Theory
