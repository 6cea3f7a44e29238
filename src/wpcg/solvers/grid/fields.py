"""The terms of F on lattices. Whatever is costly is kept for the length of a run."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import torch

from wpcg.core.errors import DivergenceError
from wpcg.core.fields import TILE, Field, FunctionField, SumField
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.potential import Average
from wpcg.core.problem import Problem
from wpcg.core.state import Memory, State
from wpcg.numerics import chebyshev
from wpcg.numerics.convolution import Convolution, Operator, evaluate, self_operator
from wpcg.potentials.kernels import Attraction, EvenKernel, SelfInteraction
from wpcg.solvers.grid import obstacles
from wpcg.solvers.grid.laws import Law, integral, law_of
from wpcg.solvers.grid.local import Local, law_alone

T = TypeVar("T")

WALL = 1e100  # stands for an infinite potential, so that an empty cell still has zero energy
UNDEFINED = 2 * WALL  # and this for NaN
KEPT_CELLS = 2**21  # of tables that are kept for one block: memory against recomputation
KEPT_TABLES = 8  # are kept whatever their size, since one step needs about so many
DIFFERENCE_STEP = {8: 1e-4, 4: 1e-2}  # the mass that is moved, by the bytes of a float


def grids(state: State) -> list[GridMarginal]:
    """The marginals of a state of the grid solver."""
    return [m for m in state.marginals if isinstance(m, GridMarginal)]


def _known_convex(problem: Problem) -> bool:
    """Whether F has one stationary point. ``Pairwise.convex`` counts the self-interactions."""
    alone = all(block.interaction is None for block in problem.blocks)
    return problem.potential.convex and (alone or problem.potential.pairwise)


def _laws(problem: Problem) -> list[Law]:
    if problem.local is not None:
        return [law_alone(problem, j) for j in range(len(problem.blocks))]
    energies = [block.internal for block in problem.blocks if block.internal is not None]
    laws = {h: law_of(h) for h in set(energies)}
    return [laws[h] for h in energies]


def _externals(problem: Problem) -> Sequence[Field | None]:
    """The part of each V_j that is known to depend on no other block. It holds the obstacles."""
    if problem.potential.pairwise:
        return problem.potential.externals
    if len(problem.blocks) == 1:
        return [problem.potential.joint([problem.blocks[0].dim], TILE)]
    return [None] * len(problem.blocks)


class Fields:
    """One problem's laws, potentials and convolutions."""

    def __init__(self, problem: Problem, like: torch.Tensor, smoothing: float) -> None:
        self.blocks, self.like, self.convex = problem.blocks, like, _known_convex(problem)
        self.rounding = torch.finfo(self.like.dtype).eps
        self.boxes = [block.box for block in self.blocks]
        self.laws = _laws(problem)
        self.local = None if problem.local is None else Local(problem.local, like.device)
        self.fronts = bool(problem.features & {"congestion", "local"})  # densities may jump
        self.weak = self.convex and problem.potential.pairwise  # the wells outweigh the kernels
        self.externals = _externals(problem)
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
            while (
                self._cells > KEPT_CELLS * len(self.blocks) ** 0.5 and len(self._kept) > KEPT_TABLES
            ):
                self._cells -= self._kept.pop(next(iter(self._kept)))[1]
        value: T = self._kept[key][0]
        return value

    def attraction(self, kernel: EvenKernel, source: Lattice, target: Lattice) -> Operator:
        """mass ↦ −K ∗ mass."""
        unit = self._convolution(kernel, source, target)
        return lambda mass: -kernel.strength * unit(mass)

    def _convolution(self, kernel: EvenKernel, source: Lattice, target: Lattice) -> Operator:
        """With the kernel's ``shape``, which several kernels may share."""

        def build() -> Operator:
            if source.dim == 2 and (series := self.series(kernel, source, target)):
                return cast(Operator, series.operator(target))
            tolerance = self._negligible(source, target)
            fft = partial(Convolution, kernel.shape, source, target, self.like, tolerance)
            return cast(Operator, self._both_ways(kernel.shape, source, target, cells, fft))

        cells = source.size + target.size
        return self._keep(("convolution", id(kernel.shape), source, target), cells, build)

    def series(
        self, kernel: EvenKernel, source: Lattice, target: Lattice
    ) -> chebyshev.Series | None:
        """Of the kernel's ``shape`` between two windows of the plane, if it is smooth enough."""
        windows = chebyshev.window(source), chebyshev.window(target)

        def build() -> chebyshev.Series | None:
            values = partial(evaluate, kernel.shape, like=self.like)
            return chebyshev.expand(values, *windows, self._negligible(source, target))

        series: chebyshev.Series | None = self._both_ways(
            kernel.shape, *windows, chebyshev.MOST**3, build
        )
        return series

    def _both_ways(
        self, shape: object, one: Hashable, other: Hashable, cells: int, build: Callable[[], Any]
    ) -> Any:
        """A table of a kernel, built once for the two directions."""
        if one != other and (mirror := self._kept.get((id(shape), other, one))) is not None:
            return self._keep(
                (id(shape), one, other), cells, lambda: mirror[0] and mirror[0].reversed()
            )
        return self._keep((id(shape), one, other), cells, build)

    def _negligible(self, *lattices: Lattice) -> float:
        """An error in a kernel's ``shape`` that no block on these lattices would feel."""
        area = (
            max(w[2] * w[3] for w in map(chebyshev.window, lattices))
            if lattices[0].dim == 2
            else 1.0
        )
        least = min(law.pressure(np.array([1 / area]))[0] for law in set(self.laws)) * area
        return float(self.smoothing * least / self._strongest)

    def own(self, j: int, lattice: Lattice) -> Operator | None:
        """mass ↦ the first variation of W_j; None without self-interaction."""
        kernel = self.blocks[j].interaction
        if kernel is None:
            return None
        if isinstance(kernel, SelfInteraction):
            return self.attraction(kernel.kernel, lattice, lattice)
        return self._keep(
            (j, lattice), 4 * lattice.size, lambda: self_operator(kernel, lattice, self.like)
        )

    def own_field(self, j: int, marginal: GridMarginal) -> Array:
        """The first variation of W_j at the marginal."""
        if isinstance(kernel := self.blocks[j].interaction, SelfInteraction):
            return self._attracted(kernel.kernel, marginal, marginal.lattice)
        if (operator := self.own(j, marginal.lattice)) is None:
            return np.zeros_like(marginal.mass)
        return self._keep((j, marginal), marginal.mass.size, lambda: operator(marginal.mass))

    def outer(self, average: Average, j: int, lattice: Lattice) -> Array:
        """V_j on a lattice, with ``WALL`` for +∞ and ``UNDEFINED`` for NaN."""

        def compute() -> Array:
            values = self._tabulate(average.field(j), lattice)
            if not -WALL < values.min() <= values.max() < WALL:
                if (values <= -WALL).any():
                    name = self.blocks[j].name
                    raise DivergenceError(f"the potential of block {name!r} has no lower bound")
                values = np.where(np.isnan(values), UNDEFINED, np.minimum(values, WALL))
            return values

        return self._keep((average, j, lattice), 2 * lattice.size, compute)

    def _attracted(self, kernel: EvenKernel, source: GridMarginal, lattice: Lattice) -> Array:
        def compute() -> Array:
            return self._convolution(kernel, source.lattice, lattice)(source.mass)

        unit = self._keep((id(kernel.shape), source, lattice), 2 * lattice.size, compute)
        return -kernel.strength * unit

    def _tabulate(self, field: Field, lattice: Lattice) -> Array:
        if isinstance(field, SumField):
            terms = [self._tabulate(term, lattice) for term in field.terms]
            return sum(terms[1:], terms[0]) if terms else np.zeros(lattice.shape)
        if isinstance(field, Attraction) and isinstance(source := field.source, GridMarginal):
            return self._attracted(field.kernel, source, lattice)
        function = (
            field.function if isinstance(field, FunctionField) and field.chunk >= TILE else field
        )
        # The field is kept with its values, so that no other object can take its id.
        return self._keep(
            (id(field), lattice),
            lattice.size,
            lambda: (field, evaluate(function, lattice.points, self.like).reshape(lattice.shape)),
        )[1]

    def external(self, j: int, lattice: Lattice) -> Array:
        """The part of V_j in ``externals``, as it is: infinite on an obstacle."""
        field = self.externals[j]
        return np.zeros(lattice.shape) if field is None else self._tabulate(field, lattice)

    def cut(self, j: int, lattice: Lattice) -> Lattice:
        """The lattice with the ``shares`` that block j's obstacles leave."""

        def compute() -> Lattice:
            field, values = self.externals[j], self.external(j, lattice)
            if field is None or values.max() < np.inf:
                return lattice if lattice.shares is None else replace(lattice, shares=None)
            return obstacles.cut(field, lattice, ~(values < np.inf), self.like)

        return self._keep(("cut", j, lattice), lattice.size, compute)

    def passages(self, j: int, lattice: Lattice) -> list[Array] | None:
        """``obstacles.passages`` for block j; None if every one is open."""

        def compute() -> list[Array] | None:
            field = self.externals[j]
            ways = [] if field is None else obstacles.passages(field, lattice, self.like)
            return None if all(way.all() for way in ways) else ways

        return self._keep(("passages", j, lattice), lattice.size, compute)

    def total(self, state: State, j: int) -> Array:
        """Block j's first variation without h'(ρ) and the local energy."""
        marginal = grids(state)[j]
        return self.outer(state.average, j, marginal.lattice) + self.own_field(j, marginal)

    def interact(self, state: State, changes: Sequence[Array]) -> list[Array]:
        """How each ``total`` changes with the masses."""
        potential, lattices = state.problem.potential, [m.lattice for m in grids(state)]
        general = len(changes) > 1 and not potential.pairwise
        out = self._by_difference(state, changes) if general else list(map(np.zeros_like, changes))
        for j, lattice in enumerate(lattices):
            if (own := self.own(j, lattice)) is not None:
                out[j] += own(changes[j])
            for i, kernel in potential.partners(j).items():
                out[j] += self.attraction(kernel, lattices[i], lattice)(changes[i])
        return out

    def _by_difference(self, state: State, changes: Sequence[Array]) -> list[Array]:
        size = DIFFERENCE_STEP[self.like.element_size()] / (
            max(np.abs(c).sum() for c in changes) + 1e-200
        )
        masses = [(m.mass + size * c).clip(0) for m, c in zip(grids(state), changes, strict=True)]
        other, out = with_masses(state, [mass / mass.sum() for mass in masses]), []
        for j, marginal in enumerate(grids(state)):
            new, old = (self.outer(s.average, j, marginal.lattice) for s in (other, state))
            out.append(np.where(np.maximum(new, old) < WALL, (new - old) / size, 0.0))
        return out

    def internal(self, j: int, marginal: GridMarginal) -> float:
        """H_j."""
        volumes = marginal.lattice.volumes
        return integral(self.laws[j].energy(marginal.mass / volumes), volumes)

    def total_pressure(self, j: int, marginal: GridMarginal) -> float:
        """The integral of the pressure: the energy that moves the block by about its spread."""
        volumes = marginal.lattice.volumes
        return integral(self.laws[j].pressure(marginal.mass / volumes), volumes)

    def objective(self, state: State) -> float:
        """F."""
        potential, marginals = state.problem.potential, grids(state)
        total = 0.0 if self.local is None else self.local.cross_energy(marginals)
        for j, marginal in enumerate(marginals):
            total += self.internal(j, marginal) + mean(self.own_field(j, marginal), marginal) / 2
            total += mean(self.external(j, marginal.lattice), marginal)
        if len(marginals) > 1 and not potential.pairwise:
            return total + state.average.energy()
        for (i, j), kernel in potential.kernels.items():
            field = self._tabulate(Attraction(kernel, marginals[i]), marginals[j].lattice)
            total += mean(field, marginals[j])
        return total


