"""A mixed model as a problem, with its groups' effects."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution, LogNormal, Normal

from wpcg.applications.posteriors.inference.infer import infer
from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression.base import Answer, RegressionModel, takes_answer
from wpcg.applications.regression.estimates.frames import summarise
from wpcg.applications.regression.mixed.draws import MixedDraws, parameter_names
from wpcg.applications.regression.mixed.posterior import sample_posterior
from wpcg.applications.regression.mixed.potential.marginal import Mode
from wpcg.applications.regression.mixed.potential.signed_root import SignedRoot
from wpcg.applications.regression.specification import Specification
from wpcg.core.links import Link
from wpcg.core.problem import Block
from wpcg.driver.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEAN_FIELD = (
    "The mean-field solution is that of an approximation in which the group effects are integrated "
    "out. The posterior, from infer, makes no such approximation."
)


class MixedRegression(RegressionModel):
    """η = Xβ + offset + Σ_terms zᵀb_group, with each group's effects b ~ N(0, Σ_term).

    ``infer`` gives the joint posterior of β, the Σs and every group's effects. ``minimize`` runs
    WPCG on β and the Σs alone, with the effects integrated out approximately. Each method takes
    what ``infer`` returned; given what ``minimize`` returned, it calls ``infer`` itself.

    Example:
        >>> problem = wpcg.glm(table, formula="Reaction ~ Days + (Days | Subject)")
        >>> posterior = wpcg.infer(problem)
        >>> problem.group_effects(posterior)
    """

    def __init__(self, spec: Specification, mode: Mode) -> None:
        self._mode, potential = mode, SignedRoot(mode)
        parts = parameter_names(spec, fitted=True), potential.links, potential.center, potential.sd
        blocks = [
            Block(name, bounds=(link.lower, link.upper), init=_start(link, center, sd))
            for name, link, center, sd in zip(*parts, strict=True)
        ]
        unsettled = ["The search for its mode did not settle."] * (not mode.settled)
        super().__init__(
            spec,
            blocks,
            potential,
            name=f"{spec.family.name.replace('_', ' ')} mixed model",
            notes=[*spec.notes, " ".join([MEAN_FIELD, *unsettled])],
            artifacts=self.tables,
        )

    def sample_posterior(self, draws: int, seed: int, effort: float, bar: Any) -> Posterior:
        """What ``wpcg.infer`` calls. The draws are on the predictors' original scale."""
        return sample_posterior(self.specification, self._mode, draws, seed, effort, bar)

    def _posterior_of(self, answer: Answer) -> Posterior:
        if isinstance(answer, Posterior):
            return answer
        return self._own_result(answer).posterior or self._posterior

    @cached_property
    def _posterior(self) -> Posterior:
        return infer(self)

    def _estimate(self, answer: Answer) -> MixedDraws:
        return MixedDraws.of(self.specification, self._posterior_of(answer))

    @takes_answer
    def group_effects(self, answer: Answer, level: float = 0.95) -> pd.DataFrame:
        """A row for each effect of each group: how far it lies from the common coefficient.

        The columns are ``factor``, ``group``, ``effect``, the group's ``rows``, ``mean``, ``sd``,
        and ``lower`` and ``upper``, which hold ``level``.
        """
        frames, frequencies = [], self.specification.frequencies
        for term, effect, values in self._estimate(answer).effects():
            table = {"factor": term.factor, "group": term.levels, "effect": effect}
            rows = {"rows": np.bincount(term.codes, frequencies).round().astype(int)}
            frames.append(pd.DataFrame(table | rows | summarise(values, level)))
        return pd.concat(frames, ignore_index=True)

    @takes_answer
    def caterpillar(self, answer: Answer, level: float = 0.95) -> "Figure":
        """Each group's effects with their intervals, in order of size."""
        from wpcg.applications.regression.mixed.caterpillar import plot_caterpillar

        reliable = self._posterior_of(answer).reliable
        return plot_caterpillar(self.group_effects(answer, level), level, reliable)

    def _tables(self, answer: Answer) -> dict[str, pd.DataFrame]:
        if isinstance(answer, Result):  # a run that asked for no posterior
            return {}
        effects = self.group_effects(answer, self.level)
        # Stored as text, they would be escaped, and no longer match the user's table.
        if effects["group"].str.fullmatch("0|[1-9][0-9]{0,14}").all():
            effects["group"] = effects["group"].astype(int)
        return super()._tables(answer) | {"group_effects.csv": effects}

    def _figures(self, answer: Answer) -> dict[str, "Figure"]:
        if isinstance(answer, Result):
            return {}
        return {"caterpillar": self.caterpillar(answer, self.level)} | super()._figures(answer)


def _start(link: Link, center: float, sd: float) -> Distribution | None:
    law = {0: Normal, 1: LogNormal}.get(link.sides)
    return law and law(*torch.tensor([center, sd], dtype=torch.float64))
