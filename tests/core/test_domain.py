"""Boxes, and what a block makes of its domain, mass and start."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import wpcg
from wpcg import Block, Box, Congestion, InputError, species

SQUARE = Box([0, 0], [1, 1])


@given(st.lists(st.floats(-50, 50), min_size=3, max_size=3))
def test_points_are_brought_inside_by_whole_periods_and_mirrors(point):
    box, x = Box([1, 0, None], [3, 1, 2], [True, False, False]), torch.tensor([point]).double()
    for inside in (box.clip(x), box.reflect(x)):
        assert box.contains(inside).all()
        turns = float(x[0, 0] - inside[0, 0]) / 2
        assert turns == pytest.approx(round(turns), abs=1e-9)


def test_a_box_on_a_line_is_the_same_as_bounds():
    block = Block("a", domain=Box([0], [None]))
    assert (block.bounds, block.features) == ((0, None), frozenset())


def test_a_solver_that_would_ignore_a_term_refuses_it():
    with pytest.raises(InputError, match=r"no support for periodic.*Use grid"):
        wpcg.minimize(species([None], domain=Box(0, 1, True)), solver=wpcg.Quantile())


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Box([0, 0], [1]), "for each axis"),
        (lambda: Box([0, 0], [1, 1], "yes"), "True or False"),
        (lambda: Box([0, 1], [1, 1]), "lower < upper"),
        (lambda: Box(0, math.nan), "lower < upper"),
        (lambda: Box(0, None, periodic=True), "finite ends"),
        (lambda: Box("left", 1), "numbers"),
        (lambda: Block("a", 1, domain=SQUARE), "2 dimensions"),
        (lambda: Block("a", bounds=(0, 1), domain=Box(0, 1)), "not both"),
        (lambda: Block("a", mass=0), "mass"),
        (lambda: Block("a", domain=SQUARE, init=torch.tensor([[0.5, 2]])), "outside the domain"),
        (lambda: Block("a", domain=SQUARE, init=Normal(9.0, 1.0)), "outside the domain"),
        (lambda: Block("a", internal=Congestion(), domain=SQUARE, mass=2), "holds only 1"),
        (lambda: Congestion(-1), "limit"),
        (lambda: species([None], domain=([0, 0], [1, 1])), "wpcg.Box"),
        (lambda: species([None] * 2, masses=[1]), "2 species"),
        (lambda: species([None] * 2, local=lambda a: a * a), "2 densities"),
        (lambda: species([None] * 2, local=lambda a, b: a + b + 1), "subtract"),
        (lambda: species([None] * 2, domain=[SQUARE, None], local=torch.mul), "one domain"),
        (
            lambda: wpcg.minimize(species([None] * 2, None, None, local=torch.mul)),
            "strictly convex",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
