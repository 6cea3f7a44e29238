"""How the cost of each method grows with a swept number of the problem, as a power of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import linear_regression, variance
from typing import Any, NamedTuple

from wpcg.diagnostics.ranking import GAP, Ranking, Setting, brief, grouped, label, listed

POOR_FIT = 1.25  # a median this many times above or below the line is more than rounding
FEW = 5  # iterations: a smaller count may be rounded up by a third or more
TITLE = "The slope of log iterations against the log of the problem's number"
ADVICE = (
    "A slope leaves out the values at which a run missed the target. They may be the hardest, so "
    "it holds only for the others. Raise iterations, lower tolerance, or set a larger "
    "+hydra.sweep.target."
)


class PowerLaw(NamedTuple):
    """The least-squares line log y = intercept + slope·log x. What cannot be known is NaN."""

    slope: float = math.nan
    intercept: float = math.nan
    error: float = math.nan  # the slope's standard error, from the residuals
    misfit: float = math.nan  # the largest factor between a point and the line

    @classmethod
    def fit(cls, points: Sequence[tuple[float, float]]) -> "PowerLaw":
        x, y = ([math.log(point[j]) for point in points] for j in (0, 1))
        if len(set(x)) < 2:
            return cls()
        slope, intercept = linear_regression(x, y)
        if len(x) == 2:
            return cls(slope, intercept)
        residuals = [b - intercept - slope * a for a, b in zip(x, y, strict=True)]
        error = math.sqrt(variance(residuals) / variance(x) / (len(x) - 2))
        return cls(slope, intercept, error, math.exp(max(map(abs, residuals))))


@dataclass
class Scaling:
    """The settings that differ only in the problem's number ``key``, in its order."""

    key: str
    settings: list[Setting]
    metric: str

    @property
    def values(self) -> dict[str, str | None]:
        return {key: value for key, value in self.settings[0].values.items() if key != self.key}

    @property
    def missed(self) -> list[Setting]:
        """One seed's miss drops the value, since the median of the lucky seeds would be too low."""
        return [s for s in self.settings if not s.rank]

    @property
    def fitted(self) -> list[Setting]:
        return [s for s in self.settings if s.rank and min(self._point(s, "iterations")) > 0]

    def law(self, measure: str = "iterations") -> PowerLaw:
        points = (self._point(setting, measure) for setting in self.fitted)
        return PowerLaw.fit([point for point in points if min(point) > 0])

    @property
    def caveat(self) -> str:
        """Why the slope may mislead, or is missing."""
        law, parts = self.law(), []
        if self.missed:
            parts.append(f"target missed at {listed(self._words(self.missed))}")
        if rest := [s for s in self.settings if s.rank and s not in self.fitted]:
            parts.append(f"no logarithm at {listed(self._words(rest))}")
        if math.isnan(law.error):
            parts.append("too few values" if math.isnan(law.slope) else "only two values")
        if any(setting.iterations.median < FEW for setting in self.fitted):
            parts.append(f"coarse: counts below {FEW}")
        short = [s for s in self.fitted if all(t.status != "converged" for t in s.trials)]
        if short and self.metric == GAP:  # the least F found is then above F*, and met too soon
            parts.append(f"F* unknown and no convergence at {listed(self._words(short))}")
        if law.misfit > POOR_FIT:
            parts.append(f"no power law: off by a factor of up to {law.misfit:.2g}")
        return "; ".join(parts)

    def record(self) -> dict[str, Any]:
        """Its row of scaling.csv."""
        law, numbers = self.law(), [s.number(self.key) for s in self.fitted]
        return self.settings[0].swept | {
            self.key: None,
            "against": self.key,
            "slope": law.slope,
            "slope_error": law.error,
            "misfit": law.misfit,
            "seconds_slope": self.law("seconds").slope,
            "fitted": len(numbers),
            "missed": len(self.missed),
            "fitted_min": min(numbers, default=math.nan),
            "fitted_max": max(numbers, default=math.nan),
            "caveat": self.caveat,
        }

    def cells(self) -> list[str]:
        law, words = self.law(), self._words(self.fitted)
        known = not math.isnan(law.slope)
        error = "" if math.isnan(law.error) else f" ± {law.error:.2f}"
        return [
            label(self.values) or "all runs",
            self.key + f" from {words[0]} to {words[-1]}" if known else self.key,
            f"{law.slope:z.2f}{error}" if known else "none",
            self.caveat,
        ]

    def _point(self, setting: Setting, measure: str) -> tuple[float, float]:
        return setting.number(self.key), getattr(setting, measure).median

    def _words(self, settings: Sequence[Setting]) -> list[str]:
        return [brief(setting.values[self.key] or "") for setting in settings]


def along(ranking: Ranking, key: str) -> list[Scaling]:
    """One for each combination of the other swept keys."""
    having = [s for s in ranking.settings if s.values[key] is not None]
    having.sort(key=lambda setting: setting.number(key))
    others = [other for other in ranking.settings[0].values if other != key]
    return [Scaling(key, settings, ranking.metric) for settings in grouped(having, others)]


def scalings(ranking: Ranking) -> list[Scaling]:
    """Against each of the problem's numbers. Scattered draws share no other values: no line."""
    every = (scaling for key in ranking.numbers for scaling in along(ranking, key))
    return [scaling for scaling in every if len(scaling.settings) > 1]


def records(rankings: Sequence[Ranking]) -> list[dict[str, Any]]:
    """The rows of scaling.csv. A key that is only ever the abscissa has no column."""
    rows = [
        scaling.record() | {"metric": ranking.metric, "target_share": ranking.target}
        for ranking in rankings
        for scaling in scalings(ranking)
    ]
    used = {name for row in rows for name, value in row.items() if value is not None}
    rows = [row | {"caveat": row["caveat"] or None} for row in rows]  # an empty cell
    return [{name: value for name, value in row.items() if name in used} for row in rows]


def table(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, for people."""
    return ["setting", "against", "slope", "caveat"], [s.cells() for s in scalings(ranking)]


def advice(ranking: Ranking) -> list[str]:
    """What to do about runs that ended short of the target. No limit helps one that diverged."""
    missed = (setting for scaling in scalings(ranking) for setting in scaling.missed)
    return [ADVICE] * any(all(trial.usable for trial in s.trials) for s in missed)
