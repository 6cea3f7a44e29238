"""A user's script, written for 7d2cfae. It must run unchanged, so never edit it."""

# ruff: noqa: F401, I001
import math
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import wpcg
import wpcg.problems.interacting.gallery
from gaussian_solver import GaussianSolver
from wpcg import Acceleration, Average, Barenblatt, Block, Box, Checkpoint, Checks, Cloud
from wpcg import Congestion, CustomEnergy, DivergenceError, Domain, Entropy, Field, Flow
from wpcg import FunctionField, Marginal, Memory, Move, Potential, Verdict, WpcgWarning, from_pyro
from wpcg.cli.main import main
from wpcg.core.schemes import Parallel, Random, Scheme, Sequential
from wpcg.diagnostics.bounds import Bounds
from wpcg.plots.animation import animate
from wpcg.problems.densities.file import model_file
from wpcg.problems.interacting.barenblatt import barenblatt
from wpcg.problems.interacting.build import charged_species
from wpcg.problems.interacting.custom import custom
from wpcg.problems.interacting.gallery import cell_sorting, crowd, keller_segel, kuramoto, swarm
from wpcg.problems.paper import flat
from wpcg.problems.paper.gaussian import gaussian
from wpcg.problems.paper.logistic import logistic
from wpcg.problems.paper.pima import pima
from wpcg.problems.paper.tightness import tightness
from wpcg.problems.regression.table import table
from wpcg.solvers.free import Particles
from wpcg.solvers.grid import Grid
from wpcg.solvers.langevin import Langevin
from wpcg.solvers.transport.kernel import Kernel
from wpcg.solvers.transport.neural import Neural


def close(value, expected, error):
    assert np.abs(np.asarray(value, dtype=float) - expected).max() <= error, (value, expected)


class Backwards(Scheme):
    name = "backwards"

    def groups(self, m, lipschitz, generator):
        return [(j,) for j in reversed(range(m))]


class Halved(wpcg.Constant):
    def at(self, iteration):
        return self.tau / 2


# V = a² + ab + b². A proximal step takes a's mean to (a − τb) / (1 + 2τ), and b's likewise.
def coupled(**more):
    blocks = [Block(n, init=torch.distributions.Normal(3.0, 0.5)) for n in "ab"]
    return wpcg.Problem(blocks, lambda a, b: (a**2 + a * b + b**2).sum(-1), **more)


frames = []
once = wpcg.minimize(coupled(), Backwards(), step=Halved(1.0), iterations=1, callback=frames.append)
close(once.summary()["mean"], [(3 - 0.375) / 2, 0.75], 1e-3)
assert animate([frame.marginals for frame in frames], ["a", "b"], "film.gif").exists()
for scheme in (Parallel(), Sequential(), Random(2)):
    result = wpcg.minimize(coupled(), scheme, GaussianSolver(), step=0.5)
    close(result.summary()["sd"], math.sqrt(1 / 2), 2e-3)
exact = wpcg.reference_solution(gaussian(blocks=2)).marginals
close(wpcg.w2_squared(exact[0], exact[0]), 0, 1e-12)
for step in (wpcg.Auto(), wpcg.Decay(0.2, 0.5), wpcg.Theory(0.5)):
    history = wpcg.minimize(gaussian(blocks=2), step=step, iterations=2).history
    assert history.w2_sq.iloc[-1] < history.w2_sq.iloc[0]
assert Bounds(5, 2.0, 3.0, 0.1).w2_squared("parallel", gap=6.0, iterations=50) is not None
assert wpcg.problems.interacting.gallery.swarm is swarm
assert (Particles, Langevin, Kernel) == (wpcg.Particles, wpcg.Langevin, wpcg.Kernel)
assert len(flat.flat().blocks) > 1

# A normal with the mean (2, 0) and unit sds.
posterior = wpcg.infer(model_file("density.py", "density"), draws=2000, seed=1, effort=1.0)
assert isinstance(posterior, wpcg.Posterior) and posterior.reliable
close(posterior.summary(level=0.9)[["mean", "sd"]], [[2, 1], [0, 1]], 0.1)
assert posterior.draws["a"].shape == (2000,)

# The design is balanced and the priors are weak, so the slope is that of least squares.
sites = pd.read_csv("sites.csv")
slope = np.polyfit(sites.dose, sites.response, 1)[0]
for formula in ("response ~ dose", "response ~ dose + (1 | site)"):
    problem = wpcg.glm(wpcg.read_table("sites.csv"), formula=formula, family="linear")
    posterior = wpcg.infer(problem, 400)
    close(problem.coefficients(posterior)["mean"]["dose"], slope, 0.03)
    predicted = problem.predict(posterior, {"dose": [0, 4], "site": ["a", "a"]})
    close(predicted["mean"].diff().iloc[1], 4 * slope, 0.15)
assert len(problem.group_effects(posterior)) == 8

flow = wpcg.evolve(barenblatt(start_time=0.1), times=[0.1], accuracy=1e-2)
assert (flow.status, flow.times) == ("finished", [0.1])
assert Barenblatt(0.2).distance(flow.marginals[0]["density"]) < 1e-2

# With nothing but diffusion and walls, a species spreads evenly.
even = wpcg.species([None], internal=Entropy(), domain=Box([0], [1]), names=["a"])
close(wpcg.minimize(even, solver=Grid()).summary()[["mean", "sd"]], [0.5, 12**-0.5], 2e-3)

# A run gives a problem's artifacts its Result, also when it has a posterior.
Path("own.py").write_text(
    "import wpcg\n\ndef make():\n    problem = wpcg.model(lambda x: -x**2 / 2)\n"
    "    problem.artifacts = lambda result: {'steps.csv': result.history}\n    return problem\n"
)
Path("mine/problem").mkdir(parents=True)
Path("mine/problem/own.yaml").write_text("_target_: own.make\n")
words = ["problem=own", "draws=400", "figures=false", "tracking.enabled=false", "output_dir=new"]
assert main(["run", "--config-dir", "mine", *words]) == 0
(folder,) = wpcg.load_runs("new").run_dir
assert list(pd.read_csv(Path(folder, "steps.csv")).iteration)[:2] == [0, 1]
assert wpcg.load(folder).posterior.reliable
