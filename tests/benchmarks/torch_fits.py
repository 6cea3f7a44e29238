"""wpcg and Pyro's ADVI on one case."""

import statistics
import time
import warnings

import torch
from torch.distributions import HalfCauchy, Normal

import wpcg
from tests.benchmarks import cases


def _schools(mu, tau, eta, y, sigma):
    prior = Normal(0, 5).log_prob(mu) + HalfCauchy(5).log_prob(tau)
    return prior + (Normal(0, 1).log_prob(eta) + Normal(mu + tau * eta, sigma).log_prob(y)).sum()


def _fit(case, **options):
    """From arrays to a result, set-up included."""
    started = time.perf_counter()
    if case.X is None:
        parameters = {"tau": {"bounds": (0, None)}, "eta": {"shape": len(case.y)}}
        problem = wpcg.model(_schools, parameters, data={"y": case.y, "sigma": case.sigma})
    else:
        problem = wpcg.glm(case.X, case.y, prior_sd=cases.PRIOR_SD, standardize=False)
    result = wpcg.minimize(problem, diagnostics=0, progress=False, **options)
    return time.perf_counter() - started, result


def ours(case, expected, cap, tuned):
    """Default settings, run to convergence and stopped at the first iterate within the target."""
    warnings.simplefilter("ignore", wpcg.WpcgWarning)
    errors = []

    def measure(checkpoint):
        found = [m.quantile(cases.exact.LEVELS).numpy() for m in checkpoint.marginals]
        errors.append(cases.error(found, expected))

    first, result = _fit(case, callback=measure)
    status, repeats = result.status, 21 if result.solve_seconds < 0.3 else 3
    del result  # it holds a copy of the data, which would count towards the peak
    needed = next((k for k, e in enumerate(errors, 1) if e <= case.targets[0]), len(errors))
    times = [_fit(case, iterations=needed, tolerance=0)[0] for _ in range(repeats)]
    return {
        "seconds": statistics.median(times),
        "error": errors[needed - 1],
        "first_seconds": first,
        "status": status,
        "converged_seconds": statistics.median(_fit(case)[0] for _ in range(repeats)),
        "converged_error": errors[-1],
    }


def pyro_advi(case, expected, cap, tuned):
    """With the settings that NumPyro's search found best, for as many steps as the cap allows."""
    import pyro
    import pyro.distributions as dist
    from pyro.infer import SVI, Trace_ELBO
    from pyro.infer.autoguide import AutoNormal, init_to_feasible

    y, X, sigma = (
        a if a is None else torch.tensor(a).float() for a in (case.y, case.X, case.sigma)
    )

    def model():
        if X is None:
            mu, tau = pyro.sample("mu", dist.Normal(0, 5)), pyro.sample("tau", dist.HalfCauchy(5))
            eta = pyro.sample("eta", dist.Normal(0 * y, 1).to_event(1))
            effects = mu[..., None] + tau[..., None] * eta
            return pyro.sample("y", dist.Normal(effects, sigma).to_event(1), obs=y)
        prior = dist.Normal(torch.zeros(X.shape[1] + 1), cases.PRIOR_SD).to_event(1)
        beta = pyro.sample("beta", prior)
        logits = beta[..., :1] + beta[..., 1:] @ X.T
        return pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)

    def run(steps):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = AutoNormal(model, init_loc_fn=init_to_feasible)
        settings = {"lr": tuned["rate"], "betas": (0.9, tuned["memory"]), "clip_norm": 1e30}
        optimiser = pyro.optim.ClippedAdam(settings | {"lrd": tuned["decay"] ** (1 / steps)})
        guide()  # makes its parameters before the draws add an axis
        loss = Trace_ELBO(tuned["draws"], max_plate_nesting=0, vectorize_particles=True)
        svi = SVI(model, guide, optimiser, loss)
        started = time.perf_counter()
        for _ in range(steps):
            svi.step()
        return time.perf_counter() - started, guide

    pyro.enable_validation(False)
    run(2)
    steps = min(tuned["steps"], int(cap / 2 / (run(5)[0] / 5)) + 1)
    seconds, guide = run(steps)
    sites = ["mu", "tau", "eta"] if X is None else ["beta"]
    loc, scale = (
        torch.cat([getattr(part, site).detach().reshape(-1) for site in sites])
        for part in (guide.locs, guide.scales)
    )
    error = cases.error(cases.guide_quantiles(case, loc.numpy(), scale.numpy()), expected)
    return {"seconds": seconds, "error": error, "capped": steps < tuned["steps"]}
