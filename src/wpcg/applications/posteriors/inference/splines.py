"""The mean-field problem in a map's coordinates, and its proximal step on spline quantiles.

In the coordinates that the map gives the posterior, with V = −log p there, block j is the law of
T_j(u_j) for a standard normal u_j. The step is the forward-backward one,

    T_j ← argmin  E[∂_j V · T_j] − E[log T_j'] + W₂²(T_j, T_j^k) / (2 τ_j),

with W₂ measured in the block's own local scale. The first mean is over fixed, evenly spread points,
so an iteration of the parallel scheme costs one batch of gradients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self, cast

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from wpcg.applications.posteriors.inference.fit import MapFit, measure
from wpcg.applications.posteriors.inference.transport import KNOTS, Splines
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.block import Block
from wpcg.core.fields import Field, FunctionField
from wpcg.core.marginals import Array, Marginal, as_array
from wpcg.core.potential import Average, Potential
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State


class SplineMarginal(Marginal):
    """The law of T(u) for a standard normal u. ``coefficients`` are T's start, then its slopes."""

    kind = "spline"

    def __init__(self, coefficients: Array) -> None:
        self.coefficients = coefficients

    def nodes(self) -> tuple[Tensor, Tensor]:
        weights, shapes, _ = _quadrature()
        return torch.from_numpy(shapes @ self.coefficients)[:, None], torch.tensor(weights)

    def to_arrays(self) -> dict[str, Array]:
        return {"coefficients": self.coefficients}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], device: torch.device | str = "cpu") -> Self:
        return cls(arrays["coefficients"])

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._quantile(torch.rand(n, generator=generator, dtype=torch.float64))[:, None]

    def _quantile(self, levels: Tensor) -> Tensor:
        return torch.from_numpy(_basis(ndtri(levels.numpy()))[0] @ self.coefficients)


class PulledBack(Potential):
    """−log p in the coordinates of the map of ``start``, averaged over that fit's points."""

    def __init__(self, density: Evaluator, start: MapFit) -> None:
        self.density, self.start = density, start
        self.identity = SplineMarginal(np.array([KNOTS[0], *np.ones(len(KNOTS))]))

    def __call__(self, *xs: Tensor) -> Tensor:
        x = torch.cat(xs, -1)
        values = self.start.map.pulled(self.density, as_array(x).reshape(-1, self.density.dim))[0]
        return -torch.from_numpy(values).reshape(x.shape[:-1])

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> "SampleAverage":
        return SampleAverage(self, blocks, marginals, level)

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        return _basis(self.start.u)

    def problem(self) -> Problem:
        """F = KL(ρ_1 ⊗ … ⊗ ρ_D ‖ p) − log evidence, with a block for each coordinate."""
        return Problem([_block(j) for j in range(self.density.dim)], self)


class SampleAverage(Average):
    """V under spline marginals, from one batch of gradients."""

    potential: PulledBack

    @cached_property
    def coefficients(self) -> Array:
        """Shape (D, 1 + knots)."""
        return np.array([m.coefficients for m in cast(Sequence[SplineMarginal], self.marginals)])

    @cached_property
    def fit(self) -> MapFit:
        """With the marginals as one more layer of the map."""
        V, start = self.potential, self.potential.start
        if all(marginal is V.identity for marginal in self.marginals):
            return start
        layer = Splines(self.coefficients[:, 0], self.coefficients[:, 1:].T)
        return measure(V.density, start.map.then(layer), start.u, start.rotations)

    @cached_property
    def descent(self) -> Array:
        """The gradient of F in the ``coefficients``."""
        shapes, rises = self.potential.basis
        # ∂V plus the score of the block: its mean vanishes at a perfect fit, point by point.
        force = -self.fit.slopes / np.einsum("ndk,dk->nd", rises, self.coefficients)
        return np.einsum("nd,ndk->dk", force, shapes) / len(force)

    def energy(self) -> float:
        return float(self.potential(self._points()).mean())

    def field(self, j: int) -> Field:
        """Its values only: the step takes every block's forces from ``descent``."""
        points, own = self._points(), torch.arange(len(self.blocks)) == j
        return FunctionField(lambda x: self.potential(torch.where(own, x[:, None], points)).mean(1))

    def _points(self) -> Tensor:
        return torch.from_numpy(np.einsum("ndk,dk->nd", self.potential.basis[0], self.coefficients))


