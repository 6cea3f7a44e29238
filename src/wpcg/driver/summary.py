"""A result as a table, and as draws for ArviZ."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from wpcg.core.errors import check_count
from wpcg.core.marginals import Array, Marginal
from wpcg.core.names import JOINED, entry_names
from wpcg.core.sampling import seeded
from wpcg.diagnostics.uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd

LEVELS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}


def summary_frame(named: Mapping[str, Marginal], uncertainty: Uncertainty | None) -> "pd.DataFrame":
    """A row for each coordinate of each block, indexed by ``parameter``.

    ``sd`` and the quantiles are the marginal's own. For a posterior, ``corrected_sd`` is the
    linear-response estimate of the posterior sd, which mean field understates.
    """
    import pandas as pd

    marginals = named.values()
    columns = {
        "mean": np.concatenate([m.mean.double().cpu().numpy() for m in marginals]),
        "sd": np.concatenate([m.sd.double().cpu().numpy() for m in marginals]),
    }
    if uncertainty is not None and uncertainty.corrected_sd is not None:
        columns["corrected_sd"] = uncertainty.corrected_sd
    columns |= dict(zip(LEVELS, np.concatenate([_quantiles(m) for m in marginals]).T, strict=True))
    return pd.DataFrame(columns, index=pd.Index(_names(named), name="parameter"))


def _names(named: Mapping[str, Marginal]) -> list[str]:
    """One for each coordinate of each block."""
    names = []
    for name, marginal in named.items():
        parts = [name] if marginal.dim == 1 else name.split(JOINED)
        names += parts if len(parts) == marginal.dim else entry_names(name, [marginal.dim])
    return names


def _quantiles(marginal: Marginal) -> Array:
    """Shape (dim, levels)."""
    levels = list(LEVELS.values())
    if marginal.dim == 1:
        return marginal.quantile(levels).double().cpu().numpy()[None]
    points, weights = (t.double().cpu().numpy() for t in marginal.nodes())
    rows = []
    for coordinate in points.T:
        # Nodes on a grid share coordinates: pool them. Normal scores are nearly linear in x.
        values, owner = np.unique(coordinate[weights > 0], return_inverse=True)
        mass = np.bincount(owner, weights[weights > 0])
        scores = ndtri((mass.cumsum()[:-1] / mass.sum()).clip(1e-12, 1 - 1e-12))
        edges = (values[1:] + values[:-1]) / 2
        rows.append(np.interp(ndtri(levels), scores, edges) if len(edges) else values.repeat(3))
    return np.array(rows)


def to_arviz(named: Mapping[str, Marginal], status: str, draws: int, chains: int, seed: int) -> Any:
    """Independent draws from the product of the marginals, as ArviZ's posterior group.

    The chains are not Markov chains, so R-hat and effective sample size say nothing of the fit.
    """
    check_count("draws", draws)
    check_count("chains", chains)
    check_count("seed", seed, least=0)
    generator = seeded(seed)
    points = np.hstack([m.sample(chains * draws, generator).cpu() for m in named.values()])
    posterior = {
        name: points[:, columns].reshape(chains, draws, *columns.shape)
        for name, columns in _variables(_names(named)).items()
    }
    return as_arviz(posterior, status=status)


def as_arviz(variables: Mapping[str, Array], **attributes: Any) -> Any:
    """Arrays (chains, draws, …) as a posterior group, under names that ArviZ can hold.

    A slash would be a path, and becomes a bar. The name of an axis gets an underscore.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    axes = {"chain", "draw"}
    for name, value in variables.items():
        axes.update(f"{name.replace('/', '|')}_dim_{i}" for i in range(value.ndim - 2))
    posterior: dict[str, Array] = {}
    for given, value in variables.items():
        name = given.replace("/", "|")
        while name in axes or name in posterior or (name != given and name in variables):
            name += "_"
        posterior[name] = value
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior)
    else:
        data = arviz.from_dict({"posterior": posterior})
    data["posterior"].attrs.update(inference_library="wpcg", **attributes)
    return data


def _variables(names: list[str]) -> dict[str, Array]:
    """Each variable's columns, in its shape: a[0] to a[n] become one array, a."""
    stems: dict[str, dict[str, int]] = {}
    for column, name in enumerate(names):
        stems.setdefault(re.sub(r"\[\d+(,\d+)*\]$", "", name), {})[name] = column
    variables = {}
    for stem, columns in stems.items():
        shape = [int(i) + 1 for i in re.findall(r"\d+", list(columns)[-1].removeprefix(stem))]
        if math.prod(shape) == len(columns) and entry_names(stem, shape) == list(columns):
            variables[stem] = np.reshape(list(columns.values()), shape)
        else:
            variables |= {name: np.array(column) for name, column in columns.items()}
    return variables
