"""What plain and mixed regressions share: their data, and what they make of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
import torch

from wpcg.applications.posteriors.inference.bayesian import BayesianModel
from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import InputError
from wpcg.core.potential import Potential
from wpcg.core.problem import Block
from wpcg.driver.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from wpcg.applications.regression.estimates.draws import Estimate
    from wpcg.tables.table import Table

Answer = Result | Posterior
P = ParamSpec("P")
T = TypeVar("T")


def takes_answer(method: Callable[P, T]) -> Callable[P, T]:
    """Lets the argument ``answer`` also go by its released names, ``result`` and ``fit``."""

    @wraps(method)
    def renamed(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in ("result", "fit"):
            if name in kwargs and "answer" not in kwargs:
                kwargs["answer"] = kwargs.pop(name)
        return method(*args, **kwargs)

    return renamed


class RegressionModel(BayesianModel, ABC):
    """What ``glm`` returns: a ``Regression``, or with group terms a ``MixedRegression``.

    Each method's ``answer`` is what ``infer`` or ``minimize`` returned for this problem.

    Attributes:
        specification: The data, the formula and the priors. Those below come from it.
        X: The design matrix (n, m) as fitted: standardised, if asked, and with its intercept.
        y: The targets (n,).
        family: Its name, such as ``"logistic"``.
        priors: The coefficients' priors, on the scale of ``X``.
        design: How predictors became the columns of ``X``.
        offset: What is added to each row's linear predictor, or None.
        offset_columns: For ``offset`` and ``exposure``, the column that each came from, if any.
        noise_sd, noise_prior: A linear model's known σ, or the inverse-gamma (shape, scale) on σ².
        to_predict: New rows whose predictions a run stores, or None.
    """

    def __init__(
        self, spec: Specification, blocks: Sequence[Block], potential: Potential, **options: Any
    ) -> None:
        self.specification, self.family = spec, spec.family.name
        self.X, self.y = torch.from_numpy(spec.X), torch.from_numpy(spec.y)
        self.design, self.priors = spec.design, spec.priors
        self.offset = None if spec.offset is None else torch.from_numpy(spec.offset)
        self.offset_columns = spec.offset_columns
        self.noise_sd, self.noise_prior = spec.noise_sd, spec.noise_prior
        self.to_predict: Table | None = None
        super().__init__(blocks, potential, **options)

    @abstractmethod
    def _estimate(self, answer: Answer) -> "Estimate":
        """What the answer says of the parameters. It warns if that cannot be trusted."""

    def _own_result(self, answer: object) -> Result:
        if not isinstance(answer, Result) or list(answer.marginals) != self.names:
            raise InputError(
                "The result must be what wpcg.minimize or wpcg.infer gave for this problem."
            )
        return answer

    @takes_answer
    def predict(
        self,
        answer: Answer,
        X: Any,
        *,
        level: float = 0.95,
        offset: Any = None,
        exposure: Any = None,
    ) -> "pd.DataFrame":
        """Predictions for new rows, given on the predictors' original scale.

        ``mean`` is the expected outcome (for a logistic model, the probability), between
        ``mean_lower`` and ``mean_upper``. A new count or measurement lies between ``lower`` and
        ``upper``. Both intervals hold ``level``. A multinomial model gives the likeliest ``class``,
        and each class's probability.

        In a mixed model, a group that was fitted brings its own effects. Any other label is a new
        group, whose effects are drawn from N(0, Σ); the column ``new_group`` marks such rows.
        """
        rows = self.specification.new_rows(X, offset, exposure)
        frame = self._estimate(answer).predict(rows, level)
        if rows.groups:
            frame["new_group"] = np.any([term.codes < 0 for term in rows.groups], 0)
        return frame

    @takes_answer
    def coefficients(self, answer: Answer, level: float = 0.95) -> "pd.DataFrame":
        """The coefficients on the predictors' original scale, with central intervals that allow
        for their correlations."""
        return self._estimate(answer).coefficients(level)

    @takes_answer
    def tables(self, answer: Answer) -> dict[str, "pd.DataFrame"]:
        """What a run stores, by file name."""
        from wpcg.applications.regression.estimates.frames import with_cells

        answer = _best(answer)
        tables = self._tables(answer)
        if self.to_predict is not None:
            predictions = self.predict(answer, self.to_predict, level=self.level)
            tables["predictions.csv"] = with_cells(predictions, self.to_predict)
        return tables

    @takes_answer
    def figures(self, answer: Answer) -> dict[str, "Figure"]:
        """What a run draws. ``predictive`` has the outcomes beside some simulated from the fit."""
        return self._figures(_best(answer))

    def units(self) -> str:
        if (self.design.scale == 1).all() and not self.design.center.any():
            return ""
        return "Coefficients are on the standardised scale: per sd of a predictor, not per unit."

    def _tables(self, answer: Answer) -> dict[str, "pd.DataFrame"]:
        return {"coefficients.csv": self.coefficients(answer, self.level).reset_index()}

    def _figures(self, answer: Answer) -> dict[str, "Figure"]:
        from wpcg.applications.regression.estimates.predictive_check import predictive_check

        return {"predictive": predictive_check(self._estimate(answer))}


def _best(answer: Answer) -> Answer:
    """A stored run's result holds its posterior too, if it has one."""
    return answer.posterior or answer if isinstance(answer, Result) else answer