@dataclass(frozen=True)
class SplineSolver(Solver):
    """Forward-backward steps on a ``PulledBack`` problem.

    Attributes:
        least_curvature: The least that ``taus`` trusts. A standard normal has 1.
        newton_steps: On each block's convex subproblem.
    """

    name = "splines"

    least_curvature: float = 0.25
    newton_steps: int = 3

    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        return State(problem, (cast(PulledBack, problem.potential).identity,) * len(problem.blocks))

    def step(self, state: State, move: Move) -> list[Update]:
        average, rows = cast(SampleAverage, move.potential), list(move.blocks)
        old, gradient = average.coefficients[rows], average.descent[rows]
        moved = _proximal_step(old, gradient, np.array(move.taus), self.newton_steps)
        return [Update(SplineMarginal(row)) for row in moved]

    def objective(self, state: State) -> float:
        return -average_of(state).fit.elbo

    def taus(self, state: State) -> Array:
        """One over each block's mean curvature, which Stein's identity gives from the gradients."""
        fit = average_of(state).fit
        curvature = 1 - np.einsum("nd,nd->d", fit.slopes, fit.u) / len(fit.u)
        return 1 / np.maximum(curvature, self.least_curvature)


def average_of(state: State) -> SampleAverage:
    return cast(SampleAverage, state.average)


@cache
def _block(j: int) -> Block:
    return Block(f"u{j}")


def _basis(u: Array) -> tuple[Array, Array]:
    """The maps and their slopes at ``u`` for each coefficient of ``Splines``: (…, 1 + knots)."""
    gap = KNOTS[1] - KNOTS[0]
    inner = np.clip(u, KNOTS[0], KNOTS[-1])[..., None]
    offset = np.clip((inner - KNOTS) / gap, -1, 1)
    hats = 1 - np.abs(offset)
    areas = gap * (offset - offset * np.abs(offset) / 2 + 0.5 * (np.arange(len(KNOTS)) > 0))
    shapes = np.concatenate([np.ones_like(inner), areas + hats * (u[..., None] - inner)], -1)
    return shapes, np.concatenate([np.zeros_like(inner), hats], -1)


@cache
def _quadrature() -> tuple[Array, Array, Array]:
    nodes = np.linspace(-4, 4, 33)
    weights = np.exp(-(nodes**2) / 2)
    return weights / weights.sum(), *_basis(nodes)


def _proximal_step(old: Array, gradient: Array, tau: Array, steps: int) -> Array:
    """Newton's method on every block's convex subproblem at once. ``gradient`` is that of F."""
    weights, shapes, rises = _quadrature()
    slope = old @ rises.T
    outer = shapes[:, :, None] * shapes[:, None], rises[:, :, None] * rises[:, None]
    metric = np.tensordot(weights / slope**2 / tau[:, None], outer[0], 1)
    linear = gradient + (weights / slope) @ rises  # V's part alone
    new = old
    for _ in range(steps):
        slope = new @ rises.T
        residual = linear - (weights / slope) @ rises + np.einsum("dkl,dl->dk", metric, new - old)
        hessian = metric + np.tensordot(weights / slope**2, outer[1], 1)
        try:
            step = np.linalg.solve(hessian, residual[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return old
        shrink = (step[:, 1:] / new[:, 1:]).max(1, keepdims=True)
        new = new - step / np.maximum(2 * shrink, 1)  # no slope falls by more than half
    return new
