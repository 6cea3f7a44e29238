"""Regressions of any likelihood, averaged over a few fixed draws for each row.

V is a sum over rows, so each row may have draws of its own. Their errors then cancel across the
rows, and a large table needs only one antithetic pair a row. A block's field costs O(draws · n).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, LogNormal, TransformedDistribution

from wpcg.applications.regression.potential.design_matrix import PIECE
from wpcg.applications.regression.potential.family import Own, row_sum
from wpcg.applications.regression.potential.model import GLM, coupling
from wpcg.core.marginals import Array, Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import cumulants
from wpcg.core.potential import Average, Lipschitz
from wpcg.core.problem import Block
from wpcg.core.translation import solve_shift
from wpcg.numerics.newton import Direction, damped_newton
from wpcg.numerics.piecewise import InterpolatedAverage, InterpolatedField

COARSEST = 2**13  # draws × rows of the first rule: more is slower, fewer is refined more often
MOST_WORK = 2**23  # draws × rows × blocks, beyond which no finer rule is tried
FINER = 4  # times as many draws at each level
SETS = 1021  # of draws, dealt to the rows in turn; a prime, so that no pattern in a table aliases
DECREMENT = 1e-3  # Newton's, to stop at
LONGEST = 2.0  # Newton step in a log parameter, whose curvature is a poor guide from afar

Loss = Callable[[Tensor], Tensor]


class SampledGLM(GLM):
    """The regression of a family that has no closed-form averages."""

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return SampledAverage(self, blocks, marginals, level)

    def predictor(self, eta: Tensor, j: int) -> Tensor:
        """A view (S, n) of the predictor that coefficient j enters."""
        return eta

    def along(self, eta: Tensor, j: int, y: Tensor, own: Own) -> Loss:
        """The rows' losses as a function of that predictor alone."""
        return lambda moved: self.family.loss(moved, y, own)

    @cached_property
    def _guess(self) -> Array:
        """The prior's centre and rough auxiliary parameters, in link coordinates."""
        eta = self.eta(self.design.tensor(self.priors.loc))
        values = self.family.guess(self.y, eta, self.weights)[self.noise_sd is not None :]
        lowers = [parameter.lower for parameter in self.unknown]
        return np.append(self.priors.loc, np.log(np.subtract(values, lowers)))

    def start(self) -> list[Distribution]:
        point = self.design.tensor(self._guess)
        own = self.own(self.natural(point[self.size :]))
        bends = self.family.derivatives(self.eta(point[: self.size]), self.y, own)[1]
        starts = self._normals(float(bends.abs().mean()))
        for parameter, link in zip(self.unknown, point[self.size :].double().cpu(), strict=True):
            shift = AffineTransform(parameter.lower, 1.0)
            starts.append(TransformedDistribution(LogNormal(link, self.count**-0.5), shift))
        return starts

    @cached_property
    def mode(self) -> tuple[Array, Array]:
        """By damped Newton steps."""

        def evaluate(z: Array) -> tuple[float, Tensor]:
            point = self.design.tensor(z)[None]
            return float(self.linked(point)[0]), point

        def direction(z: Array, point: Tensor) -> Direction[Array]:
            gradient = self.linked(point, gradient=True)[1][0].double().cpu().numpy()
            hessian = self.linked_hessian(z)
            step = solve_shift(hessian, gradient).step
            excess = max(1.0, np.abs(step[self.size :]).max(initial=0) / LONGEST)
            return Direction(step / excess, -gradient @ step, hessian)

        z, last, _ = damped_newton(evaluate, direction, self._guess, DECREMENT)
        return z, np.abs(last.hessian.diagonal()) ** -0.5

    def lipschitz(self, marginals: Sequence[Marginal]) -> Lipschitz:
        """Estimated at the mode."""
        return Lipschitz(coupling(self.linked_hessian(self.mode[0])), estimated=True)


