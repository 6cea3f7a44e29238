"""The working model: a Gaussian likelihood in place of the true one, kept as cross-products.

It is exact for the linear family. For the others it is the weighted least-squares problem of
IRLS, with the weights averaged over the uncertainty in η.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wpcg.applications.regression.mixed.potential.covariance import Covariance
from wpcg.applications.regression.mixed.potential.model import MixedModel, Prior
from wpcg.applications.regression.mixed.potential.nesting import Cholesky, Nest
from wpcg.core.marginals import Array

ROUNDING = 1e-15  # of XᵀWX, added to its Schur complement, which cancellation can make singular


class WorkingModel:
    """−log likelihood ≈ τ·Σ_i (½·w_i·x_i² − r_i·x_i) + τ·squares/2, where x = η − offset.

    The attributes are cross-products weighted by w (``ZZ``, ``XZ``, ``XX``) and products with r
    (``Zr``, ``Xr``).
    """

    def __init__(self, model: MixedModel, w: Array, r: Array, squares: float = 0.0) -> None:
        self.model, self.w, self.squares = model, w, squares
        X, Z = model.X, model.Z
        weighted = w[:, None] * X
        self.ZZ = (Z.T @ Z.multiply(w[:, None]).tocsr()).tocsr()
        self.XZ, self.XX, self.Zr, self.Xr = (Z.T @ weighted).T, X.T @ weighted, Z.T @ r, X.T @ r

    @classmethod
    def exact(cls, model: MixedModel) -> "WorkingModel":
        """The linear family's."""
        target = model.y - model.offset
        r = model.weights * target
        return cls(model, model.weights, r, float(r @ target))

    @classmethod
    def around(cls, model: MixedModel, eta: Array, slope: Array, bend: Array) -> "WorkingModel":
        """From each row's mean η, and the means of the first two derivatives of its loss."""
        r = bend * (eta - model.offset) - slope
        return cls(model, model.weights * bend, model.weights * r)

    def loss(self, fixed: Array, effects: Array) -> Array:
        """−log likelihood at τ = 1, shape (batch,)."""
        along = (self.ZZ @ effects.T).T / 2 + fixed @ self.XZ - self.Zr
        across = fixed @ self.XX / 2 - self.Xr
        return np.vecdot(effects, along) + np.vecdot(fixed, across) + self.squares / 2


class NestModel:
    """The working model's cross-products as one nest sees them."""

    def __init__(self, working: WorkingModel, nest: Nest) -> None:
        self.working, self.model, self.nest = working, working.model, nest
        inside, outside, terms = nest.inside, nest.outside, working.model.terms
        columns = working.ZZ[:, outside]
        self._cross, self._others = columns[inside], columns[outside]
        self.XZ, self._XZ_others = working.XZ.take(inside, 1), working.XZ.take(outside, 1)
        self._Zr, self._Zr_others = working.Zr[inside], working.Zr[outside]
        self._gram = {}
        for i, (s, a) in enumerate(nest.columns):
            for j, (t, b) in enumerate(nest.columns[i:], i):
                products = working.w * terms[s].Z[:, a] * terms[t].Z[:, b]
                self._gram[i, j] = np.bincount(terms[s].codes, products, terms[s].groups)

    def cholesky(self, covariances: dict[int, Covariance], tau: Array) -> Cholesky:
        precisions = {t: covariances[t].precision for t in self.nest.terms}
        return Cholesky(self.nest, self._gram, precisions, tau)

    def given(self, effects: Array) -> "Conditional":
        """The model of this nest's effects, given the others among ``effects``."""
        working, others = self.working, effects.take(self.nest.outside, 1)
        columns, squares = others.T.copy(), np.full(len(others), working.squares)
        if self.model.gaussian:
            squares += np.einsum("ij,ij->j", columns, self._others @ columns)
            squares -= 2 * (others @ self._Zr_others)
        Zr = np.subtract(self._Zr, (self._cross @ columns).T, order="C")
        return Conditional(self, Zr, working.Xr - others @ self._XZ_others.T, squares)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The working model of one nest and the coefficients, with the other nests' effects known."""

    part: NestModel
    Zr: Array
    Xr: Array
    squares: Array

    def at(self, fixed: Array) -> "Marginalised":
        """With the coefficients known too."""
        squares = self.squares + np.vecdot(fixed, fixed @ self.part.working.XX - 2 * self.Xr)
        return Marginalised(self.part, (self.Zr - fixed @ self.part.XZ)[:, None], squares)

    def collapse(self, theta: Array, prior: Prior) -> "Collapsed":
        """The coefficients' normal law when the nest's effects are integrated out."""
        part, model, p = self.part, self.part.model, self.part.model.p
        covariances, tau = model.covariances(theta, part.nest.terms), model.tau(theta)
        L, solved = part.cholesky(covariances, tau), np.empty((len(theta), p + 1, self.Zr.shape[1]))
        np.multiply(part.XZ, tau, out=solved[:, :p])
        np.multiply(self.Zr[:, None], tau, out=solved[:, p:])
        explained = L.forward(solved)[:, :p] @ solved.mT
        precision = tau * part.working.XX * (1 + ROUNDING) - explained[..., :p] + prior[0]
        linear = tau[:, 0] * self.Xr - explained[..., p] + prior[1]
        root = np.linalg.cholesky(precision)
        inverse = np.linalg.inv(root)
        return Collapsed(covariances, L, solved, root, inverse, inverse @ linear[..., None])


