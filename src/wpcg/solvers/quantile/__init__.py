"""The deterministic solver for 1-D blocks."""

from wpcg.solvers.quantile.solver import Quantile

__all__ = ["Quantile"]
