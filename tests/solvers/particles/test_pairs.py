"""The fast sums against all pairs written out."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from wpcg.core.sampling import sobol
from wpcg.solvers.particles.pairs import MESH_FROM, PairSum, direct
from wpcg.solvers.particles.terms import Interaction

KERNELS = {
    "log": lambda y: -y.norm(dim=-1).log(),
    "morse": lambda y: (-4 * y.norm(dim=-1)).exp() - (-y.norm(dim=-1)).exp() / 2,
    "anisotropic": lambda y: y[..., 0] ** 2 / y.square().sum(-1) - y.norm(dim=-1).log(),
    "smooth": lambda y: y.square().sum(-1) ** 2,
}


def written_out(kernel, x, y):
    a = torch.tensor(x, requires_grad=True)
    if y is None:
        rows, columns = torch.triu_indices(len(x), len(x), 1)
        total = kernel(a[rows] - a[columns]).sum()
    else:
        total = kernel(a[:, None] - torch.tensor(y)).sum()
    return total.item(), torch.autograd.grad(total, a)[0].numpy()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(list(KERNELS)), st.integers(1, 5), st.integers(2, 220), st.booleans())
def test_tiles_hold_every_pair_once(name, dim, n, cross):
    x, y = np.random.default_rng(n).normal(size=(2, n, dim))
    y = y if cross else None
    total, gradient, _ = direct(Interaction(KERNELS[name], dim), x, y)
    expected = written_out(KERNELS[name], x, y)
    assert total == pytest.approx(expected[0]) and gradient == pytest.approx(expected[1])


@pytest.mark.parametrize(
    ("name", "dim", "cross"),
    [("log", 1, False), ("anisotropic", 2, False), ("morse", 2, True), ("smooth", 3, False)],
)
def test_the_mesh_agrees_with_them(name, dim, cross):
    n = MESH_FROM[dim]
    x, y = 7 + sobol(2 * n, dim).numpy().reshape(2, n, dim)
    y = y if cross else None
    total, gradient, other = PairSum(Interaction(KERNELS[name], dim), False)(x, y)
    expected = written_out(KERNELS[name], x, y)
    assert total != expected[0] and total == pytest.approx(expected[0], abs=1e-4 * n * n)
    assert np.linalg.norm(gradient - expected[1]) < 0.01 * np.linalg.norm(expected[1])
    assert (gradient + other).sum(0) == pytest.approx(0, abs=1e-7)
