"""The job ``infer``: a statistical model's posterior, and then its mean-field fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from wpcg.core.errors import MeanFieldCaveat, check_count, check_positive
from wpcg.core.printing import head, named_values
from wpcg.driver.job import (
    SUMMARY_TABLE,
    Archive,
    Context,
    Figures,
    Minimize,
    Outline,
    Tables,
    paragraphs,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from wpcg.applications.posteriors.inference.posterior import Posterior
    from wpcg.core.problem import Problem
    from wpcg.driver.result import Result

MEAN_FIELD_TABLE = "mean_field.csv"
MOST_DRAWS = 10**7  # 80 MB a parameter
MOST_ERRORS = 5  # standard errors between two posteriors; chance gives that once in a million
TAIL_ERROR = 3  # the standard error of a 2.5% quantile, in those of a mean
_PASSED, _FAILED = "every check passed", "NOT RELIABLE"
_NARROW = "(its sds leave out the correlations)"


@dataclass(frozen=True)
class Infer(Minimize):
    """The result is the mean-field fit's, with the ``Posterior`` in ``posterior``.

    Without one, because ``infer`` is off or failed, mean field is the answer, and is called so.
    """

    name = "infer"
    archive = "posterior.npz"

    infer: bool = False  # as in the configs that lack the key; conf/config.yaml turns it on
    draws: int = 4000
    effort: float = 1.0

    def __post_init__(self) -> None:
        check_count("draws", self.draws, most=MOST_DRAWS)
        check_positive("effort", self.effort)

    def takes(self, problem: "Problem | None") -> bool:
        from wpcg.applications.posteriors.inference.bayesian import BayesianModel

        return isinstance(problem, BayesianModel)

    def made(self, info: Mapping[str, Any]) -> bool:
        return "posterior" in info

    def identity(self) -> dict[str, Any]:
        return super().identity() if self.infer else {}

    def run(self, problem: "Problem", context: Context) -> "Result":
        """The posterior comes first: it is the answer, and owes nothing to the mean-field solve."""
        if not self.infer:
            return context.minimize()
        from wpcg.applications.posteriors.inference.bayesian import BayesianModel
        from wpcg.applications.posteriors.inference.infer import check_draws

        assert isinstance(problem, BayesianModel)
        check_draws(problem, self.draws)
        start = context.start()  # so that bad settings are refused before any work
        posterior = None
        with context.optional("The posterior"):
            posterior = self._posterior(problem, context)
        if posterior is not None:
            context.preview(lambda: _describe(posterior, problem.level))
        try:
            result = context.minimize()
        except KeyboardInterrupt:
            if posterior is None:
                raise
            message = "Interrupted before the first iteration."
            result = replace(
                start, status="interrupted", message=message, metrics={}, checkpoint=None
            )
        if posterior is not None or result.status != "interrupted":
            self._attach(result, posterior, problem.level)
        return result

    def _posterior(self, problem: "Problem", context: Context) -> "Posterior":
        """It is on disk before it is shown, so no end of the process can lose what was seen."""
        from wpcg.applications.posteriors.inference.infer import infer
        from wpcg.applications.posteriors.inference.posterior import Posterior

        if saved := context.snapshots.load("posterior"):
            return Posterior.from_arrays(saved)
        with context.resumable():
            posterior = infer(
                problem, self.draws, context.seed, effort=self.effort, progress=context.progress
            )
        context.snapshots.save("posterior", posterior.to_arrays())
        return posterior

    def _attach(self, result: "Result", posterior: "Posterior | None", level: float) -> None:
        result.posterior = posterior
        result.metrics |= _metrics(posterior)
        facts: dict[str, Any] = {"method": None, "reliable": False}
        if posterior is not None:
            facts = {"method": posterior.method, "reliable": posterior.reliable}
            facts |= {"seconds": posterior.seconds, "level": float(level)}
        if moot := [warning for warning in result.warnings if self.is_moot(warning)]:
            facts["moot_warnings"] = moot  # a stored warning is bare text
        result.info["posterior"] = facts

    def answer(self, result: "Result") -> Any:
        return result.posterior or result

    def pack(self, result: "Result") -> Archive | None:
        # Its time is in the summary, so that these bytes repeat.
        return result.posterior and Archive(replace(result.posterior, seconds=0.0).to_arrays())

    def unpack(self, result: "Result", archive: Archive) -> None:
        from wpcg.applications.posteriors.inference.posterior import Posterior

        result.posterior = Posterior.from_arrays(archive.arrays)
        result.posterior.seconds = result.info["posterior"]["seconds"]

    def has_answer(self, result: "Result") -> bool:
        return result.posterior is not None or super().has_answer(result)

    def tables(self, result: "Result") -> Tables:
        makers = super().tables(result)
        if result.posterior is not None:
            makers["The table of the posterior"] = lambda: {SUMMARY_TABLE: _table(result)}
        return makers

    def marginals_table(self, result: "Result") -> str:
        return MEAN_FIELD_TABLE if self.made(result.info) else SUMMARY_TABLE

    def figures(self, result: "Result") -> Figures:
        makers = super().figures(result)
        if result.posterior is not None:
            makers["The figure of the posterior"] = lambda: {"posterior": result.posterior.plot()}
        return makers

    def plot(self, result: "Result") -> "Figure":
        from wpcg.plots.marginals import plot_marginals

        return plot_marginals(result, "Mean field, not the posterior")

    def describe(self, result: "Result") -> str:
        status = f"{result.status}: {result.message}"
        if (posterior := result.posterior) is None:
            label = f"\nMean-field solution, not the posterior {_NARROW}"
            return paragraphs([status, *self.body(result, label)], result.notes)
        shown = _metrics(posterior)
        values = {name: value for name, value in result.metrics.items() if name not in shown}
        lines = [
            _describe(posterior, result.info["posterior"]["level"]),
            f"\nMean-field solution, in {MEAN_FIELD_TABLE} {_NARROW}",
            status,
            named_values({"objective": result.objective} | values),
        ]
        return paragraphs(lines, [*posterior.notes, *result.notes])

    def is_moot(self, warning: str) -> bool:
        return self.infer and isinstance(warning, MeanFieldCaveat)

    def warnings(self, result: "Result") -> list[str]:
        # Beside the posterior itself, doubts about mean field as a stand-in would only mislead.
        found = super().warnings(result) if result.posterior is None else result.warnings
        moot = result.info.get("posterior", {}).get("moot_warnings", ())
        return [warning for warning in found if warning not in moot]

    def shortfall(self, result: "Result") -> str | None:
        if result.posterior is not None and result.status == "max_iterations":
            return f"Mean field has not converged. {result.message}"
        return super().shortfall(result)

    def title(self, record: Mapping[str, Any]) -> str | None:
        """The data and the model, as in ``trial.csv: cured ~ dose``."""
        keys = record.get("config", {}).get("problem", {})
        if not (source := keys.get("data") or keys.get("file")):
            return None
        model = keys.get("formula") or keys.get("function") or keys.get("target")
        name = PurePath(str(source).removeprefix("example:")).name + f": {model}" * bool(model)
        return f"{name} ({keys['family']})" if keys.get("family") else name

    def outline(self, record: Mapping[str, Any]) -> Outline:
        fit, facts = super().outline(record), record["info"]["posterior"]
        solve = f"{fit.verdict}: {fit.message}"
        if facts["method"] is None:
            message = f"There is only the mean-field solution {_NARROW}. Its status is {solve}"
            return Outline("NO POSTERIOR", message, fit.warnings, doubtful=True)
        return Outline(
            verdict=_PASSED if facts["reliable"] else _FAILED,
            message=f"the posterior, by {facts['method']}",
            warnings=[w for w in fit.warnings if w not in facts.get("moot_warnings", ())],
            table=SUMMARY_TABLE,
            columns={"mean": "mean", "sd": "sd", **_ends(facts["level"]), "ess": "ess"},
            figures=["posterior"],
            aside=f"Mean-field solution, not the posterior {_NARROW}. Its status is {solve}",
            aside_figures=["marginals", "convergence"],
            doubtful=not facts["reliable"],
        )

    def numbers(self, result: "Result") -> dict[str, Any]:
        draws = result.posterior.draws if result.posterior else {}
        return {f"the posterior of {name}": values for name, values in draws.items()}

    def distance(self, then: "Result", now: "Result") -> float:
        same = then.posterior is None or _agree(then.posterior, now.posterior)
        return super().distance(then, now) if same else math.inf


def _metrics(posterior: "Posterior | None") -> dict[str, float]:
    checks = {"reliable": float(posterior.reliable), **posterior.checks()} if posterior else {}
    return {f"posterior_{name}": value for name, value in ({"reliable": 0.0} | checks).items()}


def _ends(level: float) -> dict[str, str]:
    return {"lower": f"{50 - 50 * level:.4g}%", "upper": f"{50 + 50 * level:.4g}%"}


def _describe(posterior: "Posterior", level: float) -> str:
    ends = _ends(level)
    names, columns = posterior.statistics(level)
    columns = {ends.get(k, k): v.round() if k == "ess" else v for k, v in columns.items()}
    verdict = _PASSED if posterior.reliable else f"{_FAILED}, see the warnings"
    lines = [f"Posterior, by {posterior.method}: {verdict}", head(names, columns, SUMMARY_TABLE)]
    return "\n".join(filter(None, [*lines, named_values(posterior.checks())]))


def _table(result: "Result") -> "pd.DataFrame":
    import numpy as np

    frame = result.posterior.summary(result.info["posterior"]["level"])
    # Scripts read the mean-field table's columns from this file too.
    levels = np.quantile(result.posterior.columns()[1], [0.025, 0.5, 0.975], axis=0)
    frame["corrected_sd"] = frame["sd"]
    frame[["2.5%", "50%", "97.5%"]] = levels.T
    return frame.reset_index()


def _agree(then: "Posterior", now: "Posterior | None") -> bool:
    """Whether two verdicts agree, and the means and intervals within their Monte Carlo error."""
    if now is None or then.reliable != now.reliable:
        return False
    a, b = then.summary(), now.summary()
    if not a.index.equals(b.index):
        return False
    error = a["sd"] * (1 / a["ess"] + 1 / b["ess"]) ** 0.5
    scales = {"mean": 1.0, "lower": TAIL_ERROR, "upper": TAIL_ERROR}
    return all(((a[k] - b[k]).abs() <= MOST_ERRORS * s * error).all() for k, s in scales.items())
