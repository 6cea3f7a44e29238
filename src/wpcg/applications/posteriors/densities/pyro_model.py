"""``from_pyro``: the posterior of a Pyro model's continuous latent variables."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from wpcg.applications.posteriors.densities.build import Joint, Model, as_data
from wpcg.applications.posteriors.densities.constraints import DISCRETE, innermost, transform_of
from wpcg.applications.posteriors.densities.parameters import FREE, Parameter, check_total
from wpcg.applications.posteriors.densities.runtime import explain, working_in
from wpcg.core.errors import InputError
from wpcg.core.links import Link
from wpcg.core.marginals import Array
from wpcg.core.sampling import seeded
from wpcg.tables.table import listed

FILLER = 0.5  # for an entry that is masked out: no density or gradient is NaN there
ANGLES = ("VonMises", "SineBivariateVonMises", "SineSkewed")  # periodic, yet declared on the line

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
        self._fixed: dict[str, Tensor] = {}  # pyro.param values, kept out of Pyro's own store
        self._missing: dict[str, Tensor] = {}  # for a site under obs_mask, its latent entries
        parameters: list[Parameter] = []
        try:
            with torch.enable_grad(), working_in(_DOUBLE) as runtime:
                runtime.generator = seeded(0)
                sites = _drawn(self._trace(partial(self._discover, parameters)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The Pyro model raised {explain(error)}.") from error
        if not parameters:
            raise InputError("The Pyro model has no latent variable: no pyro.sample without obs.")
        self._shown = [p.name.removesuffix(FREE) for p in parameters if p.transform]
        self._shown += [s["name"] for s in sites if s["infer"].get("_deterministic")]
        notes = []
        if not any(s["is_observed"] and s["name"] not in self._shown for s in sites):
            notes.append("The model observes nothing, so this is a fit to its prior.")
        if self._fixed:
            notes.append(f"pyro.param values are held fixed, not fitted: {listed([*self._fixed])}.")
        derive = self._values if self._shown else None
        super().__init__(self._log_density, parameters, joint, name, notes, derive)

    def _replay(self, values: dict[str, Tensor]) -> tuple[list[Site], list[Tensor]]:
        """The sites with the latent ones at ``values``, and the log Jacobians of their maps."""
        jacobians, left = [], dict(values)

        def choose(site: Site) -> Tensor:
            name = site["name"]
            if name in self._missing and not self._missing[name].any():
                return self._spread(site, None)
            if name in left:
                return self._spread(site, left.pop(name))
            if (free := left.pop(name + FREE, None)) is None:
                raise InputError(f"Site {name!r} {_VARIES}")
            transform = transform_of(site["fn"].support, f"Site {name!r}")
            free = self._spread(site, free)
            value: Tensor = transform(free)
            volume = transform.log_abs_det_jacobian(free, value)
            if (missing := self._missing.get(name)) is not None:
                volume = volume.reshape(*missing.shape, -1).sum(-1) * missing
            jacobians.append(volume.sum())
            return value

        sites = _drawn(self._trace(choose))
        if left:
            raise InputError(f"Site {next(iter(left))!r} {_VARIES}")
        return sites, jacobians

    def _spread(self, site: Site, rows: Tensor | None) -> Tensor:
        """A site's whole value, from the ``rows`` of it that are parameters."""
        if rows is None:
            return torch.full(site["fn"].shape(), FILLER)
        if (missing := self._missing.get(site["name"])) is None:
            return rows
        places = (missing.flatten().cumsum(0) - 1).clamp(min=0).reshape(missing.shape)
        return torch.where(missing[(..., *[None] * (rows.ndim - 1))], rows[places], FILLER)

    def _log_density(self, values: dict[str, Tensor]) -> Tensor:
        from pyro.distributions.util import scale_and_mask

        sites, terms = self._replay(values)
        for site in sites:
            if site["mask"] is not False and not site["infer"].get("_deterministic"):
                log_prob = site["fn"].log_prob(_without_gaps(site))
                terms.append(scale_and_mask(log_prob, site["scale"], site["mask"]).sum())
        return sum(terms[1:], terms[0])

    def _values(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Of the sites that are fitted through a map, and of the deterministic ones."""
        found = {s["name"]: s["value"] for s in self._replay(values)[0] if s["name"] in self._shown}
        for name in found.keys() & self._missing.keys():
            found[name] = found[name][self._missing[name].nonzero(as_tuple=True)]
        return found

    def _trace(self, choose: Choose) -> list[Site]:
        """Run the model, with each latent site's value taken from ``choose``."""
        from pyro import get_param_store
        from pyro.poutine.messenger import Messenger
        from pyro.poutine.util import site_is_subsample

        sites, fixed, thread = [], self._fixed, threading.get_ident()
        stored = set(store := get_param_store())

        class Recorder(Messenger):  # Pyro shows it the sites of every thread
            def _process_message(self, site: Any) -> None:
                if threading.get_ident() == thread:
                    super()._process_message(site)

            def _pyro_param(self, site: Any) -> None:
                if site["name"] in fixed and site["name"] not in stored:
                    site["value"] = fixed[site["name"]]

            def _pyro_sample(self, site: Any) -> None:
                if site_is_subsample(site):
                    size = site["fn"].subsample_size
                    if site["value"] is None and size is not None and size < site["fn"].size:
                        raise InputError(
                            f"Plate {site['name']!r} subsamples: remove subsample_size."
                        )
                elif site["value"] is None:
                    site["value"] = choose(site)

            def _postprocess_message(self, site: Any) -> None:
                if threading.get_ident() == thread and not site_is_subsample(site):
                    sites.append(site)
                    if site["type"] == "param":
                        fixed[site["name"]] = site["value"]

        try:
            with Recorder():
                self._call()
        finally:
            for name in (fixed.keys() & set(store)) - stored:
                del store[name]
        return sites

    def _discover(self, parameters: list[Parameter], site: Site) -> Tensor:
        """Add the site's parameter. Its start has a gradient, which marks what depends on it."""
        name, prior = site["name"], site["fn"]
        rows: Any = ...
        if name.endswith("_unobserved") and isinstance(site["mask"], Tensor):
            # obs_mask draws every entry, but the observed ones then have no density at all.
            rows = self._missing[name] = site["mask"].expand(prior.batch_shape)
            if not rows.any():
                return self._spread(site, None)
        if prior.support.is_discrete:
            raise InputError(f"Site {name!r} is discrete, {DISCRETE}")
        if any(p.name in (name, name + FREE) for p in parameters):
            raise InputError(f"The Pyro model has two sites named {name!r}.")
        shape = tuple(prior.batch_shape + prior.event_shape)
        check_total(name, sum(p.size for p in parameters) + math.prod(shape))
        ends, transform = _ends(prior, shape), None
        if ends is None:
            transform = transform_of(prior.support, f"Site {name!r}")
            shape = tuple(transform.inverse_shape(torch.Size(shape)))
            ends = torch.full(shape, -math.inf), torch.full(shape, math.inf)
        lower, upper = (end[rows] for end in ends)
        links = list(map(Link, lower.flatten().tolist(), upper.flatten().tolist()))
        try:
            draws = prior.sample((201,))
            draws = (transform.inv(draws) if transform else draws)[:, rows].detach()
            columns = draws.reshape(201, -1).double().numpy().T
            free = np.column_stack(
                [link.inverse(x) for link, x in zip(links, columns, strict=True)]
            )
        except (NotImplementedError, torch.linalg.LinAlgError):  # an improper prior
            free = np.zeros((1, len(links)))
        parameter = Parameter(name, tuple(lower.shape), links, *_start(free))
        if transform:
            parameter = replace(parameter, name=name + FREE, transform=transform)
        parameters.append(parameter)
        start = torch.from_numpy(parameter.at(np.zeros((1, len(links))))).reshape(lower.shape)
        value = self._spread(site, start.requires_grad_())
        return transform(value) if transform else value


_DOUBLE = torch.zeros((), dtype=torch.float64)
_VARIES = "is drawn in some runs of the model only. Every run must draw the same latent variables."


def _drawn(sites: list[Site]) -> list[Site]:
    return [site for site in sites if site["type"] == "sample"]


def _without_gaps(site: Site) -> Tensor:
    """Masked-out data are often NaN, which a mask keeps out of the density but not its gradient."""
    value, mask = site["value"], site["mask"]
    if site["is_observed"] and isinstance(mask, Tensor) and isinstance(value, Tensor):
        mask = mask[(..., *[None] * len(site["fn"].event_shape))]
        return torch.where(mask, value, FILLER if value.is_floating_point() else 0)
    return value


def _ends(prior: Any, shape: tuple[int, ...]) -> tuple[Tensor, Tensor] | None:
    """Each entry's interval; None if the support is no box, or moves with another site."""
    support, inner = innermost(prior.support), prior
    while type(inner).__name__ not in ANGLES and not hasattr(inner, "transforms"):
        if (part := getattr(inner, "base_dist", getattr(inner, "component_distribution", 0))) == 0:
            break
        inner = part
    if type(inner).__name__ in ANGLES:
        support = constraints.interval(-math.pi, math.pi)
    sides = {"lower_bound": -math.inf, "upper_bound": math.inf}
    if support is not constraints.real and not any(hasattr(support, side) for side in sides):
        return None
    lower, upper = (torch.as_tensor(getattr(support, side, open_)) for side, open_ in sides.items())
    if hasattr(prior, "component_distribution"):  # the components' intervals may differ
        if lower.requires_grad or upper.requires_grad:
            lower, upper = torch.tensor(-math.inf), torch.tensor(math.inf)
        lower, upper = lower.min(), upper.max()
    if lower.requires_grad or upper.requires_grad:
        return None
    return lower.expand(shape), upper.expand(shape)


def _start(draws: Array) -> tuple[Array, Array, Array]:
    """N(0, 1), unless the prior is narrower or lies elsewhere: a vague prior is a poor start."""
    low, median, high = np.quantile(np.nan_to_num(draws), [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, (high - low) / 2.5, 1.0)
    center = np.where(np.abs(median) > 5 * spread, median, 0.0)
    return (
        center,
        spread.clip(max=1.0),
        np.maximum(spread.clip(max=1.0), (spread / 10).clip(max=10)),
    )
