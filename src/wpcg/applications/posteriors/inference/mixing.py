"""Whether Markov chains have mixed: rank-normalised R̂ and ESS (Vehtari and others, 2021)."""

from dataclasses import dataclass

import numpy as np

from wpcg.core.marginals import Array

EXAMINED = 6  # coordinates, for each of two screens; ranking every one of thousands is slow


@dataclass(frozen=True)
class Mixing:
    """The largest R̂, the least ESS of a centre or a spread, and the coordinate of that R̂."""

    r_hat: float
    ess: float
    coordinate: int


def mixing(points: Array) -> Mixing:
    """Of draws (transitions, chains, D)."""
    from arviz_stats.base import array_stats

    centred = points - points.mean((0, 1))
    suspects: set[int] = set()
    for values in (centred, np.abs(centred)):
        halves = np.concatenate([half.mean(0) for half in np.array_split(values, 2)])
        between = np.nan_to_num(halves.var(0) / values.var((0, 1)), nan=np.inf)
        suspects.update(np.argsort(-between)[:EXAMINED].tolist())
    columns = sorted(suspects)
    chains = points[:, :, columns].T
    r_hat = np.nan_to_num(array_stats.rhat(chains), nan=np.inf, posinf=np.inf)
    folded = np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True))
    ess = np.minimum(array_stats.ess(chains), 1.5 * array_stats.ess(folded))
    least = float(np.nan_to_num(ess, nan=1.0).min())
    return Mixing(float(r_hat.max()), least, columns[int(r_hat.argmax())])
