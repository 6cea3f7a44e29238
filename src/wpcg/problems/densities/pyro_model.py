"""``from_pyro``: the posterior of a Pyro model's continuous latent variables."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from wpcg.core.errors import InputError
from wpcg.core.links import Link
from wpcg.core.marginals import Array
from wpcg.data.table import listed
from wpcg.driver.result import Result
from wpcg.problems.densities.build import Joint, Model, as_data
from wpcg.problems.densities.density import explain, working_in
from wpcg.problems.densities.parameters import Parameter, check_total, entry_names

FREE = "_unconstrained"  # ends the name of a site that is fitted through a change of variables

Site = dict[str, Any]
Choose = Callable[[Site], Tensor]


def from_pyro(
    model: Callable[..., Any], /, *args: Any, joint: Joint = None, **kwargs: Any
) -> Model:
    """The posterior of ``model(*args, **kwargs)``; ``joint`` is as in ``wpcg.model``.

    A site on the line or on a fixed interval is fitted as it is. Any other, such as a simplex,
    is fitted as ``<name>_unconstrained``; ``sample`` gives its own values.
    """
    try:
        import pyro  # noqa: F401
    except ImportError as error:
        raise InputError("A Pyro model needs Pyro: pip install pyro-ppl") from error
    if not callable(model):
        raise InputError(f"model must be a Pyro model, which is a function; not {model!r}.")
    call = partial(model, *map(as_data, args), **{k: as_data(v) for k, v in kwargs.items()})
    return PyroPosterior(call, joint, getattr(model, "__name__", type(model).__name__))


class PyroPosterior(Model):
    """A Pyro model, with its arguments already given."""

    def __init__(self, call: Callable[[], Any], joint: Joint, name: str) -> None:
        self._call = call
        parameters: list[Parameter] = []
        try:
            with torch.random.fork_rng([]), torch.enable_grad(), working_in(_DOUBLE):
                torch.manual_seed(0)
                sites = _trace(call, partial(_discover, parameters))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The Pyro model raised {explain(error)}.") from error
        if not parameters:
            raise InputError("The Pyro model has no latent variable: no pyro.sample without obs.")
        fitted, drawn = {p.name for p in parameters}, _drawn(sites)
        mapped = [s["name"] for s in drawn if not s["is_observed"] and s["name"] not in fitted]
        self._derived = mapped + [s["name"] for s in drawn if s["infer"].get("_deterministic")]
        notes = []
        if not any(s["is_observed"] and s["name"] not in self._derived for s in drawn):
            notes.append("The model observes nothing, so this is a fit to its prior.")
        if fixed := [site["name"] for site in sites if site["type"] == "param"]:
            notes.append(f"pyro.param values are held fixed, not fitted: {listed(fixed)}.")
        if mapped:
            notes.append(
                f"Fitted through a change of variables: {listed(mapped)}. Their own values are in "
                "problem.sample(result), and in a run's derived.csv."
            )
        super().__init__(self._log_density, parameters, joint, name, notes)
        self.artifacts = self._tables if self._derived else None

    def _replay(self, values: dict[str, Tensor]) -> tuple[list[Site], list[Tensor]]:
        """The sites with the latent ones at ``values``, and the log Jacobians of their maps."""
        jacobians, left = [], dict(values)

        def choose(site: Site) -> Tensor:
            if site["name"] in left:
                return left.pop(site["name"])
            if (free := left.pop(site["name"] + FREE, None)) is None:
                raise InputError(f"Site {site['name']!r} {_VARIES}")
            transform = biject_to(site["fn"].support)
            value: Tensor = transform(free)
            jacobians.append(transform.log_abs_det_jacobian(free, value).sum())
            return value

        sites = _drawn(_trace(self._call, choose))
        if left:
            raise InputError(f"Site {next(iter(left))!r} {_VARIES}")
        return sites, jacobians

    def _log_density(self, values: dict[str, Tensor]) -> Tensor:
        from pyro.distributions.util import scale_and_mask

        sites, terms = self._replay(values)
        for site in sites:
            if site["mask"] is not False and not site["infer"].get("_deterministic"):
                log_prob = site["fn"].log_prob(site["value"])
                terms.append(scale_and_mask(log_prob, site["scale"], site["mask"]).sum())
        return sum(terms[1:], terms[0])

    def sample(self, result: Result, draws: int = 1000, seed: int = 0) -> dict[str, Tensor]:
        """Draws of the parameters, of sites fitted through a map, and of deterministic sites."""
        values = super().sample(result, draws, seed)
        rows = []
        for i in range(draws if self._derived else 0):
            with torch.no_grad(), working_in(next(iter(values.values()))):
                sites, _ = self._replay({name: value[i] for name, value in values.items()})
            rows.append({s["name"]: s["value"] for s in sites if s["name"] in self._derived})
        return values | {name: torch.stack([row[name] for row in rows]) for name in self._derived}

    def _tables(self, result: Result) -> dict[str, pd.DataFrame]:
        draws = self.sample(result)
        names = [e for name in self._derived for e in entry_names(name, draws[name].shape[1:])]
        values = np.hstack([draws[name].cpu().double().reshape(1000, -1) for name in self._derived])
        columns = {"parameter": names, "mean": values.mean(0), "sd": values.std(0, ddof=1)}
        quantiles = {f"{q:g}%": np.percentile(values, q, axis=0) for q in (2.5, 50, 97.5)}
        return {"derived.csv": pd.DataFrame(columns | quantiles)}


_DOUBLE = torch.zeros((), dtype=torch.float64)
_VARIES = "is drawn in some runs of the model only. Every run must draw the same latent variables."


def _trace(call: Callable[[], Any], choose: Choose) -> list[Site]:
    """Run the model, with each latent site's value taken from ``choose``."""
    from pyro.poutine.messenger import Messenger
    from pyro.poutine.util import site_is_subsample

    sites = []

    class Recorder(Messenger):
        def _pyro_sample(self, site: Any) -> None:
            if site_is_subsample(site):
                size = site["fn"].subsample_size
                if site["value"] is None and size is not None and size < site["fn"].size:
                    raise InputError(f"Plate {site['name']!r} subsamples: remove subsample_size.")
            elif site["value"] is None:
                site["value"] = choose(site)

        def _postprocess_message(self, site: Any) -> None:
            if not site_is_subsample(site):
                sites.append(site)

    with Recorder():
        call()
    return sites


