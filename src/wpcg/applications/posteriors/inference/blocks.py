"""The target of a problem that is given only as blocks and a potential."""

import torch
from torch import Tensor

from wpcg.applications.posteriors.inference.target import Links, Target
from wpcg.core.errors import InputError
from wpcg.core.links import Link
from wpcg.core.problem import Problem


class BlockTarget(Target):
    """exp(−V), with a tensor of draws for each block."""

    def __init__(self, problem: Problem) -> None:
        if not problem.is_posterior or problem.features:
            raise InputError(
                f"{problem.name!r} is not a posterior: infer needs plain entropy in every block, "
                "and no interaction. Use wpcg.minimize."
            )
        self._problem, self._sizes = problem, [block.dim for block in problem.blocks]
        self._owners = [block for block in problem.blocks for _ in range(block.dim)]
        self._links = Links([Link(*block.interval) for block in self._owners])
        self.dim, self.cost = sum(self._sizes), problem.potential.cost

    def log_density(self, z: Tensor) -> Tensor:
        x, volume = self._links(z)
        return volume - self._problem.potential(*x.split(self._sizes, 1))

    def constrain(self, z: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        parts = self._links(z)[0].split(self._sizes, 1)
        return {n: part.squeeze(1) for n, part in zip(self._problem.names, parts, strict=True)}

    def coordinate(self, index: int) -> str:
        return self._owners[index].name
