"""The full posterior of a logistic regression, by NumPyro's NUTS, to compare mean field with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array


@dataclass(frozen=True)
class Chains:
    """Draws (chains × draws, m), with the worst split R-hat and effective sample size."""

    draws: Array
    r_hat: float
    ess: float
    divergences: int


def logistic_nuts(
    X: Array,
    y: Array,
    prior_sd: float,
    *,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    seed: int = 0,
) -> Chains:
    """Sample y ~ Bernoulli(sigmoid(Xθ)) with θ ~ N(0, prior_sd²·I).

    The model is written anew here, so that the comparison shares no code with the solvers.
    """
    try:
        import jax
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
    except ImportError as error:
        raise InputError("NUTS needs NumPyro: pip install numpyro") from error

    keys = jax.random.split(jax.random.PRNGKey(seed), chains)
    runs = [_chain(warmup, draws)(key, X, y, prior_sd) for key in keys]
    samples = np.array([theta for theta, _ in runs], dtype=float)
    return Chains(
        samples.reshape(chains * draws, -1),
        float(split_gelman_rubin(samples).max()),
        float(effective_sample_size(samples).min()),
        sum(int(diverging.sum()) for _, diverging in runs),
    )


@cache
def _chain(warmup: int, draws: int) -> Callable[..., Any]:
    """One chain as a function of the data, so that data of one shape compile once."""
    import jax
    import numpyro
    from numpyro.distributions import Bernoulli, Normal
    from numpyro.infer import MCMC, NUTS

    def model(X: Any, y: Any, prior_sd: Any) -> None:
        theta = numpyro.sample("theta", Normal(0.0, prior_sd).expand([X.shape[1]]))
        numpyro.sample("y", Bernoulli(logits=X @ theta), obs=y)

    def run(key: Any, *data: Any) -> tuple[Any, Any]:
        sampler = MCMC(NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
        sampler.run(key, *data)
        return sampler.get_samples()["theta"], sampler.get_extra_fields()["diverging"]

    compiled: Callable[..., Any] = jax.jit(run)
    return compiled
