"""The Euler step of Langevin's equation, with interactions in random batches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.energies import Entropy
from wpcg.core.fields import Field, SumField, interaction_field
from wpcg.core.marginals import Cloud, Marginal
from wpcg.core.potential import Average
from wpcg.core.sampling import seeded
from wpcg.core.solver import Move, Update
from wpcg.core.state import State
from wpcg.numerics.clouds.size import check_reach

GROUP = 4096  # particles that share one random batch
RECENTRED = 8  # a smaller batch would lose too much of its spread by being recentred


def euler_step(state: State, move: Move, batch: int | None) -> list[Update]:
    """X ← X − τ·drift + noise. ``batch`` partners stand in for each block; None for all."""
    clouds = points_of(state)
    drifts = {j: torch.empty_like(clouds[j]) for j in move.blocks}
    for rows, view in _views(state, move, batch):
        for j, drift in drifts.items():
            drift[rows] = view.gradient(j, clouds[j][rows])
    updates = []
    for j, tau in zip(move.blocks, move.taus, strict=True):
        block, x = state.problem.blocks[j], clouds[j]
        noise = torch.randn(x.shape, generator=move.generator, dtype=x.dtype).to(x.device)
        x = x - tau * drifts[j] + math.sqrt(2 * tau * weight_of(block)) * noise
        check_reach(x, block.name)
        updates.append(Update(Cloud(block.domain.reflect(x))))
    return updates


def _views(state: State, move: Move, size: int | None) -> Iterator[tuple[slice, "View"]]:
    """Groups of particles, each with the state that it feels."""
    whole = View(move.potential, state.marginals)
    if size is None:
        yield slice(None), whole
        return
    for first in range(0, len(points_of(state)[0]), GROUP):
        batches = _random_batches(state, size, move.generator)
        yield slice(first, first + GROUP), whole.through(batches)


def points_of(state: State) -> list[Tensor]:
    return [m.points if isinstance(m, Cloud) else m.nodes()[0] for m in state.marginals]


def weight_of(block: Block) -> float:
    return block.internal.weight if isinstance(block.internal, Entropy) else 0.0


@dataclass(frozen=True)
class View:
    """What particles feel: V under some state, and the sources of their self-interactions."""

    average: Average
    sources: Sequence[Marginal]

    def through(self, batches: Sequence[Cloud]) -> "View":
        """With batches for sources wherever a sum over all particles would cost O(B²)."""
        if not self.average.potential.pairwise:
            return View(self.average, batches)
        return View(self.average.replace(dict(enumerate(batches))), batches)

    def _own(self, j: int) -> Field | None:
        kernel = self.average.blocks[j].interaction
        return None if kernel is None else interaction_field(kernel, *self.sources[j].nodes())

    def _terms(self, j: int) -> list[Field]:
        return [t for t in (self.average.kept_field(j), self._own(j)) if t is not None]

    def field(self, j: int) -> Field:
        """V_j plus the first variation of the block's self-interaction."""
        return SumField(self._terms(j))

    def gradient(self, j: int, x: Tensor) -> Tensor:
        return sum((term.gradient(x) for term in self._terms(j)), torch.zeros_like(x))

    def energy(self) -> float:
        """V + ΣW_j."""
        total = self.average.energy()
        for j, source in enumerate(self.sources):
            if (field := self._own(j)) is not None:
                total += float(field(source.nodes()[0]).mean()) / 2
        return total


def whole_view(state: State) -> View:
    return View(state.average, state.marginals)


def _random_batches(state: State, size: int, generator: torch.Generator) -> list[Cloud]:
    parts = [x[torch.randint(len(x), (size,), generator=generator)] for x in points_of(state)]
    return recentred(state, parts)


def recentred(state: State, parts: Sequence[Tensor]) -> list[Cloud]:
    """Samples moved to their clouds' means, and widened by what that takes from their variance.

    A batch's error is shared by all the particles that feel it, so it would not average out.
    """
    clouds = []
    for block, whole, x in zip(state.problem.blocks, state.marginals, parts, strict=True):
        if not block.domain.bounded and len(x) >= RECENTRED:
            x = whole.mean + (x - x.mean(0)) * math.sqrt(len(x) / (len(x) - 1))
        clouds.append(Cloud(x))
    return clouds


def coarse_view(state: State, batch: int | None, size: int) -> View:
    """The state for diagnostics: whole or, if interactions are in batches, ``size`` points."""
    whole = whole_view(state)
    return whole if batch is None else whole.through(_random_batches(state, size, seeded(0)))
