"""The deterministic solver for densities in one and two dimensions."""

from wpcg.solvers.grid.solver import Grid

__all__ = ["Grid"]
