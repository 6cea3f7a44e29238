"""A configuration of particles: its descent, its refinement, and how far it is from another."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from wpcg.core.marginals import Array, Cloud, as_array
from wpcg.core.state import Memory, State
from wpcg.numerics.clouds.size import check_reach
from wpcg.solvers.particles.energy import Energy, Points
from wpcg.solvers.particles.step import descend, spread

ROUND = 40  # steps of L-BFGS between two looks at the moments
COLLAPSED = 1e-2  # of the start's spread: a narrower block is tried as one point
SQUEEZE = 0.2  # the contraction by which the scale of F is measured
UNEVEN = 0.1  # the share by which the halves of a split particle go unequally far
SHAKE = 1e-3  # of a block's spread, added on refining, so that an unstable cluster breaks up


@dataclass(frozen=True, eq=False)
class SwarmMemory(Memory):
    """What the particles solver carries between iterations."""

    energy: Energy = field(metadata={"key": None})
    length: float  # the spread of the start: the unit of a block that has become a point
    coarser: Array  # ``Swarm.summary`` at the earlier numbers of particles, the latest last
    transfers: int = 0  # of mass, that the checks have asked for at this number


@dataclass(frozen=True, eq=False)
class Swarm:
    """Every block's particles, in float64 on the CPU."""

    energy: Energy
    points: Points
    length: float

    @classmethod
    def of(cls, state: State[SwarmMemory]) -> "Swarm":
        def build() -> Swarm:
            points = [as_array(marginal.nodes()[0]) for marginal in state.marginals]
            return cls(state.memory.energy.around(points), points, state.memory.length)

        return state.cached(cls, build)

    def cloud(self, j: int, like: torch.Tensor) -> Cloud:
        points = torch.from_numpy(self.energy.boxes[j].wrap(self.points[j]))
        check_reach(points, self.energy.terms.blocks[j].name)
        return Cloud(points.to(like))

    def into(self, state: State[SwarmMemory]) -> State[SwarmMemory]:
        like = state.marginals[0].mean
        return state.moved({j: self.cloud(j, like) for j in range(len(self.points))})

    def placed(self, points: Points) -> "Swarm":
        """A new configuration, on a mesh of its own."""
        return Swarm(self.energy.around(points), points, self.length)

    def moved(self, j: int, x: Array) -> "Swarm":
        """A trial on the same mesh, whose F_N can be compared with this one's."""
        return replace(self, points=[*self.points[:j], x, *self.points[j + 1 :]])

    @property
    def size(self) -> int:
        """Particles in each block."""
        return len(self.points[0])

    @cached_property
    def objective(self) -> float:
        return self.energy.objective(self.points)

    @cached_property
    def bare(self) -> float:
        """F_N, which compares configurations of equally many particles."""
        return self.energy(self.points)[0]

    @cached_property
    def relaxed(self) -> "Swarm":
        """After one round of descent on F."""
        blocks = range(len(self.points))
        swarm = self.placed(descend(self.energy, self.points, blocks, ROUND, self.length)[0])
        for j, x in enumerate(swarm.points):
            check_reach(torch.from_numpy(x), self.energy.terms.blocks[j].name)
            swarm = swarm.collapsed(j, COLLAPSED)
        return swarm

    def collapsed(self, j: int, share: float) -> "Swarm":
        """With block j as one point, if it is within this share of the start and F allows it."""
        if not 0 < spread(x := self.points[j]) < share * self.length:
            return self
        point = self.moved(j, np.tile(x.mean(0), (len(x), 1)))
        return point if point.bare <= self.bare + 1e-13 * abs(self.bare) else self

    def settled(self, tolerance: float, rounds: int) -> "Swarm":
        """After rounds of descent, until one moves the summary by at most ``tolerance``."""
        swarm = self
        for _ in range(rounds):
            before, swarm = swarm, swarm.relaxed
            if swarm.distance(before.summary) <= tolerance:
                break
        return swarm

    def resized(self, n: int) -> "Swarm":
        """With n particles a block, at most twice as many: by thinning evenly, or by splitting."""
        rng, points = np.random.default_rng(n), []
        for j, x in enumerate(self.points):
            if n <= len(x):
                points.append(
                    x[cKDTree(x, 1).indices[((np.arange(n) + 0.5) * len(x) / n).astype(int)]]
                )
                continue
            split = rng.permutation(len(x))[: n - len(x)]
            offsets = rng.normal(size=x[split].shape)
            reach = self.energy.radii(j, x)[split] / 2
            reach = reach + SHAKE * (spread(x) or self.length) * (reach < SHAKE * self.units[j] / n)
            offsets *= (reach / np.linalg.norm(offsets, axis=1))[:, None]
            # Unequal, or a wall would mirror the two onto one place.
            children = [x[split] + share * offsets for share in (1 + UNEVEN, UNEVEN - 1)]
            both = np.concatenate([np.delete(x, split, 0), *children])
            points.append(self.inside(j, both - (both.mean(0) - x.mean(0))))
        return self.placed(points)

    def inside(self, j: int, x: Array) -> Array:
        """Points mirrored into block j's domain, which unlike clipping keeps them apart."""
        return self.energy.boxes[j].reflect(torch.from_numpy(x)).numpy()

    @cached_property
    def _unrolled(self) -> Points:
        """The points, with each periodic axis laid out as a circle in two coordinates."""
        box = self.energy.boxes[0]
        radii = box.periods[box.periodic] / (2 * math.pi)
        angles = [x[:, box.periodic] / radii for x in self.points]
        return [
            np.c_[x[:, ~box.periodic], radii * np.cos(a), radii * np.sin(a)]
            for x, a in zip(self.points, angles, strict=True)
        ]

    @cached_property
    def units(self) -> Array:
        """Each block's widest sd; for a point, the spread of the start."""
        return np.array([_principal(x)[0] if spread(x) else self.length for x in self._unrolled])

    @cached_property
    def energy_unit(self) -> float:
        """Roughly what it costs to deform the blocks by their own size."""
        total = 0.0
        for j, x in enumerate(self.points):
            if spread(x) and not self.energy.periodic:
                changed = x.mean(0) + (1 - SQUEEZE) * (x - x.mean(0))
            else:
                noise = np.random.default_rng(0).normal(size=x.shape)
                changed = self.inside(j, x + SQUEEZE * self.units[j] * noise)
            rise = abs(self.moved(j, changed).bare - self.bare) / SQUEEZE**2
            total += rise if math.isfinite(rise) else 0.0
        return total + 1e-9 * abs(self.bare) + 1e-300

    @cached_property
    def summary(self) -> Array:
        """F, the centre, the distances between blocks, and each block's sds and mean radius.

        A turn about the centre, which may leave F as it is, changes none of them.
        """
        means = np.array([x.mean(0) for x in self._unrolled])
        shapes = [
            np.r_[_principal(x), np.linalg.norm(x - mean, axis=1).mean()]
            for x, mean in zip(self._unrolled, means, strict=True)
        ]
        return np.concatenate([[self.objective], means.mean(0), pdist(means), *shapes])

    @cached_property
    def summary_units(self) -> Array:
        """The scale of each entry of ``summary``."""
        m, dim = len(self.points), self._unrolled[0].shape[1]
        places = np.full(dim + m * (m - 1) // 2, self.units.max())
        return np.concatenate([[self.energy_unit], places, self.units.repeat(dim + 1)])

    @property
    def promised(self) -> Array:
        """Marks what ``accuracy`` covers in ``summary``: not the radii, nor a centre left free."""
        marks, dim = np.ones(len(self.summary), bool), self._unrolled[0].shape[1]
        marks[:: -(dim + 1)][: len(self.points)] = False
        wells, blocks = self.energy.terms.wells, self.energy.terms.blocks
        marks[1 : 1 + dim] = any(wells) or any(block.domain.bounded for block in blocks)
        return marks

    def distance(self, summary: Array) -> float:
        """The largest gap from ``summary`` to this swarm's, in this swarm's units."""
        gaps = np.abs(summary - self.summary) / self.summary_units
        return float(np.nan_to_num(gaps, nan=np.inf).max())


def _principal(x: Array) -> Array:
    """The sds along the principal axes, the widest first."""
    centred = x - x.mean(0)
    return np.asarray(np.sqrt(np.linalg.eigvalsh(centred.T @ centred / len(x)).clip(0))[::-1])
