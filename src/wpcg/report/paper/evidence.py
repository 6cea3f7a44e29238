"""What the claims are judged on: stored runs, and baselines that are computed once and kept."""

import io
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wpcg.core.errors import InputError
from wpcg.core.marginals import Cloud, Marginal
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.sampling import seeded
from wpcg.diagnostics.bounds import Bounds
from wpcg.diagnostics.mcmc import Chains, logistic_nuts
from wpcg.diagnostics.wasserstein import w2_squared
from wpcg.pipeline.files import digest, write_files
from wpcg.problems.regression import Regression
from wpcg.report.runs import Run, Runs, Sweep

ROUNDING = 1e-10  # the floor of a solver that has no particles
FINISHED = ("converged", "max_iterations", "diverged")


@dataclass
class Evidence:
    """The latest sweep of each experiment. ``used`` collects the runs that were asked for."""

    root: Path
    sweeps: Mapping[str, Sweep]
    used: dict[Path, None] = field(default_factory=dict)

    def __getitem__(self, experiment: str) -> Runs:
        if (sweep := self.sweeps.get(experiment)) is None:
            raise InputError(f"The experiment {experiment} has not been run.")
        finished = [run for run in sweep.runs if run.status in FINISHED]
        if not finished or len(finished) < sweep.jobs:
            raise InputError(f"Only {len(finished)} of {experiment}'s {sweep.jobs} runs finished.")
        self.used |= dict.fromkeys(run.folder for run in finished)
        return sweep.runs

    def floor(self, runs: Runs) -> float:
        """The W2² to ρ* of a perfect answer in the runs' own form.

        The SDE's particles are independent draws; function approximation's are evenly spread.
        """
        run = runs[0]
        if (count := run.settings.get("solver.particles")) is None:
            return ROUNDING
        independent = run["solver"] == "sde"

        def measure() -> dict[str, Any]:
            solution = run.reference.marginals
            return {"floor": sum(_floor(marginal, count, independent) for marginal in solution)}

        key = (run.record["info"].get("reference_file"), count, independent)
        return float(self._kept("floor", key, measure)["floor"])

    def nuts(self, run: Run) -> Chains:
        """NUTS on the data of a run's logistic regression."""

        def sample() -> dict[str, Any]:
            problem = regression(run)
            return asdict(logistic_nuts(problem.X.numpy(), problem.y.numpy(), prior_sd))

        prior_sd = run["problem.prior_sd"]
        shape = [run.settings.get(f"problem.{key}") for key in ("test_size", "split_seed")]
        kept = self._kept("nuts", (run.record["data_hash"], prior_sd, shape), sample)
        return Chains(kept["draws"], *(kept[k].item() for k in ("r_hat", "ess", "divergences")))

    def _kept(self, kind: str, key: object, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        path = self.root / "baselines" / f"{kind}-{digest(key)}.npz"
        damaged = (OSError, ValueError, EOFError, zipfile.BadZipFile)
        with suppress(*damaged), np.load(path) as archive:
            return dict(archive)
        arrays: dict[str, Any] = {name: np.asarray(value) for name, value in compute().items()}
        np.savez(stream := io.BytesIO(), **arrays)
        write_files(path.parent, {path.name: stream.getvalue()})
        return arrays


def regression(run: Run) -> Regression:
    problem = run.problem
    assert isinstance(problem, Regression)
    return problem


def bounds(run: Run) -> Bounds:
    """The theorems' constants for a run's problem and step."""
    problem, tau = run.problem, float(run.curve("tau").iloc[0])
    lipschitz = problem.lipschitz
    if lipschitz is None:
        lipschitz = problem.potential.lipschitz(problem.solution or ()).value
    return Bounds(len(problem.blocks), lipschitz, problem.convexity or 0.0, tau)


def _floor(marginal: Marginal, count: int, independent: bool) -> float:
    if independent:
        repeats = 20 if marginal.dim == 1 else 3  # a plane's W2 is dearer, and varies less
        clouds = [marginal.sample(count, seeded(0, repeat)) for repeat in range(repeats)]
    elif isinstance(marginal, GridMarginal):
        clouds = [marginal.spread(count)]
    else:
        clouds = [marginal.quantile((torch.arange(count).double() + 0.5) / count)[:, None]]
    distances = [w2_squared(Cloud(points), marginal) for points in clouds]
    return float(np.mean(np.array(distances, dtype=float)))
