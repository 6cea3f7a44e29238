"""A regression's data and priors, ready to fit, and new rows coded in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import gammaln

from wpcg.applications.regression.formulas.design import Design, GroupTerm
from wpcg.applications.regression.formulas.sample import total_offset
from wpcg.applications.regression.potential.family import Family, NoisePrior
from wpcg.applications.regression.potential.model import GLM
from wpcg.applications.regression.potential.priors import Priors
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.tables.arrays import as_matrix, is_labelled


class CodedRows(NamedTuple):
    """Rows as a model sees them: their labels, design matrix, offsets and groups."""

    labels: Any
    X: Array
    offset: Array
    groups: tuple[GroupTerm, ...] = ()


@dataclass(eq=False)
class Specification:
    """What ``glm`` made of its arguments.

    Attributes:
        design: How predictors became the columns of ``X``.
        X: The design matrix (n, m) as fitted: standardised, if asked, and with its intercept.
        y: The outcomes (n,). With ``trials`` they are shares, and with ``classes`` positions.
        priors: On the coefficients, on the scale of ``X``.
        offset: What is added to each row's linear predictor.
        weights: How many times each row's loss counts: its frequency times its trials.
        groups: The group terms of a mixed model.
        target: The outcome's name.
        offset_columns: For ``offset`` and ``exposure``, the column that each came from, if any.
        coding: The formula and its fitted transformations; None if the data came as numbers.
        warnings: What the checks of the model found. ``notes`` holds them too.
        prior_flagged: Whether one of them says that the prior, not the data, sets an effect.
    """

    design: Design
    X: Array
    y: Array
    family: Family
    priors: Priors
    offset: Array | None = None
    weights: Array | None = None
    trials: Array | None = None
    classes: tuple[str, ...] = ()
    groups: tuple[GroupTerm, ...] = ()
    group_prior_sd: float | None = None
    noise_sd: float | None = None
    noise_prior: NoisePrior | None = None
    target: str = "y"
    offset_columns: dict[str, str | None] = field(default_factory=dict)
    coding: Any = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    prior_flagged: bool = False

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients. A multinomial model has a set for each class but the first."""
        suffixes = [f"[{self.target}={label}]" for label in self.classes[1:]] or [""]
        return [name + suffix for suffix in suffixes for name in self.design.names]

    @property
    def auxiliary_names(self) -> list[str]:
        """Of the family's own parameters that are unknown. The noise is always the first."""
        return [parameter.name for parameter in self.family.auxiliary[self.noise_sd is not None :]]

    @property
    def frequencies(self) -> Array | None:
        """How many rows each row stands for."""
        return self.weights if self.trials is None else self.weights / self.trials

    @property
    def constant(self) -> float:
        """What the family leaves out of −log likelihood: the binomial coefficients."""
        if (n := self.trials) is None:
            return 0.0
        logs = gammaln(n * self.y + 1) + gammaln(n * (1 - self.y) + 1) - gammaln(n + 1)
        return float(self.frequencies @ logs)

    @cached_property
    def model(self) -> GLM:
        """V of the fixed part."""
        offset, weights = (
            v if v is None else torch.from_numpy(v) for v in (self.offset, self.weights)
        )
        model: GLM = self.family.potential(
            torch.from_numpy(self.X),
            torch.from_numpy(self.y),
            self.family,
            self.priors,
            offset=offset,
            weights=weights,
            extra=self.constant,
            noise_sd=self.noise_sd,
            noise_prior=self.noise_prior,
        )
        return model

    def original(self, fitted: Array) -> Array:
        """Coefficients (..., size) as fitted, on the predictors' own scale."""
        sets = fitted.reshape(*fitted.shape[:-1], -1, self.X.shape[1])
        return self.design.original(sets).reshape(fitted.shape)

    def fitted(self, original: Array) -> Array:
        """The inverse of ``original``."""
        sets = original.reshape(*original.shape[:-1], -1, len(self.design.scale))
        return self.design.fitted(sets).reshape(original.shape)

    def fitted_rows(self) -> CodedRows:
        offset = np.zeros(len(self.y)) if self.offset is None else self.offset
        return CodedRows(None, self.X, offset, self.groups)

    def new_rows(self, X: Any, offset: Any = None, exposure: Any = None) -> CodedRows:
        """New rows, coded as in the fit."""
        import pandas as pd

        from wpcg.applications.regression.formulas.coding import Coding
        from wpcg.applications.regression.formulas.select import select_new
        from wpcg.tables.table import as_table

        coding = self.coding or Coding.plain(self.design.terms, self.design.intercept)
        needed, names = coding.formula.predictors, None
        if isinstance(X, pd.Series):
            X = X if set(needed).isdisjoint(X.index) else [dict(X)]
        elif isinstance(X, Mapping) and not any(map(pd.api.types.is_list_like, X.values())):
            X = [dict(X)]
        if isinstance(X, list) and X and isinstance(X[0], Mapping):
            X = pd.DataFrame(X)
        if not is_labelled(X):
            X, names = as_matrix(X), needed
            if X.shape[1] != len(needed):
                raise InputError(
                    f"X must have shape (rows, {len(needed)}), a column a predictor, not {X.shape}."
                )
        extras = {k: v for k, v in (("offset", offset), ("exposure", exposure)) if v is not None}
        if extras and not self.offset_columns:
            raise InputError(f"The model was fitted without an {next(iter(extras))}.")
        for role, column in self.offset_columns.items():
            if extras.setdefault(role, column) is None:
                raise InputError(f"The model was fitted with an {role}: give one for the new rows.")
        table = as_table(X, names)
        values, numbers, groups = select_new(table, coding, extras)
        rows, shift = len(table.frame), total_offset(numbers, table.where)
        matrix = self.design.matrix(values or np.empty((rows, 0)))
        return CodedRows(
            table.frame.index, matrix, np.zeros(rows) if shift is None else shift, groups
        )
