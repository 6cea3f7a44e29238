"""Free particles, for species without diffusion."""

from wpcg.solvers.particles.solver import Particles

__all__ = ["Particles"]
