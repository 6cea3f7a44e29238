"""W2 between every kind of marginal, and the draws and quantiles of a grid that it rests on."""

from itertools import permutations

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal, norm

import wpcg
from wpcg.core.marginals import Cloud, Gaussian
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.sampling import seeded
from wpcg.diagnostics.wasserstein import w2_estimate

A, B = np.array([[1.0, 0.5], [0.5, 1.0]]), np.array([[0.5, -0.2], [-0.2, 2.0]])
BURES = np.trace(A + B - 2 * sqrtm(sqrtm(A) @ B @ sqrtm(A)))


def gaussian(mean, cov):
    return Gaussian(torch.tensor(mean, dtype=torch.float64), torch.tensor(np.array(cov, float)))


def on_grid(mean, cov, cells=70):
    lattice = Lattice.over(np.array(mean) - 7.0, np.array(mean) + 7.0, cells)
    mass = multivariate_normal(mean, cov).pdf(lattice.points).reshape(lattice.shape)
    return GridMarginal(lattice, mass / mass.sum())


def test_on_a_line():
    grid = on_grid([1], [[1]], 2000)
    assert wpcg.w2_squared(grid, gaussian([3], [[4]])) == pytest.approx(5, rel=1e-5)
    assert grid.quantile([0.01, 0.7]).numpy() == pytest.approx(norm(1).ppf([0.01, 0.7]), abs=1e-4)


def test_in_the_plane():
    exact = 1 + BURES
    assert wpcg.w2_squared(gaussian([1, 0], A), gaussian([0, 0], B)) == pytest.approx(exact)
    assert wpcg.w2_squared(on_grid([1, 0], A), gaussian([0, 0], B)) == pytest.approx(
        exact, abs=0.025
    )
    for other in (gaussian([0, 0], B), on_grid([0, 0], B)):
        assert w2_estimate(on_grid([1, 0], A), other) == (pytest.approx(exact, abs=2e-3), False)


def test_clouds_against_every_matching():
    x, y = torch.randn(2, 5, 3, generator=seeded(0), dtype=torch.float64)
    best = min((x - y[list(order)]).square().sum(1).mean() for order in permutations(range(5)))
    assert wpcg.w2_squared(Cloud(x), Cloud(y)) == pytest.approx(best.item())


def test_points_from_a_grid_have_its_moments():
    grid = on_grid([1, -2], A)
    for points, error in ((grid.sample(50000, seeded(0)), 0.02), (grid.spread(5000), 0.005)):
        assert points.mean(0).tolist() == pytest.approx([1, -2], abs=error)
        assert points.T.cov().numpy() == pytest.approx(A, abs=error)


def test_unequal_dimensions_are_refused():
    with pytest.raises(wpcg.InputError, match="one dimension"):
        wpcg.w2_squared(gaussian([0], [[1]]), gaussian([0, 0], A))
