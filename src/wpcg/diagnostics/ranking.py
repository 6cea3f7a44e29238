"""Ranks the settings of a sweep by the iterations and seconds that they take to a common error."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

Row = Mapping[str, float]
GAP = "objective_gap"
ERRORS = ("w2_sq", "first_variation_variance", "optimality")  # the most telling first
TAIL = 0.1  # a run's level is its worst error over this last share of it: no lucky dip counts
MARGIN = 2.0  # of the target over a level, so that noise at that level does not decide a rank
DEEPEST = 1e-12  # times the first error; below it, rounding would decide the ranks
# A setting that gains under this share of the median setting's decades has no say in the target.
# More would leave slow settings unranked; less would rank all by their first few iterations.
LEAST_PROGRESS = 1 / 3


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
    """The settings of one problem, the best first."""

    problem: str  # empty if the sweep has only one
    metric: str
    target: float  # NaN if no run has a result
    settings: list[Setting]

    @property
    def title(self) -> str:
        goal = f"Iterations and seconds until {self.metric} stays at or below {self.target:.3g}"
        goal = "No run has a result to rank" if math.isnan(self.target) else goal
        return f"{self.problem}: {goal}" if self.problem else goal

    def verdict(self) -> list[str]:
        """The winners, and whether their runs stand clear of the others'."""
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

    def records(self) -> list[dict[str, Any]]:
        """A row a setting. What was not reached is None."""
        rows = []
        for s in self.settings:
            figures = {
                f"{measure}_{part}": value
                for measure in ("iterations", "seconds")
                for part, value in zip(("median", "min", "max"), getattr(s, measure), strict=True)
            } | {"rate": s.rate, "final_error": s.error.median, "target": self.target}
            rows.append(
                {"rank": s.rank, **s.trials[0].values}
                | {"runs": len(s.trials), "reached": s.reached}
                | {name: value if math.isfinite(value) else None for name, value in figures.items()}
                | {"metric": self.metric, "seconds_rank": s.seconds_rank, "status": s.statuses}
            )
        return [{k: v for k, v in row.items() if not is_seed(k)} for row in rows]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, for people: medians over the seeds, with the range."""
        keys = list(self.settings[0].values)
        rows = [
            [
                str(s.rank or "-"),
                *(brief(s.values[key] or "") for key in keys),
                s.iterations.text() or "not reached",
                s.seconds.text(".3g"),
                "" if math.isnan(s.rate) else f"{s.rate:.3g}",
                "" if math.isnan(s.error.median) else f"{s.error.median:.2g}",
                s.verdicts,
            ]
            for s in self.settings
        ]
        return ["rank", *keys, "iterations", "seconds", "rate", "final error", "runs"], rows


def rank(trials: Sequence[Trial]) -> list[Ranking]:
    """One ranking a problem: errors on different problems or tables do not compare."""
    keys = [key for trial in trials[:1] for key in trial.values if not is_seed(key)]
    apart = [k for k in keys if k.partition(".")[0] == "problem" and not is_numeric(trials, k)]
    problems: dict[str, dict[tuple[str | None, ...], Setting]] = {}
    for trial in trials:
        settings = problems.setdefault(label({key: trial.values[key] for key in apart}), {})
        own = {key: trial.values[key] for key in keys if key not in apart}
        settings.setdefault(tuple(own.values()), Setting(own)).trials.append(trial)
    return [_ranking(name, list(settings.values())) for name, settings in problems.items()]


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


def _ranking(problem: str, settings: list[Setting]) -> Ranking:
    trials = [trial for setting in settings for trial in setting.trials]
    metric = _measure(trials)
    target = _target(settings)
    for trial in trials:
        for iteration, seconds, error in reversed(trial.curve if trial.usable else ()):
            if not error <= target:
                break
            trial.iterations, trial.seconds = iteration, seconds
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

    return Ranking(problem, metric, target, sorted(settings, key=order))


def _measure(trials: Sequence[Trial]) -> str:
    """Give each trial its curve of the best error that all results have, and name that error."""
    judged = [t for t in trials if t.usable] or [t for t in trials if t.rows]
    shared = (e for e in ERRORS if all(any(row.get(e, 0) > 0 for row in t.rows) for t in judged))
    column, least = next(shared, "objective"), 0.0
    if column == "objective":  # the gap is to the least F that any run found
        values = (row.get(column, math.nan) for trial in judged for row in trial.rows)
        least = min(filter(math.isfinite, values), default=0.0)
    for trial in trials:
        rows = (row for row in trial.rows if not math.isnan(row.get(column, math.nan)))
        trial.curve = [(r["iteration"], r["seconds"], max(0.0, r[column] - least)) for r in rows]
    return GAP if column == "objective" else column


def _target(settings: Sequence[Setting]) -> float:
    """The least power of ten within which every setting that makes headway ends."""
    ends = []  # of each setting: its first error, and its worst level over the seeds
    for setting in settings:
        curves = [[e for *_, e in t.curve if e < math.inf] for t in setting.trials if t.usable]
        if curves := [curve for curve in curves if curve and max(curve) > 0]:
            start = max(next(filter(None, curve)) for curve in curves)
            level = max(max(curve[-math.ceil(TAIL * len(curve)) :]) for curve in curves)
            ends.append((start, max(level, DEEPEST * start, math.ulp(0.0))))
    if not ends:
        return math.nan
    decades = [math.log10(start) - math.log10(level) for start, level in ends]
    needed = min(LEAST_PROGRESS * median(decades), max(decades))
    kept = [end for end, gained in zip(ends, decades, strict=True) if gained >= needed]
    start, level = min(end[0] for end in kept), max(end[1] for end in kept)
    rounded = float(f"1e{math.ceil(math.log10(MARGIN) + math.log10(level))}")
    return rounded if rounded**0.5 < (start * level) ** 0.25 else level  # keep half the decades
