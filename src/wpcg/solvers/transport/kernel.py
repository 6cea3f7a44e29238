"""The ``kernel`` solver: maps over a fixed basis of multiquadric kernels."""

from dataclasses import dataclass
from typing import ClassVar

from wpcg.core.errors import check_count, check_positive
from wpcg.solvers.transport.maps import Multiquadrics
from wpcg.solvers.transport.solver import TransportSolver

MOST_CENTERS = 2000  # since orthonormalising them costs the cube of their number


@dataclass(frozen=True, kw_only=True)
class Kernel(TransportSolver):
    """Transport maps that are affine plus a sum of kernels, fitted by Newton's method.

    Args:
        centers: The number of kernels; by default what the particles can determine.
        length_scale: Their width, in sds of the start; by default it grows with the dimension.

    The other settings are those of ``TransportSolver``.
    """

    name: ClassVar[str] = "kernel"

    centers: int | None = None
    length_scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.centers is not None:
            check_count(
                "centers", self.centers, least=0, most=min(self.particles // 2, MOST_CENTERS)
            )
        if self.length_scale is not None:
            check_positive("length_scale", self.length_scale)

    @property
    def features(self) -> Multiquadrics:
        return Multiquadrics(self.centers, self.length_scale)

    def _width(self, dim: int) -> int:
        return self.features.directions(self.particles, dim)
