"""Pairs of posteriors, one improper and one proper by a textbook criterion."""

import pytest
import torch
from torch.distributions import Gamma, Normal

import wpcg
from wpcg.core.links import Link
from wpcg.core.marginals.quantile import normal_in_link
from wpcg.diagnostics.improper import endless_ridge
from wpcg.potentials.black_box import with_averages

Y = torch.tensor([2.8, 0.8, -0.3, 0.7, -0.1, 1.8], dtype=torch.float64)
POSITIVE = {"bounds": (0, None)}


def hierarchy(groups, log_prior):
    """With a flat prior on the mean, 1/τ is always improper, and a flat τ needs three groups."""

    def log_density(mu, tau, theta):
        effects = Normal(mu, tau).log_prob(theta) + Normal(theta, 1).log_prob(Y[:groups])
        return effects.sum() + log_prior(tau)

    return wpcg.model(log_density, {"tau": POSITIVE, "theta": {"shape": groups}})


def sample(rows):
    """Flat priors on a normal's mean and sd need three observations."""
    return wpcg.model(lambda mu, s: Normal(mu, s).log_prob(Y[:rows]).sum(), {"s": POSITIVE})


def ridge(power, precision):
    return wpcg.model(lambda a, b: -((a + b**power) ** 2) - precision * (a**2 + b**2))


def vague(tau):
    return Gamma(1e-3, 1e-3).log_prob(tau**-2) - 3 * tau.log()


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: hierarchy(6, lambda tau: -tau.log()), {"tau"}),
        (lambda: hierarchy(6, vague), {None}),
        (lambda: hierarchy(2, lambda tau: 0), {"tau"}),
        (lambda: hierarchy(3, lambda tau: 0), {None}),
        (lambda: hierarchy(4, lambda tau: -(tau**2).log1p()), {None}),
        (lambda: sample(2), {"mu", "s"}),
        (lambda: sample(3), {None}),
        (lambda: ridge(3, 0), {"a", "b"}),
        (lambda: ridge(3, 1e-6), {None}),
        (lambda: ridge(1, 1e-12), {None}),
    ],
)
def test_a_ridge_is_endless_only_if_the_posterior_is_improper(make, expected):
    problem, like = with_averages(make()), Y[:0]
    marginals = [normal_in_link(0.3, 0.5, Link(*block.interval), like) for block in problem.blocks]
    assert endless_ridge(problem.potential.average(problem.blocks, marginals)) in expected
