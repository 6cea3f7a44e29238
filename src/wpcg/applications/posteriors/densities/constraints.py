"""Maps from unconstrained numbers onto simplices, ordered vectors, and matrices."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import CorrCholeskyTransform, Transform

from wpcg.core.errors import InputError


class _Ordered(Transform):
    """The first entry, and the logarithms of the gaps; if ``positive``, of the first entry too."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, positive: bool) -> None:
        super().__init__()
        self.plain = int(not positive)

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., : self.plain], x[..., self.plain :].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        gaps = y.diff(prepend=0 * y[..., :1])
        return torch.cat([gaps[..., : self.plain], gaps[..., self.plain :].log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., self.plain :].sum(-1)


class _Triangular(Transform):
    """A lower Cholesky factor L, with a unit norm in each row if ``unit``; L·Lᵀ if ``squared``."""

    domain, codomain = constraints.real_vector, constraints.independent(constraints.real, 2)
    bijective = True

    def __init__(self, unit: bool, squared: bool) -> None:
        super().__init__()
        self.unit, self.squared = unit, squared

    def forward_shape(self, shape: Any) -> Any:
        size = int(math.sqrt(2 * shape[-1])) + self.unit
        return (*shape[:-1], size, size)

    def inverse_shape(self, shape: Any) -> Any:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("it must be square")
        return (*shape[:-2], shape[-1] * (shape[-1] + (-1 if self.unit else 1)) // 2)

    def _factor(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L, and the log Jacobian so far. Gathering, unlike assigning, takes ``torch.vmap``."""
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, -self.unit)
        places = torch.full((size, size), len(rows))
        places[rows, columns] = torch.arange(len(rows))
        lower = torch.cat([x, 0 * x[..., :1]], -1)[..., places.tolist()]
        eye = torch.eye(size, dtype=x.dtype)
        if not self.unit:
            logs = lower.diagonal(0, -2, -1)
            return lower.tril(-1) + logs.exp()[..., None] * eye, logs.sum(-1)
        # As torch's CorrCholeskyTransform: an entry takes a signed share of what its row has left.
        used = 2 * (math.log(2) - torch.logaddexp(lower, -lower))
        left = used.cumsum(-1) - used
        volume = (used + left.tril(-1) / 2).sum((-2, -1))
        return (lower.tanh() + eye) * (left / 2).exp(), volume

    def _call(self, x: Tensor) -> Tensor:
        factor = self._factor(x)[0]
        return factor @ factor.mT if self.squared else factor

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(y) if self.squared else y
        if self.unit:
            free: Tensor = CorrCholeskyTransform().inv(factor)
            return free
        rows, columns = torch.tril_indices(*y.shape[-2:])
        return (factor.tril(-1) + factor.diagonal(0, -2, -1).log().diag_embed())[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        factor, volume = self._factor(x)
        if not self.squared:
            return volume
        size = factor.shape[-1]
        powers = torch.arange(size, 0, -1, dtype=x.dtype) - int(self.unit)
        volume = volume + (powers * factor.diagonal(0, -2, -1).log()).sum(-1)
        return volume if self.unit else volume + size * math.log(2)


NAMED = {
    "simplex": biject_to(constraints.simplex),
    "ordered": _Ordered(positive=False),
    "positive_ordered": _Ordered(positive=True),
    "correlation": _Triangular(unit=True, squared=True),
    "covariance": _Triangular(unit=False, squared=True),
    "correlation_cholesky": _Triangular(unit=True, squared=False),
    "covariance_cholesky": _Triangular(unit=False, squared=False),
}
_ALIASES = {  # torch's and Pyro's names for the same, without underscores
    "orderedvector": "ordered",
    "positiveorderedvector": "positive_ordered",
    "corrmatrix": "correlation",
    "positivedefinite": "covariance",
    "covmatrix": "covariance",
    "corrcholesky": "correlation_cholesky",
    "lowercholesky": "covariance_cholesky",
}


def innermost(constraint: Any) -> Any:
    """Without the wrappers that independent entries and mixtures add."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def transform_of(constraint: Any, owner: str) -> Transform:
    """For a name in ``NAMED``, or a constraint of torch or Pyro."""
    constraint = innermost(constraint)
    name = constraint if isinstance(constraint, str) else type(constraint).__name__
    if (name := _ALIASES.get(name.replace("_", "").lower(), name)) in NAMED:
        return NAMED[name]
    if getattr(constraint, "is_discrete", False) or name in ("integer", "boolean", "discrete"):
        raise InputError(f"{owner} is discrete, {DISCRETE}")
    try:
        transform: Transform = biject_to(constraint)
    except NotImplementedError:
        raise InputError(
            f"{owner} has the constraint {constraint!r}, which is not one of {', '.join(NAMED)}, "
            "nor one that torch.distributions.biject_to takes."
        ) from None
    return transform


DISCRETE = (
    "but only continuous parameters can be fitted. Sum it out, with torch.logsumexp or "
    "MixtureSameFamily."
)