class EffectLaw(NamedTuple):
    """The law of a nest's effects b at some θ: Lᵀb ~ N(``mean``, I)."""

    covariances: dict[int, Covariance]
    L: Cholesky
    mean: Array


@dataclass(frozen=True, eq=False)
class Marginalised:
    """The working model of θ with one nest's effects integrated out and all else known."""

    part: NestModel
    Zr: Array
    squares: Array

    def __call__(self, theta: Array) -> EffectLaw:
        part, model = self.part, self.part.model
        covariances, tau = model.covariances(theta, part.nest.terms), model.tau(theta)
        L = part.cholesky(covariances, tau)
        return EffectLaw(covariances, L, L.forward(self.Zr * tau))

    def log_density(self, theta: Array) -> Array:
        """Of θ, for the linear family."""
        model, (covariances, L, mean) = self.part.model, self(theta)
        squares = model.tau(theta)[:, 0, 0] * self.squares - np.vecdot(mean, mean)[:, 0]
        prior = model.covariance_density(covariances) + model.own_density(theta)
        return prior - L.log_det() - squares / 2


@dataclass(frozen=True, eq=False)
class Collapsed:
    """The joint normal law of the coefficients and one nest's effects, as a map of N(0, I).

    Attributes:
        covariances: Those of the nest's terms.
        L: The effects' Cholesky factor.
        solved: L⁻¹ times the columns of ZᵀWX and Zᵀr, (batch, p + 1, effects).
        root, inverse: The Cholesky factor of the coefficients' precision, and its inverse.
        center: Their mean, whitened by it, (batch, p, 1).
    """

    covariances: dict[int, Covariance]
    L: Cholesky
    solved: Array
    root: Array
    inverse: Array
    center: Array

    def fixed(self, scores: Array) -> Array:
        """The coefficients (batch, p) at standard normal scores (batch, p, 1)."""
        return (self.inverse.mT @ (self.center + scores))[..., 0]

    def fixed_scores(self, fixed: Array) -> Array:
        return self.root.mT @ fixed[..., None] - self.center

    def effects(self, fixed: Array, scores: Array) -> Array:
        """The effects (batch, effects) at standard normal scores (batch, 1, effects)."""
        return self.L.backward(self._mean(fixed) + scores)[:, 0]

    def effect_scores(self, fixed: Array, effects: Array) -> Array:
        return self.L.whiten(effects[:, None]) - self._mean(fixed)

    def _mean(self, fixed: Array) -> Array:
        return self.solved[:, -1:] - fixed[:, None] @ self.solved[:, :-1]