def mean(values: Array, marginal: GridMarginal) -> float:
    """The mean of values on the marginal's lattice, whatever they are in empty cells."""
    plain = float(np.vdot(values, marginal.mass))
    if not math.isnan(plain):
        return plain
    return float(np.vdot(np.where(marginal.mass > 0, values, 0.0), marginal.mass))


def slopes(values: Array, lattice: Lattice, periodic: Array) -> list[Array]:
    """The derivative of a field along each axis, with obstacles taking the nearest open value."""
    if values.max() >= WALL / 2:
        values = values[obstacles.nearest_open(values >= WALL / 2)]
    return [
        (np.roll(values, -1, a) - np.roll(values, 1, a)) / (2 * h)
        if periodic[a]
        else np.gradient(values, h, axis=a)
        for a, h in enumerate(lattice.spacing)
    ]


def rise_across_cells(values: Array, lattice: Lattice, periodic: Array) -> Array:
    """How much a field changes within each cell."""
    steps = zip(slopes(values, lattice, periodic), lattice.spacing, strict=True)
    return np.asarray(np.sqrt(sum(np.square(slope * h) for slope, h in steps)))


def with_masses(state: State, masses: Sequence[Array]) -> State:
    """The state with other masses on the same lattices."""
    pairs = enumerate(zip(grids(state), masses, strict=True))
    return state.moved({j: replace(old, mass=mass) for j, (old, mass) in pairs})


