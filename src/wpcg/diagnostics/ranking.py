"""Ranks the settings of a sweep by the iterations and seconds that they take to a common error."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

from wpcg.diagnostics.target import common_target

Row = Mapping[str, float]
GAP = "objective_gap"
ERRORS = ("w2_sq", "first_variation_variance", "optimality")  # the most telling first
MOST_METRICS = 6  # in a table for people
IDLE_SHARE = 0.1  # the target where no run gained anything, so that none meets it at its start


@dataclass(eq=False)
class Trial:
    """One run: its values of the swept keys, and what became of it."""

    values: Mapping[str, str | None]  # None for a key that its options lack
    status: str
    usable: bool
    rows: Sequence[Row] = ()
    metrics: Row = field(default_factory=dict)  # the problem's own figures, at the end
    curve: list[tuple[float, float, float]] = field(default_factory=list)  # iteration, s, error
    iterations: float = math.inf  # from which its error stays within the target
    seconds: float = math.inf
    verdict: str = ""  # on its answer, which may be more than the solve that has the status
    doubtful: bool = False
    tracked: Sequence[str] = ()  # the user's own columns of the rows
    target: float = math.nan

    @property
    def first_error(self) -> float:
        """The first that can serve as a unit; 1 if there is none."""
        return next((error for *_, error in self.curve if 0 < error < math.inf), 1.0)

    def last(self, name: str) -> float:
        """The final value of one of the problem's metrics or of a column; NaN if it has none."""
        if name in self.metrics and name not in self.tracked:
            return self.metrics[name]
        values = (row.get(name, math.nan) for row in reversed(self.rows))
        return next((value for value in values if not math.isnan(value)), math.nan)


class Spread(NamedTuple):
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        values = list(values) or [math.nan]
        return cls(median(values), min(values), max(values))

    def text(self, style: str = "g") -> str:
        if not math.isfinite(self.median):
            return ""
        middle, least, most = (format(v, style) if v < math.inf else "never" for v in self)
        return middle if least == most else f"{middle} ({least} to {most})"


@dataclass(eq=False)
class Setting:
    """The runs that differ only in their seeds. It has ranks if all of them reach the target."""

    values: dict[str, str | None]
    trials: list[Trial] = field(default_factory=list)
    rank: int | None = None
    seconds_rank: int | None = None
    alone: bool = False  # at its value of the problem's number, so that its rank says nothing

    def number(self, key: str) -> float:
        return float(brief(self.values[key] or "nan"))

    def last(self, name: str) -> Spread:
        """Over the runs that have a result."""
        values = (trial.last(name) for trial in self.trials if trial.usable)
        return Spread.of(filter(math.isfinite, values))

    @property
    def swept(self) -> dict[str, str | None]:
        """Its values, with those that name its problem."""
        return {key: value for key, value in self.trials[0].values.items() if not is_seed(key)}

    @property
    def place(self) -> int | None:
        """The rank to show."""
        return None if self.alone else self.rank

    @property
    def name(self) -> str:
        return label(self.values) or "all runs"

    @property
    def iterations(self) -> Spread:
        return Spread.of(trial.iterations for trial in self.trials)

    @property
    def seconds(self) -> Spread:
        return Spread.of(trial.seconds for trial in self.trials)

    @property
    def error(self) -> Spread:
        return Spread.of(trial.curve[-1][2] for trial in self.trials if trial.curve)

    @property
    def target(self) -> float:
        return median(trial.target for trial in self.trials)

    @property
    def reached(self) -> int:
        return sum(trial.iterations < math.inf for trial in self.trials)

    @property
    def statuses(self) -> str:
        return ", ".join(f"{n} {s}" for s, n in Counter(t.status for t in self.trials).items())

    @property
    def verdicts(self) -> str:
        counts = Counter(trial.verdict or trial.status for trial in self.trials)
        return ", ".join(f"{n} {verdict}" for verdict, n in counts.items())

    @property
    def diverged(self) -> bool:
        return any(trial.status == "diverged" for trial in self.trials)

    @property
    def rate(self) -> float:
        """The factor by which an iteration multiplies the error, up to the target or the end."""
        rates = []
        for trial in self.trials:
            curve = [point for point in trial.curve if point[0] <= trial.iterations]
            if len(curve) > 1 and curve[0][2] > 0 and curve[-1][2] < math.inf:
                (first, _, before), (last, _, after) = curve[0], curve[-1]
                rates.append((after / before) ** (1 / (last - first)))
        return Spread.of(rates).median


