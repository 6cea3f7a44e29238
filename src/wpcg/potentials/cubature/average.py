"""Averages of a V that can only be evaluated."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wpcg.core.fields import Field, FunctionField, SumField
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Marginal, QuantileMarginal
from wpcg.core.potential import Average, Potential
from wpcg.potentials.cubature.arrays import two_level
from wpcg.potentials.cubature.marginal import anchor, nodes
from wpcg.potentials.cubature.rule import Corrected, design, ladder, spans, tensor
from wpcg.potentials.table import Table

SPARSE = 12  # with more blocks than this, it pays to find out which of them interact
NUMBERS = 2**20  # the most coordinates handed to V at once


class LoneAverage(Average):
    """Nothing to average over: there is one block, or V = 0."""

    def field(self, j: int) -> Field:
        if len(self.marginals) > 1:
            return SumField([])
        return self.potential.joint([self.marginals[0].dim], self.chunk)

    def energy(self) -> float:
        points, weights = self.marginals[0].nodes()
        return float(weights[weights > 0] @ self.field(0)(points[weights > 0]))


class CubatureAverage(Average):
    """By the rule of this ``level``. A 1-D block's field is tabulated."""

    chunk = 1024

    @cached_property
    def _dims(self) -> tuple[int, ...]:
        return tuple(block.dim for block in self.blocks)

    @cached_property
    def _spans(self) -> list[slice]:
        return spans(self._dims)

    @cached_property
    def _order(self) -> int:
        return ladder(self._dims)[self.level].order

    @cached_property
    def _corrected(self) -> Corrected | None:
        rung = ladder(self._dims)[self.level]
        return Corrected.of(self.blocks, self.marginals, rung) if rung.prime else None

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.marginals[0].mean)

    def finer(self) -> Average | None:
        if self.level + 1 == len(ladder(self._dims)):
            return None
        return self.potential.average(self.blocks, self.marginals, self.level + 1)

    def joint_nodes(self) -> tuple[Tensor, Tensor]:
        size = sum(self._dims)
        points = design(self.blocks, self.marginals, two_level(size)[: 64 if size <= 32 else 8])
        return self._tensor(points), self._tensor(np.full(len(points), 1 / len(points)))

    @cached_property
    def _neighbours(self) -> Array:
        """Whether moving block b changes the gradient in block a, from either of two points."""
        m = len(self._dims)
        coupled = np.full((m, m), m <= SPARSE)
        if m > SPARSE:
            # Uneven scores, so that no symmetry hides a coupling.
            scores = np.random.default_rng(0).uniform(0.5, 1.5, (2, sum(self._dims)))
            scores *= two_level(sum(self._dims))[:2]
            ends = design(self.blocks, self.marginals, np.vstack([scores, 3 * scores]))
            owner = np.repeat(np.arange(m), self._dims)
            moves, starts = np.arange(-1, m)[:, None] == owner, [s.start for s in self._spans]
            joint = self.potential.joint(self._dims, self.chunk)
            for here, there in (ends[[0, 3]], ends[[1, 2]]):
                slopes = joint.gradient(self._tensor(np.where(moves, there, here)))
                rounding = 100 * torch.finfo(slopes.dtype).eps * slopes.abs().amax(0)
                changed = ~((slopes[1:] - slopes[0]).abs() <= rounding).cpu().numpy()
                coupled |= np.logical_or.reduceat(changed, starts, 1)
        return (coupled | coupled.T) & ~np.eye(m, dtype=bool)

    @cached_property
    def _rules(self) -> dict[int, "_Others"]:
        return {}

    def _others(self, j: int) -> "_Others":
        if j not in self._rules:
            if (rule := self._corrected) is None:
                points, weights = tensor(self.marginals, self._order, j)
                shared, rows = self._tensor(points), np.arange(len(points))
            else:
                shared, (rows, weights) = self._shared, rule.over(self._neighbours[j])
            self._rules[j] = _Others(
                self.potential, self._dims, self._spans[j], shared, rows, weights
            )
        return self._rules[j]

    @cached_property
    def _shared(self) -> Tensor:
        assert self._corrected is not None
        return self._tensor(self._corrected.points)

    def _values(self, requests: Sequence[tuple[int, Tensor]]) -> list[Tensor]:
        """V_j(x) for several (j, x), in as few calls of V as memory allows."""
        out: list[Tensor] = []
        batch: list[tuple[_Others, Tensor]] = []
        for k, (j, x) in enumerate(requests):
            batch.append((self._others(j), x))
            rows = [len(others.rows) * len(x) for others, x in batch]
            if k + 1 < len(requests) and sum(rows) < min(4096, NUMBERS // sum(self._dims)):
                continue
            if sum(rows) * sum(self._dims) > 2 * NUMBERS:
                out += [others.field()(x) for others, x in batch]
            else:
                joint = torch.cat([others.joined(x) for others, x in batch])
                values = self.potential.joint(self._dims, len(joint))(joint).split(rows)
                out += [others.mean(v) for (others, _), v in zip(batch, values, strict=True)]
            batch = []
        return out

    def energy(self) -> float:
        if (rule := self._corrected) is None:
            points, weights = tensor(self.marginals, self._order)
            return float(weights @ self._at(self._tensor(points)))
        values, m = self._at(self._shared), len(self._dims)
        plain = rule.over(np.ones(m, bool))[1] @ values
        # Averaging V_j over ρ_j mends the rule's error in every pair that holds j; twice in all.
        own = [nodes(marginal, self._order) for marginal in self.marginals]
        fields = self._values([(j, self._tensor(x)) for j, (x, _) in enumerate(own)])
        mended = 0.0
        for j, ((_, w), field) in enumerate(zip(own, fields, strict=True)):
            rows, weights = rule.over(self._neighbours[j] | (np.arange(m) == j))
            mended += w @ field.cpu().numpy() - weights @ values[rows]
        return float(plain + mended / 2)

    def _at(self, points: Tensor) -> Array:
        return self.potential.joint(self._dims, 4 * self.chunk)(points).double().cpu().numpy()

    @cached_property
    def _tables(self) -> dict[int, Table]:
        return {}

    def field(self, j: int) -> Field:
        return self._others(j).field() if self._dims[j] > 1 else self._table(j)

    def _table(self, j: int) -> Table:
        if j not in self._tables:
            marginal, link = self.marginals[j], Link(*self.blocks[j].interval)
            function = self._others(j).field()
            self._tables[j] = Table(function, link, *_location(marginal, link), marginal.mean)
        return self._tables[j]

    def profiles(self, indices: Sequence[int], grid: Array) -> Array:
        fresh = [j for j in indices if j not in self._tables]
        openings = self._values([(j, self._table(j).opening()) for j in fresh])
        for j, values in zip(fresh, openings, strict=True):
            self._tables[j].open(values)
        return np.array([self._table(j).at(x) for j, x in zip(indices, grid, strict=True)])

    def scout(self, j: int, x: Tensor) -> Tensor:
        if len((others := self._others(j)).rows) > 12:
            centre = self._tensor(np.concatenate([anchor(m) for m in self.marginals])[None])
            others = _Others(
                self.potential, self._dims, others.span, centre, np.arange(1), np.ones(1)
            )
        return others.field()(x)


class _Others:
    """A rule for the blocks other than one: some rows of ``points``, and their weights."""

    def __init__(
        self,
        potential: Potential,
        dims: Sequence[int],
        span: slice,
        points: Tensor,
        rows: Array,
        weights: Array,
    ) -> None:
        self.potential, self.dims, self.span = potential, list(dims), span
        self.points, self.rows = points, torch.from_numpy(rows)
        self.weights = torch.from_numpy(weights).to(points.device)

    def joined(self, x: Tensor) -> Tensor:
        """Every x with every row, shape (len(x)·rows, D)."""
        joint = self.points[self.rows].repeat(len(x), 1, 1)
        joint[..., self.span] = x[:, None]
        return joint.flatten(0, 1)

    def mean(self, values: Tensor) -> Tensor:
        return values.reshape(-1, len(self.rows)).double() @ self.weights

    def __call__(self, x: Tensor) -> Tensor:
        return self.mean(self.potential(*self.joined(x).split(self.dims, -1))).to(x.dtype)

    def field(self) -> Field:
        return FunctionField(self, min(2**15, NUMBERS // sum(self.dims)) // len(self.rows))


def _location(marginal: Marginal, link: Link) -> tuple[float, float]:
    """A centre and a spread in the link's coordinate."""
    if isinstance(marginal, QuantileMarginal):
        return marginal.location
    points, weights = (t.double().cpu().numpy() for t in marginal.nodes())
    y = link.inverse(points[:, 0])
    centre = float(weights @ y)
    spread = float(np.sqrt(weights @ (y - centre) ** 2))
    return centre, max(spread, 1e-3 * abs(centre)) or 1e-3
