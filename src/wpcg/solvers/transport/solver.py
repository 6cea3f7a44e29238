"""The step, start and diagnostics that ``neural`` and ``kernel`` share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from wpcg.core import limits
from wpcg.core.errors import InputError, check_choice, check_count, check_positive
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.numerics.clouds.size import check_reach, too_many
from wpcg.solvers.atoms import cloud_slope
from wpcg.solvers.transport import measures, step
from wpcg.solvers.transport.acceleration import TransportAcceleration
from wpcg.solvers.transport.base import starting_bases
from wpcg.solvers.transport.checks import TransportChecks, folding
from wpcg.solvers.transport.forces import Forces
from wpcg.solvers.transport.maps import Features, Map
from wpcg.solvers.transport.memory import Maps
from wpcg.solvers.transport.objective import Local
from wpcg.solvers.transport.step import Fit
from wpcg.solvers.transport.system import System

MOST_NUMBERS = 50_000_000  # in the Jacobians of all features at all particles: 400 MB


@dataclass(frozen=True, kw_only=True)
class TransportSolver(Solver):
    """A step minimises the proximal objective over unconstrained maps T of B particles.

    Args:
        particles: The paper's B, for each block.
        density: ``jacobian`` carries each particle's density through det ∇T. ``kde`` estimates
            it anew before each step, as the paper does, which biases every h but entropy.
        bandwidth: Of the ``kde``, in sds of the cloud; by default Scott's rule.
        inner_iterations: The most Newton steps in one proximal step.
        inner_tolerance: The ‖η‖ at which an inner solve stops; by default it goes on until the
            particles are within 1e-4 sd of its minimiser.
        inner_decay: At iteration k that tolerance is multiplied by k^−rate (``polynomial``) or
            by rate^k (``geometric``).
        inner_rate: That rate.
        accuracy: The estimated error that ``converged`` allows in a mean or an sd, in sds.
    """

    default_tolerance: ClassVar[float] = 2e-3
    default_iterations: ClassVar[int] = 100
    forward_backward: ClassVar[bool] = True
    set_step_iterations: ClassVar[int | None] = 400
    estimates: ClassVar[tuple[str, ...]] = ("objective", "first_variation_variance", "residual")

    particles: int = 1000
    density: str = "jacobian"
    bandwidth: float | None = None
    inner_iterations: int = 30
    inner_tolerance: float | None = None
    inner_decay: str = "polynomial"
    inner_rate: float = 0.0
    accuracy: float = 0.03

    def __post_init__(self) -> None:
        check_count("particles", self.particles, least=4, most=limits.MAX_PARTICLES)
        check_choice("density", self.density, ("jacobian", "kde"))
        check_positive("accuracy", self.accuracy)
        check_count("inner_iterations", self.inner_iterations)
        check_choice("inner_decay", self.inner_decay, ("polynomial", "geometric"))
        check_positive("inner_rate", self.inner_rate, zero=True)
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth)
        if self.inner_tolerance is not None:
            check_positive("inner_tolerance", self.inner_tolerance)
        if self.inner_decay == "geometric" and not 0 < self.inner_rate <= 1:
            raise InputError(f"A geometric inner_rate must lie in (0, 1], not {self.inner_rate}.")
        if self.inner_rate and self.inner_tolerance is None:
            raise InputError("inner_rate shrinks inner_tolerance, which is not set.")

    @property
    @abstractmethod
    def features(self) -> Features:
        """The nonlinear part of the maps."""

    @abstractmethod
    def _width(self, dim: int) -> int:
        """How many numbers the features hold for each particle and coordinate."""

    def _adapt(self, system: System, j: int, fit: Fit, forces: Forces, move: Move) -> Fit:
        """A better fit through better features, if they can learn."""
        return fit

    def _system(self, state: State) -> System:
        return System(state, self.density == "kde", self.bandwidth)

    def refusal(self, problem: Problem) -> str | None:
        for block in problem.blocks:
            if block.domain.bounded and block.internal is None:
                return f"block {block.name!r} has bounds but no internal energy to keep it off them"
            if self.particles < 2 * block.dim + 2:
                return f"block {block.name!r} needs at least {2 * block.dim + 2} particles"
            numbers = self.particles * block.dim * (block.dim + self._width(block.dim))
            if numbers > MOST_NUMBERS:
                return (
                    f"the Jacobians of block {block.name!r} at {self.particles:,} particles hold "
                    f"{numbers:,} numbers, above the limit of {MOST_NUMBERS:,}"
                )
        return too_many(problem, self.particles)

    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        maps, units, features = [], [], self.features
        for block in problem.blocks:
            bases, matrix = starting_bases(block, self.particles, 1 + features.learns, generator)
            maps.append(Map.affine(block, bases, features, matrix.to(device), generator))
            spread = float(matrix[1:].norm())
            units.append(spread if spread > 1e-12 * (1 + float(matrix[0].norm())) else 1.0)
        bare = self._system(State(problem, (), Maps(tuple(maps), tuple(units))))
        return replace(bare.state, marginals=tuple(bare.cloud(new, dtype) for new in maps))

    def step(self, state: State, move: Move) -> list[Update]:
        system = self._system(state)
        return [
            self._step(system, j, tau, move) for j, tau in zip(move.blocks, move.taus, strict=True)
        ]

    def _step(self, system: System, j: int, tau: float, move: Move) -> Update:
        old, field = system.map(j), move.potential.kept_field(j)
        objective = replace(system.objective(j), tau=tau)
        forces = Forces(None if move.explicit else field, old.block.interaction, system.dtype)
        if move.explicit:
            push = field.gradient(old.points.to(system.dtype)).double()
            objective = replace(objective, anchor=_in_order(old.points - tau * push, old.points))
        known = move.potential is system.state.average and not move.explicit
        expansion = system.local(j).forces if known else forces.at(old.points)
        fit = Fit(old, Local(objective, old.placement, expansion))
        tolerance = self._inner_tolerance(move.iteration)
        fit, solved = step.solve(fit, forces, self.inner_iterations, tolerance)
        if (adapted := self._adapt(system, j, fit, forces, move)) is not fit:
            fit, solved = adapted, True
        check_reach(fit.map.points, old.block.name)
        warning = None
        if old.block.internal is not None and fit.map.folds_between_particles():
            warning = folding(old.block)
        elif not solved and tolerance is not None:
            warning = f"An inner solve of block {old.block.name!r} did not reach inner_tolerance."
        residual = fit.local.residual(fit.map.basis)
        return Update(system.cloud(fit.map), residual, fit.map, warning)

    def _inner_tolerance(self, k: int) -> float | None:
        if self.inner_tolerance is None:
            return None
        geometric = self.inner_decay == "geometric"
        return float(
            self.inner_tolerance * (self.inner_rate**k if geometric else k**-self.inner_rate)
        )

    def objective(self, state: State) -> float:
        return self._system(state).energy()

    def first_variation_variance(self, state: State) -> list[float]:
        system = self._system(state)
        return [float(system.first_variation(j).var(correction=0)) for j in system.indices]

    def slopes(self, state: State) -> list[float]:
        """With an internal energy, only the part that the maps can follow."""
        system = self._system(state)
        return [
            cloud_slope(state, j)
            if block.internal is None
            else system.local(j).slope(system.map(j).basis)
            for j, block in enumerate(state.problem.blocks)
        ]

    def optimality(self, state: State) -> float:
        return measures.distance(self._system(state))

    @property
    def acceleration(self) -> TransportAcceleration:
        return TransportAcceleration(self._system)

    @property
    def checks(self) -> TransportChecks:
        return TransportChecks(self._system, self.accuracy)


def _in_order(pushed: Tensor, points: Tensor) -> Tensor:
    """On a line the optimal coupling is monotone, even if an explicit push was not."""
    if points.shape[1] > 1:
        return pushed
    return torch.empty_like(pushed).scatter(0, points.argsort(0), pushed.sort(0).values)
