"""The independent ρ*, against stored solutions by yet other methods and against closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import yaml

from tests.reference import species
from wpcg.applications.paper.pima import pima
from wpcg.applications.paper.references import (
    independent_solution,
    logistic_mean_field,
    species_equilibrium,
)
from wpcg.applications.species.build import charged_species

ROOT = Path(__file__).parents[3]
CONFIG = yaml.safe_load((ROOT / "conf/problem/species.yaml").read_bytes())


@pytest.mark.parametrize("case", ["alpha5_beta1", "overlap", "quartic"])
def test_species(case):
    settings, exact = species.load(case)
    found = species_equilibrium(CONFIG | settings)
    assert np.allclose([m.mean.numpy() for m in found], exact["mean"], atol=1e-4)
    assert np.allclose([m.cov.numpy() for m in found], exact["cov"], atol=1e-4)


def test_a_lone_species_is_a_paraboloid():
    """ρ = r(R² − |x|²)/4β with R⁴ = 8β/πr, whose variance along an axis is R²/6."""
    lone = {"charges": [0], "stiffness": [2], "centers": [[9, -4]], "beta": 3}
    (found,) = species_equilibrium(CONFIG | lone)
    assert np.allclose(found.mean, [9, -4], atol=1e-5)
    assert np.allclose(found.cov, math.sqrt(12 / math.pi) / 6 * np.eye(2), atol=1e-4)


def test_one_coefficient_has_its_exact_posterior():
    x, y = np.linspace(-2, 3, 30), np.arange(30) % 3 > 0
    theta = np.linspace(-4, 4, 4001)
    z = theta[:, None] * x
    weights = np.exp((y * z - np.logaddexp(0, z)).sum(1) - theta**2 / 8)
    (found,) = logistic_mean_field(x[:, None], y.astype(float), 2.0)
    assert float(found.mean) == pytest.approx(np.average(theta, weights=weights), abs=1e-5)
    assert float(found.cov) == pytest.approx(np.cov(theta, aweights=weights, ddof=0), rel=1e-4)


@pytest.mark.slow
def test_pima():
    exact = json.loads((ROOT / "tests/reference/pima.json").read_text())
    found = independent_solution(pima(test_size=0), {"_target_": "x.pima", "prior_sd": 2.0})
    quantiles = [m.quantile((np.arange(200) + 0.5) / 200).numpy() for m in found.marginals]
    assert np.allclose(quantiles, exact["quantiles"], atol=3e-5)


@pytest.mark.parametrize(
    "change", [{"centers": [[0], [1], [2]]}, {"beta": 0}, {"alpha": 0}, {"_target_": "mine.build"}]
)
def test_what_it_cannot_solve_has_no_reference(change):
    assert independent_solution(charged_species(), CONFIG | change) is None


def test_wide_predictors_have_no_reference():
    x = np.linspace(-300, 300, 20)
    assert logistic_mean_field(x[:, None], (x > 0).astype(float), 2.0) is None