def flat(parts: Sequence[Array]) -> Array:
    """One vector that runs through every block's cells."""
    return np.concatenate([part.ravel() for part in parts])


def split(vector: Array, marginals: Sequence[GridMarginal]) -> list[Array]:
    """The inverse of ``flat``."""
    parts, start = [], 0
    for marginal in marginals:
        parts.append(
            vector[start : (start := start + marginal.mass.size)].reshape(marginal.mass.shape)
        )
    return parts


@dataclass(frozen=True)
class Solution:
    """Marginals from ``weak.solve``, with what it measured on the way."""

    marginals: tuple[GridMarginal, ...]
    objective: float
    remaining: float  # as ``Solver.optimality``
    error: float  # of the lattices, as the check of resolution would estimate it


@dataclass(frozen=True, eq=False)
class GridMemory(Memory):
    """What the grid solver carries between iterations."""

    fields: Fields = field(metadata={"key": None})
    refinement: Array = field(metadata={"key": "grid/refinement"})  # of each block, since the start
    restarts: int = field(default=0, metadata={"key": "grid/restarts"})  # that the checks asked for
    solution: Solution | None = field(default=None, metadata={"key": None})
    # The length of the last step of the interior-point method; NaN where that is not in use.
    remaining: float = field(default=math.nan, metadata={"key": "grid/remaining"})


def solution(state: State[GridMemory]) -> Solution | None:
    """``memory.solution``, for as long as no block has moved from it."""
    known = state.memory.solution
    return known if known and known.marginals == state.marginals else None


def objective(state: State[GridMemory]) -> float:
    """F, computed once."""
    if known := solution(state):
        return known.objective
    return state.cached("objective", lambda: state.memory.fields.objective(state))
