"""Nested grouping factors, whose effects can be integrated out at linear cost.

Along a nest such as pupils ⊂ classes ⊂ schools, a group meets only its own ancestors, so Gaussian
elimination from the finest factor up fills nothing in. Crossed factors lie in different nests.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from wpcg.core.marginals import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """One term such as (1 + x | g).

    Attributes:
        codes: Each row's group, (rows,), from 0 to ``groups`` − 1; each has a row.
        groups: Their number.
        Z: What each of a group's d effects is multiplied by, (rows, d).
        prior_scale: Of the half-normal priors on the d sds.
    """

    codes: Any
    groups: int
    Z: Array
    prior_scale: Array

    @property
    def d(self) -> int:
        return int(self.Z.shape[1])

    def parents(self, other: "Grouping") -> Any:
        """The group of ``other`` that holds each of these; None if it is not nested in it."""
        found = np.zeros(self.groups, dtype=np.int64)
        found[self.codes] = other.codes
        return found if np.array_equal(found[self.codes], other.codes) else None


def find_nests(terms: Sequence[Grouping]) -> list[list[int]]:
    """Chains of terms, finest first, such that any two nested terms share a chain."""
    order = sorted(range(len(terms)), key=lambda t: -terms[t].groups)
    inside = {
        (s, t)
        for i, s in enumerate(order)
        for t in order[i + 1 :]
        if terms[s].parents(terms[t]) is not None
    }
    nests: list[list[int]] = []
    for seed in [*sorted(inside), *((t,) for t in order)]:
        if not any(set(seed) <= set(nest) for nest in nests):
            members = set(seed)
            for t in order:
                if all((s, t) in inside or (t, s) in inside or s == t for s in members):
                    members.add(t)
            nests.append([t for t in order if t in members])
    return nests


def slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]


class Nest:
    """Terms that are each nested in the next. A *column* is one effect of one term.

    Attributes:
        terms: Their positions among the model's terms, finest first.
        columns: The (term, effect) of each column.
        spans: Each column's part of the nest's effects.
        inside, outside: The positions of its effects among all effects, and of the others.
    """

    def __init__(self, terms: Sequence[Grouping], members: Sequence[int]) -> None:
        self.terms = list(members)
        self.columns = [(t, a) for t in members for a in range(terms[t].d)]
        self.spans = slices([terms[t].groups for t, _ in self.columns])
        spans = slices([term.groups * term.d for term in terms])
        self.inside = np.r_[tuple(spans[t] for t in members)]
        self.outside = np.setdiff1d(np.arange(spans[-1].stop), self.inside)
        self._parents, self._runs = {}, {}
        for i, s in enumerate(members):
            for t in members[i + 1 :]:
                self._parents[s, t] = parents = terms[s].parents(terms[t])
                order = np.argsort(parents, kind="stable")
                self._runs[s, t] = order, parents[order].searchsorted(np.arange(terms[t].groups))

    def lift(self, values: Array, fine: int, coarse: int) -> Array:
        """Sum values (..., groups of the term ``fine``) within the groups of ``coarse``."""
        if fine == coarse:
            return values
        order, starts = self._runs[fine, coarse]
        return np.add.reduceat(values.take(order, -1), starts, -1)

    def spread(self, values: Array, coarse: int, fine: int) -> Array:
        """Give each group of ``fine`` its ancestor's value."""
        return values if fine == coarse else values.take(self._parents[fine, coarse], -1)


class Cholesky:
    """L, where LLᵀ = τ·ZᵀWZ + Σ⁻¹ is the precision of a nest's effects, for a batch of τ and Σ.

    Its methods take and return vectors of shape (batch, vectors, the nest's effects).

    Args:
        nest: The nest.
        gram: For columns i ≤ j, the entry of ZᵀWZ for each group of column i.
        precisions: Σ⁻¹ (batch, d, d) of each of the nest's terms, by position in the model.
        tau: The noise precision, (batch, 1, 1).
    """

    def __init__(
        self,
        nest: Nest,
        gram: dict[tuple[int, int], Array],
        precisions: dict[int, Array],
        tau: Array,
    ) -> None:
        self.nest, self._owner = nest, [t for t, _ in nest.columns]
        rest = {key: entry * tau for key, entry in gram.items()}
        for i, j in rest:
            (s, a), (t, b) = nest.columns[i], nest.columns[j]
            if s == t:
                rest[i, j] += precisions[s][:, a, b, None, None]
        count = len(nest.columns)
        self.diagonal = np.empty((len(tau), 1, len(nest.inside)))
        self._below: list[dict[int, Array]] = []
        for i, span in enumerate(nest.spans):
            pivot = np.sqrt(rest[i, i], out=self.diagonal[..., span])
            self._below.append(below := {j: rest[i, j] / pivot for j in range(i + 1, count)})
            for j in below:
                for k in range(j, count):
                    rest[j, k] -= self._lift(below[j] * below[k], i, j)

    def _lift(self, values: Array, i: int, j: int) -> Array:
        return self.nest.lift(values, self._owner[i], self._owner[j])

    def _spread(self, x: Array, j: int, i: int) -> Array:
        return self.nest.spread(x[..., self.nest.spans[j]], self._owner[j], self._owner[i])

    def log_det(self) -> Array:
        """log det L, (batch,)."""
        return np.log(self.diagonal).sum((1, 2))

    def forward(self, x: Array) -> Array:
        """L⁻¹x, in place."""
        for i, span in enumerate(self.nest.spans):
            x[..., span] /= self.diagonal[..., span]
            for j, entry in self._below[i].items():
                x[..., self.nest.spans[j]] -= self._lift(entry * x[..., span], i, j)
        return x

    def backward(self, x: Array) -> Array:
        """L⁻ᵀx, in place."""
        for i, span in reversed(list(enumerate(self.nest.spans))):
            for j, entry in self._below[i].items():
                x[..., span] -= entry * self._spread(x, j, i)
            x[..., span] /= self.diagonal[..., span]
        return x

    def whiten(self, x: Array) -> Array:
        """Lᵀx, the inverse of ``backward``."""
        out = x * self.diagonal
        for i, span in enumerate(self.nest.spans):
            for j, entry in self._below[i].items():
                out[..., span] += entry * self._spread(x, j, i)
        return out
