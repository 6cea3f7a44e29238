"""Reference solutions, and how far a result is from them."""

import json
from pathlib import Path

import numpy as np
import torch

import wpcg

REFERENCE = Path(__file__).parents[1] / "reference"
LEVELS = (np.arange(200) + 0.5) / 200

SPECIES = {
    "alpha1_beta1": {},
    "alpha1_beta10": {"beta": 10.0},
    "alpha5_beta1": {"alpha": 5.0},
    "overlap": {"centers": [[0.5, 0], [-0.5, -0.5], [0.5, 0.5]]},
    "quartic": {"diffusion": "entropy", "quartic": 1.0},
}
SPECIES_LIMITS = (0.01, 0.01, 0.04)  # of the three ``species_errors``


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))


def species(case, **changes):
    return wpcg.charged_species(**SPECIES[case], **changes)


def species_errors(result, case):
    """The errors of F (relative), of the means, and of the covariances (relative, entrywise)."""
    expected, marginals = reference(f"species_{case}"), result.marginals.values()
    means = np.array([m.mean.numpy() for m in marginals])
    covs, exact = np.array([m.cov.numpy() for m in marginals]), np.array(expected["cov"])
    sds = np.sqrt(exact.diagonal(axis1=1, axis2=2))
    return np.array(
        [
            abs(result.objective / expected["objective"] - 1),
            abs(means - expected["mean"]).max(),
            (abs(covs - exact) / sds[:, :, None] / sds[:, None]).max(),
        ]
    )


def quantile_error(result, quantiles):
    """The largest root mean square gap between quantiles, over the expected marginal's sd."""
    found = np.array([m.quantile(LEVELS).numpy() for m in result.marginals.values()])
    quantiles = np.reshape(quantiles, found.shape)
    return np.max(np.sqrt(np.mean((found - quantiles) ** 2, 1)) / np.std(quantiles, 1))


def gaussian_errors(marginal, mean, cov):
    """The errors of a mean and a covariance, in the units in which ``cov`` is the identity."""
    unroot = torch.linalg.inv(torch.linalg.cholesky(cov))
    shape = unroot @ marginal.cov.double() @ unroot.T - torch.eye(len(cov))
    return float((unroot @ (marginal.mean - mean)).norm()), float(shape.abs().max())


def full_covariance(dim):
    """A covariance with strong correlations and sds from 0.5 to 2."""
    index, sds = torch.arange(dim), torch.linspace(0.5, 2, dim, dtype=torch.float64)
    return (-0.6) ** (index[:, None] - index).abs().double() * sds[:, None] * sds


MEAN, COV = tensor([1, -2, 0, 3, 0.5]), full_covariance(5)


def five_dimensions():
    """One block whose minimiser is N(MEAN, COV)."""
    precision = torch.linalg.inv(COV)
    return wpcg.Problem(
        [wpcg.Block("x", 5)], lambda x: ((x - MEAN) @ precision * (x - MEAN)).sum(-1) / 2
    )
