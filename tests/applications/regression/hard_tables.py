"""Simulated tables of the kinds that are slow or stuck for a plain coordinate method."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit


def census(rows=49_000):
    """Six numbers and eight categories of about 100 levels, of which five rare ones lack events."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 6)), columns=list("uvwxyz"))
    frame["z"] = rng.lognormal(8, 1, rows) * (rng.random(rows) < 0.08)  # as capital gains are
    eta, never = -1.8 + 0.5 * frame.u + 0.8 * frame.v + 3e-4 * frame.z, np.zeros(rows, bool)
    for name, count in zip("abcdefgh", (9, 16, 7, 15, 6, 5, 2, 42), strict=True):
        shares = 1 / np.arange(1, count + 1) ** 1.5
        codes = rng.choice(count - 1, rows, p=shares[:-1] / shares[:-1].sum())
        size = {"a": 10, "b": 80, "c": 3, "d": 20, "h": 1}.get(name, rows // 10)
        codes[rng.choice(rows, size, replace=False)] = count - 1
        frame[name], eta = [f"{name}{k:02}" for k in codes], eta + rng.normal(0, 0.5, count)[codes]
        never |= (codes == count - 1) & (size < 100)
    return {"X": frame.assign(rich=(rng.random(rows) < expit(eta)) & ~never), "y": "rich"}


def nearly_separable(rows=569, columns=30):
    """Correlated measurements that classify all but a few rows, under a nearly flat prior."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 5)) @ rng.normal(size=(5, columns))
    X += 0.3 * rng.normal(size=X.shape)
    signal = X @ rng.normal(size=columns)
    return {"X": X, "y": 25 * signal / signal.std() > rng.logistic(size=rows), "prior_sd": 100}


def wide(family, rows=50, columns=9000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    y = X[:, :5].sum(1) / 3 + rng.normal(size=rows)
    return {"X": X, "y": y > 0 if family == "logistic" else y, "family": family}


CASES = {
    "empty levels": census,
    "nearly separable": nearly_separable,
    "wide logistic": partial(wide, "logistic"),
    "wide linear": partial(wide, "linear"),
}
