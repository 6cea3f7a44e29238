"""A regression's averages, against sums over every combination of the marginals' nodes."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import wpcg
from wpcg.applications.regression.families import FAMILIES
from wpcg.applications.regression.potential.design_matrix import DesignMatrix
from wpcg.applications.regression.potential.priors import Priors
from wpcg.core.links import Link
from wpcg.core.marginals.quantile import QuantileMarginal

SCORES = np.linspace(-6, 6, 25)
LOC, SCALE = np.array([0.0, 0.5, -1.0]), np.array([2.0, 3.0, 1.5])
# The marginals' spread and lopsidedness, chosen to reach each way of averaging.
REGIMES = {
    "tiny": (0.005, 0.02),
    "narrow": (0.1, 0.05),
    "moderate": (0.4, 0.1),
    "wide": (2.0, 0.0),
    "skewed": (1.0, 0.6),
}
CASES = [
    (family, regime, df)
    for family in ("logistic", "poisson", "linear")
    for regime, df in zip(REGIMES, (np.inf, 4, np.inf, np.inf, 4), strict=True)
    if (family, regime) != ("poisson", "wide")  # exp(η) would have its mass beyond the nodes
]


def build(X, y, family, priors, **options):
    return FAMILIES[family].potential(X, y, FAMILIES[family], priors, **options)


def marginal(mean, sd, bend, link=Link(), dtype=torch.float64):  # noqa: B008
    values = mean + sd * (SCORES + bend * np.hypot(SCORES, 1))
    return QuantileMarginal(SCORES, values, link, torch.zeros(0, dtype=dtype))


class Case:
    """Eight rows and three coefficients, with V written out from SciPy's densities."""

    def __init__(self, family, regime, df, seed=0):
        rng, (sd, bend) = np.random.default_rng(seed), REGIMES[regime]
        self.X = np.column_stack([np.ones(8), rng.normal(0, 0.7, 8), np.arange(8) % 3 == 0])
        self.y = rng.poisson(2, 8) * 1.0 if family == "poisson" else rng.integers(0, 2, 8) * 1.0
        self.offset, self.family = rng.normal(0, 0.3, 8), family
        self.prior = stats.norm(LOC, SCALE) if np.isinf(df) else stats.t(df, LOC, SCALE)
        self.marginals = [marginal(rng.normal(0, 0.5), sd, bend * s) for s in (-1, 0.5, -0.8)]
        X, y, offset = map(torch.from_numpy, (self.X, self.y, self.offset))
        noise_sd = 0.7 if family == "linear" else None
        self.model = build(X, y, family, Priors(LOC, SCALE, df), offset=offset, noise_sd=noise_sd)
        self.average = self.model.average([wpcg.Block(name) for name in "abc"], self.marginals)

    def value(self, theta):
        eta = theta @ self.X.T + self.offset
        if self.family == "logistic":
            logs = special.log_expit((2 * self.y - 1) * eta)
        elif self.family == "poisson":
            logs = self.y * eta - np.exp(eta) - special.gammaln(self.y + 1)
        else:
            logs = stats.norm.logpdf(self.y, eta, 0.7)
        return -logs.sum(-1) - self.prior.logpdf(theta).sum(-1)

    def profile(self, j, grid):
        points, weights = product([m for k, m in enumerate(self.marginals) if k != j])
        return np.array([weights @ self.value(np.insert(points, j, x, 1)) for x in grid])


def product(marginals):
    points, weights = zip(*(m.nodes() for m in marginals), strict=True)
    points = torch.cartesian_prod(*(p[:, 0] for p in points))
    return points.numpy(), torch.cartesian_prod(*weights).prod(1).numpy()


def moments(model, marginals):
    """The means of V, its gradient and its Hessian, by automatic differentiation."""
    points, weights = map(torch.from_numpy, product(marginals))

    def energy(shift):
        return weights @ model(*(points + shift).split(1, -1))

    zero = points.new_zeros(len(marginals))
    gradient = torch.autograd.functional.jacobian(energy, zero)
    return float(energy(zero)), gradient.numpy(), torch.autograd.functional.hessian(energy, zero)