def _drawn(sites: list[Site]) -> list[Site]:
    return [site for site in sites if site["type"] == "sample"]


def _discover(parameters: list[Parameter], site: Site) -> Tensor:
    """Add the site's parameter. Its start has a gradient, which marks what depends on it."""
    name, prior = site["name"], site["fn"]
    if prior.support.is_discrete:
        raise InputError(
            f"Site {name!r} is discrete, but only continuous latent variables can be fitted. Give "
            "it obs, or sum it out, as MixtureSameFamily does."
        )
    if any(p.name in (name, name + FREE) for p in parameters):
        raise InputError(f"The Pyro model has two sites named {name!r}.")
    shape = tuple(prior.batch_shape + prior.event_shape)
    check_total(name, sum(p.size for p in parameters) + math.prod(shape))
    links, transform = _links(prior.support, shape), torch.distributions.identity_transform
    if links is None:
        name, transform = name + FREE, biject_to(prior.support)
        shape = tuple(transform.inverse_shape(torch.Size(shape)))
        links = [Link()] * math.prod(shape)
    try:
        draws = transform.inv(prior.sample((201,))).detach().reshape(201, -1).double().numpy()
        free = np.column_stack([link.inverse(x) for link, x in zip(links, draws.T, strict=True)])
    except NotImplementedError:  # an improper prior
        free = np.zeros((1, len(links)))
    parameters.append(parameter := Parameter(name, shape, links, *_start(free)))
    start = torch.from_numpy(parameter.at(np.zeros((1, len(links))))).reshape(shape)
    value: Tensor = transform(start.requires_grad_())
    return value


def _links(support: Any, shape: tuple[int, ...]) -> list[Link] | None:
    """Each entry's interval; None if the support is no box, or moves with another site."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    sides = {"lower_bound": -math.inf, "upper_bound": math.inf}
    if support is not constraints.real and not any(hasattr(support, side) for side in sides):
        return None
    ends = [torch.as_tensor(getattr(support, side, open_)) for side, open_ in sides.items()]
    if any(end.requires_grad for end in ends):
        return None
    lower, upper = (end.expand(shape).flatten().tolist() for end in ends)
    return list(map(Link, lower, upper))


def _start(draws: Array) -> tuple[Array, Array]:
    """N(0, 1), unless the prior is narrower or lies elsewhere: a vague prior is a poor start."""
    low, median, high = np.quantile(np.nan_to_num(draws), [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, (high - low) / 2.5, 1.0)
    return np.where(np.abs(median) > 5 * spread, median, 0.0), spread.clip(max=1.0)
