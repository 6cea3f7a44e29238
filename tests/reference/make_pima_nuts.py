"""Write pima_nuts.json: the full posterior of the Pima model, from a long run of NumPyro's NUTS.

    python tests/reference/make_pima_nuts.py

All 768 rows, an intercept first, and N(0, 2²) on every coefficient. Uses nothing of wpcg.
"""

import json
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro import diagnostics
from numpyro.distributions import Bernoulli, Normal
from numpyro.infer import MCMC, NUTS

SETTINGS = {"prior_sd": 2.0, "chains": 4, "warmup": 2000, "draws": 25_000, "seed": 0}


def model(X, y):
    theta = numpyro.sample("theta", Normal(0.0, SETTINGS["prior_sd"]).expand([X.shape[1]]))
    numpyro.sample("y", Bernoulli(logits=X @ theta), obs=y)


def posterior(predictors, y):
    sampler = MCMC(
        NUTS(model, dense_mass=True),
        num_warmup=SETTINGS["warmup"],
        num_samples=SETTINGS["draws"],
        num_chains=SETTINGS["chains"],
        chain_method="sequential",
        progress_bar=False,
    )
    X = np.column_stack([np.ones(len(y)), predictors])
    sampler.run(jax.random.PRNGKey(SETTINGS["seed"]), X, y)
    draws = np.asarray(sampler.get_samples(group_by_chain=True)["theta"])
    mean = draws.mean((0, 1))
    return {
        "mean": mean.tolist(),
        "sd": draws.std((0, 1), ddof=1).tolist(),
        "r_hat": float(diagnostics.split_gelman_rubin(draws).max()),
        "ess_of_variance": float(diagnostics.effective_sample_size((draws - mean) ** 2).min()),
        "divergences": int(sampler.get_extra_fields()["diverging"].sum()),
    }


if __name__ == "__main__":
    numpyro.enable_x64()
    source = files("faraway") / "datasets" / "pima" / "pima.csv.bz2"
    table = np.loadtxt(str(source), delimiter=",", skiprows=1)
    raw, y = table[:, :-1], table[:, -1]
    record = {
        "settings": SETTINGS | {"numpyro": numpyro.__version__},
        "standardised": posterior((raw - raw.mean(0)) / raw.std(0), y),
        "raw": posterior(raw, y),
    }
    Path(__file__).with_name("pima_nuts.json").write_text(json.dumps(record, indent=1) + "\n")
