"""One block's field of a black-box V, with the work saved where blocks do not interact.

In a hierarchical model the groups meet only through a few shared parameters. A field then needs
only its neighbours' corrections, and one gradient gives the slopes of all the groups' fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.fields import Field, FunctionField
from wpcg.core.links import Link
from wpcg.core.marginals import Array, Marginal
from wpcg.core.potential import Potential
from wpcg.numerics.cubature.rule import design, spans, two_level

NUMBERS = 2**20  # the most coordinates handed to V at once

DEGREES = (23, 63)  # of the series for a field's slope; the second only if the first fails


@dataclass(frozen=True)
class Others:
    """Some ``rows`` of joint ``points`` and their weights; the block's own columns are ``span``."""

    potential: Potential
    dims: tuple[int, ...]
    span: slice
    points: Tensor
    rows: Array
    weights: Array

    def joined(self, x: Tensor) -> Tensor:
        """Every x with every row, shape (len(x)·rows, D)."""
        joint = self.points[torch.from_numpy(self.rows)].repeat(len(x), 1, 1)
        joint[..., self.span] = x[:, None]
        return joint.flatten(0, 1)

    def mean(self, values: Tensor) -> Tensor:
        weights = torch.from_numpy(self.weights).to(values.device)
        return values.reshape(-1, len(self.rows)).double() @ weights

    def __call__(self, x: Tensor) -> Tensor:
        return self.mean(self.potential(*self.joined(x).split(list(self.dims), -1))).to(x.dtype)

    def field(self) -> Field:
        return FunctionField(self, min(2**15, NUMBERS // sum(self.dims)) // len(self.rows))


def batched(requests: Sequence[tuple[Others, Tensor]]) -> list[Tensor]:
    """Several fields' values, in as few calls of V as memory allows."""
    out: list[Tensor] = []
    rows: list[int] = []
    for end, (others, x) in enumerate(requests, 1):
        rows.append(len(others.rows) * len(x))
        size = sum(others.dims)
        if end < len(requests) and sum(rows) < min(4096, NUMBERS // size):
            continue
        batch = requests[len(out) : end]
        if sum(rows) * size > 2 * NUMBERS:
            out += [rule.field()(at) for rule, at in batch]
        else:
            joint = torch.cat([rule.joined(at) for rule, at in batch])
            values = others.potential.joint(others.dims, len(joint))(joint).split(rows)
            out += [rule.mean(part) for (rule, _), part in zip(batch, values, strict=True)]
        rows = []
    return out


def neighbours(joint: Field, blocks: Sequence[Block], marginals: Sequence[Marginal]) -> Array:
    """Whether moving block b changes the gradient in block a, from either of two points."""
    dims, m = [block.dim for block in blocks], len(blocks)
    # Uneven scores, so that no symmetry hides a coupling.
    scores = np.random.default_rng(0).uniform(0.5, 1.5, (2, sum(dims))) * two_level(sum(dims))[:2]
    ends = design(blocks, marginals, np.vstack([scores, 3 * scores]))
    moves = np.arange(-1, m)[:, None] == np.repeat(np.arange(m), dims)
    coupled = np.zeros((m, m), bool)
    for here, there in (ends[[0, 3]], ends[[1, 2]]):
        slopes = joint.gradient(
            torch.from_numpy(np.where(moves, there, here)).to(marginals[0].mean)
        )
        rounding = 100 * torch.finfo(slopes.dtype).eps * slopes.abs().amax(0)
        changed = ~((slopes[1:] - slopes[0]).abs() <= rounding).cpu().numpy()
        coupled |= np.logical_or.reduceat(changed, [span.start for span in spans(dims)], 1)
    return (coupled | coupled.T) & ~np.eye(m, dtype=bool)


def independent_sets(coupled: Array, candidates: Sequence[int]) -> list[list[int]]:
    """The candidates in groups within which no two blocks interact."""
    groups: list[list[int]] = []
    for j in sorted(candidates, key=lambda j: coupled[j].sum()):
        home = next((group for group in groups if not coupled[j, group].any()), None)
        if home is None:
            groups.append([j])
        else:
            home.append(j)
    return groups


@dataclass(frozen=True)
class Interval:
    """An interval of a 1-D block's link coordinate."""

    link: Link
    low: float
    high: float

    def unit(self, x: Array) -> Array:
        """From the window to [−1, 1]."""
        return (2 * self.link.inverse(x) - self.low - self.high) / (self.high - self.low)


def integrate_together(
    joint: Field,
    points: Tensor,
    weights: Array,
    columns: Sequence[int],
    windows: Sequence[Interval],
) -> list[Array | None]:
    """Chebyshev series for the fields of blocks that do not interact; None where one falls short.

    ``points`` and ``weights`` average over all their neighbours.
    """
    found: list[Array | None] = []
    for degree in DEGREES:
        series = _slope_series(joint, points, weights, columns, windows, degree)
        allowed = 1e-4 * np.minimum(1.0, np.abs(series).max(0) / 40)
        good = np.abs(series[-3:]).max(0) <= allowed
        found = [s if ok else None for s, ok in zip(chebyshev.chebint(series).T, good, strict=True)]
        if (~good).sum() < 2:
            break
    return found


def _slope_series(
    joint: Field,
    points: Tensor,
    weights: Array,
    columns: Sequence[int],
    windows: Sequence[Interval],
    degree: int,
) -> Array:
    nodes = chebyshev.chebpts1(degree + 1)
    ys = [(w.low + w.high + (w.high - w.low) * nodes) / 2 for w in windows]
    x = np.array([w.link(y) for w, y in zip(windows, ys, strict=True)]).T
    speed = [
        np.exp(w.link.log_slope(y)) * (w.high - w.low) / 2 for w, y in zip(windows, ys, strict=True)
    ]
    slopes = []
    for part in np.array_split(x, min(len(x), 1 + len(x) * points.numel() // 2**20)):
        moved = points.repeat(len(part), 1, 1)
        moved[..., columns] = torch.from_numpy(part).to(points)[:, None]
        gradient = joint.gradient(moved.flatten(0, 1))[:, columns].double().cpu().numpy()
        slopes.append(weights @ gradient.reshape(len(part), len(points), -1))
    values = np.vstack(slopes) * np.array(speed).T
    return np.linalg.solve(chebyshev.chebvander(nodes, degree), values)


def from_series(
    series: Array, window: Interval, known: tuple[float, float], direct: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """The field that has one ``known`` (x, value): the series in its window, else ``direct``."""
    offset = known[1] - chebyshev.chebval(window.unit(np.array(known[0])), series)

    def function(x: Tensor) -> Tensor:
        t = window.unit(x[:, 0].double().cpu().numpy())
        values = torch.from_numpy(chebyshev.chebval(t.clip(-1, 1), series) + offset).to(x)
        if (outside := torch.from_numpy(np.abs(t) > 1 + 1e-6)).any():
            values[outside] = direct(x[outside])
        return values

    return function
