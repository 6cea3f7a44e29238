"""Function approximation just as section 3.4.2 of the paper writes it."""

from wpcg.solvers.neural_paper.solver import NeuralPaper

__all__ = ["NeuralPaper"]
