"""A model as ``infer`` needs it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.posteriors.densities.density import STEP, Density
from wpcg.applications.posteriors.densities.gradient import Gradient, Replayed
from wpcg.applications.posteriors.densities.parameters import FREE
from wpcg.applications.posteriors.inference.target import Links, Target
from wpcg.core.names import entry_names

UNRECORDED = 8  # times as much for each operation, if the function itself must run for each point


class ModelTarget(Target):
    """``named`` takes points (n, D) within their bounds to the user's own parameters."""

    def __init__(self, density: Density, named: Callable[[Tensor], dict[str, Tensor]]) -> None:
        density.record()
        self._density, self._named = density, named
        self._links = Links([link for p in density.parameters for link in p.links])
        self.dim = sum(p.size for p in density.parameters)
        self.cost = density.numbers / 2 + self.dim
        self._gradient: Gradient = super().value_and_gradient
        if density.vectorised:
            self.overhead += STEP * density.steps
            small = 2 ** int(np.log2(max(self.overhead / self.cost, 1)))
            self._gradient = Replayed(self._gradient, min(small, 128))
        else:
            self.cost += UNRECORDED * STEP * (density.steps + 5)
            self.batch = 1

    def log_density(self, z: Tensor) -> Tensor:
        x, volume = self._links(z)
        return self._density.log_density(x) + volume

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._gradient(z)

    def constrain(self, z: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        return self._named(self._links(z)[0])

    def start(self) -> tuple[Tensor, Tensor]:
        parameters = self._density.parameters
        center = np.concatenate([p.center for p in parameters])
        spread = np.concatenate([np.maximum(p.spread, p.reach) for p in parameters])
        return torch.from_numpy(center), torch.from_numpy(spread)

    def coordinate(self, index: int) -> str:
        for p in self._density.parameters:
            if index < p.size:
                break
            index -= p.size
        return p.name.removesuffix(FREE) if p.transform else entry_names(p.name, p.shape)[index]
