"""wpcg on one case. Each time runs from arrays to the answer, set-up included."""

import time
import warnings
from contextlib import suppress

import numpy as np
import torch
from torch.distributions import HalfCauchy, Normal

import wpcg
from tests.benchmarks import cases


def _schools(mu, tau, eta, y, sigma):
    prior = Normal(0, 5).log_prob(mu) + HalfCauchy(5).log_prob(tau)
    return prior + (Normal(0, 1).log_prob(eta) + Normal(mu + tau * eta, sigma).log_prob(y)).sum()


def _problem(case):
    warnings.simplefilter("ignore", wpcg.WpcgWarning)
    if case.X is None:
        parameters = {"tau": {"bounds": (0, None)}, "eta": {"shape": len(case.y)}}
        return wpcg.model(_schools, parameters, data={"y": case.y, "sigma": case.sigma})
    return wpcg.glm(case.X, case.y, prior_sd=cases.PRIOR_SD, standardize=False)


def _quantiles(marginals):
    return np.array([m.quantile(cases.LEVELS).numpy() for m in marginals])


def _warmed(run, setting, judge, ladder):
    """The first call in a process pays for lazy imports, as a peer's pays for compiling."""
    first = run(setting, 0)[0]
    found = judge.climb(run, ladder)
    again = found["seconds"] if found["setting"] == setting else run(setting, 0)[0]
    return found | {"compiling": max(first - again, 0.0)}


def infer(case, judge):
    """On its defaults, with more draws only if those leave it short of the target."""
    flags = []

    def run(draws, seed):
        started = time.perf_counter()
        posterior = wpcg.infer(_problem(case), draws=draws, seed=seed)
        seconds = time.perf_counter() - started
        flags.append(posterior.reliable)
        points = torch.cat([x.reshape(draws, -1) for x in posterior.draws.values()], 1)
        return seconds, cases.quantiles(points.numpy())

    return _warmed(run, 4000, judge, [[4000], [16_000]]) | {"reliable": all(flags)}


def accelerated(case, judge):
    """On its defaults, through the checks for ``converged``."""

    def run(_, seed):
        started = time.perf_counter()
        result = wpcg.minimize(_problem(case), seed=seed, diagnostics=0, progress=False)
        seconds = time.perf_counter() - started
        assert result.status == "converged", result.message
        return seconds, _quantiles(result.marginals.values())

    return _warmed(run, None, judge, [[None]])


def plain(case, judge):
    """The paper's iteration from N(0, 1), stopped at the first iterate within the target."""

    def run(setting, seed):
        scheme, step = (
            (wpcg.Parallel(), "theory") if setting is None else (wpcg.Sequential(), setting)
        )
        started, last = time.perf_counter(), []
        problem = _problem(case)
        built = time.perf_counter() - started

        def watch(checkpoint):
            last[:] = built + checkpoint.rows[-1]["seconds"], _quantiles(checkpoint.marginals)
            if last[0] > judge.cap / 2 or judge.score(*last)[judge.goal] <= cases.TARGET:
                raise StopIteration

        with suppress(StopIteration):
            wpcg.minimize(problem, scheme, None, step, 10**5, 0, diagnostics=0, callback=watch)
        return last

    tried = [judge.climb(run, [[setting]]) for setting in (None, 1.0)]
    return min(tried, key=lambda fit: (max(fit[judge.goal], cases.TARGET), fit["seconds"]))
