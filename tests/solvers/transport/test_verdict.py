"""``kernel`` as the default beyond the grid, and the wrong answers that it must not certify."""

import pytest
import torch

import wpcg
from tests.solvers.support import gaussian_errors, tensor

EYE, FIRST = torch.eye(3).double(), tensor([1, 0, 0])


def fit(potential, dim=3, **options):
    problem = wpcg.Problem([wpcg.Block("x", dim)], potential)
    return wpcg.minimize(problem, diagnostics=0, **options)


def test_a_skewed_block_of_three_dimensions_needs_no_settings():
    result = fit(lambda x: (x.exp() - 2 * x).sum(-1))  # the logs of Gamma(2) variables
    assert (result.info["solver"], result.status, result.warnings) == ("kernel", "converged", [])
    mean, variance = torch.digamma(tensor(2)), torch.polygamma(1, tensor(2))
    assert max(gaussian_errors(result.marginals["x"], mean, variance * EYE)) < 0.02


def test_a_vector_block_beside_a_bounded_one():
    generator = torch.Generator().manual_seed(0)
    X, noise = torch.randn(20, 4, generator=generator).double().split(3, 1)
    y = X @ tensor([1, 2, -1]) + noise[:, 0]

    def potential(b, t):  # b ~ N(0, 4·I), and the noise has the precision t ~ Gamma(2, 1)
        squares, t = (y - b @ X.T).square().sum(-1), t[..., 0]
        return t * squares / 2 - 11 * t.log() + t + b.square().sum(-1) / 8

    precision = 1.0
    for _ in range(100):  # the conjugate updates
        cov = torch.linalg.inv(precision * X.T @ X + EYE / 4)
        mean = precision * cov @ X.T @ y
        precision = 12 / (1 + ((y - X @ mean).square().sum() + (X @ cov @ X.T).trace()) / 2)
    problem = wpcg.Problem([wpcg.Block("b", 3), wpcg.Block("t", bounds=(0, None))], potential)
    result = wpcg.minimize(problem, diagnostics=0)
    assert (result.info["solver"], result.status) == ("kernel", "converged")
    assert max(gaussian_errors(result.marginals["b"], mean, cov)) < 0.005
    assert float(result.marginals["t"].mean) == pytest.approx(float(precision), rel=0.002)


@pytest.mark.parametrize("dim", [30, 100])
def test_high_dimensions(dim):
    scales = torch.linspace(0.1, 3, dim).double()
    result = fit(lambda x: ((x - 1) / scales).square().sum(-1) / 2, dim)
    assert result.status == "converged"
    assert max(gaussian_errors(result.marginals["x"], 1, scales.square().diag())) < 0.005


@pytest.mark.slow
def test_kinks_do_not_keep_it_from_converging():
    result = fit(lambda x: x.abs().sum(-1))
    assert result.status == "converged"
    assert max(gaussian_errors(result.marginals["x"], 0, 2 * EYE)) < 0.04


@pytest.mark.parametrize(("log_weight", "status"), [(-2, "max_iterations"), (-9, "converged")])
def test_a_distant_well_counts_only_if_it_holds_mass(log_weight, status):
    def potential(x):
        near, far = (-(x - c * FIRST).square().sum(-1) / 2 for c in (1, -12))
        return -torch.logaddexp(near, far + log_weight)

    result = fit(potential)
    assert result.status == status
    assert ("mass near (-12, 0, 0)" in result.message) == (status != "converged")


@pytest.mark.parametrize("internal", [wpcg.PorousMedium(), None])
def test_a_deeper_well_is_found_whatever_the_diffusion(internal):
    def potential(x):
        return torch.minimum(x.square().sum(-1), (x - 12 * FIRST).square().sum(-1) - 1)

    problem = wpcg.Problem([wpcg.Block("x", 3, internal)], potential)
    result = wpcg.minimize(problem, solver=wpcg.Kernel(particles=200), diagnostics=0)
    assert result.status == "max_iterations" and "have not reached" in result.message


@pytest.mark.slow
def test_a_curved_ridge_is_not_called_converged():
    def potential(x):
        return x[..., 0] ** 2 / 2 + 8 * (x[..., 1] - x[..., 0] ** 2) ** 2 + x[..., 2] ** 2

    assert "not converged" in fit(potential).message


def test_a_shape_beyond_the_map_is_warned_of_or_refused():
    def log_gamma(shape):  # its skewness is about −1/√shape, and the map is affine
        solver = wpcg.Kernel(centers=0, accuracy=0.1)
        return fit(lambda x: (x.exp() - shape * x).sum(-1), 1, solver=solver)

    assert log_gamma(100).warnings == []
    with pytest.warns(wpcg.WpcgWarning, match="only roughly fitted"):
        assert log_gamma(8).status == "converged"
    assert "cannot take the minimiser's shape" in log_gamma(0.5).message


