"""Equally weighted particles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from wpcg.core.marginals.base import Array, Marginal


@dataclass(frozen=True, eq=False, repr=False)
class Cloud(Marginal):
    """Points (n, dim) and, where a solver carries it, the log density (n,) at each."""

    kind = "cloud"

    points: Tensor
    log_density: Tensor | None = None

    def nodes(self) -> tuple[Tensor, Tensor]:
        n = len(self.points)
        return self.points, self.points.new_full((n,), 1 / n)

    def breaks(self) -> Array:
        return np.arange(1, len(self.points)) / len(self.points)

    def to_arrays(self) -> dict[str, Array]:
        return {
            k: v.cpu().numpy()
            for k in ("points", "log_density")
            if (v := getattr(self, k)) is not None
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], device: torch.device | str = "cpu") -> Self:
        return cls(**{key: torch.tensor(value, device=device) for key, value in arrays.items()})

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self.points[torch.randint(len(self.points), (n,), generator=generator)]

    def _quantile(self, levels: Tensor) -> Tensor:
        n = len(self.points)
        rank = ((levels * n).ceil().long() - 1).clamp(0, n - 1)
        return self.points[:, 0].sort().values[rank]
