"""Orthogonal arrays of normal scores: any two columns, and most threes, are independent."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from wpcg.core.marginals import Array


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
