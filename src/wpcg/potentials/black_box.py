"""Averages for a potential that can only be evaluated."""

import copy
from collections.abc import Sequence

from wpcg.core.block import Block
from wpcg.core.marginals import Marginal
from wpcg.core.potential import Average, Function, Potential
from wpcg.core.problem import Problem
from wpcg.potentials.black_box_average import CubatureAverage, LoneAverage


class BlackBox(Function):
    """A function that is averaged by cubature."""

    def average(
        self, blocks: Sequence[Block], marginals: Sequence[Marginal], level: int = 0
    ) -> Average:
        lone = len(marginals) == 1 or self.function is None
        return (LoneAverage if lone else CubatureAverage)(self, blocks, marginals, level)


def with_averages(problem: Problem) -> Problem:
    """A copy of the problem whose potential has ``average``: its own, or else a black box's."""
    problem, given = copy.copy(problem), problem.potential
    if type(given).average is Potential.average:
        problem.potential = BlackBox(given.function if isinstance(given, Function) else given)
        problem.potential.convex = given.convex
    return problem
