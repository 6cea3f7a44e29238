"""Each fault planted here must cost named claims their verdict, which they have without it.

The experiments are the real ones, cut to one step and a small network.
"""

from dataclasses import replace
from functools import cache

import pytest
import torch

from wpcg.applications.paper.references import logistic_mean_field
from wpcg.cli.main import main
from wpcg.core.marginals import Cloud
from wpcg.core.schemes import Parallel, Sequential
from wpcg.core.solver import Move, Update
from wpcg.potentials.kernels import Arctan
from wpcg.report.paper import STUDIES, sections
from wpcg.report.runs import read_all
from wpcg.solvers.neural_paper import solver as neural_paper
from wpcg.solvers.neural_paper.step import Loss
from wpcg.solvers.sde import Langevin

SMALL = {
    "logistic": "solver.width=32 solver.depth=2 solver.particles=400 step.tau=0.1 iterations=14",
    "logistic_sde": "step.tau=0.05 seed=0 solver.particles=400 iterations=48",
    "species": "solver.width=32 solver.particles=200 step.tau=0.08 iterations=18 "
    "problem={alpha:1,beta:1}",
    "species_overlap": "solver.width=32 solver.particles=200 step.tau=0.24 iterations=10",
    "rates": "step.scale=1 iterations=20",
    "rates_sequential": "step.scale=1 iterations=20",
    "tightness": "step.tau=0.565,0.578 iterations=40",
    "bias_neural_paper": "solver.width=32 solver.particles=400 step.tau=0.8 iterations=14",
    "bias_sde": "step.tau=0.2,0.4,0.8 seed=0 solver.particles=10000 iterations=40",
}

LOGISTIC = "Function approximation converges exponentially on the logistic model"
STALLS = "The SDE's error stops falling on the logistic model"
SPECIES = "The species converge exponentially"
OVERLAP = "Overlapping species reach the equilibrium that their interaction sets"
PARALLEL = "The parallel scheme obeys its exponential bound"
SEQUENTIAL = "The sequential scheme obeys its exponential bound"
THRESHOLD = "The parallel scheme diverges above τ = 2/((m − 1)α − 1), and converges below"
BIASED = "The SDE settles off the minimiser, by O(√τ) in W2"
UNBIASED = "Function approximation has no bias at any step"


def flipped_interaction(patch):
    build = Arctan.__init__
    patch.setattr(Arctan, "__init__", lambda self, strength, dim: build(self, -strength, dim))


def parallel_as_sequential(patch):
    patch.setattr(Parallel, "groups", Sequential.groups)


def halved_step(patch):
    def move(blocks, taus, *rest):
        return Move(blocks, tuple(tau / 2 for tau in taus), *rest)

    patch.setattr("wpcg.driver.iteration.Move", move)


def no_training(patch):
    train = neural_paper.train
    patch.setattr(neural_paper, "train", lambda layers, loss, _, rate: train(layers, loss, 0, rate))


def exact_draws(patch):
    @cache
    def solution(problem):
        if problem.name == "gaussian":
            return [None] * len(problem.blocks)  # each block's ρ* is N(0, 1)
        return logistic_mean_field(problem.X.numpy(), problem.y.numpy(), 2.0)

    def step(self, state, move):
        def draws(exact):
            if exact is not None:
                return exact.sample(self.particles, move.generator)
            return torch.randn(self.particles, 1, generator=move.generator, dtype=torch.float64)

        return [Update(Cloud(draws(solution(state.problem)[j]))) for j in move.blocks]

    patch.setattr(Langevin, "step", step)


def dropped_entropy(patch):
    patch.setattr(Loss, "pressures", lambda self, log_volume: torch.zeros_like(log_volume))


# A fault, the experiments that are run with it, and the claims that must notice.
BUGS = [
    (flipped_interaction, "species species_overlap", [OVERLAP, SPECIES]),
    (parallel_as_sequential, "rates tightness", [PARALLEL, THRESHOLD]),
    (
        halved_step,
        "logistic species rates rates_sequential tightness bias_sde",
        [LOGISTIC, SPECIES, PARALLEL, SEQUENTIAL, THRESHOLD, BIASED],
    ),
    (no_training, "logistic species bias_neural_paper", [LOGISTIC, SPECIES, UNBIASED]),
    (exact_draws, "logistic_sde bias_sde", [STALLS, BIASED]),
    (dropped_entropy, "logistic bias_neural_paper", [LOGISTIC, UNBIASED]),
]


def sweeps_of(experiments, folder):
    for name in experiments:
        words = [f"experiment={name}", *SMALL[name].split(), "tracking.enabled=false"]
        main(["run", *words, f"output_dir={folder}"])
    sweeps = {sweep.record["preset"]: sweep for sweep in read_all(folder)[0]}
    assert all(run.finished for name in experiments for run in sweeps[name].runs)
    return sweeps


def judged(names, sweeps, root):
    found = {}
    for study in STUDIES:
        if any(claim.claim in names for claim in study.claims):
            asked = replace(
                study, claims=[c for c in study.claims if c.control or c.claim in names]
            )
            found |= {entry.claim: entry for entry in sections.judge(asked, sweeps, root, "full")}
    assert not [entry for entry in found.values() if "Not judged" in entry.measured]
    return [found[name] for name in names]


@pytest.mark.slow
def test_every_planted_bug_is_caught(tmp_path):
    """One test, so that parallel workers do not each make the healthy runs."""
    healthy = sweeps_of(SMALL, tmp_path / "healthy")
    named = {name for *_, names in BUGS for name in names}
    assert [e for e in judged(named, healthy, tmp_path) if e.verdict != "reproduced"] == []

    missed = []
    for plant, experiments, names in BUGS:
        with pytest.MonkeyPatch.context() as patch:
            plant(patch)
            faulty = sweeps_of(experiments.split(), tmp_path / plant.__name__)
        found = judged(names, healthy | faulty, tmp_path)
        missed += [(plant.__name__, e.claim) for e in found if e.verdict == "reproduced"]
    assert missed == []
