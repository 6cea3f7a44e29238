"""Independent normal or Student-t priors on the coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wpcg.core.marginals import Array, Marginal


@dataclass(frozen=True, eq=False)
class Priors:
    """Locations and scales, shape (m,); Student-t if ``df`` is finite, else normal."""

    loc: Array
    scale: Array
    df: float = math.inf

    def __post_init__(self) -> None:
        for name in ("loc", "scale"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=np.float64))

    @property
    def normal(self) -> bool:
        return math.isinf(self.df)

    @property
    def constant(self) -> float:
        """What ``penalty`` leaves out of −log prior, summed over the coefficients."""
        df = self.df
        each = math.log(2 * math.pi) / 2
        if not self.normal:
            each = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + math.log(df * math.pi) / 2
        return float(np.log(self.scale).sum()) + each * len(self.scale)

    def penalty(self, x: Any, which: Any = slice(None)) -> Any:
        """−log prior up to a constant, elementwise; x is an array or a tensor."""
        loc, scale = self.loc[which], self.scale[which]
        if isinstance(x, Tensor):
            loc, scale = (torch.as_tensor(v).to(x) for v in (loc, scale))
        square = ((x - loc) / scale) ** 2
        if self.normal:
            return square / 2
        log1p = torch.log1p if isinstance(x, Tensor) else np.log1p
        return (self.df + 1) / 2 * log1p(square / self.df)

    def derivatives(self, x: Array, which: Any = slice(None)) -> Array:
        """``penalty`` and its first two derivatives, stacked."""
        offset, variance = x - self.loc[which], self.scale[which] ** 2
        if self.normal:
            return np.array([offset**2 / (2 * variance), offset / variance, 0 * x + 1 / variance])
        total = self.df * variance + offset**2
        weight = (self.df + 1) / total
        return np.array(
            [self.penalty(x, which), weight * offset, weight * (1 - 2 * offset**2 / total)]
        )

    def expected(self, marginals: Sequence[Marginal], mean: Array, variance: Array) -> Array:
        """The means of ``derivatives`` under the marginals, shape (3, m)."""
        if self.normal:
            out = self.derivatives(mean)
            out[0] += variance * out[2] / 2
            return out
        nodes = ([t.double().cpu().numpy() for t in m.nodes()] for m in marginals)
        return np.array([self.derivatives(x[:, 0], j) @ w for j, (x, w) in enumerate(nodes)]).T
