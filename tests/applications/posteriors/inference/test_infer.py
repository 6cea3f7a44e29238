"""The flag, the stages by themselves, and what ``infer`` returns."""

import io
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import wpcg
from tests.applications.posteriors.inference.suite import error, exactly
from wpcg.applications.paper.tightness import tightness
from wpcg.applications.posteriors.inference.fit import normal_points
from wpcg.applications.posteriors.inference.infer import sample
from wpcg.applications.posteriors.inference.target import Target
from wpcg.applications.posteriors.inference.work import Limits

NO_CHAINS = {"warmup": 0, "transitions": 0}


class LogGammas(Target):
    """The logarithms of independent Gamma(2) numbers, which are skewed."""

    def __init__(self, dim):
        self.dim = dim

    def log_density(self, z):
        return (2 * z - z.exp()).sum(1)

    def value_and_gradient(self, z):
        return self.log_density(z), 2 - z.exp()

    def constrain(self, z, generator):
        return {"x": z}

    def answer(self):
        return {"x": exactly(stats.loggamma(2)).repeat(self.dim, 0)}


class Bumps(Target):
    """Narrow normal bumps on a line."""

    dim = 1

    def __init__(self, means, shares):
        self.means, self.shares = torch.tensor(means).double(), torch.tensor(shares).double()

    def log_density(self, z):
        return (self.shares.log() - 50 * (z - self.means) ** 2).logsumexp(1)

    def constrain(self, z, generator):
        return {"x": z[:, 0]}


def run(target, **limits):
    return sample(target, 4000, 0, replace(Limits(), **limits))


def test_wpcg_is_what_lets_the_weights_work():
    target = LogGammas(30)
    whole = run(target, **NO_CHAINS)
    assert whole.reliable and error(whole, target.answer()) < 0.06
    assert whole.log_evidence == pytest.approx(30 * special.gammaln(2), abs=0.05)
    assert not run(target, iterations=0, rotations=0, **NO_CHAINS).reliable


def test_the_method_names_wpcg_only_if_it_took_a_step():
    assert run(LogGammas(3)).method == "WPCG + importance sampling"
    assert run(LogGammas(3), iterations=0).method.startswith("Laplace approximation")
    normal = wpcg.infer(wpcg.model(lambda x: -(x**2) / 2))
    assert normal.method == "Laplace approximation + importance sampling"


def test_too_few_importance_points_clear_the_flag_unless_the_chains_make_up_for_them():
    target = LogGammas(3)
    assert not run(target, points=200, **NO_CHAINS).reliable
    rescued = run(target, points=200)
    assert rescued.reliable and "HMC" in rescued.method
    assert error(rescued, target.answer()) < 0.06
    assert (rescued.summary()["ess"] > 1000).all()


@pytest.mark.parametrize("cut", [{"transitions": 8}, {"work": 1.0}])
def test_chains_cut_short_clear_the_flag(cut):
    posterior = run(LogGammas(3), points=200, **cut)
    assert not posterior.reliable and "Markov chains" in posterior.warnings[0]
    assert "effort" in posterior.warnings[0]


def test_searches_cut_short_clear_the_flag():
    target = Bumps([-3.0, 0.5, 4.0], [0.2, 0.3, 0.5])
    assert "still finding more" in run(target, waves=1).warnings[0]
    assert run(target).reliable


@pytest.mark.parametrize("points", [2**17, 200], ids=["weights", "chains"])
def test_modes_keep_their_weights(points):
    posterior = run(Bumps([-3.0, 0.5, 4.0], [0.05, 0.25, 0.7]), points=points)
    assert posterior.reliable and ("HMC" in posterior.method) == (points == 200)
    shares = np.histogram(posterior.draws["x"], [-9, -1, 2, 9])[0] / 4000
    np.testing.assert_allclose(shares, [0.05, 0.25, 0.7], atol=0.02)


def test_a_narrow_mirror_image_beyond_the_starts_is_found():
    class Mirrored(Bumps):
        def log_density(self, z):
            wide = -(((z[:, 0] - 300) / 20) ** 2) / 2 - math.log(20)
            return torch.logaddexp(wide, -((z[:, 0] + 300) ** 2) / 2)

    posterior = run(Mirrored([], []))
    assert posterior.reliable
    assert float((posterior.draws["x"] < 0).double().mean()) == pytest.approx(0.5, abs=0.02)


def test_few_sobol_points_in_many_dimensions_have_no_repeated_axis():
    points = normal_points(256, 600, np.random.default_rng(0))
    assert np.abs(np.triu(np.corrcoef(points.T), 1)).max() < 0.4