@dataclass
class Ranking:
    """The settings of one problem: in the order of its swept numbers, and then the best first."""

    problem: str  # empty if the sweep has only one
    metric: str
    target: float  # NaN if no run has a result
    settings: list[Setting]
    relative: bool = False  # the target is a share of each run's first error
    numbers: Sequence[str] = ()  # the problem's swept keys; ranks hold within each of their values

    @property
    def title(self) -> str:
        goal = f"Iterations and seconds until {self.metric} stays at or below {self.target:.3g}"
        goal += " of its first value" * self.relative
        goal = "No run has a result to rank" if math.isnan(self.target) else goal
        return f"{self.problem}: {goal}" if self.problem else goal

    @property
    def tracked(self) -> list[str]:
        return list(dict.fromkeys(n for s in self.settings for t in s.trials for n in t.tracked))

    @property
    def metrics(self) -> list[str]:
        """The user's tracked metrics, and then the problem's own."""
        own = (name for s in self.settings for t in s.trials if t.usable for name in t.metrics)
        return list(dict.fromkeys([*self.tracked, *own]))

    def verdict(self) -> list[str]:
        """The winners, and whether their runs stand clear of the others'."""
        if self.numbers:
            return self._winners_by_value()
        ranked = [setting for setting in self.settings if setting.rank]
        lines = []
        for measure in ("iterations", "seconds") if ranked and len(self.settings) > 1 else ():
            best, *others = sorted(ranked, key=lambda s: getattr(s, measure).median)
            own = getattr(best, measure)
            close = [s.name for s in others if getattr(s, measure).least <= own.most]
            more = f" and {len(close) - 1} more" if len(close) > 1 else ""
            doubt = f", but not clear of {close[0]}{more}" if close else ""
            if not close and measure == "seconds" and len(best.trials) == 1:
                doubt = " in its one run"
            figure = f"{own.median:g}" if measure == "iterations" else f"{own.median:.3g}"
            lines.append(f"Fewest {measure}: {best.name}, with {figure}{doubt}.")
        return lines

    def _winners_by_value(self) -> list[str]:
        wins: dict[str, list[str]] = {}
        for rivals in grouped(self.settings, self.numbers):
            best, *others = rivals
            if best.place:
                name = label({k: v for k, v in best.values.items() if k not in self.numbers})
                close = any(s.rank and s.iterations.least <= best.iterations.most for s in others)
                value = "/".join(brief(best.values[key] or "") for key in self.numbers)
                wins.setdefault(name + ", but not clear of the rest" * close, []).append(value)
        keys = "/".join(self.numbers)
        return [f"Fewest iterations at {keys}={listed(at)}: {name}." for name, at in wins.items()]

    def records(self) -> list[dict[str, Any]]:
        """A row a setting. What was not reached is None."""
        rows = []
        for s in self.settings:
            figures = {
                f"{measure}_{part}": value
                for measure in ("iterations", "seconds")
                for part, value in zip(("median", "min", "max"), getattr(s, measure), strict=True)
            } | {"rate": s.rate, "final_error": s.error.median, "target": s.target}
            row = (
                {"rank": s.rank, **s.swept}
                | {"runs": len(s.trials), "reached": s.reached}
                | {name: value if math.isfinite(value) else None for name, value in figures.items()}
                | {"metric": self.metric, "seconds_rank": s.seconds_rank, "status": s.statuses}
                | {"target_share": self.target if self.relative else None}
            )
            for name in self._shown():
                value, column = s.last(name).median, name
                while column in row:  # a user's name must not replace one of ours
                    column = f"last_{column}"
                row[column] = value if math.isfinite(value) else None
            rows.append(row)
        return rows

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, for people: medians over the seeds, with the range."""
        keys = list(dict.fromkeys([*self.numbers, *self.settings[0].values]))
        metrics = self._shown()[:MOST_METRICS]
        rows = [
            [
                str(s.rank or "-"),
                *(brief(s.values[key] or "") for key in keys),
                *(s.last(name).text(".4g") for name in metrics),
                s.iterations.text() or "not reached",
                s.seconds.text(".3g"),
                "" if math.isnan(s.rate) else f"{s.rate:.3g}",
                "" if math.isnan(s.error.median) else f"{s.error.median:.2g}",
                s.verdicts,
            ]
            for s in self.settings
        ]
        header = ["rank", *keys, *metrics, "iterations", "seconds", "rate", "final error", "runs"]
        first = int(all(s.alone for s in self.settings))
        return header[first:], [row[first:] for row in rows]

    def _shown(self) -> list[str]:
        """The problem's metrics describe its minimiser, which only its own numbers change."""
        return self.metrics if self.numbers else self.tracked


def rank(trials: Sequence[Trial], share: float | None = None) -> list[Ranking]:
    """One ranking a problem: errors on different problems or tables do not compare.

    ``share`` is the target, as a share of each run's first error. None chooses one.
    """
    keys = [key for trial in trials[:1] for key in trial.values if not is_seed(key)]
    apart = [k for k in keys if _of_problem(k) and not is_numeric(trials, k)]
    problems: dict[str, dict[tuple[str | None, ...], Setting]] = {}
    for trial in trials:
        settings = problems.setdefault(label({key: trial.values[key] for key in apart}), {})
        own = {key: trial.values[key] for key in keys if key not in apart}
        settings.setdefault(tuple(own.values()), Setting(own)).trials.append(trial)
    return [_ranking(name, list(settings.values()), share) for name, settings in problems.items()]


