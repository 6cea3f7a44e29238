"""Data for mixed models, and posteriors by methods that share nothing with the product.

The files ``mixed_*.json`` hold long NumPyro NUTS runs on three data sets of the R package lme4
(Bates, Mächler, Bolker and Walker). The data are under the GPL, so they are taken from R.
"""

import io
import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

NO_LME4 = "R with lme4 is not installed (Debian: r-cran-lme4)"
FAMILIES = ("linear", "logistic", "binomial", "poisson", "negative_binomial")
TRIALS = 5


def run_r(program: str) -> str | None:
    """What an R program prints; None without R or lme4."""
    if (rscript := shutil.which("Rscript")) is None:
        return None
    guard = 'if (!nzchar(system.file(package="lme4"))) quit(status=77); '
    done = subprocess.run([rscript, "-e", guard + program], capture_output=True, text=True)
    if done.returncode == 77:
        return None
    done.check_returncode()
    return done.stdout


@cache
def lme4_table(name: str) -> pd.DataFrame | None:
    text = run_r(f'data({name}, package="lme4"); write.csv({name}, row.names=FALSE)')
    return None if text is None else pd.read_csv(io.StringIO(text))


def nuts(name: str) -> tuple[dict, pd.DataFrame]:
    """The arguments of ``glm``, and the mean and sd of each parameter."""
    stored = json.loads(Path(__file__).with_name(f"mixed_{name}.json").read_text(encoding="utf-8"))
    return stored["settings"], pd.DataFrame(stored["parameters"]).T


def errors(summary: pd.DataFrame, exact: pd.DataFrame) -> tuple[float, float]:
    """The largest error of a mean, in sds, and the largest relative error of an sd."""
    ours = summary.loc[exact.index]
    means = (ours["mean"] - exact["mean"]) / exact["sd"]
    return float(means.abs().max()), float((ours["sd"] / exact["sd"] - 1).abs().max())


def outcomes(family: str, eta: np.ndarray, rng: np.random.Generator, own: float = 0.5):
    """``own`` is the noise sd or the dispersion. A binomial outcome has ``TRIALS`` trials."""
    if family == "linear":
        return eta + own * rng.normal(size=len(eta))
    if family in ("logistic", "binomial"):
        return rng.binomial(1 if family == "logistic" else TRIALS, expit(eta))
    frailty = 1 if family == "poisson" else rng.gamma(1 / own, own, len(eta))
    return rng.poisson(np.exp(eta) * frailty)


def one_way(family: str, table: pd.DataFrame, prior_sd: float, group_prior_sd: float, box):
    """The posterior of y ~ 1 + (1 | g) by quadrature, with a noise sd of 1 if it is linear.

    ``box`` is the intercept's lower and upper end and the sd's upper end.
    """
    sums = table.groupby("g")["y"].agg(["size", "sum"]).value_counts()
    intercept, sd = np.linspace(*box[:2], 70), (np.arange(100) + 0.5) * box[2] / 100
    scores = np.linspace(-6, 6, 121)
    eta = intercept[:, None, None] + sd[:, None] * scores
    partition = {
        "linear": lambda: eta**2 / 2,
        "logistic": lambda: np.logaddexp(0, eta),
        "poisson": lambda: np.exp(eta.clip(max=50)),
    }[family]()
    log = -((intercept[:, None] / prior_sd) ** 2 + (sd / group_prior_sd) ** 2) / 2
    for (size, total), count in sums.items():
        log = log + count * logsumexp(total * eta - size * partition - scores**2 / 2, -1)
    mass = np.exp(log - logsumexp(log))
    assert mass[[0, -1]].sum() + mass[:, -1].sum() < 2e-3, "the box is too small"
    rows = {}
    for name, x, p in ("intercept", intercept, mass.sum(1)), ("sd(intercept|g)", sd, mass.sum(0)):
        rows[name] = {"mean": p @ x, "sd": np.sqrt(p @ (x - p @ x) ** 2)}
    return pd.DataFrame(rows).T
