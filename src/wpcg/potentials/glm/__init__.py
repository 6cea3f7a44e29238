"""Generalised linear models, whose averages cost O(n) a block and need no sampling."""

from wpcg.potentials.glm.model import GLM
from wpcg.potentials.glm.priors import Priors

__all__ = ["GLM", "Priors"]
