"""The ``neural_paper`` solver's settings, and its side of the ``Solver`` interface."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from wpcg.core import limits
from wpcg.core.energies import Entropy
from wpcg.core.errors import check_count, check_positive
from wpcg.core.fields import interaction_field
from wpcg.core.marginals import Cloud
from wpcg.core.problem import Problem
from wpcg.core.sampling import copied
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.numerics.clouds.density import kde
from wpcg.numerics.clouds.size import check_reach, too_many
from wpcg.numerics.clouds.start import start_points
from wpcg.solvers.atoms import cloud_slopes
from wpcg.solvers.neural_paper.network import random_layers
from wpcg.solvers.neural_paper.step import Loss, train

MOST_NUMBERS = 100_000_000  # in the weights, or in the units' derivatives: 400 MB a copy


@dataclass(frozen=True, kw_only=True)
class NeuralPaper(Solver):
    """Function approximation as in section 3.4.2 of Yao, Chen and Yang (2024), with no additions.

    A step trains all the weights of a new ReLU network T, by Adam on the particles X_b, to lower

        mean_b [V_j(T X_b) + e(ρ(X_b)/|det ∇T(X_b)|) + ‖T X_b − X_b‖²/(2τ)]
        + mean_bc W(T X_b, T X_c)

    and moves each X_b to T X_b. Here e(ρ) = h(ρ)/ρ, and ρ is a kernel density estimate; entropy
    needs none. Nothing measures what training left undone, so a run never ends ``converged``.
    ``Neural`` is faster and more exact.

    Args:
        particles: The paper's B, for each block.
        width: Units in each hidden layer.
        depth: Hidden layers, two or more.
        training_steps: Adam's steps in one proximal step. With none, no particle moves.
        learning_rate: Adam's first rate, as a share of the map's likely size.
        bandwidth: Of the density estimate, in sds of the cloud; by default Scott's rule.

    Example:
        >>> solver = wpcg.NeuralPaper(width=1000, depth=3)  # the network of section 5.1
        >>> wpcg.minimize(problem, solver=solver, step=wpcg.Constant(0.025), iterations=50)
    """

    name: ClassVar[str] = "neural_paper"
    default_tolerance: ClassVar[float] = 0.0
    default_iterations: ClassVar[int] = 50
    estimates: ClassVar[tuple[str, ...]] = ("objective", "first_variation_variance")

    particles: int = 1000
    width: int = 64
    depth: int = 2
    training_steps: int = 15
    learning_rate: float = 0.5
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        check_count("particles", self.particles, least=4, most=limits.MAX_PARTICLES)
        check_count("width", self.width)
        check_count("depth", self.depth, least=2, most=100)
        check_count("The number of weights", self.depth * self.width**2, most=MOST_NUMBERS)
        check_count("training_steps", self.training_steps, least=0)
        check_positive("learning_rate", self.learning_rate)
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth)

    def refusal(self, problem: Problem) -> str | None:
        for block in problem.blocks:
            if block.domain.bounded:
                return f"block {block.name!r} has bounds, which a network's map would cross"
            points = block.init if block.internal is not None else None
            if isinstance(points, Tensor) and (points == points[0]).all(0).any():
                return f"block {block.name!r} starts with no spread, and a map cannot give it one"
            numbers = block.dim * self.width * max(self.particles * self.depth, self.width)
            if numbers > MOST_NUMBERS:
                return (
                    f"the network's derivatives for block {block.name!r} hold {numbers:,} numbers, "
                    f"above the limit of {MOST_NUMBERS:,}"
                )
        return too_many(problem, self.particles)

    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        starts = [start_points(block, self.particles, generator) for block in problem.blocks]
        return State(problem, tuple(Cloud(points.to(device, dtype)) for points in starts))

    def step(self, state: State, move: Move) -> list[Update]:
        pairs = zip(move.blocks, move.taus, strict=True)
        return [self._step(state, j, tau, move) for j, tau in pairs]

    def generators(self, state: State, move: Move) -> list[torch.Generator]:
        """Each block's weights follow the last block's in the move's own stream."""
        starts = []
        for j in move.blocks:
            starts.append(copied(move.generator))
            random_layers(state.problem.blocks[j].dim, self.width, self.depth, move.generator)
        return starts

    def _step(self, state: State, j: int, tau: float, move: Move) -> Update:
        block, x = state.problem.blocks[j], state.marginals[j].nodes()[0]
        plain = block.internal is None or isinstance(block.internal, Entropy)
        log_density = x.new_zeros(len(x)) if plain else self._log_density(state, j)
        field = move.potential.kept_field(j)
        loss = Loss(x, log_density, field, block.internal, block.interaction, tau)
        layers = random_layers(block.dim, self.width, self.depth, move.generator)
        layers = [layer.to(x.device) for layer in layers]
        transport = train(layers, loss, self.training_steps, self.learning_rate)
        check_reach(transport.images, block.name)
        warning = None
        if block.internal is not None and (transport.jacobians.det() <= 0).any():
            warning = (
                f"A map of block {block.name!r} folded, so its loss misjudged the density. "
                "Lower the step or learning_rate."
            )
        return Update(Cloud(transport.images), warning=warning)

    def _log_density(self, state: State, j: int) -> Tensor:
        x = state.marginals[j].nodes()[0]
        return state.cached(("kde", j), lambda: kde(x, x, self.bandwidth))

    def _own_field(self, state: State, j: int) -> Tensor:
        """The first variation of W_j at the block's particles."""
        (x, weights), kernel = state.marginals[j].nodes(), state.problem.blocks[j].interaction
        if kernel is None:
            return torch.zeros_like(weights)
        return state.cached(("own", j), lambda: interaction_field(kernel, x, weights)(x))

    def objective(self, state: State) -> float:
        total = state.average.energy()
        for j, block in enumerate(state.problem.blocks):
            total += float(self._own_field(state, j).mean()) / 2
            if block.internal is not None:
                total += float(block.internal.per_mass(self._log_density(state, j)).mean())
        return total

    def slopes(self, state: State) -> list[float] | None:
        return cloud_slopes(state)

    def first_variation_variance(self, state: State) -> list[float]:
        variances = []
        for j, block in enumerate(state.problem.blocks):
            x = state.marginals[j].nodes()[0]
            value = state.average.kept_field(j)(x) + self._own_field(state, j)
            if block.internal is not None:
                value = value + block.internal.derivative(self._log_density(state, j).exp())
            variances.append(float(value.var(correction=0)))
        return variances
