"""Averages of a V that can only be evaluated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wpcg.core.fields import Field, SumField
from wpcg.core.marginals import Array, Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import is_irregular
from wpcg.core.potential import Average
from wpcg.core.sampling import even_normal
from wpcg.numerics.cubature.marginal import anchor, nodes
from wpcg.numerics.cubature.rule import Corrected, design, ladder, spans, tensor, two_level
from wpcg.numerics.piecewise import InterpolatedField
from wpcg.potentials import structure
from wpcg.potentials.structure import Others, batched

SPARSE = 12  # with more blocks than this, it pays to find out which of them interact
SHARED = 8  # the fewest blocks for which fields from shared gradients are the cheaper
PROBED = 12  # with more points in a rule, distant wells are sought at the others' centre alone
_PANELS = np.array([-8, -5.5, -4, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8])  # normal scores
_BEYOND = np.array([1.15, 1.4, 2, 4.01])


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
    def _joint(self) -> Field:
        return self.potential.joint(self._dims, self.chunk)

    @cached_property
    def _order(self) -> int:
        return ladder(self._dims)[self.level].order

    @cached_property
    def _corrected(self) -> Corrected | None:
        """The rule, unless it is a tensor product."""
        rung = ladder(self._dims)[self.level]
        return Corrected.of(self.blocks, self.marginals, rung) if rung.prime else None

    @cached_property
    def _at_corrected(self) -> Array:
        assert self._corrected is not None
        return self._joint(self._tensor(self._corrected.points)).double().cpu().numpy()

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.marginals[0].mean)

    def finer(self) -> Average | None:
        if self.level + 1 == len(ladder(self._dims)):
            return None
        return self.potential.average(self.blocks, self.marginals, self.level + 1)

    def replace(self, updates: Mapping[int, Marginal]) -> Average:
        new = super().replace(updates)
        if isinstance(new, CubatureAverage) and len(self._dims) > SPARSE:
            # Within a sweep, one block moves at a time.
            new._neighbours, new._series, new.incremental = self._neighbours, {}, True
        return new

    @cached_property
    def _neighbours(self) -> Array:
        if len(self._dims) > SPARSE:
            return structure.neighbours(self._joint, self.blocks, self.marginals)
        return ~np.eye(len(self._dims), dtype=bool)

    def _others(self, j: int) -> Others:
        if (rule := self._corrected) is None:
            points, weights = tensor(self.marginals, self._order, j)
            rows = np.arange(len(points))
        else:
            points, (rows, weights) = rule.points, rule.over(self._neighbours[j])
        return Others(
            self.potential, self._dims, self._spans[j], self._tensor(points), rows, weights
        )

    @cached_property
    def _series(self) -> dict[int, Callable[[Tensor], Tensor]]:
        """The fields that were had together with those of many other blocks."""
        rule, found = self._corrected, {}
        smooth = [j for j, m in enumerate(self.marginals) if isinstance(m, QuantileMarginal)]
        if rule is None or len(smooth) <= SPARSE:
            return {}
        for group in structure.independent_sets(self._neighbours, smooth):
            if len(group) < SHARED:
                continue
            rows, weights = rule.over(self._neighbours[group].sum(0) > 0)
            points, windows = self._tensor(rule.points[rows]), [self._window(j) for j in group]
            columns = [self._spans[j].start for j in group]
            together = structure.integrate_together(self._joint, points, weights, columns, windows)
            for j, column, window, series in zip(group, columns, windows, together, strict=True):
                if series is not None:
                    others, x = self._others(j), rule.points[0, column]
                    value = self._known(others, x)
                    found[j] = structure.from_series(series, window, (x, value), others.field())
        return found

    def _known(self, others: Others, x: float) -> float:
        """A field's value at the anchor."""
        if self.level == 0:  # there the block sits at its anchor in every row
            return float(others.weights @ self._at_corrected[others.rows])
        return float(others.field()(self._tensor(np.array([[x]]))))

    def _values(self, requests: Mapping[int, Tensor]) -> list[Tensor]:
        """V_j(x) for several j."""
        direct = [j for j in requests if j not in self._series]
        values = batched([(self._others(j), requests[j]) for j in direct])
        found = dict(zip(direct, values, strict=True))
        return [found[j] if j in found else self._series[j](x) for j, x in requests.items()]

    def energy(self) -> float:
        total = self._by_rule()
        for j, marginal in enumerate(self.marginals):
            # Gauss's rule is poor for a field with several wells, and the table is needed anyway.
            if isinstance(marginal, QuantileMarginal) and is_irregular(marginal):
                x, weights = nodes(marginal, self._order)
                x = np.append(marginal.link(marginal.inner), x)
                total += np.nan_to_num(np.append(marginal.weights, -weights) @ self._table(j).at(x))
        return float(total)

    def _by_rule(self) -> float:
        if (rule := self._corrected) is None:
            points, weights = tensor(self.marginals, self._order)
            return float(weights @ self._joint(self._tensor(points)).cpu().numpy())
        values, m = self._at_corrected, len(self._dims)
        plain = rule.over(np.ones(m, bool))[1] @ values
        # Averaging V_j over ρ_j mends the rule's error in every pair that holds j; twice in all.
        own = [nodes(marginal, self._order) for marginal in self.marginals]
        fields = self._values({j: self._tensor(x) for j, (x, _) in enumerate(own)})
        mended = 0.0
        for j, ((_, w), field) in enumerate(zip(own, fields, strict=True)):
            rows, weights = rule.over(self._neighbours[j] | (np.arange(m) == j))
            mended += w @ field.cpu().numpy() - weights @ values[rows]
        return float(plain + mended / 2)

    @cached_property
    def _tables(self) -> dict[int, InterpolatedField]:
        return {}

    def field(self, j: int) -> Field:
        return self._others(j).field() if self._dims[j] > 1 else self._table(j)

    def _window(self, j: int) -> structure.Interval:
        """Where a 1-D block's next step is likely to look."""
        marginal, link = self.marginals[j], self.blocks[j].domain.link
        if isinstance(marginal, QuantileMarginal):
            centre, spread = marginal.location
            far, near = marginal.at(np.array([[-5.0, 5.0], [-4.0, 4.0]]))
            ends = (5 * far - 4 * near).clip(centre - 20 * spread, centre + 20 * spread)
        else:
            points, weights = (t.double().cpu().numpy() for t in marginal.nodes())
            y = link.inverse(points[:, 0])
            centre = weights @ y
            spread = max(np.sqrt(weights @ (y - centre) ** 2), 1e-3 * abs(centre)) or 1e-3
            ends = centre + np.array([-9, 9]) * spread
        return structure.Interval(link, *ends.clip(*link.reach).tolist())

    def _table(self, j: int) -> InterpolatedField:
        if j not in self._tables:
            function, window = self._series.get(j) or self._others(j).field(), self._window(j)
            centre, spread = (window.low + window.high) / 2, (window.high - window.low) / 18
            marginal, edges = self.marginals[j], None
            if isinstance(marginal, QuantileMarginal) and is_irregular(marginal):
                inner, middle = marginal.at(_PANELS), marginal.location[0]
                edges = np.append(inner, middle + np.outer(inner[[0, -1]] - middle, _BEYOND))
            self._tables[j] = InterpolatedField(
                function, window.link, centre, spread, marginal.mean, edges
            )
        return self._tables[j]

    def profiles(self, indices: Sequence[int], grid: Array) -> Array:
        fresh = {j: self._table(j).opening() for j in indices if j not in self._tables}
        for j, values in zip(fresh, self._values(fresh), strict=True):
            self._tables[j].open(values)
        return np.array([self._table(j).at(x) for j, x in zip(indices, grid, strict=True)])

    def far_values(self, j: int, x: Tensor) -> Tensor:
        if len((others := self._others(j)).rows) > PROBED or len(self._dims) > SPARSE:
            centre = self._tensor(np.concatenate([anchor(m) for m in self.marginals])[None])
            others = replace(others, points=centre, rows=np.arange(1), weights=np.ones(1))
        return others.field()(x)

    @cached_property
    def _design(self) -> Array:
        return design(self.blocks, self.marginals, two_level(sum(self._dims)))

    def joint_nodes(self) -> tuple[Tensor, Tensor]:
        points = self._design[: 16 if sum(self._dims) <= 32 else 4]
        return self._tensor(points), self._tensor(np.full(len(points), 1 / len(points)))

    def _curvature(self, linked: bool) -> Array:
        """By autograd, unless differences of the gradient show kinks, to which it is blind."""
        smooth, secant = super()._curvature(linked), self._secant(self._design, linked)
        unit = np.sqrt(np.abs(secant.diagonal()))
        blind = np.abs(smooth) < 0.2 * np.abs(secant)
        np.fill_diagonal(blind, False)
        if not (np.abs(secant - smooth) > 0.3 * unit * unit[:, None])[blind].any():
            return smooth
        size = sum(self._dims)
        scores = even_normal(max(1024, 4 * size), size).numpy()
        secant = self._secant(design(self.blocks, self.marginals, scores), linked)
        return secant if np.isfinite(secant).all() else smooth

    def _secant(self, x: Array, linked: bool) -> Array:
        """The Hessian as the regression of the gradient on the points."""
        slopes = self._joint.gradient(self._tensor(x)).double().cpu().numpy()
        offsets = x - x.mean(0)
        secant = (slopes - slopes.mean(0)).T @ offsets / (offsets**2).sum(0)
        if linked:
            links = [block.domain.link for block in self.blocks for _ in range(block.dim)]
            speed = np.array([link.slope_at(c).mean() for link, c in zip(links, x.T, strict=True)])
            secant *= speed * speed[:, None]
        return np.asarray((secant + secant.T) / 2)
