"""``infer``: the stages in order, each only if those before it fell short."""

import sys
import time
from typing import Any

import numpy as np
import torch

from wpcg.applications.posteriors.inference.approximation import Approximator
from wpcg.applications.posteriors.inference.bayesian import BayesianModel
from wpcg.applications.posteriors.inference.blocks import BlockTarget
from wpcg.applications.posteriors.inference.hamiltonian import HmcSettings
from wpcg.applications.posteriors.inference.hmc import HmcRun, hmc
from wpcg.applications.posteriors.inference.importance import ImportanceSampler
from wpcg.applications.posteriors.inference.mixing import MIXED
from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.posteriors.inference.target import Target
from wpcg.applications.posteriors.inference.thinning import IMPRECISE, LEAST_ESS, resample
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.errors import InputError, check_count, check_positive, warn
from wpcg.core.limits import MAX_DRAWN
from wpcg.core.marginals import Array
from wpcg.core.problem import Problem
from wpcg.core.sampling import seeded
from wpcg.core.threads import serial_blas

MOST_DRAWS = 10**7
MORE = "If the model is sound, set effort=5."


@serial_blas()
def infer(
    problem: Problem,
    draws: int = 4000,
    seed: int = 0,
    *,
    effort: float = 1.0,
    progress: bool | None = None,
) -> Posterior:
    """Draws from the posterior p ∝ exp(−V) itself, where ``minimize`` gives its mean-field fit.

    WPCG in rotated coordinates builds a transport map with a density q. Pareto-smoothed weights
    p/q correct its draws (Vehtari and others, arXiv 1507.02646). If their tail index k̂ or their
    effective size says that this is not enough, Hamiltonian Monte Carlo runs through the map.

    Args:
        problem: From ``glm``, ``model`` or ``from_pyro``, or any problem whose blocks all have
            plain entropy and no interaction.
        draws: How many to return.
        seed: With the thread count, it determines the result.
        effort: Multiplies the limit on each stage's work. A stage stops as soon as it is done.
        progress: Show a progress bar; by default in a terminal or a notebook.

    Example:
        >>> posterior = infer(wpcg.model(lambda x: -(x**2) / 2))
        >>> posterior.reliable, round(float(posterior.draws["x"].std()), 1)
        (True, 1.0)
    """
    check_draws(problem, draws)
    check_count("seed", seed, least=0)
    check_positive("effort", effort)
    started = time.perf_counter()
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with _bar(progress) as bar:
        posterior = None
        if isinstance(problem, BayesianModel):
            posterior = problem.sample_posterior(int(draws), int(seed), effort, bar)
        if posterior is None:
            limits = Limits().times(effort)
            posterior = sample(target_of(problem), int(draws), int(seed), limits, bar)
    posterior.seconds = time.perf_counter() - started
    for warning in posterior.warnings:
        warn(warning)
    return posterior


