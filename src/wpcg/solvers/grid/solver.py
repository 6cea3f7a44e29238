"""The ``grid`` solver. docs/species.md describes the method and its error."""

from dataclasses import dataclass

import numpy as np
import torch

from wpcg.core import limits
from wpcg.core.block import Block
from wpcg.core.errors import check_count, check_positive
from wpcg.core.problem import Problem
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.solvers.grid.acceleration import GridAcceleration
from wpcg.solvers.grid.checks import GridChecks
from wpcg.solvers.grid.fields import Fields, GridMemory, grids, objective
from wpcg.solvers.grid.joint import joint
from wpcg.solvers.grid.start import start
from wpcg.solvers.grid.step import Step, variation_variance
from wpcg.solvers.grid.window import Window

CELLS = {1: 512, 2: 48}  # by dimension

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

    cells: int | None = None
    accuracy: float = 2e-4
    max_cells: int = 512**2

    def __post_init__(self) -> None:
        check_count("max_cells", self.max_cells, least=256, most=limits.MAX_GRID_CELLS)
        check_positive("accuracy", self.accuracy)
        if self.cells is not None:
            check_count("cells", self.cells, least=8, most=self.max_cells)

    def refusal(self, problem: Problem) -> str | None:
        for block in problem.blocks:
            if block.dim > 2:
                return f"block {block.name!r} has {block.dim} dimensions, and a grid at most 2"
            if block.internal is None:
                return f"block {block.name!r} has no internal energy, and so may have no density"
        return None

    def _window(self, block: Block, refinement: float) -> Window:
        cells = refinement * (self.cells or CELLS[block.dim])
        tail = float(np.clip(1e-3 * self.accuracy, 1e-13, 1e-6))
        return Window(
            cells, cells / (16 * 2 ** (2 - block.dim)), tail, self.max_cells, block.domain
        )

    def _windows(self, state: State) -> list[Window]:
        return list(map(self._window, state.problem.blocks, state.memory.refinement))

    @quiet
    def init(
        self, problem: Problem, generator: torch.Generator, device: torch.device, dtype: torch.dtype
    ) -> State:
        like = torch.empty(0, device=device, dtype=dtype)
        marginals = tuple(start(b, self._window(b, 1.0), like) for b in problem.blocks)
        fields = Fields(problem, like, self.accuracy / 2)
        return State(problem, marginals, GridMemory(fields, np.ones(len(marginals))))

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
        return float(joint(state).remaining)

    @quiet
    def first_variation_variance(self, state: State) -> list[float]:
        fields = state.memory.fields
        return [
            variation_variance(fields, j, m, fields.outer(state.average, j, m.lattice))
            for j, m in enumerate(grids(state))
        ]

    @property
    def acceleration(self) -> GridAcceleration:
        return GridAcceleration(self._windows, self.default_tolerance)

    @property
    def checks(self) -> GridChecks:
        return GridChecks(self._windows, self.accuracy)
