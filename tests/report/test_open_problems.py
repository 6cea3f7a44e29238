"""Each study of an open problem at toy size, against a closed form."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import wpcg
from wpcg.applications.paper import bifurcations
from wpcg.applications.paper.couplings import COUPLINGS, ClosedForm, coupled
from wpcg.applications.paper.ripples import Ripples
from wpcg.cli.main import main
from wpcg.core.marginals import Cloud
from wpcg.report.open_problems import blocks, escape, transition


@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize(
    "scheme",
    [wpcg.Parallel(), wpcg.Sequential(), wpcg.Random(4), wpcg.Permutation(), wpcg.Greedy()],
)
def test_the_closed_form_solver_has_the_iterates_of_quantile(scheme, points):
    problem = coupled("random signs", 4, seed=0, points=points)
    ours, theirs = (
        wpcg.minimize(problem, scheme, solver, 0.5, 3, tolerance=0, diagnostics=0)
        for solver in (ClosedForm(), wpcg.Quantile())
    )
    for a, b in zip(ours.rows, theirs.rows, strict=True):
        assert a["objective"] == pytest.approx(b["objective"], abs=1e-5)
    for a, b in zip(ours.marginals.values(), theirs.marginals.values(), strict=True):
        assert [float(a.mean), float(a.sd)] == pytest.approx([float(b.mean), float(b.sd)], abs=1e-5)


def test_long_steps_take_the_iterations_of_jacobi_and_gauss_seidel():
    runs = blocks.measure(sizes=[4], seeds=1).set_index(["coupling", "step", "scheme"])
    for coupling in COUPLINGS:
        problem = coupled(coupling, 4, seed=0)
        a = problem.potential.matrix.numpy()
        start, sds = np.array([[b.init.loc, b.init.scale] for b in problem.blocks]).T
        target = 1e-4 * (start @ a @ start + np.sum(sds**2 - 1 - 2 * np.log(sds)))
        for scheme, part in (("parallel", np.eye(4)), ("sequential", np.tril(a))):
            x, count = start, 0
            while x @ a @ x > target:  # the sds are exact after one long step
                x, count = x - np.linalg.solve(part, a @ x), count + 1
            assert runs.loc[coupling, "long", scheme].updates == 4 * count


def test_rates_below_the_transition_are_the_closed_forms():
    found = transition.summary(transition.measure(ratios=[0.5]))
    tau, p = transition.TAU, (1 + math.sqrt(5)) / 2
    exact = [math.log((1 + tau * p) / (1 + tau * p / 2)), math.log1p(tau / 2)]
    assert list(found.linearised) == pytest.approx(exact)
    assert list(found.rate) == pytest.approx(exact, rel=0.02)


def test_the_factors_beyond_the_transition_are_what_the_solver_finds():
    found = wpcg.minimize(bifurcations.factorization(2.5), tolerance=1e-7).marginals["x"]
    moments = [abs(float(found.mean)), float(found.sd)]
    assert moments == pytest.approx(bifurcations.factor_moments(2.5), abs=1e-4)


def test_the_field_of_ripples_is_the_mean_over_every_combination_of_atoms():
    random = np.random.default_rng(0)
    potential, atoms = Ripples.drawn("rotated", 1.0, 3, random), random.normal(size=(3, 4))
    average = potential.average([], [Cloud(torch.from_numpy(x[:, None])) for x in atoms])
    grid = np.stack(np.meshgrid(*atoms, indexing="ij"), -1)
    value, slope = average.field(0).derivatives(torch.from_numpy(atoms[0, :, None]), 1)
    assert average.energy() == pytest.approx(potential.values(grid).mean())
    assert np.diff(value) == pytest.approx(np.diff(potential.values(grid).mean((1, 2))))
    assert slope[:, 0].numpy() == pytest.approx(potential.partials(grid, 0).mean((1, 2)))


@pytest.mark.parametrize("method", [name for name in escape.METHODS if "alone" not in name])
def test_every_search_finds_the_bottom_of_a_bowl_within_the_budget(method):
    random = np.random.default_rng(0)
    for search in (escape.METHODS[method][1], escape.METHODS[method][-1]):
        bowl = Ripples.drawn("rotated", 0.0, escape.BLOCKS, random)
        if search.keywords.get("first", 1) == 1:  # the longest steps suit only rough bowls
            assert search(bowl, random) == pytest.approx(bowl.centre, abs=0.05)
            assert 0.95 * escape.BUDGET <= bowl.evaluations <= escape.BUDGET


@pytest.mark.slow
def test_the_command_stores_numbers_and_a_page_without_claims(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "measure", partial(blocks.measure, (3, 4), 1))
    assert main(["open-problems", "blocks", "--output-dir", str(tmp_path)]) == 0
    folder = tmp_path / "open-problems"
    assert len((folder / "blocks.csv").read_text().splitlines()) == 1 + 3 * 2 * 2 * 6
    assert blocks.TITLE in (folder / "index.html").read_text()
    assert (folder / "claims.json").read_text().strip() == "[]"
    assert main(["open-problems", "nothing", "--output-dir", str(tmp_path)]) == 2
