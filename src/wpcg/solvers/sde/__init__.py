"""The paper's particle method (section 3.4.1)."""

from wpcg.solvers.sde.solver import Langevin

__all__ = ["Langevin"]
