"""The terms of F on lattices. Whatever is costly is kept for the length of a run."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np
import torch

from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field, SumField
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.potential import Average
from wpcg.core.problem import Problem
from wpcg.core.state import Memory, State
from wpcg.potentials.convolution import Convolution, Operator, evaluate, self_operator
from wpcg.potentials.kernels import Attraction, EvenKernel, SelfInteraction
from wpcg.solvers.grid.laws import Law, law_of

T = TypeVar("T")

WALL = 1e100  # stands for an infinite potential, so that an empty cell still has zero energy
UNDEFINED = 2 * WALL  # and this for NaN
KEPT_CELLS = 2**21


def grids(state: State) -> list[GridMarginal]:
    """The marginals of a state of the grid solver."""
    return [m for m in state.marginals if isinstance(m, GridMarginal)]


def _known_convex(problem: Problem) -> bool:
    """Whether F has one stationary point. ``Pairwise.convex`` counts the self-interactions."""
    alone = all(block.interaction is None for block in problem.blocks)
    return problem.potential.convex and (alone or problem.potential.pairwise)


class Fields:
    """One problem's laws, potentials and convolutions."""

    def __init__(self, problem: Problem, like: torch.Tensor, smoothing: float) -> None:
        self.blocks, self.like, self.convex = problem.blocks, like, _known_convex(problem)
        self.rounding = torch.finfo(self.like.dtype).eps
        laws = {h: law_of(h) for h in {b.internal for b in self.blocks} if h is not None}
        self.laws: list[Law] = [laws[b.internal] for b in self.blocks if b.internal is not None]
        self.smoothing = smoothing  # the error allowed in a convolution, in total pressures
        kernels = [
            b.interaction.kernel for b in self.blocks if isinstance(b.interaction, SelfInteraction)
        ]
        kernels += problem.potential.kernels.values()
        self._strongest = max((abs(k.strength) for k in kernels), default=1.0)
        self._kept: dict[Hashable, tuple[Any, int]] = {}
        self._cells = 0

    def _keep(self, key: Hashable, cells: int, compute: Callable[[], T]) -> T:
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)  # the most recently used comes last
        else:
            self._kept[key] = compute(), cells
            self._cells += cells
            while self._cells > KEPT_CELLS * len(self.blocks) ** 0.5 and len(self._kept) > 8:
                self._cells -= self._kept.pop(next(iter(self._kept)))[1]
        value: T = self._kept[key][0]
        return value

    def convolution(self, kernel: EvenKernel, source: Lattice, target: Lattice) -> Operator:
        """mass ↦ K ∗ mass."""

        def build() -> Convolution:
            if (mirror := self._kept.get((id(kernel.shape), target, source))) is not None:
                return cast(Convolution, mirror[0]).reversed()
            tolerance = self._negligible(source, target) / self._strongest
            return Convolution(kernel.shape, source, target, self.like, tolerance)

        unit = self._keep(
            (id(kernel.shape), source, target), 2 * (source.size + target.size), build
        )
        return lambda mass: kernel.strength * unit(mass)

    def _negligible(self, *lattices: Lattice) -> float:
        """An error in a field that no block on these lattices would feel."""
        area = max(lattice.size * lattice.volume for lattice in lattices)
        least = min(law.pressure(np.array([1 / area]))[0] for law in set(self.laws)) * area
        return float(self.smoothing * least)

    def own(self, j: int, lattice: Lattice) -> Operator | None:
        """mass ↦ the first variation of W_j; None without self-interaction."""
        kernel = self.blocks[j].interaction
        if kernel is None:
            return None
        if isinstance(kernel, SelfInteraction):
            convolution = self.convolution(kernel.kernel, lattice, lattice)
            return lambda mass: -convolution(mass)
        return self._keep(
            (j, lattice), 4 * lattice.size, lambda: self_operator(kernel, lattice, self.like)
        )

    def own_field(self, j: int, marginal: GridMarginal) -> Array:
        """The first variation of W_j at the marginal."""
        if (operator := self.own(j, marginal.lattice)) is None:
            return np.zeros_like(marginal.mass)
        return self._keep((j, marginal), marginal.mass.size, lambda: operator(marginal.mass))

    def outer(self, average: Average, j: int, lattice: Lattice) -> Array:
        """V_j on a lattice, with ``WALL`` for +∞ and ``UNDEFINED`` for NaN."""

        def compute() -> Array:
            values = self._tabulate(average.field(j), lattice)
            if not np.abs(values).max() < WALL:
                if (values <= -WALL).any():
                    name = self.blocks[j].name
                    raise DivergenceError(f"the potential of block {name!r} has no lower bound")
                values = np.where(np.isnan(values), UNDEFINED, np.minimum(values, WALL))
            return values

        return self._keep((average, j, lattice), 2 * lattice.size, compute)

    def _tabulate(self, field: Field, lattice: Lattice) -> Array:
        if isinstance(field, SumField):
            terms = (self._tabulate(term, lattice) for term in field.terms)
            return sum(terms, np.zeros(lattice.shape))
        if isinstance(field, Attraction) and isinstance(source := field.source, GridMarginal):
            convolution = self.convolution(field.kernel, source.lattice, lattice)
            key = (field.kernel, source, lattice)
            return self._keep(key, 2 * lattice.size, lambda: -convolution(source.mass))
        # The field is kept with its values, so that no other object can take its id.
        return self._keep(
            (id(field), lattice),
            lattice.size,
            lambda: (field, evaluate(field, lattice.points, self.like).reshape(lattice.shape)),
        )[1]

    def total(self, state: State, j: int) -> Array:
        """All of block j's first variation but h'(ρ)."""
        marginal = grids(state)[j]
        return self.outer(state.average, j, marginal.lattice) + self.own_field(j, marginal)

    def internal(self, j: int, marginal: GridMarginal) -> float:
        """H_j."""
        volume = marginal.lattice.volume
        return float(self.laws[j].energy(marginal.mass / volume).sum() * volume)

    def total_pressure(self, j: int, marginal: GridMarginal) -> float:
        """The integral of the pressure: the energy that moves the block by about its spread."""
        volume = marginal.lattice.volume
        return float(self.laws[j].pressure(marginal.mass / volume).sum() * volume)

    def objective(self, state: State) -> float:
        """F."""
        potential, marginals = state.problem.potential, grids(state)
        total = 0.0
        for j, marginal in enumerate(marginals):
            total += self.internal(j, marginal) + mean(self.own_field(j, marginal), marginal) / 2
        if len(marginals) == 1 and not potential.pairwise:
            values = evaluate(potential, marginals[0].lattice.points, self.like)
            return total + mean(values, marginals[0])
        if not potential.pairwise:
            return total + state.average.energy()
        for external, marginal in zip(potential.externals, marginals, strict=True):
            if external is not None:
                total += mean(self._tabulate(external, marginal.lattice), marginal)
        for (i, j), kernel in potential.kernels.items():
            field = self._tabulate(Attraction(kernel, marginals[i]), marginals[j].lattice)
            total += mean(field, marginals[j])
        return total


def mean(values: Array, marginal: GridMarginal) -> float:
    """The mean of values on the marginal's lattice, whatever they are in empty cells."""
    mass = marginal.mass.ravel()
    return float(np.where(mass > 0, values.ravel(), 0.0) @ mass)


@dataclass(frozen=True, eq=False)
class GridMemory(Memory):
    """What the grid solver carries between iterations."""

    fields: Fields = field(metadata={"key": None})
    refinement: Array = field(metadata={"key": "grid/refinement"})  # of each block, since the start
    restarts: int = field(default=0, metadata={"key": "grid/restarts"})  # that the checks asked for


def objective(state: State[GridMemory]) -> float:
    """F, computed once."""
    return state.cached("objective", lambda: state.memory.fields.objective(state))
