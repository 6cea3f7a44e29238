"""The porous-medium equation ∂ρ/∂t = Δρ^m, whose self-similar solution tests a solver's flow."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Beta, Distribution, constraints

from wpcg.core.energies import PorousMedium
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.marginals import Marginal
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.problem import Block, Problem

if TYPE_CHECKING:
    import pandas as pd

    from wpcg.driver.result import Result

LEVELS = (np.arange(2000) + 0.5) / 2000


class Barenblatt(Distribution):
    """The solution at ``time`` from a unit point mass: ρ ∝ (radius² − ‖x‖²)₊^(1/(m − 1))."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, time: float, exponent: float = 2.0, dim: int = 1) -> None:
        super().__init__(event_shape=torch.Size([dim]), validate_args=False)
        self.dim, self.power = dim, 1 / (exponent - 1)
        rate = 1 / (dim * (exponent - 1) + 2)  # the radius grows as time^rate
        bend = rate / (2 * exponent * self.power * time)  # ρ^(m−1) = bend·(radius² − ‖x‖²)
        # The log of the integral of (1 − ‖x‖²)^power over the unit ball.
        ball = dim / 2 * math.log(math.pi) - math.lgamma(self.power + 1 + dim / 2)
        ball += math.lgamma(self.power + 1)
        self.radius = math.exp(-(ball + self.power * math.log(bend)) / (2 * self.power + dim))
        self._log_peak = -ball - dim * math.log(self.radius)

    @property
    def mean(self) -> Tensor:
        return torch.zeros(self.dim, dtype=torch.float64)

    @property
    def variance(self) -> Tensor:
        return self.mean + self.radius**2 / (self.dim + 2 * self.power + 2)

    def log_prob(self, value: Tensor) -> Tensor:
        depth = (1 - value.square().sum(-1) / self.radius**2).clamp(min=0)
        return self._log_peak + self.power * depth.log()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shapes = torch.tensor([self.dim / 2, self.power + 1], dtype=torch.float64)
        radii = self.radius * Beta(shapes[0], shapes[1]).sample(sample_shape).sqrt()
        rays = torch.randn(*sample_shape, self.dim, dtype=torch.float64)
        return radii[..., None] * rays / rays.norm(dim=-1, keepdim=True)

    def distance(self, marginal: Marginal) -> float:
        """W2 to a marginal: exact on a line, else between the laws of ‖x‖ (a lower bound)."""
        if self.dim == 1:
            exact = 2 * special.betaincinv(self.power + 1, self.power + 1, LEVELS) - 1
            found = marginal.quantile(LEVELS).double().cpu().numpy()
        else:
            exact = np.sqrt(special.betaincinv(self.dim / 2, self.power + 1, LEVELS))
            if isinstance(marginal, GridMarginal):  # its cells are too coarse as points
                points = marginal.spread(100 * len(LEVELS))
            else:
                points = marginal.nodes()[0]
            found = np.quantile(points.norm(dim=1).double().cpu().numpy(), LEVELS)
        return float(np.sqrt(np.mean((found - self.radius * exact) ** 2)))


def barenblatt(exponent: float = 2.0, dim: int = 1, start_time: float = 0.1) -> Problem:
    """One block with h = ρ^m/(m − 1) and no potential, from Barenblatt's profile at ``start_time``.

    It has no equilibrium: use ``evolve``, or a set τ and ``tolerance=0``. After a time t the exact
    answer is ``Barenblatt(start_time + t, exponent, dim)``.
    """
    PorousMedium(exponent)  # checks it
    check_count("dim", dim, most=10)
    check_positive("start_time", start_time)
    if not 1e-12 <= start_time <= 1e12:
        raise InputError(f"start_time must lie between 1e-12 and 1e12, not {start_time!r}.")
    start = Barenblatt(start_time, exponent, dim)

    def evaluate(marginals: Mapping[str, Marginal]) -> dict[str, float]:
        growth = float(marginals["density"].cov.trace()) / float(start.variance.sum())
        return {"time_by_variance": start_time * growth ** (dim * (exponent - 1) / 2 + 1)}

    def artifacts(result: "Result") -> dict[str, "pd.DataFrame"]:
        import pandas as pd

        if result.flow is not None:
            time = start_time + result.flow.reached
        elif all("tau" in row for row in result.rows[1:]):
            time = start_time + sum(row["tau"] for row in result.rows[1:])
        else:  # best responses follow no clock
            return {}
        exact, found = Barenblatt(time, exponent, dim), result.marginals["density"]
        row = {
            "time": time,
            "w2_error": exact.distance(found),
            "variance": float(found.cov.trace()) / dim,
            "exact_variance": float(exact.variance[0]),
        }
        return {"barenblatt.csv": pd.DataFrame([row])}

    return Problem(
        [Block("density", dim, PorousMedium(exponent, 1 / (exponent - 1)), init=start)],
        name="barenblatt",
        evaluate=evaluate,
        artifacts=artifacts,
        notes=[
            "This flow has no equilibrium. time_by_variance is the time at which the exact "
            f"solution is as wide as this one: compare it with {start_time:g} plus the steps' sum."
        ],
    )
