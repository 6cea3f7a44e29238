"""How a run ends, repeats and resumes."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import wpcg
from tests.closed_forms import quantiles
from wpcg.applications.paper.gaussian import gaussian
from wpcg.applications.paper.pima import pima
from wpcg.applications.paper.tightness import tightness

THRESHOLD = 2 / ((10 - 1) * 0.5 - 1)

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.95, 0.99])
def test_tightness_converges_just_below_its_threshold(share):
    result = wpcg.minimize(tightness(), step=share * THRESHOLD, diagnostics=0)
    assert result.status == "converged"
    assert np.abs(quantiles(result)).max() < 1e-5


@pytest.mark.parametrize("share", [1.01, 3.0])
def test_tightness_diverges_just_above_it(share):
    with pytest.warns(wpcg.WpcgWarning, match="above the parallel theorem's limit"):
        result = wpcg.minimize(tightness(), step=share * THRESHOLD, diagnostics=0)
    assert result.status == "diverged"
    assert f"τ = {share * THRESHOLD:.6g}" in result.message
    assert len(result.history) == result.iterations + 1 > 10


@pytest.mark.parametrize(
    "potential",
    [lambda x: ((x - 30) ** 2 + (12 - x).sqrt()).sum(-1), lambda x: -(x**2).exp().sum(-1)],
    ids=["NaN", "overflow"],
)
def test_a_nan_or_an_overflow_ends_diverged(potential):
    result = wpcg.minimize(wpcg.Problem([wpcg.Block("x")], potential), step=0.5)
    assert result.status == "diverged"
    assert "τ = 0.5" in result.message
    assert np.isfinite(quantiles(result)).all()


def test_a_tiny_step_is_not_convergence():
    result = wpcg.minimize(gaussian(), step=1e-12, iterations=5)
    assert (result.status, result.iterations) == ("max_iterations", 5)


def test_an_interrupt_keeps_the_last_iterate():
    def stop(checkpoint):
        if checkpoint.iteration == 2:
            raise KeyboardInterrupt

    result = wpcg.minimize(gaussian(), step=0.1, callback=stop)
    assert (result.status, len(result.history)) == ("interrupted", 3)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (lambda: gaussian(black_box=True), {"scheme": wpcg.Random(2), "step": 0.3}),
        (lambda: pima(standardize=False), {}),
        (lambda: pima(batch_size=256), {"step": 0.002}),
    ],
    ids=["random", "automatic", "stochastic"],
)
def test_a_run_repeats_and_resumes_bit_for_bit(problem, options):
    options, kept = options | {"iterations": 5, "tolerance": 0, "seed": 3}, []
    whole = wpcg.minimize(problem(), callback=kept.append, **options)
    for resume in (None, kept[1]):
        again = wpcg.minimize(problem(), resume=resume, **options)
        np.testing.assert_array_equal(quantiles(again), quantiles(whole))
        assert again.history.drop(columns="seconds").equals(whole.history.drop(columns="seconds"))


def test_the_seed_matters_and_torchs_own_generator_is_left_alone():
    before = torch.get_rng_state()
    first, second = (
        wpcg.minimize(gaussian(), wpcg.Random(2), step=0.3, iterations=3, seed=seed).objective
        for seed in (0, 1)
    )
    assert first != second
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (lambda x: x**2, "returned shape"),
        (lambda x: x.log().sum(-1), "is nan at the start"),
        (lambda x: (x.detach() ** 2).sum(-1), "cannot be differentiated"),
        (lambda x: ((x - x.mean()) ** 2).sum(-1), "mixes the points"),
        (lambda x, y: x + y, "raised TypeError"),
    ],
)
def test_a_faulty_potential_is_named(potential, message):
    with pytest.raises(wpcg.InputError, match=message):
        wpcg.minimize(wpcg.Problem([wpcg.Block("x")], potential))


@pytest.mark.parametrize(
    "options",
    [
        {"step": -1},
        {"step": "fast"},
        {"iterations": 2.5},
        {"tolerance": float("nan")},
        {"scheme": wpcg.Parallel},
        {"dtype": "int32"},
        {"device": "abacus"},
        {"splitting": "forward_backward"},
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(wpcg.InputError):
        wpcg.minimize(gaussian(), **options)


def test_the_library_loads_no_pipeline():
    code = (
        "import sys, wpcg; wpcg.minimize(wpcg.Problem([wpcg.Block('x')], lambda x: x[..., 0]**2));"
        "print({'hydra', 'mlflow', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