def test_an_improper_posterior_is_flagged():
    with pytest.warns(wpcg.WpcgWarning, match="improper"):
        posterior = wpcg.infer(wpcg.model(lambda a, b: -((a + b - 1) ** 2)), effort=0.2)
    assert not posterior.reliable and posterior.log_evidence is None


def test_dear_points_are_few_when_the_map_is_exact():
    class Dear(LogGammas):
        cost, unimodal = 1e6, True

        def log_density(self, z):
            return -(z**2).sum(1) / 2

        def value_and_gradient(self, z):
            return self.log_density(z), -z

    posterior = run(Dear(3))
    assert posterior.reliable and posterior.diagnostics["evaluations"] < 300
    assert error(posterior, {"x": exactly(*[stats.norm()] * 3)}) < 0.02


@pytest.fixture(scope="module")
def problem():
    def density(rate, w):
        return 3 * rate.log() - 2 * rate - ((w - 1) ** 2).sum() / 2

    return wpcg.model(density, {"rate": {"bounds": (0, None)}, "w": {"shape": (2, 1)}})


def test_the_summary_and_the_evidence(problem):
    posterior = wpcg.infer(problem, draws=3000)
    assert posterior.draws["rate"].shape == (3000,) and posterior.draws["w"].shape == (3000, 2, 1)
    table, law = posterior.summary(level=0.9), stats.gamma(4, scale=0.5)
    assert list(table.index) == ["rate", "w[0,0]", "w[1,0]"]
    assert list(table) == ["mean", "sd", "lower", "upper", "ess"]
    np.testing.assert_allclose(table.iloc[0, :4], [2, 1, *law.interval(0.9)], atol=0.06)
    assert posterior.log_evidence == pytest.approx(math.log(6 / 16 * 2 * math.pi), abs=0.01)
    assert [axes.get_title() for axes in posterior.plot().axes] == list(table.index)


def test_a_seed_fixes_the_draws_and_they_survive_storage(problem):
    first, again, other = (wpcg.infer(problem, 7, seed) for seed in (1, 1, 2))
    assert first.reliable and not torch.equal(first.draws["w"], other.draws["w"])
    np.savez(file := io.BytesIO(), **first.to_arrays())
    file.seek(0)
    restored = wpcg.Posterior.from_arrays(np.load(file))
    assert torch.equal(restored.draws["w"], again.draws["w"]) and restored.method == first.method


def test_arviz_takes_any_names():
    pytest.importorskip("arviz")
    draws = {"km/h": torch.zeros(8, 2), "km|h": torch.ones(8), "draw": torch.ones(8)}
    group = wpcg.Posterior(draws, "WPCG", chains=4).to_arviz()["posterior"]
    assert {name: x.shape for name, x in group.data_vars.items()} == {
        "km|h_": (4, 2, 2),
        "km|h": (4, 2),
        "draw_": (4, 2),
    }


def test_a_problem_given_as_blocks():
    blocks = [wpcg.Block("p", bounds=(0, 1)), wpcg.Block("x", 2)]
    problem = wpcg.Problem(blocks, lambda p, x: ((x - p) ** 2).sum(-1) / 2 - p[..., 0].log())
    assert error(wpcg.infer(problem), {"p": exactly(stats.beta(2, 1))}) < 0.03


def test_mistakes_get_advice(problem):
    for arguments, message in [
        ((tightness(),), "not a posterior"),
        ((lambda x: -x,), "must come from"),
        ((problem, 0), "draws must be"),
        ((problem, 10, -1), "seed must be"),
    ]:
        with pytest.raises(wpcg.InputError, match=message):
            wpcg.infer(*arguments)


def test_levels_without_events_need_no_markov_chains():
    # Without an intercept the levels are independent, so each has its own quadrature.
    rows, events, sd = np.array([1, 3, 20, 80, 400, 400]), np.array([0, 0, 0, 0, 1, 90]), 100
    X, y = (
        np.repeat(np.eye(6), rows, 0),
        np.concatenate([np.arange(n) < k for n, k in zip(rows, events, strict=True)]),
    )
    posterior = wpcg.infer(wpcg.glm(X, y, prior_sd=sd, standardize=False, intercept=False))
    assert posterior.reliable and "HMC" not in posterior.method
    t, levels = np.linspace(-5 * sd, 20, 200_001), (np.arange(200) + 0.5) / 200
    for draws, n, k in zip(posterior.draws.values(), rows, events, strict=True):
        mass = np.exp(k * t - n * np.logaddexp(0, t) - (t / sd) ** 2 / 2).cumsum()
        exact = np.interp(levels, mass / mass[-1], t)
        assert np.sqrt(np.mean((np.quantile(draws, levels) - exact) ** 2)) < 0.06 * exact.std()
