"""A regression without group terms, as a problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression.base import Answer, RegressionModel
from wpcg.applications.regression.families import FAMILIES
from wpcg.applications.regression.formulas.design import Design
from wpcg.applications.regression.potential.priors import Priors
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import check_count, check_positive
from wpcg.core.marginals import Array, Marginal
from wpcg.core.problem import Block
from wpcg.core.sampling import sobol

if TYPE_CHECKING:
    from wpcg.applications.posteriors.inference.target import Target
    from wpcg.applications.regression.estimates.draws import Estimate


@dataclass(frozen=True, eq=False)
class Split:
    """Which rows of a table were fitted, and the others' design matrix and targets."""

    train_rows: Array
    test_rows: Array
    X_test: Tensor
    y_test: Tensor


class Regression(RegressionModel):
    """The posterior of a generalised linear model, one block a coefficient.

    Attributes:
        split: The held-out rows, or None.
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
        self.split = split
        spec = specification or Specification(
            design,
            X,
            y,
            FAMILIES[family],
            priors,
            offset,
            noise_sd=noise_sd,
            noise_prior=noise_prior,
        )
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
            spec,
            blocks,
            potential,
            convexity=float(priors.scale.max()) ** -2 if convex else None,
            evaluate=None if split is None else self._test_metrics,
            **options,
        )

    def posterior_target(self) -> "Target":
        """What ``wpcg.infer`` samples. Its draws are on the predictors' original scale."""
        from wpcg.applications.regression.targets import posterior_target

        return posterior_target(self.specification)

    def _estimate(self, answer: Answer) -> "Estimate":
        # Imported here, since ``minimize`` on arrays need wait for neither pandas nor the sampler.
        from wpcg.applications.posteriors.inference.infer import infer
        from wpcg.applications.regression.estimates.draws import Draws
        from wpcg.applications.regression.estimates.linear_response import LinearResponse

        spec = self.specification
        if isinstance(answer, Posterior):
            return Draws.of(spec, answer)
        result = self._own_result(answer)
        if spec.model.flat:  # Σ is too large to form, while the posterior is cheap to draw from
            return Draws.of(spec, result.posterior or infer(self))
        return LinearResponse(spec, self, result)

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
