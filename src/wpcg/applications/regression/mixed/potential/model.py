"""A mixed model as arrays: η = offset + Xβ + Zb, with b ~ N(0, Σ) in each group."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from wpcg.applications.regression.mixed.potential.covariance import Covariance
from wpcg.applications.regression.mixed.potential.nesting import Grouping, Nest, find_nests, slices
from wpcg.applications.regression.potential.family import Family
from wpcg.applications.regression.potential.priors import Priors
from wpcg.core.marginals import Array

Prior = tuple[Array, Array]  # P (batch, p, p) and h (batch, p) in exp(hᵀx − ½xᵀPx)


class MixedModel:
    """The data, the priors, and the layout of the three kinds of unknown.

    ``fixed`` (batch, p) holds the coefficients, in coordinates in which X is about orthonormal.
    ``effects`` (batch, q) holds the group effects, by term, then effect, then group. ``theta``
    (batch, m) holds each term's ``Covariance`` coordinates and then, if it is unknown, the log of
    the family's own parameter: the noise sd or the dispersion.

    Attributes:
        gaussian: Whether the likelihood is, so that effects can be integrated out exactly.
        unit: The natural size of a change in η.
        slots: For each term, its part of ``theta``.
        spans: For each term, its part of ``effects``.
        has_own: Whether ``theta`` ends with the family's own parameter.
    """

    def __init__(
        self,
        X: Array,
        y: Array,
        family: Family,
        priors: Priors,
        terms: Sequence[Grouping],
        *,
        offset: Array | None = None,
        weights: Array | None = None,
        noise_sd: float | None = None,
        noise_prior: tuple[float, float] | None = None,
    ) -> None:
        self.family, self.priors, self.terms = family, priors, tuple(terms)
        self.noise_sd, self.noise_prior = noise_sd, noise_prior
        self.gaussian, self.unit = family.name == "linear", family.unit(y, offset, weights)
        self.has_own = bool(family.auxiliary) and noise_sd is None
        (self.rows, self.p), self.y = X.shape, np.array(y, dtype=float)
        self.weights = np.ones(self.rows) if weights is None else np.array(weights, dtype=float)
        self.count = float(self.weights.sum())
        offset = np.zeros(self.rows) if offset is None else offset
        self._center, self.unwhitener = self._whitening(X, y - offset)
        self._basis = np.linalg.inv(self.unwhitener)
        self.X, self.offset = X @ self._basis, offset + X @ self._center
        self.first_eta = offset + family.level(self.y, offset, weights)
        self.Z = sparse.hstack([_indicators(t, z) for t in terms for z in t.Z.T], format="csr")
        self.nests = [Nest(terms, members) for members in find_nests(terms)]
        self.slots = slices([term.d * (term.d + 1) // 2 for term in terms])
        self.spans = slices([term.d * term.groups for term in terms])
        self.q, self.m = self.spans[-1].stop, self.slots[-1].stop + self.has_own

    def _whitening(self, X: Array, target: Array) -> tuple[Array, Array]:
        """Sums of squares lose their digits unless y is centred and X is well conditioned."""
        p, loc = self.p, self.priors.loc
        data = np.sqrt(self.weights)[:, None] * np.column_stack([X, target - X @ loc])
        ridge = np.column_stack([np.diag(self.unit / self.priors.scale), np.zeros(p)])
        R = np.asarray(np.linalg.qr(np.vstack([data, ridge]), "r"))[:p]
        return loc + self.gaussian * np.linalg.solve(R[:, :p], R[:, p]), R[:, :p]

    def coefficients(self, fixed: Array) -> Array:
        """β, for the columns of X as they were given. ``unwhitener`` is the inverse's matrix."""
        return self._center + fixed @ self._basis.T

    def predictor(self, fixed: Array, effects: Array) -> Array:
        """η, shape (rows, batch)."""
        return self.offset[:, None] + self.X @ fixed.T + self.Z @ effects.T

    def of_term(self, effects: Array, t: int) -> Array:
        """A view of one term's effects, (batch, d, groups)."""
        return effects[:, self.spans[t]].reshape(len(effects), self.terms[t].d, -1)

    def covariances(
        self, theta: Array, terms: Iterable[int] | None = None
    ) -> dict[int, Covariance]:
        chosen = range(len(self.terms)) if terms is None else terms
        return {t: Covariance(theta[:, self.slots[t]], self.terms[t].d) for t in chosen}

    def covariance_density(self, covariances: Mapping[int, Covariance]) -> Any:
        """The terms of the log posterior that hold these covariances but not the effects."""
        terms = self.terms
        return sum(
            c.log_density(terms[t].prior_scale, terms[t].groups) for t, c in covariances.items()
        )

    def penalty(self, effects: Array, covariances: Mapping[int, Covariance]) -> Any:
        """½ bᵀΣ⁻¹b, summed over the groups of these terms."""
        return sum(c.penalty(self.of_term(effects, t)).sum(1) for t, c in covariances.items())

    def own(self, theta: Array) -> list[Array]:
        """The family's own parameters, each (batch,)."""
        if self.noise_sd is not None:
            return [np.full(len(theta), float(self.noise_sd))]
        return [np.exp(theta[:, -1])] if self.has_own else []

    def own_tensors(self, theta: Array) -> list[Tensor]:
        return [torch.from_numpy(value) for value in self.own(theta)]

    def own_density(self, theta: Array) -> Array:
        """The terms of the log posterior that hold the family's own parameter but not η."""
        if not self.has_own:
            return np.zeros(len(theta))
        own, log = [torch.from_numpy(np.exp(theta[:, -1:]))], theta[:, -1]
        prior = log - np.asarray(self.family.penalty(own, self.noise_prior)).reshape(-1)
        if self.gaussian:
            return prior - self.count * log
        y, weights = torch.from_numpy(self.y), torch.from_numpy(self.weights)
        return prior - self.family.normaliser(y, weights, own).numpy().reshape(-1)

    def tau(self, theta: Array) -> Array:
        """The precision 1/σ² of the linear family's noise, and otherwise 1; (batch, 1, 1)."""
        if self.gaussian:
            return self.own(theta)[0][:, None, None] ** -2
        return np.ones((len(theta), 1, 1))

    def normal_prior(self, fixed: Array, rng: np.random.Generator | None = None) -> Prior:
        """The prior on ``fixed``, as a normal law.

        A Student-t is a normal whose precision is gamma distributed. That precision is drawn
        given ``fixed``, or without ``rng`` set to its mean.
        """
        loc, scale, df = self.priors.loc, self.priors.scale, self.priors.df
        precision = scale[None] ** -2
        if not self.priors.normal:
            squares = df + 1 if rng is None else rng.chisquare(df + 1, fixed.shape)
            precision = squares / (df * scale**2 + (self.coefficients(fixed) - loc) ** 2)
        matrix = self._basis.T @ (precision[..., None] * self._basis)
        return matrix, (precision * (loc - self._center)) @ self._basis


def _indicators(term: Grouping, column: Array) -> Any:
    rows = len(column)
    return sparse.csr_array((column, term.codes, np.arange(rows + 1)), (rows, term.groups))
