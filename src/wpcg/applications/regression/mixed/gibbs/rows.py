"""The true likelihood, row by row, which accepts or refuses what the working model proposes."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from wpcg.applications.regression.mixed.gibbs.moves import CrankNicolson
from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.core.marginals import Array

HUGE = 1e25  # stands for an infinite loss, which would turn sums into NaN
ROUNDING = 0.01  # the error in a log likelihood at which float32, twice as fast, is given up


class RowLosses:
    """η and the loss of every row in every chain, each (rows, chains). Torch's exp is faster."""

    def __init__(self, model: MixedModel, fixed: Array, effects: Array, theta: Array) -> None:
        self.model, eta = model, model.predictor(fixed, effects)
        sizes = model.weights * (1 + np.abs(model.y)) * (1 + np.abs(eta[:, 0]))
        coarse = np.linalg.norm(sizes) * np.finfo(np.float32).eps < ROUNDING / 10
        self._dtype = np.float32 if coarse else np.float64
        # Repeated for each chain, since a short last axis broadcasts slowly.
        self._y = self._tensor(np.broadcast_to(model.y[:, None], eta.shape))
        self._X, self._weights = self._tensor(model.X), self._tensor(model.weights)
        self._designs = [model.Z[:, nest.inside].astype(self._dtype) for nest in model.nests]
        self._codes = [torch.tensor(term.codes, dtype=torch.int64) for term in model.terms]
        weights, pointers = self._weights.numpy(), np.arange(model.rows + 1)
        self._sums = [
            sparse.csc_array((weights, term.codes, pointers), (term.groups, model.rows))
            for term in model.terms
        ]
        self.refresh(fixed, effects, theta)

    def refresh(self, fixed: Array, effects: Array, theta: Array) -> None:
        """Compute η afresh, so that rounding errors do not add up."""
        self.eta = self._tensor(self.model.predictor(fixed, effects))
        self._loss = self._losses(self.eta, theta)

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(np.array(values, self._dtype, order="C"))

    def _losses(self, eta: Tensor, theta: Array) -> Tensor:
        own = [self._tensor(value) for value in self.model.own(theta)]
        return self.model.family.quick_loss(eta, self._y, own).nan_to_num_(HUGE, HUGE, HUGE)

    def moved(self, k: int, effects: Array, fixed: Array | None = None) -> Tensor:
        """η after these changes in the effects of nest ``k`` and in the coefficients."""
        change = np.array(effects.T.clip(-HUGE, HUGE), self._dtype, order="C")
        change[np.isnan(change)] = HUGE
        eta = torch.from_numpy(self._designs[k] @ change).add_(self.eta)
        return eta if fixed is None else eta.addmm_(self._X, self._tensor(fixed.T))

    def try_chains(self, eta: Tensor, theta: Array, ratio: Array, move: CrankNicolson) -> Array:
        """Accept or refuse a new η in each chain. ``ratio`` holds all but the likelihood."""
        loss = self._losses(eta, theta)
        accepted = move.accept(ratio - (self._weights @ (loss - self._loss)).numpy())
        self._take(eta, loss, self._tensor(accepted))
        return accepted

    def try_groups(
        self, eta: Tensor, theta: Array, ratio: Array, move: CrankNicolson, t: int
    ) -> Array:
        """The same in each group of term ``t``, (chains, groups)."""
        loss = self._losses(eta, theta)
        accepted = move.accept(ratio - (self._sums[t] @ (loss - self._loss).numpy()).T)
        self._take(eta, loss, self._tensor(accepted.T).index_select(0, self._codes[t]))
        return accepted

    def _take(self, eta: Tensor, loss: Tensor, accepted: Tensor) -> None:
        # With weights of 0 and 1 this is exact, and several times faster than ``where``.
        self.eta.lerp_(eta, accepted)
        self._loss.lerp_(loss, accepted)

    def means(self, theta: Array) -> Array:
        """The chains' means of η and of the loss's first two derivatives, (3, rows)."""
        own = [self._tensor(value) for value in self.model.own(theta)]
        values = [self.eta, *self.model.family.derivatives(self.eta, self._y, own)]
        share = self._tensor(np.full(len(theta), 1 / len(theta)))
        return np.array([(value @ share).numpy() for value in values], float)
