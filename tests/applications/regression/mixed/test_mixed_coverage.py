"""With parameters drawn from the prior, a true posterior's 90% intervals hold them 90% of the time.

``make coverage-mixed`` runs 200 data sets a family.
"""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wpcg
from tests.reference import mixed

SETS = int(os.environ.get("WPCG_COVERAGE_SETS", 10))
GROUPS, SIZE, NOISE_PRIOR = 12, 4, (3.0, 1.0)
PRIORS = {"prior_sd": 1, "group_prior_sd": 1, "standardize": False}


def covered(family: str, seed: int) -> dict[str, float]:
    """For each parameter, whether its interval holds it; for the effects, the share that do."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), SIZE)
    (intercept, slope), sd, x = rng.normal(size=2), abs(rng.normal()), rng.normal(size=len(g))
    truth = {"intercept": intercept, "x": slope, "sd(intercept|g)": sd}
    truth["intercept|g"] = effects = sd * rng.normal(size=GROUPS)
    own, options = 1.0, {}
    if family == "linear":
        truth["noise_sd"] = own = (NOISE_PRIOR[1] / rng.gamma(NOISE_PRIOR[0])) ** 0.5
        options = {"noise_prior": NOISE_PRIOR}
    if family == "negative_binomial":
        truth["dispersion"] = own = 1 / rng.uniform() - 1
    y = mixed.outcomes(family, intercept + slope * x + effects[g], rng, own)
    if not np.ptp(y):  # refused as input; leaving sets out by their data alone keeps the rate
        return covered(family, seed + 10**6)
    table = pd.DataFrame({"y": y, "x": x, "g": g, "n": mixed.TRIALS})
    formula = f"{'p(y, n)' if family == 'binomial' else 'y'} ~ x + (1 | g)"
    problem = wpcg.glm(table, formula=formula, family=family, **PRIORS, **options)
    posterior = wpcg.infer(problem, draws=1000, seed=seed)
    ranks = {name: (posterior.draws[name].numpy() < v).mean(0) for name, v in truth.items()}
    inside = {name: np.mean(abs(rank - 0.5) < 0.45) for name, rank in ranks.items()}
    return inside | {"reliable": posterior.reliable}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
@pytest.mark.parametrize("family", mixed.FAMILIES)
def test_intervals_cover_at_their_rate(family):
    first = mixed.FAMILIES.index(family) * 10**4
    rates = pd.DataFrame(covered(family, first + k) for k in range(SETS)).mean()
    print(f"\n{family}, {SETS} sets: {rates.round(3).to_dict()}")
    assert rates.pop("reliable") >= 0.9
    low, high = np.array(stats.binom.interval(0.999, SETS, 0.9)) / SETS
    assert rates.between(low, high).all()
    # The groups are nearly independent trials, so they make the sharpest check.
    assert abs(rates["intercept|g"] - 0.9) < 5 * np.sqrt(0.09 / SETS / GROUPS)
