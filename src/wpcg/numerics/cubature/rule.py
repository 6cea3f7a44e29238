"""A ladder of ever finer rules for a product of marginals.

A few blocks get a tensor product of Gauss rules. More get a *design* of joint points, at first just
the mean, corrected along each block's axis by that block's own rule. The coarsest is already exact
for the fields of a quadratic V, and of most conjugate and hierarchical models.
In a design any two columns, and most threes, are independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import accumulate

import numpy as np
from scipy.special import ndtri

from wpcg.core.block import Block
from wpcg.core.marginals import Array, Marginal
from wpcg.numerics.cubature.marginal import Nodes, anchor, at_scores, nodes

# Points for each block at each level, by the number of blocks.
TENSOR = {2: (8, 20, 48, 112), 3: (4, 7, 12, 20, 32), 4: (3, 5, 8, 12)}
WORK = 2e6  # the most rows × blocks of a many-level design


@cache
def two_level(columns: int) -> Array:
    """Signs (n, columns) in which any three columns are independent; rows come in ± pairs."""
    size = max(8, 1 << (columns - 1).bit_length())
    rng = np.random.default_rng(0)
    # Single bits first, so that a few columns get the full factorial.
    bits = [0, *(1 << k for k in range(size.bit_length() - 1))]
    masks = np.append(bits, rng.permutation(np.setdiff1d(np.arange(size), bits)))[:columns]
    half = 1.0 - 2 * (np.bitwise_count(rng.permutation(size)[:, None] & masks) % 2)
    half *= rng.choice([-1, 1], columns)
    return np.stack([half, -half], 1).reshape(-1, columns)


def capacity(prime: int, digits: int) -> int:
    """The most columns of an array with prime^digits rows."""
    return int((prime**digits - 1) // (prime - 1))


@cache
def many_level(columns: int, prime: int, digits: int) -> Array:
    """Scores (prime^digits, columns). Each column is a linear form in the row's digits."""
    places, rng = prime ** np.arange(digits), np.random.default_rng(0)
    rows = np.arange(prime**digits)[:, None] // places % prime
    multiples = np.arange(1, prime)[:, None, None]
    # For each form, how many pairs of the chosen ones determine it.
    clashes, forms = rng.random(len(rows)), np.empty((0, digits), dtype=int)
    clashes[0] = np.inf
    for _ in range(columns):
        form = rows[clashes.argmin()]
        spanned = (forms + multiples * form).reshape(-1, digits)
        np.add.at(clashes, (multiples * spanned % prime) @ places, 1)
        clashes[(multiples * form % prime) @ places] = np.inf
        forms = np.vstack([forms, form])
    return _scores(prime)[(rows @ forms.T + prime // 2) % prime]


def _scores(count: int) -> Array:
    """Equally likely values with the first five moments of a standard normal."""
    from scipy.optimize import brentq  # slow to import, and most runs never get here

    even = ndtri((np.arange(count) + 0.5) / count)

    def bent(power: float) -> Array:
        values = np.sign(even) * np.abs(even) ** power
        return np.asarray(values / values.std())

    return bent(brentq(lambda power: np.mean(bent(power) ** 4) - 3, 1, 20))


@dataclass(frozen=True)
class Rung:
    """``order``: of each block's rule. ``prime``: the design's levels, 0 for a tensor product."""

    order: int
    prime: int = 0
    digits: int = 0


@cache
def ladder(dims: tuple[int, ...]) -> tuple[Rung, ...]:
    m, size = len(dims), sum(dims)
    if m == 1:
        return (Rung(0),)
    if m == 2 or (m == size and m in TENSOR):
        return tuple(map(Rung, TENSOR[m]))
    finer = [
        Rung(order, prime, digits)
        for order, prime, digits in ((7, 7, 3), (10, 7, 4), (14, 11, 4))
        if size <= capacity(prime, digits) and prime**digits * m * (1 + m / 50) <= WORK
    ]
    return (Rung(3, 1), Rung(5, 2), *finer)


def spans(dims: Sequence[int]) -> list[slice]:
    """Each block's columns in a joint point."""
    return [slice(end - dim, end) for end, dim in zip(accumulate(dims), dims, strict=True)]


def design(blocks: Sequence[Block], marginals: Sequence[Marginal], scores: Array) -> Array:
    """Joint points for an array of normal scores."""
    parts = zip(blocks, marginals, spans([m.dim for m in marginals]), strict=True)
    return np.concatenate([at_scores(m, scores[:, s], b.domain.bounded) for b, m, s in parts], 1)


def tensor(marginals: Sequence[Marginal], order: int, without: int | None = None) -> Nodes:
    """The product rule; block ``without`` gets a single place-holding point."""
    rules = [
        (np.zeros((1, m.dim)), np.ones(1)) if j == without else nodes(m, order)
        for j, m in enumerate(marginals)
    ]
    picks = np.indices([len(weights) for _, weights in rules]).reshape(len(rules), -1)
    points = np.concatenate([x[pick] for (x, _), pick in zip(rules, picks, strict=True)], 1)
    return points, reduce(np.multiply.outer, [weights for _, weights in rules]).ravel()


@dataclass(frozen=True)
class Corrected:
    """A design and its corrections. Row 0 is the anchor; its weight makes the total one."""

    points: Array  # (n, D)
    weights: Array  # (n,), some negative
    owners: Array  # the block that a row corrects; −1 for the anchor and the design

    @classmethod
    def of(cls, blocks: Sequence[Block], marginals: Sequence[Marginal], rung: Rung) -> "Corrected":
        centre = np.concatenate([anchor(m) for m in marginals])
        rows = np.empty((0, len(centre)))
        if rung.prime == 2:
            rows = design(blocks, marginals, two_level(len(centre)))
        elif rung.prime > 2:
            rows = design(blocks, marginals, many_level(len(centre), rung.prime, rung.digits))
        points = [centre[None], rows]
        weights = [np.zeros(1), np.ones(len(rows)) / max(len(rows), 1)]
        for marginal, span in zip(marginals, spans([m.dim for m in marginals]), strict=True):
            x, w = nodes(marginal, rung.order)
            if len(rows):  # take away what the design itself makes of this block
                used, counts = np.unique(rows[:, span], axis=0, return_counts=True)
                x, w = np.concatenate([x, used]), np.append(w, -counts / len(rows))
            points.append(np.tile(centre, (len(x), 1)))
            points[-1][:, span] = x
            weights.append(w)
        owners = np.repeat([-1, -1, *range(len(marginals))], [len(w) for w in weights])
        return cls(np.concatenate(points), np.concatenate(weights), owners)

    def over(self, wanted: Array) -> tuple[Array, Array]:
        """The rows and weights that average over the blocks marked in ``wanted``."""
        rows = np.flatnonzero(np.append(wanted, True)[self.owners])
        weights = self.weights[rows]
        weights[0] = 1 - weights.sum()
        return rows, weights
