"""Posteriors with independent answers: exact draws, quadrature, or stored NUTS runs.

Each case returns a problem and, for each name, a row a number: its sd and then its quantiles.
"""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from scipy import stats
from torch import distributions as D

import wpcg
from tests.applications.posteriors.inference.models import MODELS

STORED = Path(__file__).parents[3] / "reference" / "posteriors.npz"
LEVELS = (np.arange(200) + 0.5) / 200
MANY = 400_000
POSITIVE = {"bounds": (0, None)}
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # of coaching in eight schools (Rubin 1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def described(draws):
    draws = draws.reshape(len(draws), -1)
    return np.column_stack([draws.std(0), np.quantile(draws, LEVELS, axis=0).T])


def exactly(*laws):
    return np.array([[law.std(), *law.ppf(LEVELS)] for law in laws])


def error(posterior, answer):
    """The largest root mean square gap between a number's quantiles and the answer's, in sds."""
    gaps = []
    for name, rows in answer.items():
        gap = described(posterior.draws[name].numpy())[:, 1:] - rows[:, 1:]
        gaps.append(np.sqrt((gap**2).mean(1)) / np.maximum(rows[:, 0], 1e-6 * (rows[:, 0] < 1e-12)))
    return float(np.concatenate(gaps).max())


def correlated():
    """50 coordinates with neighbours correlated by 0.999, in units 10⁶ apart."""
    sd, mean = np.geomspace(1e-3, 1e3, 50), np.linspace(-20, 20, 50)
    factor = np.linalg.cholesky(0.999 ** np.abs(np.arange(50)[:, None] - np.arange(50)))
    law = D.MultivariateNormal(torch.tensor(mean), scale_tril=torch.tensor(sd[:, None] * factor))
    problem = wpcg.model(lambda x: law.log_prob(x), {"x": {"shape": 50}})
    return problem, {"x": exactly(*map(stats.norm, mean, sd))}


def _schools():
    """By quadrature over tau, given which all else is Gaussian."""
    rng, tau = np.random.default_rng(0), np.linspace(0, 200, 200_001)[1:, None]
    weights = 1 / (tau**2 + ERRORS**2)
    precision, pull = weights.sum(1) + 1 / 25, weights @ EFFECTS
    logs = (np.log(weights).sum(1) - np.log(precision) + pull**2 / precision) / 2
    mass = np.exp(logs - weights @ EFFECTS**2 / 2) / (1 + tau[:, 0] ** 2 / 25)
    rows = rng.choice(len(tau), MANY, p=mass / mass.sum())
    mu, tau = rng.normal(pull[rows] / precision[rows], precision[rows] ** -0.5)[:, None], tau[rows]
    variance = 1 / (tau**-2 + ERRORS**-2)
    theta = rng.normal(variance * (mu / tau**2 + EFFECTS / ERRORS**2), variance**0.5)
    return mu, tau, theta


def _school_prior(mu, tau):
    return D.Normal(0, 5).log_prob(mu) + D.HalfCauchy(5).log_prob(tau)


def schools_centred():
    def density(mu, tau, theta, y, s):
        terms = D.Normal(mu, tau).log_prob(theta) + D.Normal(theta, s).log_prob(y)
        return _school_prior(mu, tau) + terms.sum()

    shapes = {"tau": POSITIVE, "theta": {"shape": 8}}
    answer = dict(zip(["mu", "tau", "theta"], map(described, _schools()), strict=True))
    return wpcg.model(density, shapes, data={"y": EFFECTS, "s": ERRORS}), answer


def schools_noncentred():
    def density(mu, tau, eta, y, s):
        terms = D.Normal(0, 1).log_prob(eta) + D.Normal(mu + tau * eta, s).log_prob(y)
        return _school_prior(mu, tau) + terms.sum()

    mu, tau, theta = _schools()
    answer = {"mu": described(mu), "tau": described(tau), "eta": described((theta - mu) / tau)}
    shapes = {"tau": POSITIVE, "eta": {"shape": 8}}
    return wpcg.model(density, shapes, data={"y": EFFECTS, "s": ERRORS}), answer


