"""``wpcg.model``: a log density of one point becomes the right potential, or gets a message."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.distributions import Bernoulli, Beta, Exponential, Gamma, Normal, Poisson

import wpcg

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(7, 3)), RNG.normal(size=7)


def regression(beta, sigma, X, y):
    return Normal(X @ beta, sigma).log_prob(y).sum() + Exponential(1.0).log_prob(sigma)


def test_potential_takes_any_leading_axes_and_has_gradients():
    spec = {"beta": {"shape": 3}, "sigma": {"bounds": (0, None)}}
    problem = wpcg.model(regression, spec, data={"X": X, "y": list(Y)})
    assert problem.names == ["beta[0]", "beta[1]", "beta[2]", "sigma"]
    assert [block.bounds for block in problem.blocks] == [None, None, None, (0, None)]
    points = torch.tensor(RNG.uniform(0.5, 2, (7, 3, 4)), requires_grad=True)
    values = problem.potential(*points.split(1, -1))
    beta, sigma = np.split(points.detach().numpy(), [3], -1)
    expected = sigma[..., 0] - stats.norm(beta @ X.T, sigma).logpdf(Y).sum(-1)
    np.testing.assert_allclose(values.detach(), expected, rtol=1e-12)
    (gradient,) = torch.autograd.grad(values.sum(), points)
    np.testing.assert_allclose(gradient[..., :3], (beta @ X.T - Y) @ X / sigma**2, rtol=1e-10)


def test_float32_data_do_not_round_the_density():
    x, y = torch.tensor(X, dtype=torch.float32), torch.tensor(Y, dtype=torch.float32)
    problem = wpcg.model(
        lambda a, b: -((y - a) ** 2).sum() - ((x @ b) ** 2).sum(), {"b": {"shape": 3}}
    )
    expected = ((y.double() - 0.1) ** 2).sum() + (0.1 * x.double().sum(1)).square().sum()
    value = problem.potential(*torch.full((4, 1), 0.1, dtype=torch.float64))
    assert float(value) == pytest.approx(float(expected), rel=1e-14)
    assert torch.get_default_dtype() == torch.float32
    with pytest.raises(ValueError, match="scale"):  # validation is as it was, too
        Normal(0.0, -1.0)


@pytest.mark.filterwarnings("error")
def test_integers_and_float_indices_meet_the_parameters():
    def density(b, counts, hits, group):
        return Bernoulli(logits=counts @ b).log_prob(hits).sum() + b[group].sum()

    counts, hits, b = RNG.integers(0, 3, (7, 3)), np.arange(7) % 2, np.array([0.1, -0.2, 0.3])
    data = {"counts": counts, "hits": hits, "group": [2.0, 2.0, 0.0]}
    problem = wpcg.model(density, {"b": {"shape": 3}}, data=data)
    expected = stats.bernoulli.logpmf(hits, special.expit(counts @ b)).sum() + 0.7
    assert -float(problem.potential(*torch.tensor(b)[:, None])) == pytest.approx(expected)


def test_a_misspelt_column_does_not_silently_become_a_parameter():
    with pytest.warns(wpcg.WpcgWarning, match="'wieght' is fitted as a parameter.*'weight'"):
        wpcg.model(lambda a, wieght, y: -((y - a * wieght) ** 2), data={"y": 1.0, "weight": 2.0})


def test_joint_blocks_keep_each_number_with_its_name():
    def density(a, w, b):
        return -((a - 1) ** 2) - ((w - torch.tensor([2.0, 3.0])) ** 2).sum() - (b - 4) ** 2

    problem = wpcg.model(density, {"w": {"shape": 2}}, joint=["w", ["b", "a"]])
    assert [(block.name, block.dim) for block in problem.blocks] == [("w", 2), ("b & a", 2)]
    assert problem.potential(*torch.tensor([[2.0, 3.0], [4.0, 1.0]], dtype=torch.float64)) == 0


def test_columns_go_to_the_arguments_of_their_names():
    def density(mu, blood_pressure, site):
        return -((blood_pressure - mu[site]) ** 2).sum()

    frame = pd.DataFrame({"Blood pressure": [1, 2, 4], "site": ["b", "a", "b"], "note": None})
    problem = wpcg.model(density, {"mu": {"shape": 2}}, data=frame)
    assert problem.potential(*torch.tensor([[2.0], [1.0]], dtype=torch.float64)) == 9


@pytest.mark.parametrize("bounds", [(None, None), (2, None), (None, 5), (2, 5)])
def test_init_is_the_median_of_the_start(bounds):
    (block,) = wpcg.model(lambda x: -(x**2), {"x": {"bounds": bounds, "init": 3}}).blocks
    assert float(block.init.icdf(torch.tensor(0.5, dtype=torch.float64))) == pytest.approx(3)


@pytest.mark.filterwarnings("error")
def test_a_start_that_overflows_is_narrowed():
    x = torch.tensor([1000.0, 3000.0])
    (block,) = wpcg.model(lambda b: Poisson((b * x).exp()).log_prob(x / 1000).sum()).blocks
    assert 4 * 3000 * block.init.stddev < math.log(np.finfo(float).max)


def test_branches_work_one_point_at_a_time_with_a_warning():
    with pytest.warns(wpcg.WpcgWarning, match=r"one point at a time.*torch\.where"):
        problem = wpcg.model(lambda x: -(x**2) if x > 0 else -2 * x**2)
    assert problem.potential(torch.tensor([[-1.0], [3.0]], dtype=torch.float64)).tolist() == [2, 9]


@pytest.mark.filterwarnings("error")
def test_filling_a_tensor_is_vectorised():
    def density(a):
        path = torch.zeros(3)
        for i in (1, 2):
            path[i] = path[i - 1] + a
        path[path > 5] = 5.0
        return -(path**2).sum()

    points = torch.tensor([[1.0], [3.0]], dtype=torch.float64, requires_grad=True)
    values = wpcg.model(density).potential(points)
    assert values.tolist() == [5, 34]
    assert torch.autograd.grad(values.sum(), points)[0].tolist() == [[10], [6]]


@pytest.mark.parametrize("factorise", [torch.linalg.cholesky, torch.linalg.inv])
def test_a_failed_factorisation_spoils_only_its_own_point(factorise):
    def density(log_noise):
        return factorise(1 + log_noise.exp() * torch.eye(2))[1, 1] - log_noise**2

    values = wpcg.model(density).potential(torch.tensor([[0.0], [-90], [0]], dtype=torch.float64))
    expected = -factorise(1 + torch.eye(2))[1, 1].item()
    np.testing.assert_allclose(values, [expected, np.nan, expected], rtol=1e-6)


def test_an_init_does_not_hide_missing_bounds():
    with pytest.warns(wpcg.WpcgWarning, match="'rate' lack bounds"):
        wpcg.model(lambda rate: Exponential(1.0).log_prob(rate), {"rate": {"init": 1}})


def forgetful(x):
    -(x**2)


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        (lambda m: Normal(m, 1).log_prob(torch.tensor(Y)), {}, r"shape \(7,\).*\.sum\(\)"),
        (lambda b: (torch.tensor(X) @ b).sum(), {}, r"at line \d+ of test_model.py.*b \(\)"),
        (lambda s: Normal(0, -(s**2)).log_prob(torch.ones(())), {}, r"start \(s = 0\).*scale"),
        (lambda s: (-1 - s**2).log(), {}, "is NaN, and a search found no point.*bounds"),
        (lambda m: Bernoulli(logits=m).log_prob(torch.tensor(0.5)), {}, "impossible values"),
        (lambda x: -math.pow(x, 2), {}, "returned float.*no NumPy"),
        (forgetful, {}, "lack a return"),
        (lambda x: torch.tensor(-(x.numpy() ** 2)), {}, "cannot be differentiated"),
        (lambda a, b: -(a**2) - b**2 - math.sin(b), {}, "cannot be differentiated in 'b'"),
        (lambda a, b: -(torch.tensor([a, b]) ** 2).sum(), {}, "differentiated in 'a'.*stack"),
        (lambda a, b: -(a**2), {}, "does not change with 'b'"),
        (lambda x: -((x - torch.randn(())) ** 2), {}, "random"),
        (lambda: torch.ones(()), {}, "no parameters"),
        (lambda x: -x, {"parameters": {"z": None}}, "parameters has 'z'"),
        (lambda x: -x, {"parameters": {"x": (0, None)}}, "with the keys shape, bounds, init"),
        (lambda x: -x, {"parameters": {"x": {"bounds": (1, 0)}}}, "lower < upper"),
        (lambda x: -x, {"parameters": {"x": {"bounds": (0, 1), "init": 2}}}, "inside its bounds"),
        (lambda x: -x, {"parameters": {"x": {"shape": 10**12}}}, "the limit is"),
        (lambda x: -x, {"parameters": {"x": {"bounds": (0, 1)}}, "joint": "x"}, "has bounds"),
        (lambda a, b: -a * b, {"joint": ["a", "b"]}, r"\[\['a', 'b'\]\]"),
        (lambda m, y: -m, {"data": pd.DataFrame({"y": [1, None]})}, "'y' has a missing value"),
    ],
)
def test_mistakes_get_advice(density, options, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.model(density, **options)


def test_bounded_parameters_need_no_jacobian():
    def density(p, rate):
        return Beta(3.0, 9.0).log_prob(p) + Gamma(2.0, 5.0).log_prob(rate).sum()

    problem = wpcg.model(
        density, {"p": {"bounds": (0, 1)}, "rate": {"bounds": (0, None), "shape": 2}}
    )
    result = wpcg.minimize(problem)
    assert result.status == "converged"
    levels = (np.arange(200) + 0.5) / 200
    exact = [stats.beta(3, 9), stats.gamma(2, scale=0.2), stats.gamma(2, scale=0.2)]
    for marginal, law in zip(result.marginals.values(), exact, strict=True):
        gap = marginal.quantile(levels).numpy() - law.ppf(levels)
        assert np.sqrt(np.mean(gap**2)) < 0.002 * law.std()
    draws = problem.sample(result, 4000)
    assert draws["p"].shape == (4000,) and draws["rate"].shape == (4000, 2)
    assert float(draws["p"].mean()) == pytest.approx(0.25, abs=4 * exact[0].std() / 4000**0.5)