@pytest.mark.parametrize("potential", [lambda x: x[..., :2].square().sum(-1), lambda x: x.sum(-1)])
def test_an_objective_without_a_minimum_diverges(potential):
    assert fit(potential, solver=wpcg.Kernel(particles=50)).status == "diverged"


def two_blocks(potential, dim=3, **options):
    problem = wpcg.Problem([wpcg.Block("a", dim), wpcg.Block("b", dim)], potential)
    return wpcg.minimize(problem, solver=wpcg.Kernel(particles=200), diagnostics=0, **options)


def test_an_improper_posterior_is_named_and_a_narrow_one_warned_of():
    assert "improper" in two_blocks(lambda a, b: (a + b).square().sum(-1)).message
    with pytest.warns(wpcg.WpcgWarning, match="too narrow"):
        two_blocks(lambda a, b: ((a + b).square() + a * a / 100).sum(-1))


def test_a_saddle_is_left_under_automatic_steps_and_named_under_set_ones():
    def potential(a, b):
        return (a**4 / 4 + b**4 / 4 - 3 * a * b).sum(-1)

    assert "saddle" in two_blocks(potential, 1, step=0.2).message
    result = two_blocks(potential, 1)
    assert result.status == "converged" and abs(float(result.marginals["a"].mean)) > 1


@pytest.mark.slow
def test_the_rule_for_a_black_box_is_refined_until_it_stops_mattering():
    def potential(a, b, c):  # coordinates are independent, so 1-D blocks give the answer
        return ((a * a + b * b + c * c) / 2 + (a * b * c) ** 2 + (0.7 * (a + b + c)).exp()).sum(-1)

    result, exact = (
        wpcg.minimize(
            wpcg.Problem([wpcg.Block(name, dim) for name in "abc"], potential), diagnostics=0
        )
        for dim in (3, 1)
    )
    assert result.status == exact.status == "converged" and result.checkpoint.level > 0
    for a, b in zip(result.marginals.values(), exact.marginals.values(), strict=True):
        assert max(gaussian_errors(a, b.mean, b.cov * EYE)) < 0.03


def test_a_fold_between_the_particles_is_noticed():
    solver = wpcg.Kernel(particles=200)
    problem = wpcg.Problem([wpcg.Block("x")], lambda x: (x * x).sum(-1) / 2)
    state = solver.init(problem, torch.Generator(), torch.device("cpu"), torch.float64)
    straight = solver._system(state).map(0)
    bent = straight.coefficients.clone()
    bent[2] = 2  # √(1 + z²/ℓ²) outweighs z on the left
    assert not straight.folds_between_particles()
    assert straight.with_coefficients(bent).folds_between_particles()


def test_a_bounded_block_without_diffusion_is_sent_to_another_solver():
    problem = wpcg.Problem([wpcg.Block("x", internal=None, bounds=(0, 1))], lambda x: x.sum(-1))
    with pytest.raises(wpcg.InputError, match=r"no internal energy.*Use particles .* or quantile"):
        wpcg.minimize(problem, solver=wpcg.Kernel())


@pytest.mark.parametrize("solver", [wpcg.Kernel(particles=300), wpcg.Neural(particles=300)])
def test_a_map_that_stalls_short_of_the_semicircle_is_not_called_converged(solver):
    def kernel(y):
        return y.norm(dim=-1).log() - y.square().sum(-1) / 2

    result = wpcg.minimize(wpcg.species([None], [[kernel]], None, dim=1), solver=solver)
    error = abs(float(result.marginals["species_1"].sd) / 0.5**0.5 - 1)
    assert error > 3 * solver.accuracy  # or this is no longer a case of stalling
    assert result.status == "max_iterations" and "a finer solve" in result.message


def test_an_accuracy_beyond_the_map_is_reported():
    problem = wpcg.Problem([wpcg.Block("x", dim=2)], lambda x: (x.exp() - x).sum(-1))
    result = wpcg.minimize(problem, solver=wpcg.Kernel(accuracy=1e-6), tolerance=1e-3)
    assert result.status == "max_iterations" and "a finer solve" in result.message


def test_the_search_does_not_leap_over_a_narrow_well():
    def potential(x):  # 99.7% of the mass is in the second term
        return -torch.logaddexp(-x.square().sum(-1) / 2, 8 - 2 * (x - 5).square().sum(-1))

    assert "mass near (5, 5, 5)" in fit(potential).message
