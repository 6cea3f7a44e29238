"""The ``grid`` solver. docs/reference/numerics.md describes the method."""

from dataclasses import dataclass

import numpy as np
import torch

from wpcg.core import limits
from wpcg.core.energies import Congestion
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.numerics.lattices.window import FEWEST_CELLS
from wpcg.solvers.grid.acceleration import GridAcceleration
from wpcg.solvers.grid.checks import GridChecks
from wpcg.solvers.grid.fields import Fields, GridMemory, grids, objective, solution
from wpcg.solvers.grid.joint import joint
from wpcg.solvers.grid.start import start
from wpcg.solvers.grid.step import Step
from wpcg.solvers.grid.symmetry import distance
from wpcg.solvers.grid.window import AdaptiveWindow

CELLS = {1: 512, 2: 48}  # by dimension
PER_DETAIL = {1: 32, 2: 16}  # cells across a block for each within the scale of its finest detail
TAIL, TAILS = 1e-3, (1e-13, 1e-6)  # left outside a window: a share of ``accuracy``, and its range
LEAST_MAX_CELLS = 256

# Overflow and NaN are looked for in the results, and end a run as diverged.
quiet = np.errstate(all="ignore")


@dataclass(frozen=True)
class Grid(Solver):
    """A deterministic proximal step on densities in one or two dimensions.

    Each block has its own lattice, which follows its mass and is refined until a finer one agrees.

    Args:
        cells: Cells across a block's mass, along each axis, to begin with; by default 512 in one
            dimension and 48 in two.
        accuracy: The error from the lattice that ``converged`` allows in a mean or an sd, as a
            share of that sd.
        max_cells: The most cells of one block.
    """

    name = "grid"
    default_tolerance = 1e-5
    default_iterations = 500
    supports = frozenset({"box", "periodic", "congestion", "local"})

    cells: int | None = None
    accuracy: float = 2e-4
    max_cells: int = 512**2

    def __post_init__(self) -> None:
        check_count("max_cells", self.max_cells, least=LEAST_MAX_CELLS, most=limits.MAX_GRID_CELLS)
        check_positive("accuracy", self.accuracy)
        if self.cells is not None:
            check_count("cells", self.cells, least=FEWEST_CELLS)
            self._check_cells(1)

    def _check_cells(self, dim: int) -> None:
        if self.cells is not None and (size := self.cells**dim) > self.max_cells:
            raise InputError(
                f"cells={self.cells:,} needs {size:,} cells in {dim}-D, above the limit of "
                f"max_cells={self.max_cells:,}. Lower cells, or raise max_cells (to at most "
                f"{limits.MAX_GRID_CELLS:,})."
            )

    def refusal(self, problem: Problem) -> str | None:
        for block in problem.blocks:
            if block.dim > 2:
                return f"block {block.name!r} has {block.dim} dimensions, and a grid at most 2"
            if block.internal is None and problem.local is None:
                return f"block {block.name!r} has no internal energy, and so may have no density"
        return None

    def _window(self, fields: Fields, j: int, refinement: float) -> AdaptiveWindow:
        box = fields.boxes[j]
        cells = refinement * (self.cells or CELLS[box.dim])
        detail = 0.0 if fields.fronts else cells / PER_DETAIL[box.dim]  # a jump has no scale
        tail = min(max(TAIL * self.accuracy, TAILS[0]), TAILS[1])
        return AdaptiveWindow(box, cells, tail, self.max_cells, detail)

    def _windows(self, state: State) -> list[AdaptiveWindow]:
        memory = state.memory
        return [self._window(memory.fields, *pair) for pair in enumerate(memory.refinement)]

    @quiet
    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        self._check_cells(max(block.dim for block in problem.blocks))
        fields = Fields(problem, torch.empty(0, device=device, dtype=dtype), self.accuracy / 2)
        m = len(problem.blocks)
        starts = [start(fields, j, self._window(fields, j, 1.0)) for j in range(m)]
        # Equal starts become one object, whose field is then computed once.
        known: dict[tuple[Lattice, bytes], GridMarginal] = {}
        marginals = tuple(known.setdefault((x.lattice, x.mass.tobytes()), x) for x in starts)
        return State(problem, marginals, GridMemory(fields, np.ones(m)))

    def _steps(self, state: State) -> list[tuple[Step, GridMarginal]]:
        pairs = enumerate(zip(self._windows(state), grids(state), strict=True))
        return [(Step(state.memory.fields, state.average, j, w), m) for j, (w, m) in pairs]

    @quiet
    def step(self, state: State, move: Move) -> list[Update]:
        fields, windows, updates = state.memory.fields, self._windows(state), []
        for j, tau in zip(move.blocks, move.taus, strict=True):
            marginal = Step(fields, move.potential, j, windows[j])(grids(state)[j], tau)
            warning = None
            if windows[j].unresolved(marginal):
                warning = (
                    f"Block {fields.blocks[j].name!r} had detail finer than its grid; raise the "
                    "solver's max_cells."
                )
            updates.append(Update(marginal, warning=warning))
        return updates

    @quiet
    def objective(self, state: State) -> float:
        return objective(state)

    @quiet
    def optimality(self, state: State) -> float:
        if known := solution(state):
            return known.remaining
        if not state.memory.fields.fronts:
            return float(joint(state).remaining)
        if not np.isnan(state.memory.remaining):
            return float(state.memory.remaining)
        # Under a set τ. Blocks that hold each other in place are left to the checks.
        return max(distance(m, step.minimiser(m, m.lattice)) for step, m in self._steps(state))

    @quiet
    def first_variation_variance(self, state: State) -> list[float]:
        return [step.variation_variance(marginal) for step, marginal in self._steps(state)]

    @quiet
    def slopes(self, state: State) -> list[float] | None:
        """None where a density may jump or meet a limit: the pressure there is not known."""
        limited = any(isinstance(block.internal, Congestion) for block in state.problem.blocks)
        if limited or state.memory.fields.fronts:
            return None
        return [step.slope(marginal) for step, marginal in self._steps(state)]

    @property
    def acceleration(self) -> GridAcceleration:
        return GridAcceleration(self._windows, self.default_tolerance)

    @property
    def checks(self) -> GridChecks:
        return GridChecks(self._windows, self.accuracy)
