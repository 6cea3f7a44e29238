"""What runs are compared with: sampling floors and NUTS, computed once and kept beside them."""

import io
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from wpcg.applications.regression.problem import Regression
from wpcg.core.marginals import Cloud, Gaussian, Marginal
from wpcg.core.sampling import even_normal, seeded
from wpcg.diagnostics.wasserstein import w2_estimate
from wpcg.pipeline.record.files import digest, write_files
from wpcg.report.mcmc import Chains, logistic_nuts
from wpcg.report.runs import Run

ROUNDING = 1e-10  # the floor of a solver that has no particles
REPEATS = 20


def floor(run: Run) -> float:
    """The W2² to ρ* of a perfect answer in the run's own form, measured as ``w2_sq`` is.

    The SDE's particles are independent draws; function approximation's are evenly spread.
    """
    if (count := run.settings.get("solver.particles")) is None:
        return ROUNDING
    independent = run.info["solver"] == "sde"

    def measure() -> dict[str, Any]:
        return {"floor": sum(_floor(m, count, independent) for m in run.reference.marginals)}

    key = (run.info.get("reference_file"), count, independent)
    return float(_kept(run, "sampling", key, measure)["floor"])


def nuts(run: Run) -> Chains:
    """NUTS on the data of a run's logistic regression."""

    def sample() -> dict[str, Any]:
        problem = regression(run)
        return asdict(logistic_nuts(problem.X.numpy(), problem.y.numpy(), run["problem.prior_sd"]))

    keys = ("prior_sd", "standardize", "test_size", "split_seed")
    model = [run.record["data_hash"], *(run.settings.get(f"problem.{key}") for key in keys)]
    kept = _kept(run, "nuts", model, sample)
    return Chains(kept["draws"], *(kept[k].item() for k in ("r_hat", "ess", "divergences")))


def regression(run: Run) -> Regression:
    assert isinstance(run.problem, Regression)
    return run.problem


def _kept(
    run: Run, kind: str, key: object, compute: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    path = run.folder.parent.parent / "baselines" / f"{kind}-{digest(key)}.npz"
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as archive:
        return dict(archive)
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in compute().items()}
    if run.folder.parent.name == "runs":  # else it was copied out of its output_dir
        np.savez(stream := io.BytesIO(), **arrays)
        write_files(path.parent, {path.name: stream.getvalue()})
    return arrays


def _floor(marginal: Marginal, count: int, independent: bool) -> float:
    if independent:
        clouds = [marginal.sample(count, seeded(0, repeat)) for repeat in range(REPEATS)]
    elif marginal.dim == 1:
        clouds = [marginal.quantile((torch.arange(count).double() + 0.5) / count)[:, None]]
    else:
        # A map is no evener than the Sobol points that it moves, so take theirs, at ρ*'s spread.
        marginal = Gaussian(marginal.mean, marginal.cov)
        values, vectors = torch.linalg.eigh(marginal.cov)
        root = vectors * values.clamp(min=0).sqrt()
        scores = (even_normal(count, marginal.dim, repeat) for repeat in range(REPEATS))
        clouds = [marginal.mean + points @ root.T for points in scores]
    return float(np.mean([w2_estimate(Cloud(points), marginal)[0] for points in clouds]))
