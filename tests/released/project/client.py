"""A user's script, written for c4d3097. It must run unchanged, so never edit it."""

# ruff: noqa: I001
import math

import torch

import wpcg
from wpcg.diagnostics.bounds import Bounds
from wpcg.pipeline.cli import main
from wpcg.problems.barenblatt import barenblatt
from wpcg.problems.gaussian import gaussian
from wpcg.report.animation import animate
from wpcg.solvers.grid import Grid
from wpcg.solvers.langevin import Langevin
from wpcg.solvers.transport.kernel import Kernel
from wpcg.solvers.transport.neural import Neural


def close(value, expected, error):
    assert abs(float(value) - expected) <= error, (value, expected)


# V = a² + ab + b²: each mean-field marginal is N(0, 1/2).
problem = wpcg.Problem(
    blocks=[wpcg.Block("a"), wpcg.Block("b", init=torch.distributions.Normal(3.0, 0.5))],
    potential=lambda a, b: (a**2 + a * b + b**2).sum(-1),
)
frames = []
half = wpcg.minimize(problem, wpcg.Sequential(), wpcg.Quantile(), 0.5, 2, 0, callback=frames.append)
result = wpcg.minimize(problem, wpcg.Sequential(), step=wpcg.Constant(0.5), resume=half.checkpoint)
assert result.status == "converged"
close(result.marginals["b"].mean, 0, 2e-3)
close(result.summary()["sd"]["b"], math.sqrt(1 / 2), 2e-3)
close(result.summary()["corrected_sd"]["b"], math.sqrt(2 / 3), 5e-3)
assert animate([frame.marginals for frame in frames], ["a", "b"], "film.gif").exists()
assert Bounds(blocks=5, lipschitz=2.0, convexity=3.0, step=0.1).parallel_limit > 0

for solver in (Grid(), Langevin(particles=50), Kernel(particles=50), Neural(particles=50, width=4)):
    history = wpcg.minimize(gaussian(blocks=2), solver=solver, step=0.2, iterations=2).history
    assert history.objective.iloc[-1] < history.objective.iloc[0]

# A Poisson count of 3 under a Gamma(2, 1) prior: the rate is Gamma(5, 2).
counts = wpcg.model(lambda rate: 4 * rate.log() - 2 * rate, {"rate": {"bounds": (0, None)}})
close(wpcg.minimize(counts).marginals["rate"].mean, 5 / 2, 5e-3)

# One coefficient with known noise: its posterior mean is Σxy / (Σx² + 1).
options = {"intercept": False, "standardize": False, "prior_sd": 1.0, "noise_sd": 1.0}
line = wpcg.glm([[1.0], [2.0], [3.0]], [1.0, 3.0, 2.0], "linear", **options)
close(wpcg.minimize(line).summary()["mean"].iloc[0], 13 / 15, 1e-3)

assert wpcg.minimize(barenblatt(), solver=Grid(), step=0.01, iterations=2).iterations == 2
assert wpcg.read_table("trial.csv").frame.shape == (10, 3)
assert main(["run", "problem=flat", "iterations=1", "figures=false", "tracking.enabled=false"]) == 0
assert "flat" in set(wpcg.load_runs("outputs").problem)
