"""Sizes that multiply, and formulas that explode."""

import numpy as np
import pandas as pd
import pytest
import torch

import wpcg
from wpcg.applications.paper.gaussian import gaussian
from wpcg.applications.species import custom, formulas

NAMES = [f"x{j}" for j in range(40)]


@pytest.mark.parametrize(
    "text", ["rho**9**9**9", "rho^exp(exp(10))", "(1 + rho)**k**k**k", "rho^inf"]
)
def test_an_exponent_that_overflows_in_a_species_formula(text):
    with pytest.raises(wpcg.InputError, match="too large to compute with"):
        formulas.parse("diffusion", text, ["rho"], {"k": 9})


@pytest.mark.parametrize("wall", ["inf", "2 * inf", "1 / 0", "9^9^9"])
def test_an_infinity_that_is_meant_stays(wall):
    formula = formulas.parse("V", f"where(x < 0, {wall}, x)", ["x"], {})
    assert formula({"x": torch.tensor([-1.0, 2.0])}).tolist() == [np.inf, 2]


def test_steep_growth_does_not_hide_an_energy_s_constant():
    with pytest.raises(wpcg.InputError, match="subtract its constant"):
        custom.custom(["x^2"], diffusion="exp(exp(exp(exp(rho))))", dim=1)


def test_a_vast_finite_exponent_ends_at_the_objective_of_a_hard_limit():
    """ρ ≤ 1, so the minimiser is uniform on [−½, ½]."""
    result = wpcg.minimize(custom.custom(["x^2"], diffusion="rho**9**9", dim=1))
    assert result.objective == pytest.approx(1 / 12, rel=1e-2)


def test_a_kernel_that_all_pairs_share_is_parsed_once():
    parsed = []
    custom._kernels("r^2", 100, lambda label, text: parsed.append(text))
    assert parsed == ["r^2"]


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ("I(x0**(9**(9**9)))", "too large"),
        ("I(x0**9**9**9)", "power of a power"),
        ("*".join(NAMES), "too many terms"),
        (".^" + "9" * 5000, "too many terms"),
        ("(" * 3000 + "x0" + ")" * 3000, "nested too deeply"),
        (f"({'*'.join(NAMES[:8])} || {'*'.join(NAMES[8:16])})", "group terms"),
    ],
    ids=lambda text: text[:20],
)
def test_a_regression_formula_that_explodes(right, reason):
    table = pd.DataFrame(np.random.default_rng(0).random((20, 41)), columns=["y", *NAMES])
    with pytest.raises(wpcg.InputError, match=reason):
        wpcg.glm(table, formula=f"y ~ {right}")


@pytest.mark.parametrize("times", [range(10**12), np.arange(10**6), [[1.0] * 10**6], [1.0] * 2000])
def test_many_times_get_a_short_refusal(times):
    with pytest.raises(wpcg.InputError, match="times") as refusal:
        wpcg.evolve(wpcg.barenblatt(), times)
    assert len(str(refusal.value)) < 200


def test_times_by_cells():
    with pytest.raises(wpcg.InputError, match="times × cells"):
        wpcg.evolve(wpcg.barenblatt(), range(2000), cells=4 * 10**6)


def test_draws_by_parameters():
    with pytest.raises(wpcg.InputError, match="draws to 30,000 or fewer"):
        wpcg.infer(gaussian(blocks=1000), draws=10**7)
