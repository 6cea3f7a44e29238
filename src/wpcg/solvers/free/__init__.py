"""Free particles, for species without diffusion."""

from wpcg.solvers.free.solver import Particles

__all__ = ["Particles"]
