"""Species stated by formulas."""

import math

import pytest
import torch

import wpcg
from tests.applications.species.literature import core_and_shell
from wpcg.applications.species.custom import custom
from wpcg.applications.species.formulas import parse

X = torch.tensor([-2.0, 0.5, 3.0], dtype=torch.float64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 / 2", [-2, -0.125, -4.5]),
        ("−k·x² + π", [math.pi - 12, math.pi - 0.75, math.pi - 27]),
        ("where(0 < x < 1 or x < -1, inf, x)", [math.inf, math.inf, 3]),
        ("(x > 0) * 2 +\n (not x > 1)", [1, 3, 2]),
        ("max(x, 1) + abs(min(x, 0))", [3, 1, 3]),
        (1e-3, [1e-3] * 3),
        ("9^9^9^9", [math.inf] * 3),
    ],
)
def test_a_formula_means_what_it_says(text, expected):
    assert parse("V", text, ["x"], {"k": 3})({"x": X}).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('math').pi", "A formula takes"),
        ("x.real", "A formula takes"),
        ("[x for x in x]", "A formula takes"),
        ("print(x)", "A formula takes"),
        ("(lambda: 1)()", "A formula takes"),
        ("2x", r"2\*x"),
        ("|x|", r"abs\(x\)"),
        ("", "not a formula"),
        ("q * x", "uses 'q'"),
        ("exp(x, 2)", "2 arguments"),
        ("-" * 500 + "x", "nests"),
        ("x+" * 5000 + "x", "limit"),
        ([1], "must be a formula"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(wpcg.InputError, match=cause):
        parse("V", text, ["x"], {})


def test_kernels_masses_and_parameters_give_the_virial_identity():
    problem = custom(["r^2 / 2"], "-k * log(r)", masses=2, parameters={"k": 0.5})
    found = wpcg.minimize(problem, diagnostics=0).marginals["species_1"]
    assert found.cov.diagonal().tolist() == pytest.approx([0.75, 0.75], rel=4e-4)


def test_cross_diffusion_by_name_in_a_box():
    problem = custom(
        ["3 * x^2 / 2", "x^2 / 2"],
        diffusion="none",
        local="(core + rho2)^2 / 2",
        masses=[1, 2],
        names=["core", "shell"],
        lower=[-5],
        upper=[5],
    )
    found = [m.sd.item() for m in wpcg.minimize(problem, diagnostics=0).marginals.values()]
    assert found == pytest.approx([sd for (sd,) in core_and_shell(1)], rel=4e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"kernels": "x"}, "not symmetric"),
        ({"potentials": [None, None], "kernels": ["r", "r"]}, "2 rows of 2"),
        ({"potentials": "y", "dim": 1}, "uses 'y'"),
        ({"diffusion": "linear"}, "entropy, porous or none"),
        ({"diffusion": "-rho^2"}, "convex"),
        ({"periodic": True}, "finite ends"),
        ({"parameters": {"r": 1}}, "cannot be called"),
        ({"parameters": {"k": "two"}}, "must be a number"),
        ({"lower": 0, "upper": 1, "init_centers": [[9, 9]]}, "outside the domain"),
    ],
)
def test_bad_keys_are_refused_with_their_cause(keys, cause):
    with pytest.raises(wpcg.InputError, match=cause):
        custom(**keys)
