"""A mixed model's draws under the user's names, and what is computed from them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from wpcg.applications.regression.estimates.draws import Draws
from wpcg.applications.regression.formulas.design import GroupTerm
from wpcg.applications.regression.mixed.potential.covariance import pairs
from wpcg.applications.regression.specification import CodedRows, Specification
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


def parameter_names(spec: Specification, fitted: bool = False) -> list[str]:
    """The rows of the summary: the coefficients, then θ. Or the blocks, which are as ``fitted``."""
    spreads = []
    for term in spec.groups:
        if fitted and origin(spec, term).any():
            term = replace(term, names=("centred_intercept", *term.names[1:]))
        spreads += covariance_names(term, partial=fitted)
    return [*spec.names, *spreads, *spec.auxiliary_names]


class MixedDraws(Draws):
    """Draws that also hold each term's covariance, and each group's effects."""

    predicted = None  # a Markov chain's draws are worth less than their number

    @staticmethod
    def shapes(spec: Specification) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(parameter_names(spec), ())
        return shapes | {name: (len(t.levels),) for t in spec.groups for name in effect_names(t)}

    def covariance(self, term: GroupTerm) -> Array:
        """Σ, (draws, d, d)."""
        d, values = len(term.names), self.columns(covariance_names(term))
        correlation = np.tile(np.eye(d), (self.count, 1, 1))
        for (a, b), value in zip(pairs(d), values[:, d:].T, strict=True):
            correlation[:, a, b] = correlation[:, b, a] = value
        return correlation * values[:, :d, None] * values[:, None, :d]

    def predictor(self, rows: CodedRows, which: slice | Array) -> Array:
        """η of some rows, (draws, rows). A new group's effects are drawn from N(0, Σ)."""
        eta, rng = super().predictor(rows, which), np.random.default_rng(0)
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


def _stratified_normal(count: int, rng: np.random.Generator) -> Array:
    return ndtri((rng.permutation(count) + 0.5) / count)
