"""What ``infer`` needs to know of a posterior: a density on all of R^D, and names for its draws."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from wpcg.core.links import Link

CELLS = 2**19  # in the largest tensor made for one chunk of points, so that it stays in the cache


class Target(ABC):
    """A posterior in unconstrained coordinates z. All tensors are float64, on the CPU.

    A problem offers one through a method ``posterior_target()``. Only ``dim``, ``log_density``
    and ``constrain`` are required.

    Attributes:
        dim: D, the number of coordinates.
        cost: About how many numbers one point's evaluation touches, such as the rows of a table.
            It sizes chunks and limits the work.
        overhead: What a call costs whatever its number of points, in the same units.
        batch: The fewest points worth passing in one call, whatever they cost.
        unimodal: Whether there is surely one mode, so that no search for others is needed.
        normalised: Whether the density holds every constant, so that its integral is the evidence.
        warnings: Reasons to distrust any answer, each with its remedy. They clear ``reliable``.
        notes: Remarks that do not.
        labels: For an array in the draws, its rows' names in the summary, if not ``a[0]``, ....
        hidden: Names in the draws that the summary leaves out.
    """

    dim: int
    cost: float = 1.0
    overhead: float = 5e4
    batch: int = 16
    unimodal: bool = False
    normalised: bool = True
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    labels: Mapping[str, Sequence[str]] = {}
    hidden: Sequence[str] = ()

    @property
    def chunk(self) -> int:
        """Points for one call: enough to make its overhead slight, within about 300 MB."""
        return max(int(min(max(CELLS, 10 * self.overhead), 1e7) // max(self.cost, self.dim)), 1)

    @abstractmethod
    def log_density(self, z: Tensor) -> Tensor:
        """log p at points (n, D), Jacobians included; shape (n,). NaN counts as −∞."""

    @abstractmethod
    def constrain(self, z: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        """Points (n, D) as named tensors (n, *shape) in the user's own units.

        ``generator`` serves to draw whatever the density has integrated out.
        """

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """log p (n,) and its gradient (n, D). By default autograd, a chunk of points at a time."""
        values, gradients = [], []
        for chunk in z.split(self.chunk):
            with torch.enable_grad():
                point = chunk.detach().requires_grad_()
                value = self.log_density(point)
                gradients.append(torch.autograd.grad(value.sum() + 0 * point.sum(), point)[0])
            values.append(value.detach())
        return torch.cat(values), torch.cat(gradients)

    def curvature(self, z: Tensor) -> Tensor | None:
        """−∇² log p at one point (D,), if there is a faster way than 2·D gradients."""
        return None

    def start(self) -> tuple[Tensor, Tensor]:
        """The centre (D,) and the spread (D,) of the searches' starts; the mode, if it is cheap."""
        return torch.zeros(self.dim, dtype=torch.float64), torch.ones(self.dim, dtype=torch.float64)

    def coordinate(self, index: int) -> str:
        """The user's name for a coordinate, for messages."""
        return f"coordinate {index}"


class Links:
    """A ``Link`` for each coordinate, applied to all coordinates that share one at once."""

    def __init__(self, links: Sequence[Link]) -> None:
        self.columns: dict[Link, list[int]] = {}
        for column, link in enumerate(links):
            if link.sides:
                self.columns.setdefault(link, []).append(column)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The points (n, D) within their bounds, and the log Jacobian (n,)."""
        x, volume = z.clone(), z.new_zeros(len(z))
        for link, columns in self.columns.items():
            part = z[:, columns]
            x[:, columns] = link(part)
            volume = volume + link.log_slope(part).sum(1)
        return x, volume
