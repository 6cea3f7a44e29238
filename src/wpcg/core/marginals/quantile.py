"""A 1-D distribution held as its quantile function."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from wpcg.core.links import Link
from wpcg.core.marginals.base import Array, Marginal

FRACTIONS = np.array([0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)])  # Gauss points of a cell
SCORES = np.linspace(-7, 7, 129)  # the knots that every start has
HEAVY = 10.0  # the excess kurtosis beyond which the sd says more of the tails than of the bulk
# Past any of these a marginal needs more integration nodes than a Gaussian does.
SKEWED, PEAKED, BENT = 0.5, 1.0, 0.15  # skewness, excess kurtosis, and the sd under a link

Moments = tuple[float, float, float, float]


def in_cells(knots: Array) -> Array:
    """A piecewise linear function at each cell's Gauss points: (..., K) → (..., 2, K−1)."""
    left = knots[..., None, :-1]
    return left + (knots[..., None, 1:] - left) * FRACTIONS[:, None]


def cell_weights(scores: Array) -> Array:
    """The standard normal mass that each Gauss point stands for, shape (..., 2, K−1)."""
    weights = np.exp(-0.5 * in_cells(scores) ** 2) * (
        scores[..., None, 1:] - scores[..., None, :-1]
    )
    return weights / weights.sum((-2, -1), keepdims=True)


@dataclass(frozen=True, eq=False, repr=False)
class QuantileMarginal(Marginal):
    """The law of link(y(Z)), for Z standard normal and y increasing and linear between knots.

    Gaussians are exact. The knots reach to about |Z| = 7, and live on the host in float64
    whatever ``like`` says about the device and dtype of the tensors handed out.
    """

    kind = "quantile"

    scores: Array  # Z at the knots
    values: Array  # y at the knots
    link: Link
    like: Tensor
    moments: Moments | None = None  # ``shape``, where the maker already knows it

    @cached_property
    def weights(self) -> Array:
        return cell_weights(self.scores)

    @cached_property
    def inner(self) -> Array:
        """y at the Gauss points, in the shape of ``weights``."""
        return in_cells(self.values)

    @cached_property
    def shape(self) -> Moments:
        """The mean, sd, skewness and excess kurtosis of y."""
        if self.moments is not None:
            return self.moments
        mean, variance, third, fourth = _cumulants(self.inner.ravel(), self.weights.ravel())
        sd = np.sqrt(variance)
        return mean, float(sd), float(third / sd**3), float(fourth / sd**4)

    @cached_property
    def cumulants(self) -> Moments:
        """The first four cumulants of x."""
        if self.link.sides:
            return _cumulants(self.link(self.inner).ravel(), self.weights.ravel())
        mean, sd, skew, excess = self.shape
        return mean, sd * sd, skew * sd * sd * sd, excess * sd * sd * sd * sd

    @cached_property
    def location(self) -> tuple[float, float]:
        """The centre and spread of y: its mean and sd, or under heavy tails those of its middle."""
        mean, sd, _, excess = self.shape
        if excess <= HEAVY:
            return mean, sd
        middle = (self.weights * np.exp(-1.5 * in_cells(self.scores) ** 2)).ravel()
        centre, variance, *_ = _cumulants(self.inner.ravel(), middle / middle.sum())
        share = max(0.0, 2 - excess / HEAVY)
        return (
            share * mean + (1 - share) * centre,
            share * sd + (1 - share) * 2 * math.sqrt(variance),
        )

    @cached_property
    def mean(self) -> Tensor:
        return self.like.new_full((1,), self.cumulants[0])

    @cached_property
    def cov(self) -> Tensor:
        return self.like.new_full((1, 1), self.cumulants[1])

    @property
    def dim(self) -> int:
        return 1

    def at(self, scores: Array) -> Array:
        """y at any normal scores; flat beyond the last knots."""
        return np.interp(scores, self.scores, self.values)

    def log_density(self) -> Array:
        """log ρ at the Gauss points."""
        slopes = (self.values[1:] - self.values[:-1]) / (self.scores[1:] - self.scores[:-1])
        logs = -0.5 * in_cells(self.scores) ** 2 - np.log(slopes * math.sqrt(2 * math.pi))
        return logs - self.link.log_slope(self.inner) if self.link.sides else logs

    def through(self, scores: Array, values: Array) -> Self:
        """A marginal of the same block with other knots."""
        return replace(self, scores=scores, values=values, moments=None)

    def affine(self, shift: float, stretch: float = 1.0) -> Self:
        """This marginal with y stretched about its centre, then shifted."""
        centre, (mean, sd, skew, excess) = self.location[0], self.shape
        values = (self.values - centre) * stretch + (centre + shift)
        moments = ((mean - centre) * stretch + (centre + shift), sd * stretch, skew, excess)
        return type(self)(self.scores, values, self.link, self.like, moments)

    def nodes(self) -> tuple[Tensor, Tensor]:
        points, weights = self.link(self.inner).T.reshape(-1, 1), self.weights.T.ravel()
        return torch.from_numpy(points).to(self.like), torch.from_numpy(weights).to(self.like)

    def breaks(self) -> Array:
        return ndtr(self.scores)

    def to_arrays(self) -> dict[str, Array]:
        return {
            "scores": self.scores,
            "values": self.values,
            "bounds": np.array([self.link.lower, self.link.upper]),
            "like": self.like.cpu().numpy(),
            "moments": np.array(self.moments or ()),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], device: torch.device | str = "cpu") -> Self:
        like = torch.tensor(arrays["like"], device=device)
        link, moments = Link(*arrays["bounds"].tolist()), tuple(arrays["moments"].tolist())
        return cls(arrays["scores"], arrays["values"], link, like, moments or None)

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        scores = torch.randn(n, 1, generator=generator, dtype=torch.float64).numpy()
        return torch.from_numpy(self.link(self.at(scores))).to(self.like)

    def _quantile(self, levels: Tensor) -> Tensor:
        return torch.from_numpy(self.link(self.at(ndtri(levels.numpy()))))


def normal_in_link(mean: float, sd: float, link: Link, like: Tensor) -> QuantileMarginal:
    """The marginal whose y is N(mean, sd²)."""
    return QuantileMarginal(SCORES, mean + sd * SCORES, link, like, (mean, sd, 0.0, 0.0))


def _cumulants(x: Array, weights: Array) -> Moments:
    mean = float(weights @ x)
    centred = x - mean
    square = centred * centred
    weighted = weights * square
    variance = float(weighted.sum())
    return (
        mean,
        variance,
        float(weighted @ centred),
        float(weighted @ square) - 3 * variance * variance,
    )


def cumulants(marginal: Marginal) -> Moments:
    """The first four cumulants of any 1-D marginal."""
    if isinstance(marginal, QuantileMarginal):
        return marginal.cumulants
    points, weights = (t.double().cpu().numpy() for t in marginal.nodes())
    return _cumulants(points[:, 0], weights / weights.sum())


def is_irregular(marginal: QuantileMarginal) -> bool:
    """Whether it is far from a Gaussian, or wide enough for its link to bend."""
    _, sd, skew, excess = marginal.shape
    return abs(skew) > SKEWED or abs(excess) > PEAKED or bool(marginal.link.sides and sd > BENT)