def funnel():
    def density(v, x):
        return D.Normal(0, 3).log_prob(v) + D.Normal(0, (v / 2).exp()).log_prob(x).sum()

    rng = np.random.default_rng(0)
    x = described(np.exp(rng.normal(0, 1.5, 10 * MANY)) * rng.normal(size=10 * MANY))
    x[0, 0] = np.exp(9 / 4)
    answer = {"v": exactly(stats.norm(0, 3)), "x": x.repeat(9, 0)}
    return wpcg.model(density, {"x": {"shape": 9}}), answer


def banana():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 10, MANY) ** 2 * 0.1 - 10 + rng.normal(size=MANY)
    problem = wpcg.model(lambda x, y: -(x**2) / 200 - (y - 0.1 * x**2 + 10) ** 2 / 2)
    return problem, {"x": exactly(stats.norm(0, 10)), "y": described(y)}


def heavy_tails():
    """A Student-t law with 3 degrees of freedom in 5 dimensions."""
    problem = wpcg.model(lambda x: -4 * torch.log1p((x**2).sum() / 3), {"x": {"shape": 5}})
    return problem, {"x": exactly(*[stats.t(3)] * 5)}


def two_modes():
    """30% in a narrow mode, 70% in a wide one, far apart."""
    means, sds = np.array([[-6.0, 4, 0], [5, -3, 2]]), np.array([[0.3], [1.0]])

    def density(x, means, sds):
        parts = D.Normal(means, sds).log_prob(x).sum(1) + torch.tensor([0.3, 0.7]).log()
        return parts.logsumexp(0)

    rng, part = np.random.default_rng(0), (np.arange(MANY) >= 0.3 * MANY).astype(int)
    problem = wpcg.model(density, {"x": {"shape": 3}}, data={"means": means, "sds": sds})
    return problem, {"x": described(rng.normal(means[part], sds[part]))}


def moving_support():
    """Each y − s must be positive, so s is a normal of mean 800 cut off at 10.1."""

    def density(s, y):
        return D.Normal(0, 10).log_prob(s) + D.Exponential(1.0).log_prob(y - s).sum()

    y, grid = [10.2, 10.5, 11, 12, 10.1, 13, 10.8, 10.3], np.linspace(7, 10.1, 100_000)
    mass = np.exp(8 * grid - grid**2 / 200).cumsum()
    draws = np.interp((np.arange(MANY) + 0.5) / MANY, mass / mass[-1], grid)
    return wpcg.model(density, data={"y": y}), {"s": described(draws)}


def covariance():
    """A Wishart prior on a precision matrix is conjugate."""
    y = np.random.default_rng(0).normal(size=(12, 3)) @ [[1, 0.8, 0], [0, 1, -2], [0, 0, 0.5]]

    def density(precision, y):
        prior = D.Wishart(torch.tensor(5.0), torch.eye(3)).log_prob(precision)
        return prior + D.MultivariateNormal(torch.zeros(3), None, precision).log_prob(y).sum()

    shapes = {"precision": {"shape": (3, 3), "constraint": "covariance"}}
    draws = stats.wishart(17, np.linalg.inv(np.eye(3) + y.T @ y)).rvs(MANY // 4, random_state=0)
    return wpcg.model(density, shapes, data={"y": y}), {"precision": described(draws)}


def _scan(step, last, inputs):
    return torch.stack([last := step(last, now) for now in inputs])


def _with_nuts(model):
    import pyro
    import pyro.distributions

    lib = SimpleNamespace(
        sample=pyro.sample,
        factor=pyro.factor,
        dist=pyro.distributions,
        xp=torch,
        scan=_scan,
        array=lambda x: torch.tensor(np.array(x, float)),
        logsumexp=torch.logsumexp,
    )
    with np.load(STORED) as stored:
        keys = [key for key in stored if key.startswith(model.__name__ + ".")]
        answer = {key.partition(".")[2]: stored[key].astype(float) for key in keys}
    return wpcg.from_pyro(model, lib), answer


EXACT = [correlated, schools_centred, schools_noncentred, funnel, banana, heavy_tails, two_modes]
CASES = {case.__name__: case for case in [*EXACT, moving_support, covariance]}
CASES |= {model.__name__: partial(_with_nuts, model) for model in MODELS}
