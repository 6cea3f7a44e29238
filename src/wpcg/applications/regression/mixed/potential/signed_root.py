"""The potential on which WPCG runs for a mixed model: V of ``marginal``, made cheap to average.

Each value of V costs a pass over the groups, and cubature would need 100,000 of them. So V is
tabulated along each axis through its mode, and the axes are joined by their signed roots
(Barndorff-Nielsen's r): V ≈ ½ rᵀRr, where r_j = ±√(2·the rise of V along axis j) and R is the
Hessian scaled to a unit diagonal. That is exact on every axis and to second order at the mode, it
keeps the long tail of an sd near zero, and its averages need only the means of r and r².
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from wpcg.applications.regression.mixed.potential.marginal import Mode
from wpcg.core.block import Block
from wpcg.core.fields import Field, FunctionField
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average, Potential

KNOTS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 16, 24, 40])  # sds to each side of the mode
FURTHEST = 12.0  # the largest signed root in a table, beyond which it goes on in a straight line
POSITIVE, CORRELATION = Link(0.0), Link(-1.0, 1.0)


class SignedRoot(Potential):
    """V of the coefficients, each term's sds and partial correlations, and noise or dispersion.

    Attributes:
        links: For each block, the map from its unbounded coordinate y.
        center, sd: The mode in y, and the sd there when all else is known.
        coupling: R.
    """

    def __init__(self, mode: Mode) -> None:
        V, self._mode = mode.potential, mode
        model, self._p = V.model, V.model.p
        own = [[POSITIVE] * t.d + [CORRELATION] * (t.d * (t.d - 1) // 2) for t in model.terms]
        links = [link for term in own for link in term] + [POSITIVE] * model.has_own
        self.links = [Link()] * model.p + links
        self._stretch = stretch = np.array([1.0 + (link == CORRELATION) for link in links])  # y/θ
        precision = model.unwhitener.T @ V.precision @ model.unwhitener
        hessian = block_diag(precision, mode.curvature / np.outer(stretch, stretch))
        self.center = np.append(model.coefficients(V.fixed), mode.theta * stretch)
        self.sd = hessian.diagonal() ** -0.5
        self.coupling = torch.from_numpy((hessian + hessian.T) / 2 * np.outer(self.sd, self.sd))

    def laplace(self) -> tuple[Array, Array]:
        return self.center, self.sd

    @cached_property
    @np.errstate(all="ignore")
    def _tables(self) -> list[tuple[Tensor, Tensor]]:
        """For each coordinate of θ, the knots and coefficients of r as a spline in scores."""
        from scipy.interpolate import CubicSpline

        mode, tables = self._mode, []
        offsets = np.concatenate([[0], -KNOTS, KNOTS])
        for i, step in enumerate(self.sd[self._p :] / self._stretch):
            theta = mode.theta.repeat(len(offsets), 0)
            theta[:, i] += step * offsets
            own = mode.dispersion is not None and i == theta.shape[1] - 1
            values = (
                mode.dispersion(theta[:, -1:]) if mode.dispersion and own else mode.potential(theta)
            )
            roots = np.sqrt(2 * (values[1:] - values[0])).reshape(2, -1)
            (left, lower), (right, upper) = map(_rising, roots)
            spline = CubicSpline(
                np.r_[-left[::-1], 0, right], np.r_[-lower[::-1], 0, upper], bc_type="natural"
            )
            tables.append((torch.from_numpy(spline.x), torch.from_numpy(spline.c)))
        return tables

    def axis(self, j: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """r_j at points of block j, and the Jacobian's part of V."""
        if j < self._p:
            return (x - self.center[j]) / self.sd[j], torch.zeros_like(x)
        link = self.links[j]
        y = x.log() if link == POSITIVE else 2 * x.atanh()
        knots, table = (part.to(x) for part in self._tables[j - self._p])
        score = (y - self.center[j]) / self.sd[j]
        inner = score.clamp(knots[0], knots[-1])
        cell = torch.searchsorted(knots[1:-1], inner.detach().contiguous())
        (a, b, c, d), u = table[:, cell], inner - knots[cell]
        slope = (3 * a * u + 2 * b) * u + c
        return ((a * u + b) * u + c) * u + d + slope * (score - inner), link.log_slope(y)

    def __call__(self, *xs: Tensor) -> Tensor:
        axes = [self.axis(j, x[..., 0]) for j, x in enumerate(torch.broadcast_tensors(*xs))]
        roots, jacobians = (torch.stack(part, -1) for part in zip(*axes, strict=True))
        return (roots @ self.coupling.to(roots) * roots / 2 + jacobians).sum(-1)

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return _SignedRootAverage(self, blocks, marginals, level)


def _rising(roots: Array) -> tuple[Array, Array]:
    """The knots of one side at which the root is finite and higher than before, and the roots."""
    roots = np.nan_to_num(roots, nan=0.0, posinf=0.0)
    kept = (roots > np.maximum.accumulate(np.r_[0, roots[:-1]])) & (roots < FURTHEST)
    return (KNOTS[kept], roots[kept]) if kept.any() else (KNOTS[:1], KNOTS[:1])


class _SignedRootAverage(Average):
    potential: SignedRoot

    @cached_property
    def _means(self) -> Tensor:
        """Of r, r² and the Jacobian's part, (3, blocks)."""
        means = []
        for j, marginal in enumerate(self.marginals):
            points, weights = marginal.nodes()
            root, jacobian = self.potential.axis(j, points[weights > 0, 0])
            means.append(torch.stack([root, root**2, jacobian]) @ weights[weights > 0])
        return torch.stack(means, 1)

    @cached_property
    def _pulls(self) -> Tensor:
        """Σ_{i≠j} R_ij·E r_i."""
        return self.potential.coupling.to(self._means) @ self._means[0] - self._means[0]

    def energy(self) -> float:
        roots, squares, jacobians = self._means
        return float((roots @ self._pulls + squares.sum()) / 2 + jacobians.sum())

    def field(self, j: int) -> Field:
        def function(x: Tensor) -> Tensor:
            root, jacobian = self.potential.axis(j, x[:, 0])
            return root * (root / 2 + self._pulls[j]) + jacobian

        return FunctionField(function)
