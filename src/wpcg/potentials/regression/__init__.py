"""Generalised linear models, whose averages cost O(n) a block and need no sampling."""

from wpcg.potentials.regression.model import GLM
from wpcg.potentials.regression.priors import Priors

__all__ = ["GLM", "Priors"]
