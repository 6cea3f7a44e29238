"""Each family's posterior against quadrature of SciPy's densities, and its intervals' coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_softmax, softmax

import wpcg

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")

FAMILIES = [
    *("linear", "student_t", "logistic", "binomial"),
    *("multinomial", "poisson", "negative_binomial"),
]
SETS, ROWS, TRIALS, NOISE_PRIOR = 200, 30, 5, (3.0, 1.0)


def simulate(family, rng):
    """The arguments of ``glm``, and parameters drawn from the prior that they state."""
    x, (a, b, c, d) = rng.normal(size=ROWS), rng.normal(size=4)
    eta, truth, options = a + b * x, {"intercept": a, "x": b}, {}
    if family in ("linear", "student_t"):
        options = {"noise_prior": NOISE_PRIOR}
        truth["noise_sd"] = sd = (NOISE_PRIOR[1] / rng.gamma(NOISE_PRIOR[0])) ** 0.5
        noise = rng.normal(size=ROWS)
        if family == "student_t":
            truth["noise_df"] = 1 + rng.gamma(2, 10)
            noise = rng.standard_t(truth["noise_df"], ROWS)
        y = eta + sd * noise
    elif family in ("logistic", "binomial"):
        y = rng.binomial(TRIALS if family == "binomial" else 1, expit(eta))
    elif family == "multinomial":
        truth = {"intercept[y=1]": a, "x[y=1]": b, "intercept[y=2]": c, "x[y=2]": d}
        y = rng.multinomial(1, softmax([0 * x, eta, c + d * x], 0).T).argmax(1)
    elif family == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        truth["dispersion"] = alpha = 1 / rng.uniform() - 1
        y = rng.poisson(np.exp(eta) * rng.gamma(1 / alpha, alpha, ROWS))
    # Such outcomes are refused. Leaving sets out by their data alone keeps the rate.
    if len(set(y)) < (3 if family == "multinomial" else 2):
        return simulate(family, rng)
    options |= {"formula": "p(y, n) ~ x" if family == "binomial" else "y ~ x", "family": family}
    table = pd.DataFrame({"y": y, "x": x, "n": TRIALS})
    return {"X": table, "prior_sd": 1, "standardize": False} | options, truth


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_cover_at_their_rate(family):
    rng, rows = np.random.default_rng(FAMILIES.index(family)), []
    for seed in range(SETS):
        options, truth = simulate(family, rng)
        posterior = wpcg.infer(wpcg.glm(**options), draws=1000, seed=seed)
        ranks = {name: (posterior.draws[name].numpy() < v).mean() for name, v in truth.items()}
        rows.append({name: abs(rank - 0.5) < 0.45 for name, rank in ranks.items()})
        rows[-1]["reliable"] = posterior.reliable
    rates = pd.DataFrame(rows).mean()
    print(f"\n{family}, {SETS} sets: {rates.round(3).to_dict()}")
    assert rates.pop("reliable") >= 0.95
    assert rates.between(*np.array(stats.binom.interval(0.999, SETS, 0.9)) / SETS).all()


AXIS = np.linspace(-4, 4, 201)
COUNTS = np.array([0, 0, 1, 1, 2, 3, 5, 9, 0, 4, 14, 2])


def negative_binomial(y, a, u):  # u = log α, and α/(1 + α) is uniform
    shape = np.exp(-u)
    return stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(a))), stats.logistic.logpdf(u)


def student_t(y, a, u):  # ν = 1 + exp(u + 1)
    excess = np.exp(u + 1)
    return stats.t.logpdf(y, 1 + excess, a, 2), stats.gamma.logpdf(excess, 2, scale=10) + u


def multinomial(y, a, b):
    return log_softmax([0 * a, a, b], 0)[y], stats.norm.logpdf(b)


@pytest.mark.parametrize(
    ("law", "y", "options", "second", "undo"),
    [
        (negative_binomial, COUNTS, {}, "dispersion", np.log),
        (student_t, COUNTS, {"noise_sd": 2}, "noise_df", lambda df: np.log(df - 1) - 1),
        (multinomial, COUNTS % 3, {}, "intercept[y=2]", np.positive),
    ],
)
def test_against_quadrature(law, y, options, second, undo):
    a, u = np.meshgrid(AXIS, AXIS, indexing="ij")
    log = sum(law(value, a, u)[0] for value in y) + law(y[0], a, u)[1] + stats.norm.logpdf(a)
    mass, table = softmax(log), pd.DataFrame({"y": y})
    problem = wpcg.glm(table, formula="y ~ 1", family=law.__name__, prior_sd=1, **options)
    draws = wpcg.infer(problem).draws
    for grid, found in (a, draws[problem.names[0]].numpy()), (u, undo(draws[second].numpy())):
        mean = (mass * grid).sum()
        sd = (mass * (grid - mean) ** 2).sum() ** 0.5
        assert (found.mean(), found.std()) == pytest.approx((mean, sd), abs=0.06 * sd)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_weight_stands_for_repeated_rows(family):
    rng = np.random.default_rng(1)
    options, _ = simulate(family, rng)
    table, weights = options.pop("X"), rng.integers(0, 4, ROWS)
    weighted = wpcg.glm(table.assign(w=weights), weights="w", **options)
    repeated = wpcg.glm(table.loc[table.index.repeat(weights)].reset_index(drop=True), **options)
    found, expected = (wpcg.infer(problem) for problem in (weighted, repeated))
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=0.05)
    a, b = found.summary(), expected.summary()
    assert (abs(a["mean"] - b["mean"]) < 0.1 * b["sd"]).all()
    assert wpcg.minimize(weighted).status == "converged"
    assert weighted.figures(found)["predictive"].axes