@pytest.mark.parametrize(("family", "regime", "df"), CASES)
def test_energy_gradient_and_hessian(family, regime, df):
    case = Case(family, regime, df)
    point = np.array([0.3, -2.0, 1.0])
    assert float(case.model(*torch.from_numpy(point)[:, None])) == pytest.approx(case.value(point))
    energy, gradient, hessian = moments(case.model, case.marginals)
    assert case.average.energy() == pytest.approx(energy, rel=1e-4)
    np.testing.assert_allclose(case.average.gradient(), gradient, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(case.average.hessian, hessian, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("family", "regime", "df"), CASES)
def test_fields_near_the_marginals_and_far_from_them(family, regime, df):
    case = Case(family, regime, df)
    grid = np.array([m.at(np.linspace(-2, 2, 7)) for m in case.marginals])
    profiles = case.average.profiles(range(3), grid)
    for j, near in enumerate(grid):
        expected = case.profile(j, near)
        allowed = 1e-3 * np.ptp(expected)
        assert np.ptp(profiles[j] - expected) < allowed
        assert np.ptp(case.average.profiles([j], near[None])[0] - expected) < allowed
        everywhere = np.r_[near, -6, 4]
        expected = case.profile(j, everywhere)
        found = case.average.field(j)(torch.from_numpy(everywhere[:, None])).numpy()
        assert np.ptp((found - expected)[:7]) < allowed
        np.testing.assert_allclose(found[7:] - found[3], expected[7:] - expected[3], rtol=2e-3)


@pytest.mark.parametrize("family", ["logistic", "poisson", "linear"])
def test_updates_agree_with_starting_afresh(family):
    case, rng = Case(family, "moderate", 4), np.random.default_rng(1)
    average = case.average
    for _ in range(20):
        average.energy()
        moved = marginal(rng.normal(), 10 ** rng.uniform(-2, 0), rng.uniform(-0.6, 0))
        average = average.replace({int(rng.integers(3)): moved})
    fresh = case.model.average(average.blocks, average.marginals)
    assert average.incremental
    assert average.energy() == pytest.approx(fresh.energy(), rel=1e-5)
    np.testing.assert_allclose(average.gradient(), fresh.gradient(), rtol=1e-4)


@pytest.mark.parametrize(("dtype", "allowed"), [(torch.float64, 1e-4), (torch.float32, 5e-3)])
@pytest.mark.parametrize("sd", [0.1, 0.3, 0.6, 3.0])
def test_a_lone_coefficient_has_the_potential_as_its_field(sd, dtype, allowed):
    """Taking its term out of the predictor leaves a variance of pure rounding error."""
    x, y = torch.linspace(-1, 1.3, 9).double()[:, None], torch.arange(9.0) % 2
    model = build(x, y, "logistic", Priors([0], [2]))
    rounded = model.to(x.device, dtype)
    average = rounded.average([wpcg.Block("a")], [marginal(0.2, sd, 0.1, dtype=dtype)])
    grid = 0.2 + sd * torch.linspace(-3, 3, 9).double()[:, None]
    assert np.ptp((average.field(0)(grid.to(dtype)) - model(grid)).numpy()) < allowed


def test_unknown_noise():
    case = Case("linear", "moderate", np.inf)
    X, y = torch.from_numpy(case.X[:, :2]), torch.from_numpy(case.y)
    model = build(X, y, "linear", Priors(LOC[:2], SCALE[:2]), noise_prior=(2, 1))
    blocks = [wpcg.Block("a"), wpcg.Block("b"), wpcg.Block("s", bounds=(0, None))]
    marginals = [*case.marginals[:2], marginal(-0.3, 0.2, 0.1, Link(0.0))]
    average = model.average(blocks, marginals)
    energy, gradient, hessian = moments(model, marginals)
    assert average.energy() == pytest.approx(energy, rel=1e-10)
    np.testing.assert_allclose(average.gradient(), gradient, rtol=1e-9)
    np.testing.assert_allclose(average.hessian, hessian, rtol=1e-9)
    grid = torch.tensor([[0.3], [1.0], [4.0]], dtype=torch.float64)
    for j in range(3):
        points, weights = product(marginals[:j] + marginals[j + 1 :])
        moved = torch.tensor(np.array([np.insert(points, j, x, 1) for x in grid[:, 0].numpy()]))
        expected = model(*moved.split(1, -1)).numpy() @ weights
        assert np.ptp(average.field(j)(grid).numpy() - expected) < 1e-9 * np.ptp(expected)


@pytest.mark.parametrize("shape", [(3, 50), (11, 20_001), (300, 700)])
def test_products_in_pieces(shape):
    rng = np.random.default_rng(0)
    columns, by_column, by_row = (rng.normal(size=s) for s in (shape, (4, shape[0]), (4, shape[1])))
    design, powers = DesignMatrix(torch.from_numpy(columns)), np.cumprod([columns] * 4, 0)
    for found, expected in [
        (design.row_sums(torch.from_numpy(by_column)), np.einsum("rji,rj->ri", powers, by_column)),
        (design.column_sums(torch.from_numpy(by_row)), np.einsum("rji,ri->rj", powers, by_row)),
        (design.gram(torch.from_numpy(by_row[0])), columns * by_row[0] @ columns.T),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("family", ["logistic", "poisson", "linear"])
def test_the_warm_start_is_near_the_best_gaussians(family):
    case = Case(family, "narrow", np.inf)
    means, sds = case.model.laplace()
    points = [marginal(mean, sd, 0) for mean, sd in zip(means, sds, strict=True)]
    _, gradient, hessian = moments(case.model, points)
    assert gradient @ np.linalg.solve(hessian, gradient) < 0.01
    np.testing.assert_allclose(sds, hessian.diagonal() ** -0.5, rtol=0.1)


@pytest.mark.parametrize("family", ["logistic", "poisson", "linear"])
def test_a_minibatch_is_unbiased_and_exact_at_its_anchor(family):
    case, generator = Case(family, "narrow", 4), torch.Generator().manual_seed(0)
    case.model.batch_size, blocks = 3, case.average.blocks
    moved = [m.affine(0.3) for m in case.marginals]
    batches = [case.model.minibatch(case.average, generator, 1.0) for _ in range(200)]
    at_anchor = batches[0].average(blocks, case.marginals).gradient()
    np.testing.assert_allclose(at_anchor, case.average.gradient(), rtol=1e-10)
    found = np.array([batch.average(blocks, moved).gradient() for batch in batches])
    gap = found.mean(0) - case.model.average(blocks, moved).gradient()
    assert (np.abs(gap) < 4 * stats.sem(found)).all()


def test_conjugate_gradients_give_newtons_step_for_many_columns():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 210)), rng.integers(0, 2, 1000)
    model = build(torch.tensor(X), torch.tensor(y), "logistic", Priors(np.zeros(210), np.ones(210)))
    weights, gradient = rng.uniform(0.02, 0.25, 1000), rng.normal(size=210)
    step = model.shift(torch.from_numpy(weights), np.ones(210), gradient).step
    expected = -np.linalg.solve(X.T * weights @ X + np.eye(210), gradient)
    assert np.linalg.norm(step - expected) < 0.01 * np.linalg.norm(expected)
