"""Pyro models, against densities from SciPy and conjugate posteriors."""

import numpy as np
import pytest
import torch
from scipy import stats

import wpcg
from wpcg.applications.posteriors.densities.file import model_file

pyro = pytest.importorskip("pyro")
dist = pytest.importorskip("pyro.distributions")


def log_density(problem, *point):
    return -float(problem.potential(*torch.tensor(point, dtype=torch.float64)[:, None]))


def test_plates_bounds_masks_scales_and_factors():
    def model(X, y=None):
        w = pyro.sample("w", dist.Normal(torch.zeros(2), 3).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfCauchy(5))
        with pyro.plate("groups", 2):
            pyro.sample("u", dist.Uniform(torch.tensor([0, -1.0]), 2))
        pyro.factor("tilt", -sigma)
        mean = pyro.deterministic("mean", X @ w)
        with pyro.plate("rows", 3), pyro.poutine.scale(scale=2), pyro.poutine.mask(mask=y < 3):
            pyro.sample("y", dist.Normal(mean, sigma), obs=y)

    X = torch.tensor([[1.0, 2], [0, 1], [5, 5]])
    problem = wpcg.from_pyro(model, X, y=np.array([1.0, 2, 9]))
    assert problem.names == ["w[0]", "w[1]", "sigma", "u[0]", "u[1]"]
    assert [b.bounds for b in problem.blocks] == [None, None, (0, None), (0, 2), (-1, 2)]
    assert problem.potential.function.vectorised
    expected = stats.norm(0, 3).logpdf([0.5, -1]).sum() + stats.halfcauchy(0, 5).logpdf(0.7)
    expected += 2 * stats.norm([-1.5, -1], 0.7).logpdf([1, 2]).sum() - np.log(6) - 0.7
    assert log_density(problem, 0.5, -1, 0.7, 1, 1) == pytest.approx(expected, rel=1e-12)


def test_a_bound_that_moves_brings_its_jacobian():
    def model():
        pyro.sample("x", dist.Uniform(0, pyro.sample("top", dist.Exponential(1))))

    problem = wpcg.from_pyro(model)
    assert problem.names == ["top", "x_unconstrained"]
    assert log_density(problem, 3, 0.4) == pytest.approx(-3 + stats.logistic.logpdf(0.4))


def test_the_start_follows_a_distant_prior_but_not_a_vague_one():
    def model():
        pyro.sample("far", dist.Normal(1000, 10))
        pyro.sample("vague", dist.Gamma(0.001, 0.001))
        pyro.sample("flat", dist.ImproperUniform(dist.constraints.unit_interval, (), ()))

    half = torch.tensor(0.5, dtype=torch.float64)
    medians = [float(block.init.icdf(half)) for block in wpcg.from_pyro(model).blocks]
    assert medians == pytest.approx([1000, 1, 0.5], rel=0.01)


def subsampled():
    with pyro.plate("rows", 10, subsample_size=2):
        pyro.sample("x", dist.Normal(0, 1))


def negative_scale():
    s = pyro.sample("s", dist.Normal(0, 1))
    pyro.sample("y", dist.Normal(0, -(s**2)), obs=torch.ones(()))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pyro.sample("z", dist.Bernoulli(0.5)), "'z' is discrete"),
        (subsampled, "remove subsample_size"),
        (lambda: None, "no latent variable"),
        (lambda x: None, "missing 1 required"),
        (negative_scale, r"s = 0.*test_pyro_model.py.*scale"),
    ],
)
def test_mistakes_get_advice(model, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.from_pyro(model)


def test_from_a_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "d.csv").write_text("y\n1\n3\n")
    (tmp_path / "m.py").write_text(
        "import pyro, pyro.distributions as d\n"
        "def model(y=None):\n"
        "    pyro.sample('y', d.Normal(pyro.sample('mu', d.Normal(0, 1)), 1), obs=y)\n"
    )
    problem = model_file(str(tmp_path / "m.py"), data=str(tmp_path / "d.csv"), pyro=True)
    assert log_density(problem, 1) == pytest.approx(stats.norm.logpdf([1, 0, 2]).sum())


@pytest.mark.slow
def test_a_simplex_has_its_conjugate_posterior():
    """Stick breaking makes a Dirichlet's coordinates independent, so mean field is exact."""

    def model(counts):
        p = pyro.sample("p", dist.Dirichlet(torch.ones(3)))
        pyro.sample("counts", dist.Multinomial(16, p), obs=counts)

    problem = wpcg.from_pyro(model, torch.tensor([1.0, 5, 10]))
    result = wpcg.minimize(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(np.log(18 * 17 / 2), abs=1e-4)  # all counts are alike
    derived, exact = problem.artifacts(result)["derived.csv"], stats.dirichlet([2, 6, 11])
    assert list(derived.parameter) == ["p[0]", "p[1]", "p[2]"]
    assert (np.abs(derived["mean"] - exact.mean()) < 4 * np.sqrt(exact.var() / 1000)).all()


def test_only_the_missing_entries_under_an_obs_mask_are_parameters():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0, 1))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(mu, 1), obs=y, obs_mask=~y.isnan())

    problem = wpcg.from_pyro(model, torch.tensor([1.0, np.nan, 2, 3]))
    assert problem.names == ["mu", "y_unobserved[0]"]
    draws = wpcg.infer(problem).draws
    np.testing.assert_allclose(draws["y"].mean(0), [1, 1.5, 2, 3], atol=0.04)
    np.testing.assert_allclose(draws["y"].std(0), [0, 1.25**0.5, 0, 0], atol=0.04)


def test_angles_mixtures_and_matrices():
    def model():
        pyro.sample("angle", dist.VonMises(0.5, 2.0))
        parts = dist.Gamma(torch.tensor([3.0, 5]), 1.0)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))
        pyro.sample("W", dist.Wishart(torch.tensor(6.0), torch.eye(2)))

    problem = wpcg.from_pyro(model)
    assert [b.bounds for b in problem.blocks[:2]] == [(-np.pi, np.pi), (0, None)]
    assert problem.potential.function.vectorised
    posterior = wpcg.infer(problem)
    assert posterior.reliable and posterior.log_evidence == pytest.approx(0, abs=0.03)
    assert float(posterior.draws["x"].mean()) == pytest.approx(4, abs=0.1)
    np.testing.assert_allclose(posterior.draws["W"].mean(0), 6 * np.eye(2), atol=0.2)


def test_the_parameter_store_and_the_random_state_are_left_alone():
    def model():
        shift = pyro.param("new", lambda: torch.randn(())) + pyro.param("old")
        pyro.sample("x", dist.Normal(shift, 1))

    with pyro.get_param_store().scope():
        pyro.param("old", torch.tensor(2.0))
        state = torch.get_rng_state()
        assert wpcg.infer(wpcg.from_pyro(model), 10).reliable
        assert {k: v.dtype for k, v in pyro.get_param_store().items()} == {"old": torch.float32}
    assert torch.equal(state, torch.get_rng_state())
