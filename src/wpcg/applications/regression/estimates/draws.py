"""Coefficients and predictions from joint draws of a regression's parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import pandas as pd

from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression.estimates.frames import (
    CELLS,
    coefficient_frame,
    prediction_frame,
    summarise,
    tail_levels,
)
from wpcg.applications.regression.specification import CodedRows, Specification
from wpcg.core.errors import InputError, warn
from wpcg.core.marginals import Array


class Estimate(Protocol):
    """What is known of a regression's parameters after a fit."""

    spec: Specification

    def coefficients(self, level: float) -> pd.DataFrame:
        """See ``RegressionModel.coefficients``."""

    def predict(self, rows: CodedRows, level: float) -> pd.DataFrame:
        """See ``RegressionModel.predict``."""

    def draws(self, most: int) -> "Draws":
        """At most this many, the same at each call."""


class Draws:
    """Draws by name, each (draws, ...), on the predictors' original scale."""

    predicted: int | None = 4000  # the most that enter a prediction; None for all

    def __init__(self, spec: Specification, values: dict[str, Array]) -> None:
        self.spec, self.values = spec, values

    @classmethod
    def of(cls, spec: Specification, posterior: Posterior) -> Self:
        """Every figure from a posterior passes here, so none escapes the check or the warning."""
        if {name: value.shape[1:] for name, value in posterior.draws.items()} != cls.shapes(spec):
            raise InputError("The posterior must be what wpcg.infer returned for this problem.")
        if not posterior.reliable:
            warn("These figures come from a posterior that failed its checks; see its warnings.")
        return cls(spec, {name: value.numpy() for name, value in posterior.draws.items()})

    @staticmethod
    def shapes(spec: Specification) -> dict[str, tuple[int, ...]]:
        """Of one draw of each name."""
        return dict.fromkeys([*spec.names, *spec.auxiliary_names], ())

    @property
    def count(self) -> int:
        return len(next(iter(self.values.values())))

    def draws(self, most: int) -> Self:
        """A random subset, which no pattern in the draws' order can bias."""
        kept = np.random.default_rng(0).permutation(self.count)[:most]
        return type(self)(self.spec, {name: value[kept] for name, value in self.values.items()})

    def columns(self, names: Sequence[str]) -> Array:
        return np.column_stack([self.values[name] for name in names])

    @cached_property
    def fitted(self) -> Array:
        """The coefficients of the design matrix as it was fitted, (draws, size)."""
        return self.spec.fitted(self.columns(self.spec.names))

    @property
    def own(self) -> list[Array]:
        """The family's auxiliary parameters, known or not, each (draws, 1)."""
        known = [] if self.spec.noise_sd is None else [np.full((self.count, 1), self.spec.noise_sd)]
        return known + [self.columns([name]) for name in self.spec.auxiliary_names]

    def predictor(self, rows: CodedRows, which: slice | Array) -> Array:
        """η of some rows: (draws, rows), or (draws, classes − 1, rows) with several sets."""
        theta, width = self.fitted, rows.X.shape[1]
        if theta.shape[1] > width:
            theta = theta.reshape(self.count, -1, width)
        return np.asarray(theta @ rows.X[which].T + rows.offset[which])

    def coefficients(self, level: float) -> pd.DataFrame:
        names = self.spec.names
        return coefficient_frame(names, *summarise(self.columns(names), level).values())

    def predict(self, rows: CodedRows, level: float) -> pd.DataFrame:
        draws = self if self.predicted is None else self.draws(self.predicted)
        return draws.predict_from_all(rows, level)

    def predict_from_all(self, rows: CodedRows, level: float) -> pd.DataFrame:
        size = max(1, CELLS * rows.X.shape[1] // self.fitted.size)
        parts = (slice(start, start + size) for start in range(0, len(rows.X), size))
        return pd.concat(self._predict(rows, part, level) for part in parts)

    def _predict(self, rows: CodedRows, part: slice, level: float) -> pd.DataFrame:
        family, classes, eta = self.spec.family, self.spec.classes, self.predictor(rows, part)
        tails, means = tail_levels(level)[:, 0], family.mean(eta)
        summary = [means.mean(0), *np.quantile(means, tails, axis=0)]
        if classes:
            columns = {"class": np.array(classes, dtype=object)[summary[0].argmax(0)]}
            for k, label in enumerate(classes):
                for suffix, values in zip(("", "_lower", "_upper"), summary, strict=True):
                    columns[f"mean{suffix}[{label}]"] = values[k]
            return pd.DataFrame(columns, index=rows.labels[part])
        if family.outcome in ("count", "real"):
            outcomes = family.sample(eta, self.own, np.random.default_rng(0))
            summary += list(np.quantile(outcomes, tails, axis=0, method="inverted_cdf") * 1.0)
        return prediction_frame(rows.labels[part], summary)
