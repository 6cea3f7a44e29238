"""Rules for the step size τ. All but ``Auto`` take the paper's proximal steps."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from wpcg.core.errors import DivergenceError, InputError, check_count, check_positive
from wpcg.core.view import Taus, View


class StepRule(ABC):
    """Chooses τ before each iteration. Whatever must last belongs in ``view.memory``.

    Attributes:
        scheduled: τ is known before the run, so it can be held against the theorem's limit.
    """

    name: ClassVar[str] = "custom"
    scheduled: ClassVar[bool] = False

    @abstractmethod
    def taus(self, view: View) -> Taus:
        """One τ for all blocks, or one for each."""


@dataclass(frozen=True)
class Auto(StepRule):
    """A step for each block, chosen by the solver, with safeguarded acceleration."""

    name: ClassVar[str] = "auto"
    scheduled: ClassVar[bool] = True

    def taus(self, view: View) -> Taus:
        """For a solver that has no ``acceleration``."""
        return view.theory_step()


@dataclass(frozen=True)
class Constant(StepRule):
    """The same τ throughout."""

    name: ClassVar[str] = "constant"
    scheduled: ClassVar[bool] = True

    tau: float

    def __post_init__(self) -> None:
        check_positive("The step τ", self.tau)

    def at(self, iteration: int) -> float:
        return self.tau

    def taus(self, view: View) -> Taus:
        return self.at(view.iteration)


@dataclass(frozen=True)
class Decay(StepRule):
    """τ_k = tau / k^power, for k = 1, 2, ..."""

    name: ClassVar[str] = "decay"
    scheduled: ClassVar[bool] = True

    tau: float
    power: float = 0.5

    def __post_init__(self) -> None:
        check_positive("The step τ", self.tau)
        check_positive("The power of a decaying step", self.power, zero=True)

    def at(self, iteration: int) -> float:
        return float(self.tau / iteration**self.power)

    def taus(self, view: View) -> Taus:
        return self.at(view.iteration)


@dataclass(frozen=True)
class Theory(StepRule):
    """``scale`` times the τ that the scheme's theorem recommends for the problem's L."""

    name: ClassVar[str] = "theory"
    scheduled: ClassVar[bool] = True

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("The scale of the theory step", self.scale)

    def taus(self, view: View) -> Taus:
        return self.scale * view.theory_step()


@dataclass(frozen=True)
class Backtracking(StepRule):
    """A line search on F alone. It needs no L, and costs two or three iterations' work.

    From twice the last τ it halves until F falls, and by more than it would at half that τ. A mere
    fall is not enough: just below its limit of stability, the parallel scheme hardly moves.

    Args:
        tau: Stands for the last τ in the first iteration.
        gain: The share by which τ must beat its half. It stops τ from growing for nothing.
        halvings: The most. If F never falls, as at its rounding, the last τ is kept.
    """

    name: ClassVar[str] = "backtracking"

    tau: float = 1.0
    gain: float = 0.01
    halvings: int = 30

    def __post_init__(self) -> None:
        check_positive("The first step τ", self.tau)
        check_positive("gain", self.gain, zero=True)
        if self.gain >= 1:
            raise InputError(f"gain must be below 1, not {self.gain}.")
        check_count("halvings", self.halvings)

    def taus(self, view: View) -> Taus:
        before, last = view.objective(), view.memory.get("tau", self.tau)

        @cache
        def fall(tau: float) -> float:
            try:
                change = before - view.trial(tau).objective()
            except DivergenceError:
                return -math.inf
            return change if math.isfinite(change) else -math.inf

        for tau in (2 * last / 2**i for i in range(self.halvings + 1)):
            if abs(fall(tau)) <= 1e-14 * abs(before):
                break
            if fall(tau) > 0 and fall(tau) > (1 + self.gain) * fall(tau / 2):
                view.memory["tau"] = tau
                return tau
        return float(last)


def checked_taus(given: Any, m: int) -> tuple[float, ...]:
    """What a step rule returned, as one τ a block."""
    try:
        taus = np.asarray(given, float)
    except (TypeError, ValueError, RuntimeError):
        taus = np.empty(0)
    if taus.shape not in ((), (m,)) or not (taus > 0).all():
        raise InputError(
            f"A step rule must return a positive τ, or one for each of the {m} blocks; "
            f"not {given!r}."
        )
    return tuple(np.broadcast_to(taus, m).tolist())
