"""A Bayesian regression as a problem that keeps its data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from wpcg.applications.posteriors.inference.bayesian import BayesianModel
from wpcg.applications.regression.families import FAMILIES
from wpcg.applications.regression.formulas.design import Design
from wpcg.applications.regression.potential.priors import Priors
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import check_count, check_positive
from wpcg.core.marginals import Array, Marginal
from wpcg.core.problem import Block
from wpcg.core.sampling import sobol

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from wpcg.applications.posteriors.inference.posterior import Posterior
    from wpcg.applications.posteriors.inference.target import Target
    from wpcg.driver.result import Result


@dataclass(frozen=True, eq=False)
class Split:
    """Which rows of a table were fitted, and the others' design matrix and targets."""

    train_rows: Array
    test_rows: Array
    X_test: Tensor
    y_test: Tensor


class Regression(BayesianModel):
    """The posterior of a generalised linear model, one block a coefficient.

    Attributes:
        X: The design matrix (n, m) as fitted: standardised, if asked, and with its intercept.
        y: The targets (n,).
        family: Its name, such as ``"logistic"``.
        priors: The coefficients' priors, on the scale of ``X``.
        design: How predictors became the columns of ``X``.
        offset: What is added to each row's linear predictor, or None.
        noise_sd: The known noise of a linear model, or None.
        noise_prior: The inverse-gamma (shape, scale) on an unknown noise variance, or None.
        split: The held-out rows, or None.
        offset_columns: For ``offset`` and ``exposure``, the column that each came from, if any.
        specification: All of the above, with the weights and the formula.
        level: Of the intervals that a run prints and stores.
    """

    def __init__(
        self,
        design: Design,
        X: Array,
        y: Array,
        family: str,
        priors: Priors,
        *,
        offset: Array | None = None,
        noise_sd: float | None = None,
        noise_prior: tuple[float, float] | None = None,
        init_sd: float | None = None,
        batch_size: int | None = None,
        split: Split | None = None,
        specification: Specification | None = None,
        **options: Any,
    ) -> None:
        if init_sd is not None:
            check_positive("init_sd", init_sd)
        if batch_size is not None:
            check_count("batch_size", batch_size)
        self.design, self.family, self.priors, self.split = design, family, priors, split
        self.X, self.y = torch.from_numpy(X), torch.from_numpy(y)
        self.offset = None if offset is None else torch.from_numpy(offset)
        self.noise_sd, self.noise_prior = noise_sd, noise_prior
        spec = self.specification = specification or Specification(
            design,
            X,
            y,
            FAMILIES[family],
            priors,
            offset,
            noise_sd=noise_sd,
            noise_prior=noise_prior,
        )
        self.offset_columns, self.level = spec.offset_columns, 0.95
        potential, names = spec.model, spec.names
        potential.batch_size, starts = batch_size, list(potential.start())
        if init_sd is not None:
            zero = torch.zeros((), dtype=torch.float64)
            starts[: len(names)] = [torch.distributions.Normal(zero, init_sd)] * len(names)
        blocks = [Block(name, init=start) for name, start in zip(names, starts, strict=False)]
        for parameter, start in zip(potential.unknown, starts[len(names) :], strict=True):
            blocks.append(Block(parameter.name, bounds=(parameter.lower, None), init=start))
        # The likelihood is convex in the coefficients, so V is as convex as a normal prior.
        convex = potential.convex and not potential.unknown
        super().__init__(
            blocks,
            potential,
            convexity=float(priors.scale.max()) ** -2 if convex else None,
            evaluate=None if split is None else self._test_metrics,
            **options,
        )

    def posterior_target(self) -> "Target":
        """What ``wpcg.infer`` samples. Its draws are on the predictors' original scale."""
        from wpcg.applications.regression.posterior import posterior_target

        return posterior_target(self.specification)

    def predict(
        self,
        result: "Result | Posterior",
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
        and each class's probability. ``result`` is what ``infer`` or ``minimize`` returned.
        """
        from wpcg.applications.regression.predict import predict

        rows = self.specification.new_rows(X, offset, exposure)
        return predict(self, self.specification, result, rows, level)

    def coefficients(self, result: "Result | Posterior", level: float = 0.95) -> "pd.DataFrame":
        """The coefficients on the predictors' original scale, with intervals that allow for
        their correlations."""
        from wpcg.applications.regression.predict import coefficients

        return coefficients(self, self.specification, result, level)

    def tables(self, result: "Result | Posterior") -> dict[str, "pd.DataFrame"]:
        """What a run stores, by file name."""
        return {"coefficients.csv": self.coefficients(result, self.level).reset_index()}

    def figures(self, result: "Result | Posterior") -> dict[str, "Figure"]:
        """``predictive``: the outcomes beside outcomes simulated from the fit."""
        from wpcg.applications.regression.predict import check_figure

        fit = getattr(result, "posterior", None) or result
        return {"predictive": check_figure(self, self.specification, fit)}

    def _test_metrics(self, marginals: Mapping[str, Marginal]) -> dict[str, float]:
        assert self.split is not None
        levels = sobol(2048, len(marginals)).T
        draws = [
            m.quantile(u).double().cpu() for m, u in zip(marginals.values(), levels, strict=True)
        ]
        return classification_metrics(self.split.X_test, self.split.y_test, torch.stack(draws, 1))


def classification_metrics(X: Tensor, y: Tensor, draws: Tensor) -> dict[str, float]:
    """Test error of the posterior predictive of a logistic model, from draws (s, m)."""
    margins = (2 * y - 1) * (draws @ X.T)
    log_right = torch.nn.functional.logsigmoid(margins).logsumexp(0) - math.log(len(draws))
    return {
        "test_misclassification": float((log_right < math.log(0.5)).double().mean()),
        "test_cross_entropy": float(-log_right.mean()),
    }


def scale_note(design: Design, standardize: bool) -> str:
    """Which scale the coefficients are on."""
    if not standardize:
        return "Coefficients are on the original scale: per unit of each predictor."
    where = ", with the intercept at the predictors' means" * design.intercept
    return (
        f"The mean-field coefficients are on the standardised scale, per "
        f"{'standard deviation' if design.intercept else 'root mean square'} of each predictor"
        f"{where}. The posterior's are per unit."
    )
