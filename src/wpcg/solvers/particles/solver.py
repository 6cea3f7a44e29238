"""The ``particles`` solver. docs/reference/numerics.md describes the method."""

from dataclasses import dataclass

import numpy as np
import torch

from wpcg.core import limits
from wpcg.core.errors import check_count, check_positive
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.numerics.clouds.size import too_many
from wpcg.solvers.particles.acceleration import ParticlesAcceleration
from wpcg.solvers.particles.checks import ParticlesChecks
from wpcg.solvers.particles.energy import Energy
from wpcg.solvers.particles.start import start
from wpcg.solvers.particles.step import descend, slopes, spread
from wpcg.solvers.particles.swarm import Swarm, SwarmMemory
from wpcg.solvers.particles.terms import Terms

FIRST_ON_A_LINE, FIRST = 1024, 512  # particles; a piece's mass is right only to one particle
PROXIMAL_STEPS = 200  # of L-BFGS
NARROWEST = 1e-6  # of the start's spread: steps scaled to less would change F by only its rounding

# Overflow and NaN are looked for in the results, and end a run as diverged.
quiet = np.errstate(all="ignore")


@dataclass(frozen=True)
class Particles(Solver):
    """Free particles, for species without diffusion in any dimension. A step is

        x ← argmin  mean V_j(x_a) + ½ mean W_jj(x_a − x_b) + mean ‖x_a − x_a^old‖² / (2τ),

    by L-BFGS. Minimisers may be points, rings or patches; on a line the sorted particles are the
    quantiles. Under a singular W each particle counts as a small ball.

    Args:
        particles: In each block. By default 512 (1,024 on a line), doubled until they are enough.
        accuracy: The error from their number that ``converged`` allows: in a mean or an sd as a
            share of the block's widest sd, and in F as a share of the energy of deforming it.

    Example:
        >>> def kernel(y):
        ...     return y.square().sum(-1) / 2 - y.square().sum(-1) ** 2 / 4
        >>> ring = wpcg.minimize(wpcg.species([None], [[kernel]], None), solver=wpcg.Particles())
    """

    name = "particles"
    default_tolerance = 1e-4
    default_iterations = 100
    set_step_iterations = 500
    estimates = ("objective", "first_variation_variance")
    supports = frozenset({"box", "periodic"})

    particles: int | None = None
    accuracy: float = 1e-3

    def __post_init__(self) -> None:
        check_positive("accuracy", self.accuracy)
        if self.particles is not None:
            check_count("particles", self.particles, least=4, most=limits.MAX_PARTICLES)

    def refusal(self, problem: Problem) -> str | None:
        for block in problem.blocks:
            if block.internal is not None:
                return f"block {block.name!r} has an internal energy, which needs a density"
        if reason := Terms.refusal(problem):
            return reason
        for (i, j), kernel in Terms.of(problem).interactions.items():
            pair = f"the kernel between {problem.names[i]!r} and {problem.names[j]!r}"
            if kernel.pole[0] > 0 and not kernel.integrable:
                return f"{pair} is not integrable at zero, so F is infinite"
            if kernel.pole[0] < 0 and i != j:
                return f"{pair} is a singular attraction, under which particles collapse in pairs"
        return too_many(problem, self.particles or FIRST)

    @quiet
    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        energy = Energy(Terms.of(problem))
        n = self.particles or (FIRST_ON_A_LINE if problem.blocks[0].dim == 1 else FIRST)
        points = start(energy.terms, n, generator)
        swarm = Swarm(energy, points, spread(np.concatenate(points)) or 1.0)
        like = torch.empty(0, device=device, dtype=dtype)
        clouds = tuple(swarm.cloud(j, like) for j in range(len(points)))
        return State(problem, clouds, SwarmMemory(energy, swarm.length, np.empty(0)))

    @quiet
    def step(self, state: State, move: Move) -> list[Update]:
        swarm, updates = Swarm.of(state), []
        for j, tau in zip(move.blocks, move.taus, strict=True):
            points, force = descend(
                swarm.energy, swarm.points, [j], PROXIMAL_STEPS, swarm.length, tau
            )
            moved = swarm.moved(j, points[j]).collapsed(j, NARROWEST)
            updates.append(Update(moved.cloud(j, state.marginals[j].mean), tau * force))
        return updates

    @quiet
    def objective(self, state: State) -> float:
        return Swarm.of(state).objective

    @quiet
    def optimality(self, state: State) -> float:
        """How far a round of descent on F moves the moments."""
        swarm = Swarm.of(state)
        return swarm.relaxed.distance(swarm.summary)

    @quiet
    def first_variation_variance(self, state: State) -> list[float]:
        swarm = Swarm.of(state)
        samples = swarm.resized(min(swarm.size, FIRST // 4)).points
        return [
            float(swarm.energy.field(j, swarm.points, x)[0].var()) for j, x in enumerate(samples)
        ]

    @quiet
    def slopes(self, state: State) -> list[float]:
        swarm = Swarm.of(state)
        return slopes(swarm.energy, swarm.points, swarm.length)

    @property
    def acceleration(self) -> ParticlesAcceleration:
        return ParticlesAcceleration(self.accuracy)

    @property
    def checks(self) -> ParticlesChecks:
        return ParticlesChecks(self.accuracy, self.particles)
