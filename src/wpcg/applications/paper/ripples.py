"""Rastrigin's function in three orientations: a bowl with very many local minima."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.errors import check_choice
from wpcg.core.fields import Field
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Average, Potential

ORIENTATIONS = ("separable", "pairs", "rotated")


@dataclass(eq=False)
class Ripples(Potential):
    """V = ½‖y‖² + height·Σ_k (1 − cos(waves_k·y)) with y = x − centre, where V is least, and 0.

    ``evaluations`` counts the points at which V, a block's field or one derivative was taken.
    """

    waves: Array
    centre: Array
    height: float
    evaluations: int = 0

    @classmethod
    def drawn(
        cls, orientation: str, height: float, blocks: int, random: np.random.Generator
    ) -> "Ripples":
        """Waves of length 1: along the axes, turned within pairs of axes, or turned at random."""
        check_choice("orientation", orientation, ORIENTATIONS)
        group = np.arange(blocks) // {"separable": 1, "pairs": 2, "rotated": blocks}[orientation]
        turn = np.linalg.qr(random.normal(size=(blocks, blocks)) * (group[:, None] == group))[0]
        return cls(2 * np.pi * turn, random.uniform(-1.5, 1.5, blocks), height)

    @property
    def curvature(self) -> float:
        """The largest eigenvalue of V's Hessian."""
        return 1 + self.height * 4 * np.pi**2

    def __call__(self, *xs: Tensor) -> Tensor:
        return torch.as_tensor(self.values(torch.cat(xs, -1).numpy()))

    def values(self, x: Array) -> Array:
        y = x - self.centre
        self.evaluations += y[..., 0].size
        return np.sum(y**2 / 2 + self.height * (1 - np.cos(y @ self.waves.T)), -1)

    def partials(self, x: Array, j: int | slice) -> Array:
        y = x - self.centre
        self.evaluations += y[..., j].size
        return y[..., j] + self.height * np.sin(y @ self.waves.T) @ self.waves[:, j]

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        return RipplesAverage(self, blocks, marginals, level)


class RipplesAverage(Average):
    """Exact for clouds of one size: a wave's mean is a product of characteristic functions."""

    potential: Ripples

    def _moments(self) -> tuple[Array, Array]:
        """Each block's mean of y², and of exp(i·waves_kj·y_j) for each wave k."""
        atoms = np.hstack([m.nodes()[0].numpy() for m in self.marginals])
        y = atoms - self.potential.centre
        return (y**2).mean(0), np.exp(1j * y[:, None] * self.potential.waves).mean(0)

    def energy(self) -> float:
        squares, phases = self._moments()
        return float(squares.sum() / 2 + self.potential.height * (1 - phases.prod(1).real).sum())

    def field(self, j: int) -> Field:
        phases = self._moments()[1]
        phases[:, j] = self.potential.height
        return RipplesField(self.potential, j, phases.prod(1))


@dataclass(frozen=True)
class RipplesField(Field):
    potential: Ripples
    block: int
    amplitudes: Array

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        self.potential.evaluations += len(x)
        y = x.numpy() - self.potential.centre[self.block]
        turns = 1j * self.potential.waves[:, self.block]
        terms = self.amplitudes * np.exp(y * turns)
        bowl = (y[:, 0] ** 2 / 2, y[:, 0], 1.0)
        return [
            torch.from_numpy(bowl[k] - (terms @ turns**k).real).reshape(-1, *[1] * k)
            for k in range(order + 1)
        ]