def check_draws(problem: Problem, draws: int) -> None:
    """The default number of draws is allowed for any model."""
    check_count("draws", draws, most=MOST_DRAWS)
    dim = sum(block.dim for block in problem.blocks) if isinstance(problem, Problem) else 1
    if draws > (most := max(MAX_DRAWN // dim, 4000)):
        raise InputError(
            f"draws × parameters is {draws:,} × {dim:,}, too much to hold in memory. "
            f"Set draws to {most:,} or fewer."
        )


def _bar(shown: bool) -> Any:
    if shown:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm  # which does not look for a notebook

    return tqdm(unit=" points", unit_scale=True, leave=False, disable=not shown)


def target_of(problem: Problem) -> Target:
    if isinstance(problem, BayesianModel) and (target := problem.posterior_target()):
        return target
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must come from wpcg.glm, wpcg.model or wpcg.from_pyro; not {problem!r}."
        )
    return BlockTarget(problem)


@np.errstate(all="ignore")  # searches and trajectories overflow far out, and are then rejected
def sample(target: Target, draws: int, seed: int, limits: Limits, bar: Any = None) -> Posterior:
    density, rng = Evaluator(target, bar), np.random.default_rng(seed)
    found = Approximator(density, limits, rng).run()
    mixture, modes = found.mixture(), len(found.fits)
    first = found.method
    method = f"{first}, checked by importance sampling"
    posterior = Posterior({}, method, list(target.warnings), list(target.notes))
    posterior.labels = {name: list(rows) for name, rows in target.labels.items()}
    posterior.hidden = list(target.hidden)
    _report_modes(posterior, modes, found.complete)
    importance = ImportanceSampler(density, draws, limits, rng)
    weighted = importance.unweighted(found.fits[0]) if modes == 1 else None
    enough = True
    if weighted is None:
        weighted, enough = importance.weighted(found.mixture(defensive=True))
        posterior.method = f"{first} + importance sampling"
    posterior.pareto_k = weighted.pareto_k
    if target.normalised and weighted.sound:
        posterior.log_evidence = weighted.log_evidence
    if enough and not found.funnel_neck:
        posterior.ess = weighted.ess
        z = weighted.points[resample(weighted.points, weighted.weights, draws, rng)]
    else:
        run = hmc(density, mixture, draws, limits, rng, settings := HmcSettings())
        posterior.method, posterior.chains = f"{first} + HMC", 4 if draws % 4 == 0 else 1
        posterior.warnings += _faults(run, target, settings)
        posterior.diagnostics = {
            "r_hat": run.mixing.r_hat,
            "least_ess": run.mixing.ess,
            "error": run.error,
            "divergences": len(run.where),
        }
        z = _thinned(run.points, draws, rng)
    posterior.diagnostics |= {
        "modes": modes,
        "rotations": max(fit.rotations for fit in found.fits),
        "evaluations": density.points,
        "calls": density.calls,
    }
    with torch.no_grad():
        posterior.draws = target.constrain(torch.from_numpy(z), seeded(seed, 1))
    return posterior


def _report_modes(posterior: Posterior, modes: int, complete: bool) -> None:
    if not complete:
        posterior.warnings.append(
            f"The searches found {modes} modes and were still finding more, so some of the mass "
            "may be missing. If the modes are copies with their labels swapped or signs flipped, "
            f"constrain a parameter to be ordered or positive. {MORE}"
        )
    elif modes > 1:
        posterior.notes.append(f"The draws cover {modes} modes, each with its own weight.")


def _thinned(points: Array, draws: int, rng: np.random.Generator) -> Array:
    """``draws`` of the chains' points, in the order of chain and then time."""
    pooled = points.reshape(-1, points.shape[2])
    return pooled[np.sort(resample(pooled, np.full(len(pooled), 1 / len(pooled)), draws, rng))]


def _faults(run: HmcRun, target: Target, settings: HmcSettings) -> list[str]:
    faults, name = [], target.coordinate(run.mixing.coordinate)
    if not run.mixing.r_hat <= MIXED:
        faults.append(
            f"The Markov chains disagree about {name!r}: R̂ is {run.mixing.r_hat:.3g}, above "
            f"{MIXED}. The posterior may be improper or barely identified, so check that each "
            f"parameter has a prior that holds it. {MORE}"
        )
    elif run.mixing.ess < LEAST_ESS:
        faults.append(
            f"The Markov chains are worth only {run.mixing.ess:.0f} independent draws, fewer than "
            f"{LEAST_ESS}; {name!r} mixes most slowly. {MORE}"
        )
    elif run.error > IMPRECISE:
        faults.append(
            f"The quantiles may be off by {run.error:.2f} sd, because few of the Markov chains "
            f"have visited a far tail or a small mode. Firmer priors would remove it. {MORE}"
        )
    if run.divergent > settings.most_divergent:
        pooled = run.points.reshape(-1, target.dim)
        offsets = np.nan_to_num((run.where.mean(0) - pooled.mean(0)) / pooled.std(0))
        worst = int(np.abs(offsets).argmax())
        faults.append(
            f"{run.divergent:.1%} of the Markov transitions diverged, mostly where "
            f"{target.coordinate(worst)!r} is {'large' if offsets[worst] > 0 else 'small'}, so the "
            "draws may miss that region. If it is the scale of some effects, write each effect as "
            "the scale times a standard normal parameter; or give it a firmer prior."
        )
    return faults
