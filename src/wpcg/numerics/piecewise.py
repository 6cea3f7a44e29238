"""A costly 1-D field, sampled once and then read from piecewise polynomials."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from wpcg.core.fields import Field
from wpcg.core.links import Link
from wpcg.core.marginals import Array
from wpcg.core.potential import Average

DEGREE = 8
MAX_PANELS = 600
_NODES = np.linspace(-1, 1, DEGREE + 1)  # equally spaced, so that halving a panel reuses them all
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_TO_ROUGHNESS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, DEGREE)).T[:, -2:]


class InterpolatedField(Field):
    """Interpolates ``function`` in the link's coordinate, wherever it is asked for values.

    Panels are halved until their highest coefficients are negligible beside their height above
    the lowest value seen, which is where mass gathers. Polynomials up to degree 6 are exact.
    It gives NaN wherever the function is not finite. The first panel is 18
    spreads wide; ``edges`` adds more, which saves rounds of halving.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        link: Link,
        centre: float,
        spread: float,
        like: Tensor,
        edges: Array | None = None,
    ) -> None:
        self._function, self._link, self._like = function, link, like
        self._centre, self._spread = centre, max(spread, 1e-12 * abs(centre), 1e-100)
        ends = np.append(centre + np.array([-9, 9]) * self._spread, () if edges is None else edges)
        self._edges = np.unique(ends.clip(*link.reach))
        self._rounding = 2000 * torch.finfo(like.dtype).eps
        self._left, self._width = np.empty(0), np.empty(0)
        self._samples = np.empty((0, DEGREE + 1))
        self._seen: dict[bytes, Array] = {}

    def again(self) -> "InterpolatedField":
        """An empty field that reuses this one's evaluations, but not its history of queries."""
        other = InterpolatedField(
            self._function, self._link, self._centre, self._spread, self._like, self._edges
        )
        other._seen = self._seen
        return other

    def probe(self, x: Tensor) -> Tensor:
        return self._function(x)

    def opening(self) -> Tensor:
        """The points of the first panels, for a caller that fills several fields in one batch."""
        return self._points(_nodes(self._edges[:-1], np.diff(self._edges)))

    def open(self, values: Tensor) -> None:
        """Start from the function's values at ``opening``."""
        self._left, self._width = self._edges[:-1], np.diff(self._edges)
        self._samples = _finite(values).reshape(-1, DEGREE + 1)
        with np.errstate(all="ignore"):
            self._refine()

    def at(self, x: Array) -> Array:
        """Values at a flat array of points."""
        with np.errstate(all="ignore"):
            return self._interpolate(self._link.inverse(x), 0)[0]

    def derivatives(self, x: Tensor, order: int) -> list[Tensor]:
        y = self._link.inverse(x[:, 0].detach().double().cpu().numpy())
        with np.errstate(all="ignore"):
            out = self._interpolate(y, order)
            if self._link.sides and order:
                slope = np.exp(self._link.log_slope(y))
                if order > 1:
                    out[2] = (out[2] - out[1] * self._link.bend(y)[0]) / slope**2
                out[1] = out[1] / slope
        return [torch.from_numpy(part).to(x).reshape(-1, *[1] * k) for k, part in enumerate(out)]

    def _interpolate(self, y: Array, order: int) -> list[Array]:
        finite = y[np.isfinite(y)]
        self._cover(finite.min(initial=self._centre), finite.max(initial=self._centre))
        panel = (np.searchsorted(self._left, y, "right") - 1).clip(0)
        half = self._width[panel] / 2
        t = (y - self._left[panel]) / half - 1
        coefficients, out = self._powers, []
        for k in range(order + 1):
            value = np.zeros_like(t)
            for column in coefficients[::-1]:
                value = value * t + column[panel]
            out.append(value / half**k)
            coefficients = coefficients[1:] * np.arange(1, len(coefficients))[:, None]
        return out

    def _sample(self, y: Array) -> Array:
        if (key := y.tobytes()) not in self._seen:
            self._seen[key] = _finite(self._function(self._points(y)))
        return self._seen[key].reshape(y.shape)

    def _points(self, y: Array) -> Tensor:
        return torch.from_numpy(self._link(y.clip(*self._link.reach))).to(self._like).reshape(-1, 1)

    def _cover(self, low: float, high: float) -> None:
        """Add panels, each three times as far out as the last, until [low, high] is inside."""
        centre, (least, most) = self._centre, self._link.reach
        edges = []
        if not len(self._left):
            self.open(
                torch.from_numpy(self._sample(_nodes(self._edges[:-1], np.diff(self._edges))))
            )
        start, end = self._left[0], self._left[-1] + self._width[-1]
        while start > max(low, least):
            edges.append((max(3 * start - 2 * centre, least), start))
            start = edges[-1][0]
        while end < min(high, most) - 1e-12 * (end - centre):
            edges.append((end, min(3 * end - 2 * centre, most)))
            end = edges[-1][1]
        if edges:
            left, right = np.array(edges).T
            samples = self._sample(_nodes(left, right - left))
            self._extend(np.ones(len(self._left), bool), left, right - left, samples)
            self._refine()

    def _extend(self, keep: Array, left: Array, width: Array, samples: Array) -> None:
        left = np.concatenate([self._left[keep], left])
        order = np.argsort(left)
        self._left, self._width = left[order], np.concatenate([self._width[keep], width])[order]
        self._samples = np.concatenate([self._samples[keep], samples])[order]

    def _refine(self) -> None:
        while len(self._left) < MAX_PANELS and (rough := self._rough()).any():
            left, width = self._left[rough], self._width[rough]
            both = np.empty((len(left), 2 * DEGREE + 1))
            both[:, ::2] = self._samples[rough]
            both[:, 1::2] = self._sample(
                left[:, None] + width[:, None] * (np.arange(DEGREE) + 0.5) / DEGREE
            )
            halves = np.concatenate([both[:, : DEGREE + 1], both[:, DEGREE:]])
            self._extend(
                ~rough, np.concatenate([left, left + width / 2]), np.tile(width / 2, 2), halves
            )
        middle = self._samples[:, DEGREE // 2]
        self._powers = ((self._samples - middle[:, None]) @ _TO_POWERS).T.copy()
        self._powers[0] += middle

    def _rough(self) -> Array:
        samples = self._samples
        lowest = np.fmin.reduce(samples, 1)
        floor = np.fmin.reduce(lowest)
        # A field that hardly varies belongs to a problem with a small unit of energy.
        unit = min(1.0, (np.fmax.reduce(samples, None) - floor) / 40)
        height = (lowest - floor) / unit
        allowed = unit * 1e-5 * (1 + height) * (height / 20).clip(1, 1e3)
        allowed *= (self._spread / self._width).clip(1, 100)  # a narrow panel holds little mass
        allowed = allowed + self._rounding * np.fmin.reduce(np.abs(samples), 1)
        roughness = np.abs((samples - lowest[:, None]) @ _TO_ROUGHNESS).sum(1)
        broken = np.isnan(roughness) & (height < 1e3) & (self._width > 1e-2 * self._spread)
        resolvable = self._width > 1e-13 * np.abs(self._left) + 1e-14 * self._spread
        return ((roughness > allowed) | broken) & resolvable


class InterpolatedAverage(Average):
    """An average with costly fields. Each is built once, and its users share its evaluations."""

    @abstractmethod
    def interpolate(self, j: int) -> InterpolatedField:
        """Build the field of block j."""

    @cached_property
    def _kept(self) -> dict[int, InterpolatedField]:
        return {}

    def kept_field(self, j: int) -> InterpolatedField:
        if j not in self._kept:
            self._kept[j] = self.interpolate(j)
        return self._kept[j]

    def field(self, j: int) -> Field:
        return self.kept_field(j).again()


def _finite(values: Tensor) -> Array:
    array = values.double().cpu().numpy()
    return np.where(np.isfinite(array), array, np.nan)


def _nodes(left: Array, width: Array) -> Array:
    return left[:, None] + width[:, None] * (_NODES + 1) / 2