class SampledAverage(InterpolatedAverage):
    """Keeps the draws of every row's predictor, which one block's move updates in O(draws · n)."""

    potential: SampledGLM

    @cached_property
    def _pairs(self) -> int:
        return int(max(1, COARSEST // (2 * self.potential.design.n)) * FINER**self.level)

    def finer(self) -> Average | None:
        work = 2 * self._pairs * FINER * self.potential.design.n * len(self.marginals)
        if self.level and work > MOST_WORK:
            return None
        return self.potential.average(self.blocks, self.marginals, self.level + 1)

    def _draws(self, j: int) -> Tensor:
        """Of block j in its link coordinate, shape (draws, n)."""
        marginal, design = self.marginals[j], self.potential.design
        scores = _scores(self._pairs, min(design.n, SETS), j)
        if isinstance(marginal, QuantileMarginal):
            values, (mean, _, skew, _) = marginal.at(scores), marginal.shape
            # Exact means remove the first-order error, but could push a draw through a wall.
            values += (mean - values.mean(0)) / (1 + (2 * skew) ** 4)
        else:
            points = marginal.quantile(ndtr(scores).ravel()).double().cpu().numpy()
            values = self.blocks[j].domain.link.inverse(points).reshape(scores.shape)
        return design.tensor(values).repeat(1, -(-design.n // SETS))[:, : design.n]

    def _term(self, j: int) -> Tensor:
        design = self.potential.design
        return self._draws(j) * design.columns[j % design.m]

    @cached_property
    def _eta(self) -> Tensor:
        model = self.potential
        eta = model.eta(model.y.new_zeros(2 * self._pairs, model.size))
        for j in range(model.size):
            model.predictor(eta, j).add_(self._term(j))
        return eta

    @cached_property
    def _links(self) -> Tensor:
        """Draws of the auxiliary parameters, shape (draws, n, A)."""
        model = self.potential
        draws = [self._draws(j) for j in range(model.size, len(self.marginals))]
        return torch.stack(draws, -1) if draws else model.y.new_zeros(1, model.design.n, 0)

    @cached_property
    def _own(self) -> list[Tensor]:
        model = self.potential
        shape = self._links.shape[:2]
        return [v[..., 0].expand(shape) for v in model.own(model.natural(self._links))]

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        new = super().replace(updates)
        if isinstance(new, SampledAverage) and "_eta" in vars(self):
            new._eta, new.incremental = self._eta.clone(), True
            for j in (j for j in updates if j < self.potential.size):
                self.potential.predictor(new._eta, j).add_(new._term(j) - self._term(j))
        return new

    @cached_property
    def _prior(self) -> Array:
        own = self.marginals[: self.potential.size]
        return self.potential.priors.expected(own, *np.array([cumulants(m)[:2] for m in own]).T)

    @cached_property
    def _centre(self) -> Tensor:
        """Typical values of the auxiliary parameters, shape (A,)."""
        return self.potential.natural(self._links.mean((0, 1)))

    def _rest(self, j: int, x: Tensor) -> Tensor:
        """``rest`` with the auxiliary block j at each x, and the others at their centres."""
        model, values = self.potential, self._centre.repeat(len(x), 1)
        values[:, j - model.size] = x
        return torch.as_tensor(model.rest(model.own(values))).double()

    def energy(self) -> float:
        model = self.potential
        loss = row_sum(model.family.loss(self._eta, model.y, self._own).mean(0), model.weights)
        total = centre = float(model.rest(model.own(self._centre)))
        for j in range(model.size, len(self.marginals)):
            points, weights = self.marginals[j].nodes()
            total += float(weights.double() @ self._rest(j, points[:, 0])) - centre
        return float(loss) + total + float(self._prior[0].sum())

    def interpolate(self, j: int) -> InterpolatedField:
        marginal, link = self.marginals[j], self.blocks[j].domain.link
        function = self._coefficient(j) if j < self.potential.size else self._auxiliary(j)
        if isinstance(marginal, QuantileMarginal):
            centre, spread = marginal.location
        else:
            centre, spread = (float(part[j]) for part in self.potential.mode)
        return InterpolatedField(function, link, centre, spread, self.potential.y)

    def _coefficient(self, j: int) -> Loss:
        model = self.potential
        column, y, weights = model.design.columns[j % model.design.m], model.y, model.weights
        others = model.predictor(self._eta, j) - self._term(j)
        rows = slice(None) if column.all() else column != 0
        loss = model.along(self._eta[..., rows], j, y[rows], [v[:, rows] for v in self._own])
        others, column = others[:, rows], column[rows]
        weights = None if weights is None else weights[rows]

        def function(x: Tensor) -> Tensor:
            parts = x[:, :, None].split(max(1, PIECE // others.numel()))
            sums = [row_sum(loss(others + t * column).mean(1), weights) for t in parts]
            return torch.cat(sums).double() + model.priors.penalty(x[:, 0].double(), j)

        return function

    def _auxiliary(self, j: int) -> Loss:
        model, own = self.potential, list(self._own)
        at = len(own) - (len(self.marginals) - j)

        def function(x: Tensor) -> Tensor:
            sums = []
            for own[at] in x[:, :, None].split(max(1, PIECE // self._eta.numel())):
                sums.append(
                    row_sum(model.family.loss(self._eta, model.y, own).mean(1), model.weights)
                )
            return torch.cat(sums).double() + self._rest(j, x[:, 0])

        return function

    @cached_property
    def linked_hessian(self) -> Array:
        matrix = self.potential.curvature(self._eta, self._links)
        matrix[np.diag_indices(self.potential.size)] += self._prior[2]
        return matrix

    @cached_property
    def hessian(self) -> Array:
        slopes = self._links.mean((0, 1)).exp().double().cpu().numpy()
        slopes = np.append(np.ones(self.potential.size), slopes)
        return self.linked_hessian / slopes / slopes[:, None]


@lru_cache(maxsize=256)
def _scores(pairs: int, sets: int, block: int) -> Array:
    """Normal scores (2·pairs, sets), antithetic, stratified within each set and across them all."""
    rng = np.random.default_rng(block)
    within = rng.permuted(np.tile(np.arange(sets), (pairs, 1)), axis=1)
    scores = ndtri((np.arange(pairs)[:, None] * sets + within + 0.5) / (2 * pairs * sets))
    scores = rng.permuted(scores, axis=0) * rng.choice([-1, 1], scores.shape)
    return np.asarray(np.concatenate([scores, -scores]) / np.sqrt(np.mean(scores**2)))
