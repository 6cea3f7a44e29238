"""A Gaussian in closed form, for exact solutions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from wpcg.core.marginals.base import Array, Marginal
from wpcg.core.sampling import even_normal


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Marginal):
    """N(location, covariance); a zero covariance is a point mass."""

    kind = "gaussian"

    location: Tensor
    covariance: Tensor

    @cached_property
    def mean(self) -> Tensor:
        return self.location

    @cached_property
    def cov(self) -> Tensor:
        return self.covariance

    @cached_property
    def root(self) -> Tensor:
        """The symmetric square root of the covariance."""
        values, vectors = torch.linalg.eigh(self.covariance)
        return (vectors * values.clamp(min=0).sqrt()) @ vectors.T

    def nodes(self) -> tuple[Tensor, Tensor]:
        if self.dim == 1:
            scores, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(64))
            scores = scores[:, None]
        else:
            scores = even_normal(max(1024, 4 * self.dim), self.dim)
            weights = torch.ones(len(scores), dtype=torch.float64)
        return self._place(scores), (weights / weights.sum()).to(self.location)

    def to_arrays(self) -> dict[str, Array]:
        return {"location": self.mean.cpu().numpy(), "covariance": self.cov.cpu().numpy()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], device: torch.device | str = "cpu") -> Self:
        return cls(**{key: torch.tensor(value, device=device) for key, value in arrays.items()})

    def _place(self, scores: Tensor) -> Tensor:
        return self.location + scores.to(self.location) @ self.root

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._place(torch.randn(n, self.dim, generator=generator, dtype=torch.float64))

    def _quantile(self, levels: Tensor) -> Tensor:
        return self._place(torch.special.ndtri(levels).clamp(-38, 38)[:, None])[:, 0]
