"""The posterior of mixed models, against quadrature, NUTS and identities of the density."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as laws

import wpcg
from tests.reference import mixed
from wpcg.applications.regression.mixed.gibbs import sample

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
PRIORS = {"prior_sd": 3, "group_prior_sd": 2, "standardize": False}


def one_way(family, groups, size, sd):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    eta = -1 + sd * rng.normal(size=groups)[g]
    table = pd.DataFrame({"g": g, "y": mixed.outcomes(family, eta, rng, 1.0)})
    known = {"noise_sd": 1.0} if family == "linear" else {}
    return table, wpcg.glm(table, formula="y ~ 1 + (1 | g)", family=family, **PRIORS, **known)


@pytest.mark.parametrize(
    ("family", "groups", "size", "sd", "box"),
    [
        pytest.param("linear", 20, 5, 0.0, (-1.8, -0.4, 1.2), id="an sd of zero"),
        pytest.param("logistic", 100, 2, 0.0, (-2.2, 0, 3), id="pairs, an sd of zero"),
        pytest.param("logistic", 150, 2, 3.0, (-3.5, 1, 7), id="pairs, a large sd", marks=slow),
        pytest.param("logistic", 3, 10, 2.0, (-7, 5, 8), id="three groups", marks=slow),
        pytest.param("poisson", 80, 2, 2.0, (-2.5, 0.5, 4), id="many zeros", marks=slow),
    ],
)
def test_against_quadrature(family, groups, size, sd, box):
    table, problem = one_way(family, groups, size, sd)
    posterior = wpcg.infer(problem)
    mean, spread = mixed.errors(posterior.summary(), mixed.one_way(family, table, 3, 2, box))
    assert posterior.reliable and mean < 0.1 and spread < 0.1


@pytest.mark.parametrize("name", ["sleepstudy", "cbpp", pytest.param("VerbAgg", marks=slow)])
def test_against_nuts(name):
    if (table := mixed.lme4_table(name)) is None:
        pytest.skip(mixed.NO_LME4)
    settings, exact = mixed.nuts(name)
    posterior = wpcg.infer(wpcg.glm(table, **settings))
    summary = posterior.summary()
    assert posterior.reliable and set(summary.index) == set(exact.index)
    assert max(mixed.errors(summary, exact)) < 0.1


@pytest.mark.parametrize(
    "family", ["linear", *(pytest.param(name, marks=slow) for name in mixed.FAMILIES[1:])]
)
def test_the_draws_satisfy_steins_identities(family):
    """E ∂log p = 0 and E x·∂log p = −1 in every coordinate, for a density written out afresh.

    The model has all the parts at once: nested and crossed factors, correlated slopes, an offset,
    weights and Student-t priors.
    """
    rng, rows = np.random.default_rng(1), 160
    a, b, c = (rng.integers(k, size=rows) for k in (6, 3, 5))
    x, o, w = rng.normal(size=rows), rng.normal(size=rows) / 3, rng.integers(1, 3, rows)
    eta = o + 0.5 * x + rng.normal(size=6)[a] * (1 + x / 2) + rng.normal(size=5)[c] / 2
    y = mixed.outcomes(family, eta + rng.normal(size=18)[3 * a + b] / 2, rng)
    table = pd.DataFrame({"a": a, "b": b, "c": c, "x": x, "o": o, "w": w, "y": y, "n": 5})
    left = "p(y, n)" if family == "binomial" else "y"
    formula = f"{left} ~ x + offset(o) + (x | a) + (1 | a:b) + (1 | c)"
    problem = wpcg.glm(table, formula=formula, family=family, weights="w", prior_df=4, **PRIORS)
    posterior = wpcg.infer(problem)
    draws = posterior.draws
    assert posterior.reliable

    sds = [draws[f"sd({name})"] for name in ("intercept|a", "x|a", "intercept|a:b", "intercept|c")]
    rho, first = draws["cor(intercept,x|a)"][:, None], draws["intercept|a"] / sds[0][:, None]
    own = draws.get("noise_sd", draws.get("dispersion"))
    parts = [
        torch.stack([draws["intercept"], draws["x"]], 1),
        torch.stack(sds, 1).log(),
        rho.atanh(),
        first,
        (draws["x|a"] / sds[1][:, None] - rho * first) / (1 - rho**2).sqrt(),
        draws["intercept|a:b"] / sds[2][:, None],
        draws["intercept|c"] / sds[3][:, None],
        rho[:, :0] if own is None else own[:, None].log(),
    ]
    point = torch.cat(parts, 1).requires_grad_()
    beta, log_sd, z, *u, log_own = point.split([part.shape[1] for part in parts], 1)
    sd, rho, own = log_sd.exp().T[..., None], z.tanh(), log_own.exp()
    x, o, w, y = (torch.tensor(v, dtype=torch.float64) for v in (x, o, w, y))
    slopes = beta[:, 1:] + sd[1] * (rho * u[0] + (1 - rho**2).sqrt() * u[1])
    eta = o + beta[:, :1] + slopes[:, a] * x + sd[0] * u[0][:, a]
    eta = eta + sd[2] * u[2][:, 3 * a + b] + sd[3] * u[3][:, c]
    law = {
        "linear": lambda: laws.Normal(eta, own),
        "logistic": lambda: laws.Bernoulli(logits=eta),
        "binomial": lambda: laws.Binomial(mixed.TRIALS, logits=eta),
        "poisson": lambda: laws.Poisson(eta.exp()),
        "negative_binomial": lambda: laws.NegativeBinomial(1 / own, logits=eta + log_own),
    }[family]()
    log = (law.log_prob(y) @ w).sum() + laws.StudentT(4, 0, 3).log_prob(beta).sum()
    log = log + (log_sd - (log_sd.exp() / 2) ** 2 / 2).sum() + (1 - rho**2).log().sum()
    log = log - sum((v**2).sum() for v in u) / 2
    if family == "negative_binomial":
        log = log + (log_own - 2 * own.log1p()).sum()
    (slope,) = torch.autograd.grad(log, point)
    zeros = torch.cat([slope, (point - point.mean(0)).detach() * slope + 1], 1)
    chains = zeros.unflatten(0, (posterior.chains, -1)).mean(1)
    scores = chains.mean(0) / chains.std(0) * posterior.chains**0.5
    assert scores.abs().max() < 5 and scores.square().mean() < 2


def test_chains_that_are_cut_short_are_flagged():
    posterior = wpcg.infer(one_way("logistic", 150, 2, 3.0)[1], draws=1000, effort=0.01)
    assert not posterior.reliable
    assert "have not mixed, least of all in 'sd(intercept|g)'" in posterior.warnings[0]


def test_many_effects_give_fewer_draws_and_say_so(monkeypatch):
    monkeypatch.setattr(sample, "MOST_CELLS", 20 * 1600)
    monkeypatch.setattr(sample, "DOUBLE_CELLS", 1000)
    posterior = wpcg.infer(one_way("linear", 20, 5, 1.0)[1])
    assert posterior.draws["intercept|g"].shape == (1600, 20)
    assert posterior.draws["intercept|g"].dtype == torch.float32
    assert posterior.reliable and "1,600 draws, not 4,000" in posterior.notes[0]
