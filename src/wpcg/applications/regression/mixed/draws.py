"""A mixed model's draws under the user's names, and what is computed from them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression.formulas.design import GroupTerm
from wpcg.applications.regression.mixed.potential.covariance import pairs
from wpcg.applications.regression.specification import Rows, Specification
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

FAR = 5.0  # sds from zero, beyond which a slope's column drives its correlation close to ±1


def distance(spec: Specification, term: GroupTerm) -> tuple[Array, Array]:
    """The means of a term's columns, and how many sds they lie from zero if it has an intercept."""
    mean = np.average(term.Z, 0, spec.frequencies)
    sd = np.sqrt(np.average((term.Z - mean) ** 2, 0, spec.frequencies))
    varies = (np.ptp(term.Z, 0) > 0) & (term.names[0] == "intercept")
    return mean, np.abs(mean) / np.where(varies, sd, np.inf)


def origin(spec: Specification, term: GroupTerm) -> Array:
    """Where the term's intercepts are taken in the fit, and so where their prior holds.

    A uniform correlation all but forbids groups that cross near x = 2000, and the posterior gets a
    second mode without slopes. So the default prior moves the origin to such a column's mean.
    """
    mean, sds = distance(spec, term)
    return mean * (sds > FAR) * (spec.group_prior_sd is None)


def effect_names(term: GroupTerm) -> list[str]:
    return [f"{name}|{term.factor}" for name in term.names]


def covariance_names(term: GroupTerm, partial: bool = False) -> list[str]:
    """The sds, then the correlations; or the ``partial`` ones that are θ's coordinates."""
    names = [f"sd({name})" for name in effect_names(term)]
    for a, b in pairs(len(term.names)):
        kind = "partial_cor" if partial and a else "cor"
        names.append(f"{kind}({term.names[a]},{term.names[b]}|{term.factor})")
    return names


def own_names(spec: Specification) -> list[str]:
    return [] if spec.noise_sd is not None else [own.name for own in spec.family.auxiliary]


def parameter_names(spec: Specification, fitted: bool = False) -> list[str]:
    """The rows of the summary: the coefficients, then θ. Or the blocks, which are as ``fitted``."""
    spreads = []
    for term in spec.groups:
        if fitted and origin(spec, term).any():
            term = replace(term, names=("centred_intercept", *term.names[1:]))
        spreads += covariance_names(term, partial=fitted)
    return [*spec.names, *spreads, *own_names(spec)]


class Draws:
    """At most ``most`` draws of a posterior, evenly spaced."""

    def __init__(self, spec: Specification, posterior: Posterior, most: int | None = None) -> None:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(parameter_names(spec), ())
        shapes |= {name: (len(t.levels),) for t in spec.groups for name in effect_names(t)}
        if {name: value.shape[1:] for name, value in posterior.draws.items()} != shapes:
            raise InputError("The posterior must be what wpcg.infer returned for this problem.")
        total = len(posterior.draws[spec.names[0]])
        step = -(-total // (most or total))
        self.spec, self.count = spec, len(range(0, total, step))
        self.values = {name: value.numpy()[::step] for name, value in posterior.draws.items()}

    def columns(self, names: Sequence[str]) -> Array:
        return np.column_stack([self.values[name] for name in names])

    @property
    def own(self) -> list[Array]:
        """The family's own parameters, each (draws, 1)."""
        if self.spec.noise_sd is not None:
            return [np.full((self.count, 1), self.spec.noise_sd)]
        return [self.columns([name]) for name in own_names(self.spec)]

    @property
    def fitted(self) -> Array:
        """The coefficients of the design matrix as it was fitted."""
        to_original = self.spec.original(np.eye(len(self.spec.names)))
        return np.linalg.solve(to_original.T, self.columns(self.spec.names).T).T

    def covariance(self, term: GroupTerm) -> Array:
        """Σ, (draws, d, d)."""
        d, values = len(term.names), self.columns(covariance_names(term))
        correlation = np.tile(np.eye(d), (self.count, 1, 1))
        for (a, b), value in zip(pairs(d), values[:, d:].T, strict=True):
            correlation[:, a, b] = correlation[:, b, a] = value
        return correlation * values[:, :d, None] * values[:, None, :d]

    def predictor(self, rows: Rows, which: slice | Array) -> Array:
        """η of some rows, (draws, rows). A new group's effects are drawn from N(0, Σ)."""
        eta, rng = self.fitted @ rows.X[which].T + rows.offset[which], np.random.default_rng(0)
        for term in rows.groups:
            codes, Z = term.codes[which], term.Z[which]
            # One normal serves every row, so that equal rows get equal predictions.
            new, normal = codes < 0, _stratified_normal(self.count, rng)
            for name, column in zip(effect_names(term), Z.T, strict=True):
                eta += self.values[name][:, codes] * (column * ~new)
            if new.any():
                variance = np.vecdot(Z[new] @ self.covariance(term), Z[new])
                eta[:, new] += normal[:, None] * np.sqrt(variance.clip(min=0))
        return eta

    def effects(self) -> Iterator[tuple[GroupTerm, str, Array]]:
        """Each effect of each term, with its draws (draws, groups)."""
        for term in self.spec.groups:
            for effect, name in zip(term.names, effect_names(term), strict=True):
                yield term, effect, self.values[name]


def fitted_rows(spec: Specification) -> Rows:
    offset = np.zeros(len(spec.y)) if spec.offset is None else spec.offset
    return Rows(None, spec.X, offset, spec.groups)


def _stratified_normal(count: int, rng: np.random.Generator) -> Array:
    return ndtri((rng.permutation(count) + 0.5) / count)
