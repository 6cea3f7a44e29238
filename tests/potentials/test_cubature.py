"""Rules for black-box potentials."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from tests.applications import exact
from tests.closed_forms import error, normal_quantiles
from wpcg.core.links import Link
from wpcg.core.marginals import Cloud
from wpcg.core.marginals.quantile import normal_in_link
from wpcg.numerics.cubature.marginal import gauss, nodes
from wpcg.numerics.cubature.rule import ladder, many_level, two_level
from wpcg.numerics.piecewise import InterpolatedField
from wpcg.potentials.black_box import with_averages

LIKE = torch.zeros(0, dtype=torch.float64)

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 7))
def test_gauss_rules_integrate_polynomials(seed, count):
    rng = np.random.default_rng(seed)
    x, weights = rng.gamma(2, size=50) - 2, rng.dirichlet(np.ones(50))
    points, masses = gauss(x, weights, count)
    for power in range(2 * count):
        assert masses @ points**power == pytest.approx(weights @ x**power, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("scores", "strength"),
    [(two_level(5), 3), (two_level(17), 3), (many_level(20, 7, 3), 2), (many_level(12, 7, 4), 3)],
)
def test_columns_of_an_array_are_independent(scores, strength):
    levels = len(np.unique(scores))
    for columns in itertools.combinations(range(scores.shape[1]), strength):
        counts = np.unique(scores[:, columns], axis=0, return_counts=True)[1]
        assert (counts == len(scores) / levels**strength).all()
    np.testing.assert_allclose(scores.var(0), 1)


def test_a_clouds_rule_has_its_mean_and_covariance():
    points = np.random.default_rng(0).gamma(2, size=(500, 3)) @ np.triu(np.ones((3, 3)))
    x, weights = nodes(Cloud(torch.from_numpy(points)), 3)
    assert len(x) < 20
    np.testing.assert_allclose(weights @ x, points.mean(0))
    np.testing.assert_allclose(np.cov(x.T, bias=True), np.cov(points.T, bias=True))


@pytest.mark.parametrize("m", [2, 3, 4, 6, 14])
def test_the_ladder_closes_in_on_a_lognormal_mean(m):
    blocks = [wpcg.Block(f"x{j}") for j in range(m)]
    problem = with_averages(wpcg.Problem(blocks, lambda *xs: sum(xs)[..., 0].exp()))
    marginals = [normal_in_link(0.0, m**-0.5, Link(), LIKE)] * m
    average = problem.potential.average(blocks, marginals, len(ladder((1,) * m)) - 1)
    assert average.finer() is None
    assert average.energy() == pytest.approx(np.exp(0.5), rel=2e-3)
    slope = average.field(0).gradient(torch.zeros(1, 1, dtype=torch.float64))
    assert float(slope) == pytest.approx(np.exp((m - 1) / m / 2), rel=2e-3)


def test_a_table_follows_its_function_far_from_where_it_began():
    table = InterpolatedField(
        lambda x: (x[:, 0] / 3).cosh() + x[:, 0].sin(), Link(), 0.0, 0.3, LIKE
    )
    x = torch.linspace(-8, 8, 101, dtype=torch.float64)
    value, slope = table.derivatives(x[:, None], 1)
    np.testing.assert_allclose(value, (x / 3).cosh() + x.sin(), atol=1e-4)
    np.testing.assert_allclose(slope[:, 0], (x / 3).sinh() / 3 + x.cos(), atol=1e-3)


def test_a_chain_of_many_blocks():
    m = 30
    A, pull = 2.2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1), np.sin(np.arange(m))

    def potential(*xs):
        x = torch.cat(xs, -1)
        bonds = (x[..., 1:] * x[..., :-1]).sum(-1)
        return (1.1 * x * x - x * torch.from_numpy(pull)).sum(-1) - bonds

    result = wpcg.minimize(wpcg.Problem([wpcg.Block(f"x{j}") for j in range(m)], potential))
    assert result.status == "converged"
    assert error(result, normal_quantiles(np.linalg.solve(A, pull), [2.2**-0.5] * m)) < 1e-3
    least = m / 2 * np.log(2.2 / (2 * np.pi)) - pull @ np.linalg.solve(A, pull) / 2
    assert result.objective == pytest.approx(least, abs=1e-3)


def test_twenty_schools():
    rng = np.random.default_rng(0)
    sigma = rng.uniform(3, 10, 20)
    y = rng.normal(4, np.hypot(5, sigma))

    def potential(mu, tau, *etas):
        eta = torch.cat(etas, -1)
        misfit = (torch.from_numpy(y) - mu - tau * eta) / torch.from_numpy(sigma)
        prior = mu * mu / 50 + (tau * tau / 25).log1p()
        return (misfit**2 + eta**2).sum(-1) / 2 + prior[..., 0]

    blocks = [wpcg.Block("mu"), wpcg.Block("tau", bounds=(0, None))]
    blocks += [wpcg.Block(f"eta{j}") for j in range(20)]
    result = wpcg.minimize(wpcg.Problem(blocks, potential))
    assert result.status == "converged"
    assert error(result, exact.eight_schools(y, sigma, 5, 5)) < 2e-3
