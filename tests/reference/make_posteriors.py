"""Writes posteriors.npz from long NumPyro NUTS runs: ``python -m tests.reference.make_posteriors``.

Name models to redo only those. Each entry holds a row a number: its sd, then its quantiles.
"""

import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value

from tests.applications.posteriors.inference.models import MODELS
from tests.applications.posteriors.inference.suite import STORED, described

CHAINS, DRAWS = 4, 6000
STARTS = {  # NUTS can stay for good in a mode of no mass, such as a fit with the wrong period
    "predator_prey": {"rates": [0.55, 0.8], "meetings": [0.03, 0.03], "first": [33.0, 6.0]},
    "hmm": {"mu": [3.0, 8.0]},
}


def scan(step, first, inputs):
    return jax.lax.scan(lambda last, now: (step(last, now),) * 2, first, inputs)[1]


LIB = SimpleNamespace(
    sample=numpyro.sample,
    factor=numpyro.factor,
    dist=numpyro.distributions,
    xp=jnp,
    scan=scan,
    array=lambda x: jnp.asarray(x, float),
    logsumexp=jax.nn.logsumexp,
)


def main(names):
    numpyro.enable_x64()
    stored = dict(np.load(STORED)) if STORED.exists() else {}
    for model in (m for m in MODELS if not names or m.__name__ in names):
        start = {k: jnp.array(v) for k, v in STARTS.get(model.__name__, {}).items()}
        kernel = NUTS(
            lambda model=model: model(LIB),
            target_accept_prob=0.95,
            dense_mass=True,
            init_strategy=init_to_value(values=start),
        )
        run = MCMC(
            kernel,
            num_warmup=2000,
            num_samples=DRAWS,
            num_chains=CHAINS,
            chain_method=lambda chain: lambda starts: jax.lax.map(chain, starts),
            progress_bar=False,
        )
        run.run(jax.random.PRNGKey(0))
        draws = {name: np.asarray(x) for name, x in run.get_samples(group_by_chain=True).items()}
        flat = np.concatenate([x.reshape(CHAINS, DRAWS, -1) for x in draws.values()], -1)
        flat = flat[..., flat.std((0, 1)) > 1e-12]
        print(
            f"{model.__name__}: R̂ {split_gelman_rubin(flat).max():.4f},",
            f"ESS {effective_sample_size(flat).min():.0f},",
            f"{run.get_extra_fields()['diverging'].sum()} divergences",
            flush=True,
        )
        for name, x in draws.items():
            stored[f"{model.__name__}.{name}"] = described(x.reshape(CHAINS * DRAWS, -1))
        np.savez_compressed(STORED, **{key: x.astype(np.float32) for key, x in stored.items()})


if __name__ == "__main__":
    main(sys.argv[1:])
