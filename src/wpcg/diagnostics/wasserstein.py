"""The squared Wasserstein distance W2² between two marginals."""

import warnings

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from wpcg.core.marginals import Cloud, Gaussian, Marginal

MAX_PAIRS = 5000**2  # of a transport problem between clouds

_SCORES = np.linspace(-7, 7, 113)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def w2_squared(a: Marginal, b: Marginal) -> float | None:
    """W2²(a, b); None if the transport problem is too large to solve."""
    if a.dim == 1:
        return _on_line(a, b)
    if isinstance(a, Gaussian) and isinstance(b, Gaussian):
        cross = torch.linalg.eigvalsh(a.root @ b.cov @ a.root).clamp(min=0).sqrt().sum()
        return max(
            0.0, float((a.mean - b.mean).square().sum() + (a.cov + b.cov).trace() - 2 * cross)
        )
    return _between_nodes(a, b)


def is_exact(a: Marginal, b: Marginal) -> bool:
    """Whether ``w2_squared`` needs no discretisation of either marginal."""
    return a.dim == 1 or (type(a) is type(b) and isinstance(a, Cloud | Gaussian))


def _on_line(a: Marginal, b: Marginal) -> float:
    """The L² distance of the quantile functions, by Gauss rules between their breaks."""
    edges = np.unique(np.concatenate([_SCORES, ndtri(a.breaks()), ndtri(b.breaks())]).clip(-7, 7))
    scores = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
    weights = _WEIGHTS * np.exp(-(scores**2) / 2)
    weights *= (np.diff(ndtr(edges)) / weights.sum(1))[:, None]
    levels = torch.from_numpy(ndtr(scores))
    gap = a.quantile(levels).double().cpu() - b.quantile(levels).double().cpu()
    return float((gap.square().numpy() * weights).sum())


def _between_nodes(a: Marginal, b: Marginal) -> float | None:
    (x, p), (y, q) = ([t.double().cpu() for t in m.nodes()] for m in (a, b))
    if len(x) * len(y) > MAX_PAIRS:
        return None
    import ot  # slow to import, and 1-D problems never need it

    cost = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").square().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result code below says the same
        value, log = ot.emd2(
            (p / p.sum()).numpy(), (q / q.sum()).numpy(), cost, numItermax=10**9, log=True
        )
    return float(value) if log["result_code"] == 1 else None
