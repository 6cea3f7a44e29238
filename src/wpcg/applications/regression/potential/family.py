"""What a family of regressions defines. Each file in ``families`` holds one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from wpcg.core.marginals import Array

Outcome = Literal["binary", "trials", "count", "real", "classes"]
Own = Sequence[Tensor]  # the values of a family's auxiliary parameters
NoisePrior = tuple[float, float]  # shape and scale of an inverse-gamma law on σ²

OVERDISPERSED = 1.2  # variance over the family's; below it, intervals are under 10% too narrow
FALSE_ALARMS = 1e-3  # the share of well-specified fits that the dispersion test flags


@dataclass(frozen=True)
class Auxiliary:
    """A parameter beside the coefficients, such as the noise. It lies above ``lower``."""

    name: str
    lower: float = 0.0


class Family(ABC):
    """The law of an outcome y given its linear predictor η and the auxiliary parameters ``own``.

    −log likelihood = Σ_i weight_i · ``loss``(η_i, y_i, own) + ``normaliser``(y, weights, own).
    η has the rows on its last axis, and each of ``own`` broadcasts against it.

    Attributes:
        outcome: How the target's cells are read and checked.
        options: The arguments of ``glm`` that only some families take.
        potential: The subclass of ``GLM`` that averages it.
        convex: Whether ``loss`` is convex in η.
        weak_scale: Of the default prior under a formula, in ``unit``s of η per sd of a predictor.
        prior_scale: The same without a formula; None for no difference.
        fixed_prior: Whether ``prior_scale`` is instead per unit of each column as fitted.
    """

    name: str
    outcome: Outcome
    options: tuple[str, ...] = ()
    auxiliary: tuple[Auxiliary, ...] = ()
    potential: Callable[..., Any]
    convex = True
    weak_scale = 5.0
    prior_scale: float | None = None
    fixed_prior = False

    @abstractmethod
    def loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        """The terms of −log p(y) that hold η."""

    @abstractmethod
    def derivatives(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        """The first two derivatives of ``loss`` in η."""

    def slopes(self, eta: Tensor, y: Tensor, own: Own = ()) -> list[Tensor]:
        """The first derivatives of ``loss``: in η, then in each auxiliary parameter."""
        return self.derivatives(eta, y, own)[:1]

    def quick_loss(self, eta: Tensor, y: Tensor, own: Own = ()) -> Tensor:
        """``loss``, which need neither suit autograd nor keep the digits of a tiny value."""
        return self.loss(eta, y, own)

    def total(self, eta: Tensor, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        """``loss`` summed over the rows. It may overwrite η, and need not suit autograd."""
        return row_sum(self.loss(eta, y, own), weights)

    def normaliser(self, y: Tensor, weights: Tensor | None, own: Own = ()) -> Tensor:
        """The rest of −log likelihood, in the shape of ``own``: a sum of one term for each."""
        return y.new_zeros(())

    def penalty(self, own: Own, noise_prior: NoisePrior | None) -> Tensor | float:
        """−log prior density of ``own``, likewise. Without ``noise_prior`` the noise is known."""
        return 0.0

    def guess(self, y: Tensor, eta: Tensor, weights: Tensor | None) -> list[float]:
        """Rough values of the auxiliary parameters, given η."""
        return []

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def sample(
        self,
        eta: Array,
        own: Sequence[Array],
        rng: np.random.Generator,
        trials: Array | None = None,
    ) -> Array:
        """One outcome for each η."""

    @abstractmethod
    def level(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        """The intercept of a model without predictors."""

    def unit(self, y: Array, offset: Array | None, weights: Array | None = None) -> float:
        """The natural size of a change in η."""
        return 1.0

    def prior_unit(self, scale: float, unit: float, level: float) -> float:
        """A prior's sd per sd of a predictor, if the slopes alone must reach ``level``."""
        return scale * unit + abs(level)

    def misfit(
        self, y: Array, eta: Array, weights: Array | None, trials: Array | None, fitted: float
    ) -> str | None:
        """A sentence if the outcomes vary more than they can, given ``fitted`` coefficients."""
        return None


def row_sum(values: Tensor, weights: Tensor | None) -> Tensor:
    """The weighted sum over the last axis."""
    return values.sum(-1) if weights is None else values @ weights


def row_count(y: Tensor, weights: Tensor | None) -> float:
    """How many rows these stand for."""
    return len(y) if weights is None else float(weights.sum())


def dispersion(
    residuals: Array, variance: Array, slope: Array | float, weights: Array | None, fitted: float
) -> tuple[float, float]:
    """The outcomes' variance over the family's, and the chance of so high a ratio if it is 1.

    The ratio is Pearson's, less the part that follows the residuals themselves, with ``slope``
    = d variance / d mean (Farrington, 1996). Rows of tiny variance then cannot sway it.
    """
    weights = np.ones(len(residuals)) if weights is None else weights
    count, variance = float(weights.sum()), np.maximum(variance, 1e-12)
    if count - fitted < 1:
        return 1.0, 1.0
    ratio = float(weights @ ((residuals**2 - slope * residuals) / variance)) / (count - fitted)
    spread = 2 / (9 * (count - fitted))  # the cube root of a χ² ratio is nearly normal
    return ratio, float(ndtr((1 - spread - np.cbrt(ratio)) / spread**0.5))


def overdispersion(ratio: float, chance: float, law: str, remedy: str) -> str | None:
    """The warning for what ``dispersion`` found, if it calls for one."""
    if not (ratio > OVERDISPERSED and chance < FALSE_ALARMS):
        return None
    return (
        f"The counts are overdispersed: they vary {ratio:.3g} times as much as a {law} model "
        f"allows, so its intervals are about {ratio**0.5:.2g} times too narrow. {remedy}"
    )
