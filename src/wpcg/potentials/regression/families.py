"""Likelihoods of the form A(η) − yη, and the means of A and its derivatives over a random η."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from wpcg.potentials.regression.design import PIECE
from wpcg.potentials.regression.predictor import Predictor
from wpcg.potentials.regression.spectrum import Spectrum

# t (k,) ↦ Σ_i E A(η_i + column_i · t), in float64.
Profile = Callable[[Tensor], Tensor]


class Family(ABC):
    """A canonical exponential family, by its log partition function A."""

    mild: float  # a term of this sd or less is well described by six derivatives of A
    smoothing: float  # how much the rest of η's sd adds to ``mild``
    curvature: float  # the supremum of A''

    @abstractmethod
    def partition(self, eta: Tensor) -> Tensor:
        """A(η)."""

    @abstractmethod
    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """A'(η) and A''(η)."""

    @abstractmethod
    def expected(self, law: Predictor, order: int) -> Tensor:
        """E A^(k)(η_i) for k = 0 to ``order``, shape (order + 1, n)."""

    @abstractmethod
    def profile(self, law: Predictor, column: Tensor) -> Profile:
        """The expected loss when a known multiple of ``column`` is added to η."""

    def constant(self, y: Tensor) -> float:
        """The part of −log likelihood that is free of η."""
        return 0.0


def _summed(loss: Callable[[slice, Tensor], Tensor], column: Tensor, nodes: int) -> Profile:
    """A profile from ``loss(rows, shifts (k, rows))``, which holds ``nodes`` numbers a shift."""

    def profile(t: Tensor) -> Tensor:
        total = t.new_zeros(len(t), dtype=torch.float64)
        size = max(1, 2 * PIECE // (nodes * len(t)))
        for start in range(0, len(column), size):
            rows = slice(start, start + size)
            total += loss(rows, t[:, None] * column[rows]).sum(-1, dtype=torch.float64)
        return total

    return profile


class Poisson(Family):
    """A = exp, whose mean factorises over the terms of η."""

    mild, smoothing, curvature = 0.35, 0.0, math.inf

    def partition(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        rate = eta.exp()
        return rate, rate

    def constant(self, y: Tensor) -> float:
        return float(torch.lgamma(y.double() + 1).sum())

    def expected(self, law: Predictor, order: int) -> Tensor:
        return self._log_rate(law).exp().expand(order + 1, -1).clone()

    def profile(self, law: Predictor, column: Tensor) -> Profile:
        log_rate = self._log_rate(law)
        return _summed(lambda rows, shifts: (log_rate[rows] + shifts).exp(), column, 1)

    def _log_rate(self, law: Predictor) -> Tensor:
        total = law.cumulants.new_tensor([1, 1 / 2, 1 / 6, 1 / 24]) @ law.cumulants
        for term in law.sharp.values():
            points, weights = term.marginal.nodes()
            centred, logs = points[:, 0] - term.marginal.mean, weights.log()
            values, where = term.column.unique(return_inverse=True)
            pieces = values.split(max(1, PIECE // len(weights)))
            total += torch.cat([(a[:, None] * centred + logs).logsumexp(1) for a in pieces])[where]
        return total


class Logistic(Family):
    """A = softplus: Gauss–Hermite quadrature where η is narrow, a Fourier integral elsewhere."""

    mild, smoothing, curvature = 0.75, 0.15, 0.25

    def partition(self, eta: Tensor) -> Tensor:
        return softplus(eta, threshold=36)

    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        p = eta.sigmoid()
        return p, p * (1 - p)

    def expected(self, law: Predictor, order: int) -> Tensor:
        size = PIECE // 8
        if (n := law.cumulants.shape[1]) > size:
            parts = (law.rows(slice(i, i + size)) for i in range(0, n, size))
            return torch.cat([self.expected(part, order) for part in parts], 1)
        wide = self._wide(law)
        narrow = law.cumulants if wide is None else law.cumulants[:, ~wide]
        eta, weights = _hermite(narrow)
        p, means = eta.sigmoid(), [(weights * self.partition(eta)).sum(0)]
        for _ in range(order):
            weights = weights * p
            means.append(weights.sum(0))
        found = _derivative_matrix(order, eta.dtype, eta.device) @ torch.stack(means)
        if wide is None:
            return found
        out = found.new_empty(order + 1, n)
        out[:, ~wide], out[:, wide] = found, Spectrum(law.rows(wide)).derivatives(order)
        return out

    def profile(self, law: Predictor, column: Tensor) -> Profile:
        wide = self._wide(law)
        narrow = slice(None) if wide is None else ~wide
        eta, weights = _hermite(law.cumulants[:, narrow])

        def loss(rows: slice, shifts: Tensor) -> Tensor:
            return (weights[:, rows] * self.partition(eta[:, rows] + shifts[:, None])).sum(1)

        near = _summed(loss, column[narrow], len(eta))
        if wide is None:
            return near
        spectrum = Spectrum(law.rows(wide))
        far = _summed(spectrum.loss, column[wide], spectrum.size)
        return lambda t: near(t) + far(t)

    def _wide(self, law: Predictor) -> Tensor | None:
        """The rows that eight Gauss–Hermite nodes cannot take; None if there are none."""
        wide = law.cumulants[1] > 1.0
        if law.sharp:
            wide |= law.sharp_variance() > 0
        return wide if wide.any() else None


def _hermite(cumulants: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and Edgeworth-corrected weights, each (Q, n), for laws with these cumulants."""
    variance = cumulants[1].clamp(min=1e-12)
    count = 8 if len(variance) and float(variance.max()) > 0.02 else 4
    nodes, weights, corrections = _hermite_rule(count, variance.dtype, variance.device)
    sd = variance.sqrt()
    skew, excess = cumulants[2] / (variance * sd), cumulants[3] / (variance * variance)
    shape = torch.stack([skew, excess, skew * skew])
    return torch.addcmul(cumulants[0], nodes, sd), torch.addmm(weights, corrections, shape)


@cache
def _hermite_rule(count: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    weights = (weights / weights.sum())[:, None]
    terms = np.polynomial.hermite_e.hermevander(nodes, 6)[:, [3, 4, 6]] / [6, 24, 72]
    terms *= np.array([3, 4, 6]) < count  # higher polynomials alias on so few nodes
    parts = (nodes[:, None], weights, weights * terms)
    return tuple(torch.from_numpy(part).to(device, dtype) for part in parts)


@cache
def _derivative_matrix(order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Maps (softplus, p, p², ...) to softplus and its derivatives, by p' = p − p²."""
    matrix = np.zeros((order + 1, order + 1))
    matrix[0, 0] = matrix[1, 1] = 1
    for k in range(2, order + 1):
        scaled = matrix[k - 1] * np.arange(order + 1)
        matrix[k] = scaled - np.roll(scaled, 1)
    return torch.from_numpy(matrix).to(device, dtype)


FAMILIES: dict[str, Family] = {"logistic": Logistic(), "poisson": Poisson()}
