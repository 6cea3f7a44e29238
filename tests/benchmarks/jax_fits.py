"""NumPyro's ADVI, compiled whole and tuned by a search, and its NUTS."""

import itertools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_feasible
from numpyro.infer.autoguide import AutoNormal

from tests.benchmarks import cases

# Adam's first rate, the factor by which it decays over the run, and its β₂.
GRID = list(itertools.product((0.1, 0.03, 0.3, 0.01), (1e-3, 1e-4, 1e-2), (0.95, 0.999)))
DRAWS = (1, 8)


def model(y, X, sigma):
    if X is None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        eta = numpyro.sample("eta", dist.Normal(jnp.zeros(len(y)), 1).to_event(1))
        return numpyro.sample("y", dist.Normal(mu + tau * eta, sigma).to_event(1), obs=y)
    prior = dist.Normal(jnp.zeros(X.shape[1] + 1), cases.PRIOR_SD).to_event(1)
    beta = numpyro.sample("beta", prior)
    return numpyro.sample("y", dist.Bernoulli(logits=beta[0] + X @ beta[1:]).to_event(1), obs=y)


def _data(case):
    return [a if a is None else jnp.asarray(a, jnp.float32) for a in (case.y, case.X, case.sigma)]


def _compiled(case, expected, draws):
    """A function from settings to seconds and error, and the time that compiling it took."""
    data, started = _data(case), time.perf_counter()
    guide, loss = AutoNormal(model, init_loc_fn=init_to_feasible), Trace_ELBO(draws)
    first = SVI(model, guide, numpyro.optim.Adam(0.1), loss)
    start = first.init(jax.random.PRNGKey(0), *data)

    def fit(key, steps, rate, decay, memory, *data):
        svi = SVI(
            model, guide, numpyro.optim.Adam(lambda k: rate * decay ** (k / steps), b2=memory), loss
        )
        svi.constrain_fn = first.constrain_fn
        state = start._replace(rng_key=key)
        return svi.get_params(
            jax.lax.fori_loop(0, steps, lambda _, s: svi.update(s, *data)[0], state)
        )

    fast = jax.jit(fit).lower(start.rng_key, 1, *GRID[0], *data).compile()
    sites = ["mu", "tau", "eta"] if case.X is None else ["beta"]

    def run(steps, settings, seed=0):
        key, started = jax.random.PRNGKey(seed), time.perf_counter()
        found = jax.block_until_ready(fast(key, steps, *settings, *data))
        seconds = time.perf_counter() - started
        loc, scale = (np.hstack([found[f"{s}_auto_{p}"] for s in sites]) for p in ("loc", "scale"))
        return seconds, cases.error(cases.guide_quantiles(case, loc, scale), expected)

    return run, time.perf_counter() - started


def _search(run, target, cap, ranked):
    """Lengthen the run until some setting reaches the target, trying the best so far first.

    Each length gets a tenth of ``cap``, or two settings if that is more. Longer runs than half of
    ``cap`` are not tried.
    """
    run(2, ranked[0])
    pace, best = run(20, ranked[0])[0] / 20, {"error": float("inf")}
    steps = int(np.clip(cap / 200 / pace, 100, 250))
    while True:
        count = max(2, int(cap / 10 / (pace * steps)))
        trials = sorted(((*run(steps, s)[::-1], s) for s in ranked[:count]), key=lambda t: t[0])
        ranked = [s for *_, s in trials] + ranked[count:]
        pace = statistics.median(seconds for _, seconds, _ in trials) / steps
        for error, seconds, settings in trials[:3]:
            if error <= 1.3 * target:  # one lucky seed must not decide
                again = [run(steps, settings, seed) for seed in (1, 2)]
                seconds, error = map(statistics.median, zip((seconds, error), *again, strict=True))
            if error < best["error"]:
                best = {"seconds": seconds, "error": error, "steps": steps, "ranked": ranked}
                best |= dict(zip(("rate", "decay", "memory"), settings, strict=True))
            if error <= target:
                return best
        longest = pace * steps
        steps = int(min(steps * (1.5 if best["error"] < 1.6 * target else 3), cap / 2 / pace))
        if longest > cap / 4 or steps > 10**6:
            return best | {"capped": True, "seconds": longest}


def numpyro_advi(case, expected, cap, tuned):
    """The quickest setting that reaches the target, or else the most accurate."""
    found, target = [], case.targets[1]
    ranked = [tuple(s) for s in tuned.get("ranked", GRID)]  # a smaller case's order, if any
    for draws in DRAWS:
        run, compiling = _compiled(case, expected, draws)
        found.append(_search(run, target, cap, ranked) | {"draws": draws, "compiling": compiling})
        if case.name == "pima" and draws == 1:
            usual = [run(20_000, (0.03, 1e-3, 0.999), seed) for seed in range(5)]
    best = min(found, key=lambda f: (max(f["error"], target), f["seconds"]))
    if case.name == "pima":
        best["seconds_20000"], best["error_20000"] = map(
            statistics.median, zip(*usual, strict=True)
        )
    return best


def nuts(case, expected, cap, tuned):
    """One chain of 500 + 1,000 draws, compilation included: the cost of the full posterior."""
    started = time.perf_counter()
    sampler = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0), *_data(case))
    jax.block_until_ready(sampler.get_samples())
    return {"seconds": time.perf_counter() - started}
