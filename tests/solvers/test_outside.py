"""The solver in docs/extending.md, which uses only public names, runs as printed."""

import importlib
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import wpcg
from tests.closed_forms import gaussian_iterates
from wpcg.cli.main import main

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")
A, MU = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([1.0, -2.0])


@pytest.fixture
def solver(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, code in re.findall(r"```\w+\n# (\S+)\n(.*?)```", PAGE, re.S):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(code, encoding="utf-8")
    importlib.invalidate_caches()
    yield importlib.import_module("gaussian_solver").GaussianSolver(newton_steps=2)
    del sys.modules["gaussian_solver"]


def quadratic():
    def potential(a, b):
        a, b = a[..., 0] - MU[0], b[..., 0] - MU[1]
        return (A[0, 0] * a * a + A[1, 1] * b * b) / 2 + A[0, 1] * a * b

    return wpcg.Problem([wpcg.Block("a"), wpcg.Block("b")], potential)


def moments(result):
    return np.array([[float(m.mean), float(m.sd)] for m in result.marginals.values()]).T


@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential(), wpcg.Random()])
def test_it_converges_under_every_scheme(solver, scheme):
    result = wpcg.minimize(quadratic(), scheme, solver, diagnostics=0)
    assert result.status == "converged" and result.info["algorithm"] == "paper"
    np.testing.assert_allclose(moments(result), [MU, np.diag(A) ** -0.5], atol=3e-4)


@pytest.mark.parametrize("scheme", [wpcg.Parallel(), wpcg.Sequential()])
def test_its_iterates_are_the_papers(solver, scheme):
    result = wpcg.minimize(quadratic(), scheme, solver, 0.3, 3, tolerance=0)
    *_, expected = gaussian_iterates(A, MU, [0, 0], [1, 1], 0.3, 3, scheme.simultaneous)
    np.testing.assert_allclose(moments(result), expected, atol=1e-9)


def test_it_does_not_converge_to_a_minimiser_that_is_not_gaussian(solver):
    problem = wpcg.Problem([wpcg.Block("x")], lambda x: (x.exp() - 2 * x).sum(-1))
    assert wpcg.minimize(problem, solver=solver, iterations=30).status == "max_iterations"


def test_it_runs_from_the_command_line(solver):
    words = shlex.split(re.search(r"```sh\nwpcg (.*)", PAGE)[1])
    assert main([*words, "tracking.enabled=false", "figures=false"]) == 0
    result = wpcg.load(next(Path("outputs/runs").glob("[!.]*")))
    assert result.status == "converged" and result.info["solver"] == "gaussian"
    assert result.history.w2_sq.iloc[-1] < 1e-5
