"""A mixed model as a problem, with its tables, figures and predictions."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.distributions import Distribution, LogNormal, Normal

from wpcg.applications.posteriors.inference.bayesian import BayesianModel
from wpcg.applications.posteriors.inference.infer import infer
from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression import predictive
from wpcg.applications.regression.mixed.draws import Draws, fitted_rows, parameter_names
from wpcg.applications.regression.mixed.posterior import sample_posterior
from wpcg.applications.regression.mixed.potential.marginal import CELLS, Mode
from wpcg.applications.regression.mixed.potential.signed_root import SignedRoot
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import InputError
from wpcg.core.links import Link
from wpcg.core.problem import Block
from wpcg.driver.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Fit = Result | Posterior
MEAN_FIELD = (
    "The mean-field solution is that of an approximation in which the group effects are integrated "
    "out. The posterior, from infer, makes no such approximation."
)


class MixedRegression(BayesianModel):
    """η = Xβ + offset + Σ_terms zᵀb_group, with each group's effects b ~ N(0, Σ_term).

    ``infer`` gives the joint posterior of β, the Σs and every group's effects. ``minimize`` runs
    WPCG on β and the Σs alone, with the effects integrated out approximately. Each method takes
    what ``infer`` returned; given what ``minimize`` returned, it calls ``infer`` itself.

    Example:
        >>> problem = wpcg.glm(table, formula="Reaction ~ Days + (Days | Subject)")
        >>> posterior = wpcg.infer(problem)
        >>> problem.group_effects(posterior)

    Attributes:
        specification: The data, the formula and the priors.
        family: Its name.
        level: Of the intervals that a run prints and stores.
    """

    def __init__(self, spec: Specification, mode: Mode) -> None:
        self.specification, self.family, self.level = spec, spec.family.name, 0.95
        self._mode, potential = mode, SignedRoot(mode)
        parts = parameter_names(spec, fitted=True), potential.links, potential.center, potential.sd
        blocks = [
            Block(name, bounds=(link.lower, link.upper), init=_start(link, center, sd))
            for name, link, center, sd in zip(*parts, strict=True)
        ]
        unsettled = ["The search for its mode did not settle."] * (not mode.settled)
        super().__init__(
            blocks,
            potential,
            name=f"{self.family.replace('_', ' ')} mixed model",
            notes=[*spec.notes, " ".join([MEAN_FIELD, *unsettled])],
            artifacts=self.tables,
        )

    def sample_posterior(self, draws: int, seed: int, effort: float, bar: Any) -> Posterior:
        """What ``wpcg.infer`` calls. The draws are on the predictors' original scale."""
        return sample_posterior(self.specification, self._mode, draws, seed, effort, bar)

    def _posterior_of(self, fit: Fit) -> Posterior:
        if isinstance(fit, Posterior):
            return fit
        if not isinstance(fit, Result) or list(fit.marginals) != self.names:
            raise InputError("The fit must be what wpcg.infer returned for this problem.")
        return fit.posterior or self._posterior

    @cached_property
    def _posterior(self) -> Posterior:
        return infer(self)

    def _draws(self, fit: Fit, most: int | None = None) -> Draws:
        return Draws(self.specification, self._posterior_of(fit), most)

    def coefficients(self, fit: Fit, level: float = 0.95) -> "pd.DataFrame":
        """The coefficients on the predictors' original scale, with central intervals."""
        import pandas as pd

        names = self.specification.names
        table = _summary(self._draws(fit).columns(names), level)
        frame = pd.DataFrame(table, index=pd.Index(names, name="parameter"))
        return frame.rename(columns={"sd": "corrected_sd"})  # as in every regression's table

    def group_effects(self, fit: Fit, level: float = 0.95) -> "pd.DataFrame":
        """A row for each effect of each group: how far it lies from the common coefficient.

        The columns are ``factor``, ``group``, ``effect``, the group's ``rows``, ``mean``, ``sd``,
        and ``lower`` and ``upper``, which hold ``level``.
        """
        import pandas as pd

        frames, frequencies = [], self.specification.frequencies
        for term, effect, values in self._draws(fit).effects():
            table = {"factor": term.factor, "group": term.levels, "effect": effect}
            rows = {"rows": np.bincount(term.codes, frequencies).round().astype(int)}
            frames.append(pd.DataFrame(table | rows | _summary(values, level)))
        return pd.concat(frames, ignore_index=True)

    def predict(
        self, fit: Fit, X: Any, *, level: float = 0.95, offset: Any = None, exposure: Any = None
    ) -> "pd.DataFrame":
        """Predictions for new rows, with the columns of ``Regression.predict``.

        A group that was fitted brings its own effects. Any other label is a new group, whose
        effects are drawn from N(0, Σ); the column ``new_group`` marks such rows.
        """
        import pandas as pd

        spec, draws = self.specification, self._draws(fit)
        rows, size = spec.new_rows(X, offset, exposure), max(CELLS // draws.count, 1)
        frame = pd.concat(
            predictive.prediction_frame(
                spec.family, draws.predictor(rows, part), draws.own, level, rows.labels[part]
            )
            for part in (slice(start, start + size) for start in range(0, len(rows.X), size))
        )
        return frame.assign(new_group=np.any([term.codes < 0 for term in rows.groups], 0))

    def caterpillar(self, fit: Fit, level: float = 0.95) -> "Figure":
        """Each group's effects with their intervals, in order of size."""
        from wpcg.applications.regression.mixed.caterpillar import plot_caterpillar

        reliable = self._posterior_of(fit).reliable
        return plot_caterpillar(self.group_effects(fit, level), level, reliable)

    def tables(self, fit: Fit) -> dict[str, "pd.DataFrame"]:
        """What a run stores, by file name; nothing for a run without a posterior."""
        if isinstance(fit, Result) and fit.posterior is None:
            return {}
        effects = self.group_effects(fit, self.level)
        # Stored as text, they would be escaped, and no longer match the user's table.
        if effects["group"].str.fullmatch("0|[1-9][0-9]{0,14}").all():
            effects["group"] = effects["group"].astype(int)
        return {
            "coefficients.csv": self.coefficients(fit, self.level).reset_index(),
            "group_effects.csv": effects,
        }

    def figures(self, fit: Fit) -> dict[str, "Figure"]:
        """``caterpillar`` and ``predictive``; nothing for a run without a posterior."""
        if isinstance(fit, Result) and fit.posterior is None:
            return {}
        spec, draws = self.specification, self._draws(fit, predictive.REPLICATES)
        rows = fitted_rows(spec)
        check = predictive.predictive_figure(spec, lambda at: draws.predictor(rows, at), draws.own)
        return {"caterpillar": self.caterpillar(fit, self.level), "predictive": check}


def _start(link: Link, center: float, sd: float) -> Distribution | None:
    law = {0: Normal, 1: LogNormal}.get(link.sides)
    return law and law(*torch.tensor([center, sd], dtype=torch.float64))


def _summary(values: Any, level: float) -> dict[str, Any]:
    """Of draws (draws, columns), a few columns at a time to spare memory."""
    tails, size, parts = predictive.tail_levels(level)[:, 0], max(CELLS // len(values), 1), []
    for start in range(0, values.shape[1], size):
        part = values[:, start : start + size].T.astype(float, order="C")
        part.sort(1)
        sd = part.std(1, ddof=min(1, len(values) - 1))
        parts.append([part.mean(1), sd, *np.quantile(part, tails, axis=1)])
    return dict(zip(("mean", "sd", "lower", "upper"), np.hstack(parts), strict=True))
