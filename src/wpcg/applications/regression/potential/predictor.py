"""The law of each row's linear predictor η_i = Σ_j X_ij θ_j under a product of marginals.

The terms are independent, so their cumulants add. Four cumulants describe a term well unless it is
both wide and far from Gaussian; such *sharp* terms are listed one by one and handled exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.regression.potential.design_matrix import DesignMatrix
from wpcg.core.marginals import Array, Marginal

SHARP = 0.5  # of |X_ij| × ``irregularity``; the neglected fifth cumulant then costs below 1e-5
# Among many terms, whose sum is the more normal, the limit grows faster beyond this sd of η. It
# then lets through a skewness of at most 0.04 a term.
MANY, BROAD, STEEPER = 10, 5.0, 2.5


def irregularity(cumulants: Array) -> Array:
    """The length on which marginals with these cumulants (4, m) depart from Gaussians."""
    return np.maximum(np.cbrt(4 * np.abs(cumulants[2])), (4 * np.abs(cumulants[3])) ** 0.25)


@dataclass(frozen=True)
class SharpTerm:
    """X_ij (θ_j − E θ_j) in some rows of one column."""

    column: Tensor  # (n,), zero in the rows that the cumulants cover
    marginal: Marginal
    reach: float  # its sd, or its irregularity if that is larger


@dataclass(frozen=True)
class Predictor:
    """Per row: the mean of η, cumulants 2 to 4 of its ordinary terms, and the sharp terms."""

    cumulants: Tensor  # (4, n)
    sharp: dict[int, SharpTerm]
    limit: Tensor | float = SHARP

    @classmethod
    def of(
        cls,
        design: DesignMatrix,
        marginals: Sequence[Marginal],
        cumulants: Array,
        offset: Tensor | None,
        smoothing: float,
    ) -> "Predictor":
        """``smoothing``: how much a row's total sd raises the limit for its sharp terms."""
        suspects = np.flatnonzero(design.largest * irregularity(cumulants) > SHARP).tolist()
        ordinary = cumulants.copy()
        ordinary[:, suspects] = 0
        law = cls(design.row_sums(design.tensor(ordinary)), {})
        if offset is not None:
            law.cumulants[0] += offset
        if suspects:
            variance = (
                law.cumulants[1]
                + design.tensor(cumulants[1, suspects]) @ design.columns[suspects] ** 2
            )
            sd, steeper = variance.sqrt(), STEEPER * (design.m > MANY)
            law = replace(law, limit=SHARP + smoothing * (sd + steeper * (sd - BROAD).relu()))
        for j in suspects:
            law = law.plus(j, design.columns[j], marginals[j], cumulants[:, j])
        return law

    def plus(self, j: int, column: Tensor, marginal: Marginal, cumulants: Array) -> "Predictor":
        """With block j's term added."""
        bumpy = float(irregularity(cumulants))
        edge = column * (column.abs() * bumpy > self.limit)
        sharp = self.sharp
        if edge.any():
            sharp = {**sharp, j: SharpTerm(edge, marginal, max(bumpy, cumulants[1] ** 0.5))}
        return replace(self, cumulants=self.cumulants + _term(column, edge, cumulants), sharp=sharp)

    def minus(self, j: int, column: Tensor, cumulants: Array) -> "Predictor":
        """With block j's term taken out."""
        sharp = dict(self.sharp)
        edge = sharp.pop(j).column if j in sharp else torch.zeros_like(column)
        rest = self.cumulants - _term(column, edge, cumulants)
        rest[1].clamp_(min=0)
        return replace(self, cumulants=rest, sharp=sharp)

    def rows(self, index: Tensor | slice) -> "Predictor":
        """Some rows only."""
        terms = {j: replace(term, column=term.column[index]) for j, term in self.sharp.items()}
        return Predictor(
            self.cumulants[:, index], {j: t for j, t in terms.items() if t.column.any()}
        )

    def sharp_variance(self) -> Tensor:
        """The sharp terms' squared reach, summed in each row."""
        squares = ((term.column * term.reach) ** 2 for term in self.sharp.values())
        return sum(squares, torch.zeros_like(self.cumulants[0]))


def _term(column: Tensor, edge: Tensor, cumulants: Array) -> Tensor:
    powers = (column - edge).expand(4, -1).cumprod(0)
    powers[0] = column
    return powers * torch.from_numpy(cumulants).to(column)[:, None]
