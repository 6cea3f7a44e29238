"""Many Gaussian blocks under a quadratic V, and the solver that steps them in closed form."""

import math
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import torch
from torch.distributions import Normal

from wpcg.core.energies import Entropy
from wpcg.core.errors import check_choice
from wpcg.core.marginals import Array, Gaussian
from wpcg.core.problem import Block, Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import Memory, State
from wpcg.potentials.quadratic import Quadratic

COUPLINGS = ("all pairs", "chain", "random signs")


def coupled(coupling: str, blocks: int, seed: int, points: bool = False) -> Problem:
    """V = ½xᵀAx with entropy and a unit diagonal, from random means and sds.

    Args:
        coupling: Off the diagonal, A is 0.1 (``all pairs``), 0.4 between neighbours (``chain``),
            or of ``random signs`` and the size that makes their operator norm 0.8.
        blocks: The paper's m.
        seed: Draws the start and the signs.
        points: The Euclidean problem: point masses at the same means, and no entropy.
    """
    check_choice("coupling", coupling, COUPLINGS)
    random = np.random.default_rng([seed, blocks])
    means, sds = random.normal(0, 2, blocks), random.lognormal(0, 0.5, blocks)
    upper = np.triu(np.full((blocks, blocks), 0.1), 1)
    if coupling == "chain":
        upper = 0.4 * np.eye(blocks, k=1)
    if coupling == "random signs":
        upper *= random.choice([-1, 1], upper.shape)
        upper *= 0.8 / np.linalg.norm(upper + upper.T, 2)
    matrix = torch.from_numpy(np.eye(blocks) + upper + upper.T)
    return Problem(
        [
            Block(f"x{j}", internal=None, init=mean)
            if points
            else Block(f"x{j}", init=Normal(mean, sd))
            for j, (mean, sd) in enumerate(torch.from_numpy(np.c_[means, sds]))
        ],
        Quadratic(matrix, matrix.new_zeros(blocks)),
        name=coupling,
        lipschitz=float(np.linalg.norm(upper + upper.T, axis=1).max()),
        convexity=float(torch.linalg.eigvalsh(matrix)[0]),
        minimum=0.0 if points else -blocks * math.log(2 * math.pi) / 2,
    )


@dataclass(frozen=True, eq=False)
class Moments(Memory):
    """All means and sds as arrays, so that an update need not gather them from the marginals."""

    means: Array
    sds: Array

    def with_block(self, j: int, kept: tuple[float, float]) -> Self:
        means, sds = self.means.copy(), self.sds.copy()
        means[j], sds[j] = kept
        return replace(self, means=means, sds=sds)


@dataclass(frozen=True)
class ClosedForm(Solver):
    """The exact proximal step for the problems of ``coupled``, whose iterates stay Gaussian."""

    name = "closed_form"

    def refusal(self, problem: Problem) -> str | None:
        return None if problem.name in COUPLINGS else "it takes only the problems of `coupled`"

    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        starts = [
            (float(x.loc), float(x.scale)) if isinstance(x, Normal) else (float(x), 0.0)
            for x in (cast(torch.Tensor, block.init) for block in problem.blocks)
        ]
        return State(problem, tuple(_normal(*s) for s in starts), Moments(*np.array(starts).T))

    def step(self, state: State[Moments], move: Move) -> list[Update]:
        matrix, means, updates = _matrix(state), state.memory.means, []
        for j, tau in zip(move.blocks, move.taus, strict=True):
            mean = float(means[j] - tau * (matrix[j] @ means) / (1 + tau))
            if sd := float(state.memory.sds[j]):  # the root of s − 1/s + (s − sd)/τ
                sd = (sd + math.sqrt(sd**2 + 4 * tau * (1 + tau))) / (2 * (1 + tau))
            updates.append(Update(_normal(mean, sd), kept=(mean, sd)))
        return updates

    def objective(self, state: State[Moments]) -> float:
        return cast(float, state.problem.minimum) + self.optimality(state) ** 2 / 2

    def optimality(self, state: State[Moments]) -> float:
        """√(2(F − F*))."""
        means, sds = state.memory.means, state.memory.sds
        spread = (sds**2 - 1 - 2 * np.log(sds)).sum() if _diffuses(state) else 0.0
        return math.sqrt(max(means @ _matrix(state) @ means + spread, 0.0))

    def slopes(self, state: State[Moments]) -> list[float]:
        means, sds = state.memory.means, state.memory.sds
        spread = sds - 1 / sds if _diffuses(state) else 0.0
        return cast(list[float], np.hypot(_matrix(state) @ means, spread).tolist())


def _matrix(state: State) -> Array:
    return cast(Quadratic, state.problem.potential).matrix.numpy()


def _diffuses(state: State) -> bool:
    return isinstance(state.problem.blocks[0].internal, Entropy)


def _normal(mean: float, sd: float) -> Gaussian:
    return Gaussian(torch.from_numpy(np.array([mean])), torch.from_numpy(np.array([[sd * sd]])))
