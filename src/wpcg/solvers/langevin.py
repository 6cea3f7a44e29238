"""The ``sde`` solver: the paper's particle method (section 3.4.1)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from wpcg.core import limits
from wpcg.core.energies import Entropy
from wpcg.core.errors import check_count
from wpcg.core.fields import Field, SumField, interaction_field
from wpcg.core.marginals import Cloud, Marginal
from wpcg.core.potential import Average
from wpcg.core.problem import Block, Problem
from wpcg.core.sampling import seeded
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.potentials.pairwise import Pairwise
from wpcg.solvers.particles.bounds import Link
from wpcg.solvers.particles.density import kde, mean_log_density
from wpcg.solvers.particles.size import check_reach, too_many
from wpcg.solvers.particles.start import start_points
from wpcg.solvers.particles.warm import onto_gaussians

ALL_PAIRS = 2000  # the most particles that by default all feel one another
BATCH = 32  # partners of each particle beyond that
GROUP = 4096  # particles that share one random batch
SLICE, SLICES = 256, 16  # with random batches, F is a mean over this many slices of the clouds
CAUTION = 0.05  # automatic τ times the largest curvature; half of it is the bias of a variance


@dataclass(frozen=True)
class Langevin(Solver):
    """X ← X − τ∇(V_j + ∫W(·, y) + W(y, ·) dρ(y))(X) + √(2τ·weight)·ξ, with ξ standard normal.

    Particles are reflected at a block's bounds. The stationary law depends on τ (a Gaussian of
    precision a gets the variance 1/(a(1 − τa/2))), so a run never ends ``converged``.

    Args:
        particles: The paper's B, for each block.
        batch_size: How many particles of each block, drawn afresh at every step, stand in for it
            in interactions; a step then costs O(B). By default all of them up to 2,000
            particles, and 32 beyond. ``particles`` or more means all.
    """

    name: ClassVar[str] = "sde"
    default_tolerance: ClassVar[float] = 0.0
    default_iterations: ClassVar[int] = 500
    estimates: ClassVar[tuple[str, ...]] = ("objective", "first_variation_variance")

    particles: int = 1000
    batch_size: int | None = None

    def __post_init__(self) -> None:
        check_count("particles", self.particles, least=2, most=limits.MAX_PARTICLES)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)

    def _batch(self, problem: Problem) -> int | None:
        """The size of a random batch; None if all pairs interact, or there are none."""
        alone = all(block.interaction is None for block in problem.blocks)
        if alone and not isinstance(problem.potential, Pairwise):
            return None
        size = self.batch_size or (BATCH if self.particles > ALL_PAIRS else self.particles)
        return size if size < self.particles else None

    def refusal(self, problem: Problem) -> str | None:
        for block in problem.blocks:
            if not (block.internal is None or isinstance(block.internal, Entropy)):
                return f"block {block.name!r} has an internal energy other than entropy"
        return too_many(problem, self.particles)

    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        starts = [start_points(block, self.particles, generator) for block in problem.blocks]
        return State(problem, tuple(Cloud(points.to(device, dtype)) for points in starts))

    def step(self, state: State, move: Move) -> list[Update]:
        clouds = _points(state)
        drifts = {j: torch.empty_like(clouds[j]) for j in move.blocks}
        for rows, view in self._views(state, move):
            for j, drift in drifts.items():
                drift[rows] = view.gradient(j, clouds[j][rows])
        updates = []
        for j, tau in zip(move.blocks, move.taus, strict=True):
            block, x = state.problem.blocks[j], clouds[j]
            noise = torch.randn(x.shape, generator=move.generator, dtype=x.dtype).to(x.device)
            x = x - tau * drifts[j] + math.sqrt(2 * tau * _weight(block)) * noise
            check_reach(x, block.name)
            updates.append(Update(Cloud(Link(*block.interval).reflect(x))))
        return updates

    def _views(self, state: State, move: Move) -> Iterator[tuple[slice, "_View"]]:
        """Groups of particles, each with the state that it feels."""
        whole = _View(move.potential, state.marginals)
        if (size := self._batch(state.problem)) is None:
            yield slice(None), whole
            return
        for first in range(0, self.particles, GROUP):
            batches = _random_batches(state, size, move.generator)
            yield slice(first, first + GROUP), whole.through(batches)

    def objective(self, state: State) -> float:
        problem, clouds, views = state.problem, _points(state), [_whole(state)]
        if self._batch(problem) is not None:
            count = min(SLICES, math.ceil(self.particles / SLICE))
            slices = zip(*(x[: count * SLICE].tensor_split(count) for x in clouds), strict=True)
            views = [views[0].through(_recentred(state, parts)) for parts in slices]
        entropy = sum(
            _weight(block) * mean_log_density(x)
            for block, x in zip(problem.blocks, clouds, strict=True)
            if block.internal is not None
        )
        return sum(view.energy() for view in views) / len(views) + entropy

    def optimality(self, state: State) -> None:
        return None

    def first_variation_variance(self, state: State) -> list[float]:
        view, variances = self._coarse(state, SLICE), []
        for j, (block, x) in enumerate(zip(state.problem.blocks, _points(state), strict=True)):
            value = view.field(j)(x[:1000])
            if block.internal is not None:
                value = value + _weight(block) * kde(x, x[:1000])
            variances.append(float(value.var(correction=0)))
        return variances

    def auto_steps(self, state: State, simultaneous: bool) -> list[float]:
        blocks, view, taus = state.problem.blocks, self._coarse(state, BATCH), []
        # Coupling can multiply the largest curvature by the number of blocks.
        caution = min(CAUTION, 1 / len(blocks)) if simultaneous else CAUTION
        for j, (block, x) in enumerate(zip(blocks, _points(state), strict=True)):
            extremes = torch.cat([x.argmin(0), x.argmax(0)])[:32]
            at = torch.cat([x[:32], x[extremes]])
            _, gradient, hessian = view.field(j).derivatives(at, 2)
            curvature = float(torch.linalg.matrix_norm(hessian.nan_to_num(0, 0, 0), 2).max())
            if (variance := float(x.var(0).min())) > 0 and block.internal is not None:
                # Where V is flat or kinked, neither noise nor drift may outrun the cloud's width.
                speed = float(gradient.norm(dim=1).nan_to_num(0, 0, 0).median())
                curvature = max(
                    curvature, _weight(block) / variance, caution * speed / math.sqrt(variance)
                )
            taus.append(caution / (curvature or 1.0))
        return taus

    def warm_start(self, state: State) -> State:
        return onto_gaussians(state)

    def _coarse(self, state: State, size: int) -> "_View":
        """The state for diagnostics: whole, unless interactions are in batches."""
        if self._batch(state.problem) is None:
            return _whole(state)
        return _whole(state).through(_random_batches(state, size, seeded(0)))


def _points(state: State) -> list[Tensor]:
    return [m.points if isinstance(m, Cloud) else m.nodes()[0] for m in state.marginals]


def _weight(block: Block) -> float:
    return block.internal.weight if isinstance(block.internal, Entropy) else 0.0


@dataclass(frozen=True)
class _View:
    """What particles feel: V under some state, and the sources of their self-interactions."""

    average: Average
    sources: Sequence[Marginal]

    def through(self, batches: Sequence[Cloud]) -> "_View":
        """With batches for sources wherever a sum over all particles would cost O(B²)."""
        if not isinstance(self.average.potential, Pairwise):
            return _View(self.average, batches)
        return _View(self.average.replace(dict(enumerate(batches))), batches)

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


def _whole(state: State) -> _View:
    return _View(state.average, state.marginals)


def _random_batches(state: State, size: int, generator: torch.Generator) -> list[Cloud]:
    parts = [x[torch.randint(len(x), (size,), generator=generator)] for x in _points(state)]
    return _recentred(state, parts)


def _recentred(state: State, parts: Sequence[Tensor]) -> list[Cloud]:
    """Samples moved to their clouds' means, and widened by what that takes from their variance.

    A batch's error is shared by all the particles that feel it, so it would not average out.
    """
    clouds = []
    for block, whole, x in zip(state.problem.blocks, state.marginals, parts, strict=True):
        if block.bounds is None and len(x) >= 8:
            x = whole.mean + (x - x.mean(0)) * math.sqrt(len(x) / (len(x) - 1))
        clouds.append(Cloud(x))
    return clouds
