"""Pairwise fields against sums over all pairs."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from wpcg.core.marginals import Cloud
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.sampling import seeded
from wpcg.numerics.convolution import Convolution
from wpcg.potentials.kernels import Arctan, EvenKernel

LIKE = torch.empty(0, dtype=torch.float64)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.sampled_from([0, 1e-5]), st.booleans())
def test_convolution_between_lattices(seed, dim, tolerance, same):
    random, kernel = np.random.default_rng(seed), Arctan(1.0, dim)

    def lattice():
        shape = tuple(random.integers(20, 36, dim).tolist())
        return Lattice(random.normal(size=dim), random.uniform(0.02, 0.05, dim), shape)

    source = lattice()
    target = source if same else lattice()
    matrix = kernel(torch.from_numpy(target.points[:, None] - source.points)).numpy()
    convolution = Convolution(kernel, source, target, LIKE, tolerance)
    pairs = ((convolution, source, matrix), (convolution.reversed(), target, matrix.T))
    for operator, start, exact in pairs:
        mass = random.dirichlet(np.ones(start.size))
        assert np.abs(operator(mass.reshape(start.shape)).ravel() - exact @ mass).max() < 1e-5


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_the_arctan_sum_has_the_derivatives_of_its_kernel(dim):
    x, points = 50 + torch.randn(2, 30, dim, generator=seeded(0), dtype=torch.float64)
    weights, kernel = torch.linspace(0, 1, 30, dtype=torch.float64), Arctan(-0.7, dim)
    fast = kernel.sum(points, weights).derivatives(x, 2)
    slow = EvenKernel(kernel.function, dim).sum(points, weights).derivatives(x, 2)
    for found, expected in zip(fast, slow, strict=True):
        torch.testing.assert_close(found, expected)


def test_the_average_is_the_mean_over_the_product():
    problem = wpcg.charged_species()
    a, b, c = torch.randn(3, 7, 2, generator=seeded(0), dtype=torch.float64)
    average = problem.potential.average(problem.blocks, [Cloud(a), Cloud(b), Cloud(c)])
    values = problem.potential(*torch.broadcast_tensors(a[:, None, None], b[:, None], c))
    assert average.energy() == pytest.approx(values.mean().item())
    torch.testing.assert_close(average.field(1)(b).diff(), values.mean((0, 2)).diff())
