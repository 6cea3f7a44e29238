"""The target as the stages see it: NumPy in and out, with the limits on their work."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from wpcg.applications.posteriors.inference.target import Target
from wpcg.core.marginals import Array

OWN = 1e5  # the work of the maps and the sampler around each call


@dataclass(frozen=True)
class Limits:
    """The most that each stage may do. Work is counted, not timed, so that a seed fixes the result.

    Attributes:
        climb: Gradient calls for one wave of searches for modes.
        waves: Waves of searches.
        iterations: WPCG iterations in one set of coordinates.
        rotations: Further sets of coordinates.
        points: Importance points.
        warmup: Windows in which the Markov chains adapt.
        transitions: Transitions of each chain after that.
        work: The work for the chains, in the units of ``Target.cost``: 1e10 is about a minute.
    """

    climb: int = 120
    waves: int = 5
    iterations: int = 30
    rotations: int = 4
    points: int = 2**17
    warmup: int = 8
    transitions: int = 3000
    work: float = 1e10

    def times(self, effort: float) -> Self:
        scaled = {name: type(value)(value * effort) for name, value in vars(self).items()}
        return replace(self, **scaled)


class Evaluator:
    """log p and its gradient at points (n, D). Wherever either is not finite, log p is −∞."""

    def __init__(self, target: Target, bar: Any = None) -> None:
        self.target, self.dim, self.bar = target, target.dim, bar
        self.cost = max(float(target.cost), target.dim)
        self.calls, self.points = 0, 0

    @property
    def work(self) -> float:
        return self.calls * (self.target.overhead + OWN) + self.points * self.cost

    def affordable(self, work: float, least: int, most: int) -> int:
        """The power of two from ``least`` to ``most`` whose points cost about ``work``."""
        count = max((work + self.target.overhead) / self.cost, 1)
        return int(np.clip(2 ** int(np.log2(count)), least, most))

    def stage(self, name: str) -> None:
        if self.bar is not None:
            self.bar.set_description_str(name, refresh=False)

    def values(self, z: Array) -> Array:
        with torch.no_grad():
            parts = [self.target.log_density(part).numpy() for part in self._chunks(z)]
        values = np.concatenate(parts)
        return np.where(np.isfinite(values) & np.isfinite(z).all(1), values, -np.inf)

    def gradients(self, z: Array) -> tuple[Array, Array]:
        parts = [self.target.value_and_gradient(part) for part in self._chunks(z)]
        values, slopes = (torch.cat(side).detach().numpy() for side in zip(*parts, strict=True))
        good = np.isfinite(values + slopes.sum(1) + z.sum(1))
        return np.where(good, values, -np.inf), np.where(good[:, None], slopes, 0.0)

    def _chunks(self, z: Array) -> Any:
        """Large enough that a call's overhead is slight, and that a big table is read few times."""
        size = max(self.target.chunk, self.target.batch)
        points = np.nan_to_num(z, nan=0.0, posinf=0.0, neginf=0.0)
        for part in torch.from_numpy(np.ascontiguousarray(points)).split(size):
            yield part
            self.calls, self.points = self.calls + 1, self.points + len(part)
            if self.bar is not None:
                self.bar.update(len(part))
