"""Zero density outside a support, the search for a start, tapes, and torch's global state."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import distributions as D

import wpcg

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")

Y = torch.tensor([10.2, 10.5, 11, 12, 10.1, 13, 10.8, 10.3], dtype=torch.float64)
BUILT_BEFORE = D.Exponential(1.0)


def log_density(problem, *point):
    return -float(problem.potential(*torch.tensor(point, dtype=torch.float64)[:, None]))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda s: D.Exponential(1.0).log_prob(Y - s),
        lambda s: D.Exponential(1.0, validate_args=False).log_prob(Y - s),
        lambda s: D.Exponential(1.0, validate_args=True).log_prob(value=Y - s),
        lambda s: BUILT_BEFORE.log_prob(Y - s),
        lambda s: D.Gamma(1.0, 1.0).log_prob(Y - s),
        lambda s: D.Pareto(s.exp(), 1.0).log_prob(Y.exp()) + Y,
        lambda s: D.TransformedDistribution(BUILT_BEFORE, D.AffineTransform(s, 1)).log_prob(Y),
    ],
)
def test_the_density_is_zero_outside_the_support(likelihood):
    with pytest.warns(wpcg.WpcgWarning, match="zero where s is above 10.1,"):
        problem = wpcg.model(lambda s: likelihood(s).sum() - s**2 / 200)
    assert log_density(problem, 10.0) == pytest.approx(float((10 - Y).sum()) - 0.5)
    assert not log_density(problem, 10.3) > -math.inf


def test_mean_field_keeps_to_the_support_too():
    result = wpcg.minimize(wpcg.model(lambda s: BUILT_BEFORE.log_prob(Y - s).sum() - s**2 / 200))
    assert result.status == "converged"
    assert float(result.marginals["s"].mean) == pytest.approx(10.1 - 1 / 7.9, abs=1e-3)


def test_only_the_term_that_is_outside_is_zero():
    def density(x):
        return torch.logaddexp(BUILT_BEFORE.log_prob(x), BUILT_BEFORE.log_prob(-x))

    assert log_density(wpcg.model(density), -3.0) == pytest.approx(-3)


def test_an_argument_out_of_its_range_has_no_density():
    problem = wpcg.model(lambda p: D.Bernoulli(p).log_prob(torch.ones(5)).sum())
    assert problem.blocks[0].bounds == pytest.approx((0, 1))


def test_a_start_is_found_in_a_distant_narrow_support():
    problem = wpcg.model(lambda m: D.Uniform(m - 2, m + 2).log_prob(Y + 990).sum())
    assert problem.blocks[0].bounds == pytest.approx((1001, 1002.1))


def test_an_edge_that_moves_is_not_taken_for_a_bound():
    with pytest.warns(wpcg.WpcgWarning, match="no fixed bound"):
        problem = wpcg.model(lambda a, b: BUILT_BEFORE.log_prob(b - a) - a**2 / 2)
    posterior = wpcg.infer(problem)
    gaps = posterior.draws["b"] - posterior.draws["a"]
    assert posterior.reliable and gaps.min() > 0
    assert [float(gaps.mean()), float(gaps.std())] == pytest.approx([1, 1], abs=0.07)


def test_other_threads_see_no_change_while_a_density_runs():
    def look():
        with pytest.raises(ValueError, match="support"):
            D.Exponential(1.0).log_prob(torch.tensor(-1.0))
        return torch.get_default_dtype(), torch.tensor(0.1).dtype

    def density(x):
        seen.append(pool.submit(look).result())
        numbers = torch.tensor(0.1) + torch.arange(1, 3).log().sum() + torch.ones(()).float() / 3
        return D.Normal(0.1, 0.3).log_prob(x) + numbers + torch.where(x < 9, 0.1, 0.2)

    seen, state, tracer = [], torch.get_rng_state(), sys.gettrace()
    with ThreadPoolExecutor(1) as pool:
        problem = wpcg.model(density)
        wpcg.infer(problem, 10)
    assert set(seen) == {(torch.float32, torch.float32)}
    assert torch.equal(state, torch.get_rng_state()) and sys.gettrace() is tracer
    expected = 0.2 + math.log(2) + 1 / 3 - math.log(0.3 * math.sqrt(2 * math.pi))
    assert log_density(problem, 0.1) == pytest.approx(expected, rel=1e-14)


def test_each_run_sees_the_data_as_they_are_then():
    y = torch.zeros(3, dtype=torch.float64)
    problem = wpcg.model(lambda m: -((m - y.mean()) ** 2))
    y += 5
    assert float(wpcg.minimize(problem).marginals["m"].mean) == pytest.approx(5, abs=1e-3)
    y += 5
    assert float(wpcg.infer(problem).draws["m"].mean()) == pytest.approx(10, abs=0.05)


def test_replayed_gradients_stay_right():
    def density(a):
        path = torch.zeros(3)
        for i in (1, 2):
            path[i] = path[i - 1] + a[i - 1]
        return -(path**2).sum() + a.prod()

    target, rng = (
        wpcg.model(density, {"a": {"shape": 2}}).posterior_target(),
        np.random.default_rng(0),
    )
    for turn in range(14):
        a, b = z = rng.normal(size=(2, 5 + turn)) * [[1], [turn < 12]]
        value, slope = target.value_and_gradient(torch.tensor(z.T))
        np.testing.assert_allclose(value, a * b - a**2 - (a + b) ** 2)
        np.testing.assert_allclose(slope.T, [-4 * a - b, -a - 2 * b], atol=1e-12)


def test_the_slow_path_shows_its_progress(capsys):
    problem = wpcg.model(lambda x: -(x**2) / 2 if x > 0 else -(x**2) / 2 + 0 * x)
    posterior = wpcg.infer(problem, 500, progress=True)
    assert posterior.reliable and float(posterior.draws["x"].std()) == pytest.approx(1, abs=0.05)
    assert "points" in capsys.readouterr().err