def grouped(settings: Iterable[Setting], keys: Sequence[str]) -> list[list[Setting]]:
    """Those that agree on ``keys``, in the order given."""
    groups: dict[tuple[str | None, ...], list[Setting]] = {}
    for setting in settings:
        groups.setdefault(tuple(setting.values[key] for key in keys), []).append(setting)
    return list(groups.values())


def is_seed(key: str) -> bool:
    """``seed``, and a problem's own, such as ``problem.split_seed``."""
    return key == "seed" or key.endswith((".seed", "_seed"))


def is_numeric(trials: Sequence[Trial], key: str) -> bool:
    try:
        return all(math.isfinite(float(v)) for t in trials if (v := t.values[key]) is not None)
    except ValueError:
        return False


def label(values: Mapping[str, str | None]) -> str:
    return " ".join(f"{key}={brief(value)}" for key, value in values.items() if value is not None)


def brief(value: str) -> str:
    """An optimiser draws numbers of seventeen digits."""
    try:
        return f"{float(value):.6g}" if "." in value and len(value) > 12 else value
    except ValueError:
        return value


def listed(words: Sequence[str], most: int = 8) -> str:
    more = f" and {len(words) - most} more" * (len(words) > most)
    return ", ".join(words[:most]) + more


def _of_problem(key: str) -> bool:
    return key.partition(".")[0] == "problem"


def _ranking(problem: str, settings: list[Setting], share: float | None) -> Ranking:
    counts = {k: len(grouped(settings, [k])) for k in settings[0].values if _of_problem(k)}
    numbers = sorted((k for k in counts if counts[k] > 1), key=lambda k: -counts[k])
    cases = grouped(settings, numbers)
    cases.sort(key=lambda case: [case[0].number(key) for key in numbers])
    metric = _measure([[trial for s in case for trial in s.trials] for case in cases])
    # Errors have another scale at each value of a number, so only their shares compare.
    relative = share is not None or bool(numbers)
    units = {t: t.first_error if relative else 1.0 for s in settings for t in s.trials}
    target = share or common_target(
        [[error / units[t] for *_, error in t.curve] for t in s.trials if t.usable]
        for s in settings
    )
    target = IDLE_SHARE if relative and target >= 1 else target
    for trial, unit in units.items():
        trial.target = target * unit
        for iteration, seconds, error in reversed(trial.curve if trial.usable else ()):
            if not error / unit <= target:
                break
            trial.iterations, trial.seconds = iteration, seconds
    for case in cases:
        case[0].alone = bool(numbers) and len(case) == 1
    placed = [setting for case in cases for setting in _placed(case)]
    return Ranking(problem, metric, target, placed, relative, numbers)


def _placed(settings: list[Setting]) -> list[Setting]:
    """Give rivals their ranks, and sort them."""
    ranked = [s for s in settings if s.reached == len(s.trials)]
    for measure, place in (("iterations", "rank"), ("seconds", "seconds_rank")):
        places: dict[float, int] = {}  # equals share a rank
        for k, s in enumerate(sorted(ranked, key=lambda s: getattr(s, measure).median), 1):
            setattr(s, place, places.setdefault(getattr(s, measure).median, k))

    def order(s: Setting) -> tuple[float, ...]:
        if s.rank:
            return (0, s.rank, s.seconds.median)
        usable = all(trial.usable and trial.curve for trial in s.trials)
        return (1, -s.reached / len(s.trials), s.error.median if usable else math.inf)

    return sorted(settings, key=order)


def _measure(cases: Sequence[Sequence[Trial]]) -> str:
    """Give each trial its curve of the best error that all results have, and name that error.

    The trials of a case share a minimiser.
    """
    trials = [trial for case in cases for trial in case]
    judged = [t for t in trials if t.usable] or [t for t in trials if t.rows]
    shared = (e for e in ERRORS if all(any(row.get(e, 0) > 0 for row in t.rows) for t in judged))
    column, least = next(shared, "objective"), 0.0
    for case in cases:
        if column == "objective":  # the gap is to the least F that any run found
            found = [t for t in case if t.usable] or case
            values = (row.get(column, math.nan) for trial in found for row in trial.rows)
            least = min(filter(math.isfinite, values), default=0.0)
        for t in case:
            rows = (row for row in t.rows if not math.isnan(row.get(column, math.nan)))
            t.curve = [(r["iteration"], r["seconds"], max(0.0, r[column] - least)) for r in rows]
    return GAP if column == "objective" else column
