"""A density on a lattice in one or two dimensions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from wpcg.core.errors import check_count
from wpcg.core.marginals.base import Array, Marginal
from wpcg.core.marginals.lattice import Lattice, profile

GOLDEN = (5**0.5 - 1) / 2
EMPTY = 1e-14  # a mass that is only the rounding of a sum


@dataclass(frozen=True, eq=False, repr=False)
class GridMarginal(Marginal):
    """The ``mass`` of each cell, in float64. Tensors come out with ``like``'s device and dtype."""

    kind = "grid"

    lattice: Lattice
    mass: Array
    like: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.float64))

    @property
    def dim(self) -> int:
        return self.lattice.dim

    @property
    def axes(self) -> list[Tensor]:
        """The cells' centres along each axis."""
        return [self.tensor(axis) for axis in self.lattice.axes]

    @property
    def density(self) -> Tensor:
        """ρ at the centres; in 2-D, ``density[i, j]`` is at ``(axes[0][i], axes[1][j])``."""
        return self.tensor(self.mass / self.lattice.volumes)

    @cached_property
    def profiles(self) -> list[Array]:
        """The mass in each slice of cells, along each axis."""
        return [profile(self.mass, axis) for axis in range(self.dim)]

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance in float64."""
        axes = self.lattice.axes
        profiles = self.profiles
        mean = np.array([p @ x for p, x in zip(profiles, axes, strict=True)])
        centred = [x - m for x, m in zip(axes, mean, strict=True)]
        cov = np.full(
            (self.dim, self.dim), 0.0 if self.dim == 1 else centred[0] @ self.mass @ centred[1]
        )
        cov.flat[:: self.dim + 1] = [p @ (x * x) for p, x in zip(profiles, centred, strict=True)]
        return mean, cov

    @cached_property
    def scale(self) -> Array:
        """The sd along each axis, counting the width of a cell, so that it is never zero."""
        return np.asarray(np.sqrt(self.moments[1].diagonal() + self.lattice.spacing**2 / 12))

    @cached_property
    def mean(self) -> Tensor:
        return self.tensor(self.moments[0])

    @cached_property
    def cov(self) -> Tensor:
        return self.tensor(self.moments[1])

    def tensor(self, values: Array) -> Tensor:
        """A copy of ``values`` on this marginal's device, in its dtype."""
        return torch.from_numpy(np.array(values)).to(self.like)

    def nodes(self) -> tuple[Tensor, Tensor]:
        occupied = self.mass.ravel() > 0
        return self.tensor(self.lattice.points[occupied]), self.tensor(self.mass.ravel()[occupied])

    def clusters(self, per_axis: int) -> tuple[Array, Array]:
        """Centroids and masses of at most ``per_axis`` groups of cells along each axis."""

        def grouped(values: Array) -> Array:
            for axis, n in enumerate(values.shape):
                values = np.add.reduceat(values, np.arange(0, n, -(-n // per_axis)), axis)
            return values.ravel()

        mass = grouped(self.mass)
        sums = np.stack([grouped(self.mass * x) for x in np.ix_(*self.lattice.axes)], 1)
        kept = mass > EMPTY
        return sums[kept] / mass[kept, None], mass[kept]

    def spread(self, n: int) -> Tensor:
        """n evenly spread points (n, dim): far closer to the density than n draws are."""
        check_count("The number of points", n)
        ranks = np.arange(n)
        levels = np.stack([(ranks + 0.5) / n, (0.5 + ranks * GOLDEN) % 1], 1)
        return self.tensor(self._place(levels[:, : self.dim]))

    def breaks(self) -> Array:
        return self.mass.cumsum()[:-1].clip(0, 1) if self.dim == 1 else np.empty(0)

    def to_arrays(self) -> dict[str, Array]:
        lattice, like = self.lattice, self.like.cpu().numpy()
        cut = {} if lattice.shares is None else {"shares": lattice.shares}
        cells = {"lower": lattice.lower, "spacing": lattice.spacing} | cut
        return cells | {"mass": self.mass, "like": like}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], device: torch.device | str = "cpu") -> Self:
        mass = np.array(arrays["mass"])
        shares = np.array(arrays["shares"]) if "shares" in arrays else None
        lattice = Lattice(
            np.array(arrays["lower"]), np.array(arrays["spacing"]), mass.shape, shares
        )
        return cls(lattice, mass, torch.tensor(arrays["like"], device=device))

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        levels = torch.rand(n, self.dim, generator=generator, dtype=torch.float64)
        return self.tensor(self._place(levels.numpy()))

    def _quantile(self, levels: Tensor) -> Tensor:
        return torch.from_numpy(self._place(levels.numpy()[:, None])[:, 0])

    def _place(self, levels: Array) -> Array:
        """Knothe's map from the unit cube, with each cell's mass spread evenly over it."""
        lattice = self.lattice
        row, across = _invert(profile(self.mass, 0), levels[:, 0])
        if self.dim == 1:
            return np.asarray(lattice.lower + lattice.spacing * (row + across)[:, None])
        # The rows in use, each scaled to mass one, are laid end to end and inverted at once.
        used, rank = np.unique(row, return_inverse=True)
        rows = self.mass[used] / self.mass[used].sum(1, keepdims=True)
        cell, into = _invert(rows.ravel(), (rank + levels[:, 1].clip(1e-9, 1 - 1e-9)) / len(used))
        cells = np.stack([row + across, cell % lattice.shape[1] + into], 1)
        # Spreading adds spacing²/12 to each variance, which a 2-D lattice is too coarse to ignore.
        mean, cov = self.moments
        added = np.diag(lattice.spacing**2 / 12)
        shrink = np.eye(2) - np.linalg.solve(cov + added, added) / 2
        return np.asarray(mean + (lattice.lower + lattice.spacing * cells - mean) @ shrink)


def _invert(mass: Array, levels: Array) -> tuple[Array, Array]:
    """The cell at each level of the cumulative mass, and how far into it the level falls."""
    occupied = np.flatnonzero(mass)
    total = mass[occupied].cumsum()
    wanted = levels * total[-1]
    rank = np.searchsorted(total, wanted).clip(max=len(total) - 1)
    cell = occupied[rank]
    return cell, 1 - np.minimum(total[rank] - wanted, mass[cell]) / mass[cell]
