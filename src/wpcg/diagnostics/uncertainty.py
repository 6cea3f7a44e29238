"""How far a mean-field posterior can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wpcg.core.marginals import Array, Marginal, QuantileMarginal
from wpcg.core.problem import Problem
from wpcg.diagnostics.narrowness import linear_response, narrowness_warning
from wpcg.diagnostics.pareto import POOR_FIT, log_ratios, smooth

EVEN = 2.0  # times their mean: ratios that all lie below this have no tail to fit
UNEVEN = 0.5  # effective draws per draw, above which even a large k̂ hides little mass
HEAVY = 2.0  # excess kurtosis


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Checks of a mean-field fit. A figure that cannot be had is None.

    Attributes:
        pareto_k: Below 0.5 the fit is close to the posterior; above 0.7 it misses much of it.
        covariance: The linear-response estimate of the posterior covariance, (D, D).
        corrected_sd: The root of its diagonal.
        warnings: What these figures say, in sentences.
    """

    pareto_k: float | None
    covariance: Array | None
    corrected_sd: Array | None
    warnings: tuple[str, ...] = ()

    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays from which ``from_arrays`` restores it."""
        arrays = {k: np.asarray(v) for k, v in vars(self).items() if v is not None}
        return arrays | {"warnings": np.array(self.warnings, dtype=str)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(
            float(arrays["pareto_k"]) if "pareto_k" in arrays else None,
            arrays.get("covariance"),
            arrays.get("corrected_sd"),
            tuple(arrays["warnings"].tolist()),
        )


def assess(
    problem: Problem, marginals: Sequence[Marginal], level: int = 0, converged: bool = True
) -> Uncertainty:
    """The checks of a mean-field fit to a posterior, with V averaged by the rule of ``level``.

    A run that has not ``converged`` gets no k̂ and no warnings: they would blame mean field.
    """
    average = problem.potential.average(problem.blocks, marginals, level)
    with np.errstate(all="ignore"):
        response, logs = linear_response(average), log_ratios(average) if converged else None
    weights, k = (np.ones(1), None) if logs is None else smooth(logs, EVEN)
    warnings = narrowness_warning([b.name for b in problem.blocks for _ in range(b.dim)], response)
    if k is not None and k > POOR_FIT and 1 / (weights @ weights) < UNEVEN * len(weights):
        warnings.append(
            f"Pareto k̂ is {k:.2f}, above {POOR_FIT}: the posterior has mass where mean field has "
            "little. corrected_sd allows for correlation but not for a funnel between a scale and "
            "its effects; use wpcg.infer for those, and for tail probabilities."
        )
    if response is None:
        warnings.append("The sds could not be corrected: F does not curve upwards at this fit.")
        return Uncertainty(k, None, None, tuple(warnings) * converged)
    pairs = [
        (b.name, m) for b, m in zip(problem.blocks, marginals, strict=True) if not b.domain.bounded
    ]
    skewed = [n for n, m in pairs if isinstance(m, QuantileMarginal) and m.shape[3] > HEAVY]
    if skewed and len(marginals) > 1:
        warnings.append(
            f"{skewed[0]!r} has heavy tails, for which corrected_sd can still be far too small, "
            "for the other parameters too. Use wpcg.infer."
        )
    sd = np.concatenate([m.sd.double().cpu().numpy() for m in marginals])
    if response.corrected.ndim == 1:
        return Uncertainty(k, None, sd * response.widening, tuple(warnings) * converged)
    slopes = sd / np.sqrt(response.mean_field.diagonal())  # of each link, on average
    covariance = response.corrected * np.outer(slopes, slopes)
    return Uncertainty(k, covariance, sd * response.widening, tuple(warnings) * converged)
