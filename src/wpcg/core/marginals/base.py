"""What every representation of a distribution offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wpcg.core.errors import InputError, check_count

Array = NDArray[Any]
Levels = float | Sequence[float] | Array | Tensor


def as_array(tensor: Tensor) -> Array:
    """A tensor of any device and dtype as a float64 array on the host."""
    return tensor.detach().double().cpu().numpy()


class Marginal(ABC):
    """One block's distribution ρ_j. Immutable: a step makes a new one."""

    kind: ClassVar[str]  # its name in stored runs; never changes

    @abstractmethod
    def nodes(self) -> tuple[Tensor, Tensor]:
        """Points (n, dim) and weights (n,) summing to one that integrate smooth functions."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays from which ``from_arrays`` restores this marginal bit for bit."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Mapping[str, Array], device: torch.device | str = "cpu") -> Self:
        """The inverse of ``to_arrays``."""

    @abstractmethod
    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor: ...

    @abstractmethod
    def _quantile(self, levels: Tensor) -> Tensor:
        """Quantiles of a 1-D marginal at a flat float64 CPU tensor of levels."""

    def breaks(self) -> Array:
        """Levels at which a 1-D quantile function is not smooth, for exact integration."""
        return np.empty(0)

    @property
    def dim(self) -> int:
        return self.mean.shape[0]

    @cached_property
    def mean(self) -> Tensor:
        """Shape (dim,)."""
        points, weights = self.nodes()
        return weights @ points

    @cached_property
    def cov(self) -> Tensor:
        """Shape (dim, dim)."""
        points, weights = self.nodes()
        centred = points - self.mean
        return (centred.T * weights) @ centred

    @property
    def sd(self) -> Tensor:
        """Shape (dim,)."""
        return self.cov.diagonal().sqrt()

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Independent draws, shape (n, dim), from a CPU generator or torch's global one."""
        check_count("The number of draws", n)
        return self._sample(n, generator)

    def quantile(self, levels: Levels) -> Tensor:
        """Quantiles of a 1-D marginal, in the shape of ``levels``."""
        if self.dim != 1:
            raise InputError(f"Quantiles need a 1-D marginal; this one has {self.dim} dimensions.")
        at = torch.as_tensor(levels, dtype=torch.float64).cpu()
        if not ((at >= 0) & (at <= 1)).all():
            raise InputError("Quantile levels must lie between 0 and 1.")
        return self._quantile(at.reshape(-1)).reshape(at.shape).to(self.mean)

    def __repr__(self) -> str:
        mean, sd = (np.array2string(v.cpu().numpy(), precision=4) for v in (self.mean, self.sd))
        return f"{type(self).__name__}(mean={mean}, sd={sd})"
