"""The representations of a block's distribution, and the names that they are stored under."""

from wpcg.core.marginals.base import Array, Marginal, as_array
from wpcg.core.marginals.cloud import Cloud
from wpcg.core.marginals.gaussian import Gaussian
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.quantile import QuantileMarginal

KINDS: dict[str, type[Marginal]] = {
    cls.kind: cls for cls in (Cloud, QuantileMarginal, Gaussian, GridMarginal)
}

__all__ = ["KINDS", "Array", "Cloud", "Gaussian", "Marginal", "QuantileMarginal", "as_array"]
