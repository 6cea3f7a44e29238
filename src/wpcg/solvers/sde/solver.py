"""The ``sde`` solver's settings, and its side of the ``Solver`` interface."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch

from wpcg.core import limits
from wpcg.core.energies import Entropy
from wpcg.core.errors import check_count
from wpcg.core.marginals import Cloud
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.numerics.clouds.density import kde, mean_log_density
from wpcg.numerics.clouds.size import too_many
from wpcg.numerics.clouds.start import start_points
from wpcg.solvers.atoms import cloud_slopes
from wpcg.solvers.sde.acceleration import LangevinAcceleration
from wpcg.solvers.sde.step import (
    coarse_view,
    euler_step,
    points_of,
    recentred,
    weight_of,
    whole_view,
)

ALL_PAIRS = 2000  # the most particles that by default all feel one another
BATCH = 32  # partners of each particle beyond that
SLICE, SLICES = 256, 16  # with random batches, F is a mean over this many slices of the clouds
MEASURED = 1000  # particles at which the first variation is estimated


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
    batched: ClassVar[bool] = True  # the blocks share their random batches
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
        if alone and not problem.potential.pairwise:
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
        return euler_step(state, move, self._batch(state.problem))

    def objective(self, state: State) -> float:
        problem, clouds, views = state.problem, points_of(state), [whole_view(state)]
        if self._batch(problem) is not None:
            count = min(SLICES, math.ceil(self.particles / SLICE))
            slices = zip(*(x[: count * SLICE].tensor_split(count) for x in clouds), strict=True)
            views = [views[0].through(recentred(state, parts)) for parts in slices]
        entropy = sum(
            weight_of(block) * mean_log_density(x)
            for block, x in zip(problem.blocks, clouds, strict=True)
            if block.internal is not None
        )
        return sum(view.energy() for view in views) / len(views) + entropy

    def slopes(self, state: State) -> list[float] | None:
        return cloud_slopes(state)

    def first_variation_variance(self, state: State) -> list[float]:
        view, variances = coarse_view(state, self._batch(state.problem), SLICE), []
        for j, (block, x) in enumerate(zip(state.problem.blocks, points_of(state), strict=True)):
            value = view.field(j)(x[:MEASURED])
            if block.internal is not None:
                value = value + weight_of(block) * kde(x, x[:MEASURED])
            variances.append(float(value.var(correction=0)))
        return variances

    @property
    def acceleration(self) -> LangevinAcceleration:
        return LangevinAcceleration(
            lambda state: coarse_view(state, self._batch(state.problem), BATCH)
        )
