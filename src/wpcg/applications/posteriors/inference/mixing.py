"""Whether Markov chains have mixed: rank-normalised R̂ and ESS (Vehtari and others, 2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from wpcg.core.marginals import Array

MIXED = 1.05  # R̂ of many short chains, which is 1.016 when each is worth 64 independent draws


@dataclass(frozen=True)
class Mixing:
    """The largest R̂, the least ESS of a centre or a spread, and the coordinate of that R̂."""

    r_hat: float
    ess: float
    coordinate: int


def mixing(draws: Array, most: int = 50) -> Mixing:
    """Of draws (chains, length, D): of every coordinate, if there are no more than ``most``.

    Ranking thousands is slow. Of more, it takes the ``most`` / 2 whose means differ most between
    half chains, and as many whose spreads do.
    """
    from arviz_stats.base import array_stats

    columns = list(range(draws.shape[2])) if draws.shape[2] <= most else _suspects(draws, most // 2)
    chains = np.moveaxis(draws, 2, 0)[columns]
    folded = np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True))
    # Ranked here, once for both diagnostics: that is most of their cost.
    scores = np.array([_normal_scores(chains), _normal_scores(folded)])
    r_hat = np.nan_to_num(array_stats.rhat(scores, method="split"), nan=np.inf, posinf=np.inf).max(
        0
    )
    centre, spread = array_stats.ess(scores, method="mean")
    ess = np.minimum(centre, 1.5 * spread)
    least = float(np.nan_to_num(ess, nan=1.0).min())
    return Mixing(float(r_hat.max()), least, columns[int(r_hat.argmax())])


def _normal_scores(chains: Array) -> Array:
    """Of each coordinate's ranks over all chains, by Blom's formula. Ties share their mean rank."""
    flat = chains.reshape(len(chains), -1)
    table = ndtri((np.arange(1, flat.shape[1] + 0.5, 0.5) - 3 / 8) / (flat.shape[1] + 1 / 4))
    scores = np.empty_like(flat)
    for values, out in zip(flat, scores, strict=True):
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        out[:] = table[2 * counts.cumsum() - counts - 1][which]
    return scores.reshape(chains.shape)


def _suspects(draws: Array, count: int) -> list[int]:
    centred, found = draws - draws.mean((0, 1)), set[int]()
    for values in (centred, np.abs(centred)):
        halves = np.concatenate([half.mean(1) for half in np.array_split(values, 2, axis=1)])
        between = np.nan_to_num(halves.var(0) / values.var((0, 1)), nan=np.inf)
        found.update(np.argsort(-between)[:count].tolist())
    return sorted(found)
