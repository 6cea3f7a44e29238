"""The tests that turn measured numbers into verdicts. Each states its rule in words.

A curve is a pandas series indexed by iteration. A value that is not finite never passes.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

Verdict = Literal["reproduced", "not_reproduced", "inconclusive"]

CLEARANCE = 5  # a curve is read only while it is this many times its floor
LEAST_POINTS = 5  # of a fit
BIAS = 2  # a level counts as bias from this many times its sampling floor


@dataclass(frozen=True)
class Finding:
    """A verdict and the numbers behind it."""

    verdict: Verdict
    measured: str

    def named(self, label: str) -> "Finding":
        return Finding(self.verdict, f"{label}: {self.measured}")


def holds(passed: object, measured: str) -> Finding:
    return Finding("reproduced" if passed else "not_reproduced", measured)


def every(findings: Iterable[Finding]) -> Finding:
    """One failure refutes; short of that, one doubt leaves the whole in doubt."""
    findings = list(findings)
    verdicts = {finding.verdict for finding in findings}
    measured = "; ".join(finding.measured for finding in findings)
    if "not_reproduced" not in verdicts and verdicts != {"reproduced"}:
        return Finding("inconclusive", measured or "nothing to judge")
    return holds(verdicts == {"reproduced"}, measured)


AT_STEPS = (
    "The step is our choice, so several are judged. The verdict is the one that they share, if at "
    "least half of them can decide; if they disagree, it is inconclusive."
)


def at_steps(findings: Mapping[float, Finding]) -> Finding:
    """One verdict from a finding at each step τ."""
    words = {"reproduced": "holds", "not_reproduced": "fails", "inconclusive": "undecided"}
    measured = "; ".join(
        f"τ = {tau:g} ({words[finding.verdict]}): {finding.measured}"
        for tau, finding in findings.items()
    )
    decided = [f.verdict for f in findings.values() if f.verdict != "inconclusive"]
    if len(set(decided)) > 1:
        return Finding("inconclusive", f"depends on the step. {measured}")
    enough = decided and 2 * len(decided) >= len(findings)
    return Finding(decided[0] if enough else "inconclusive", measured)


def fit(x: ArrayLike, y: ArrayLike) -> tuple[float, float]:
    """The slope and R² of a straight line through log y against x."""
    line = stats.linregress(np.asarray(x, float), np.log(np.asarray(y, float)))
    return float(line.slope), float(line.rvalue**2)


def above_floor(curve: pd.Series, floor: float) -> pd.Series:
    """The curve until it first comes within ``CLEARANCE`` times its floor."""
    return curve[(curve > CLEARANCE * floor).cummin()]


def fitted_stretch(curve: pd.Series, floor: float) -> pd.Series:
    """``above_floor`` without its first quarter, which is the start's transient."""
    clear = above_floor(curve, floor)
    return clear.iloc[max(1, len(clear) // 4) :]


def decay_rate(stretch: pd.Series) -> float:
    """The fitted fall of the logarithm in one iteration; NaN if there are too few points."""
    return -fit(stretch.index, stretch)[0] if len(stretch) >= LEAST_POINTS else math.nan


EXPONENTIAL = (
    "While above 5 times its floor the error falls at least 100-fold, and it ends no higher. Over "
    "the last three quarters of that stretch its logarithm is straight in k (R² ≥ 0.98), and "
    "straighter than in log k."
)


def exponential(curve: pd.Series, floor: float) -> Finding:
    if not np.isfinite(curve).all():
        return holds(False, "the error is not finite")
    clear, stretch = above_floor(curve, floor), fitted_stretch(curve, floor)
    if len(stretch) < LEAST_POINTS or clear.iloc[0] < 100 * CLEARANCE * floor:
        return Finding("inconclusive", f"too little of the curve is above the floor of {floor:.2g}")
    slope, straight = fit(stretch.index, stretch)
    power_law = fit(np.log(stretch.index), stretch)[1]
    fall = clear.iloc[0] / max(clear.iloc[-1], curve.iloc[-1])
    return holds(
        slope < 0 and fall >= 100 and straight >= 0.98 and straight > power_law,
        f"×{math.exp(slope):.3f} an iteration (R² {straight:.3f}), a fall of {fall:.2g}, "
        f"ending at {curve.iloc[-1]:.2g} over a floor of {floor:.2g}",
    )


def level(curve: pd.Series) -> float:
    """Where a curve has settled: the mean of its last quarter."""
    return float(curve.iloc[-max(1, len(curve) // 4) :].mean(skipna=False))


PLATEAU = (
    "The error falls at least 10-fold, and the means of its last two quarters are within a factor "
    "of 1.5. The last is at least 1.5 times the final error of function approximation from the "
    "same particles. A level under twice that of independent draws from ρ* decides nothing."
)


def plateau(curve: pd.Series, rival: float, floor: float) -> Finding:
    """Whether the curve stalls for a reason other than sampling, which accounts for ``floor``."""
    if (quarter := len(curve) // 4) < 2:
        return Finding("inconclusive", "too few points")
    last, before = level(curve), float(curve.iloc[-2 * quarter : -quarter].mean())
    measured = (
        f"levels at {last:.2g} ({before:.2g} a quarter earlier), which is {last / floor:.2g} times "
        f"its sampling floor, against {rival:.2g}"
    )
    if last < BIAS * floor:
        return Finding("inconclusive", measured)
    flat = last / 1.5 <= before <= 1.5 * last
    return holds(curve.iloc[0] >= 10 * last and flat and last >= 1.5 * rival, measured)


UNBIASED = (
    "The last W2² is at most twice that of as many particles spread evenly over ρ*. Above that, a "
    "curve that fell by a third over its last quarter decides nothing."
)


def unbiased(curve: pd.Series, floor: float) -> Finding:
    last, earlier = curve.iloc[-1], curve.iloc[-1 - len(curve) // 4]
    measured = f"ends at {last:.2g}, which is {last / floor:.2g} times its sampling floor"
    if BIAS * floor < last < earlier / 1.5:
        return Finding("inconclusive", f"{measured}, and still falling")
    return holds(last <= BIAS * floor, measured)


FOLLOWS_EXACTLY = "While the closed form of W2² is above 1e-6, the measured one is within 1% of it."
FOLLOWS_ROUGHLY = (
    "Until the predicted W2² has fallen 100-fold, the measured one is within a factor of 2 of it. "
    "Half the step would leave it about 10 times higher."
)


def follows(pairs: Iterable[tuple[pd.Series, pd.Series]], *, exactly: bool) -> Finding:
    """Whether each measured curve lies on its predicted one."""
    ratios: list[float] = []
    for measured, predicted in pairs:
        expected = predicted.reindex(measured.index)  # NaN past the end of a diverged run
        counted = ~(expected <= (1e-6 if exactly else predicted.iloc[0] / 100))
        ratios += list((measured / expected)[counted & (measured.index > 0)])
    low, high = (0.99, 1.01) if exactly else (0.5, 2)
    return between(ratios, low, high, "measured over predicted")


UNDER_BOUND = (
    "The curve is at or under the bound at every iteration. A bound that does not fall decides "
    "nothing."
)


def under_bound(curve: pd.Series, bound: ArrayLike) -> Finding:
    """``bound`` has an entry for each iteration from 0."""
    limits = np.asarray(bound, float)
    ratios = curve / limits[curve.index]
    worst = float(ratios[curve.index > 0].max(skipna=False))
    if not (ratios <= 1 + 1e-9).all():
        return holds(False, f"reaches {ratios.max(skipna=False):.3g} times the bound")
    if len(limits) < 3 or not limits[-1] < limits[1:].max():
        return Finding("inconclusive", "the bound does not fall")
    return holds(True, f"at most {worst:.2g} of the bound")


POWER_LAW = "Over the last half of the run, the log-log slope is at most 0.9 times the stated one."


def power_law(curve: pd.Series, power: float) -> Finding:
    """Whether the curve falls at least as fast as k^−power."""
    tail = curve.iloc[len(curve) // 2 :]
    if not np.isfinite(tail).all():
        return holds(False, "the error is not finite")
    if len(tail) < LEAST_POINTS or (tail <= 0).any():
        return Finding("inconclusive", "too few points above rounding error")
    slope = fit(np.log(tail.index), tail)[0]
    return holds(slope <= -0.9 * power, f"slope {slope:.2f} against {-power:g}")


def scaling(x: Sequence[float], y: Sequence[float], low: float, high: float) -> Finding:
    """Whether y grows as a power of x between ``low`` and ``high``."""
    if len(x) < 3 or not all(0 < value < math.inf for value in y):
        return Finding("inconclusive", "fewer than three usable points")
    slope = fit(np.log(x), y)[0]
    return holds(low <= slope <= high, f"log-log slope {slope:.2f}")


DESCENT = "No iteration raises F by more than 1e-10 of the initial gap, and F ends lower."


def descent(gaps: Iterable[pd.Series]) -> Finding:
    rises = [
        (gap.diff().iloc[1:].max(skipna=False) / gap.iloc[0], gap.iloc[-1] < gap.iloc[0])
        for gap in gaps
    ]
    worst = float(np.max([rise for rise, _ in rises]))
    return holds(
        worst <= 1e-10 and all(fell for _, fell in rises),
        f"largest rise {max(worst, 0):.1g} of the initial gap, over {len(rises)} runs",
    )


def between(values: ArrayLike, low: float, high: float, label: str) -> Finding:
    """Whether every value is in [low, high]."""
    array = np.atleast_1d(np.asarray(values, float))
    if not array.size:
        return Finding("inconclusive", f"{label} not measured")
    shown = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (array.min(), array.max())))
    inside = np.isfinite(array) & (array >= low) & (array <= high)
    return holds(inside.all(), f"{label} {shown}")


LARGER = "The 95% t-interval of the difference over seeds is above zero; below zero refutes."


def larger(these: Sequence[float], other: float) -> Finding:
    """Whether the mean over seeds exceeds a value that has no noise to speak of."""
    measured = f"{np.mean(these):.4g} against {other:.4g}"
    if len(these) < 2:
        return Finding("inconclusive", f"{measured}, from one seed")
    low, high = stats.ttest_1samp(np.subtract(these, other), 0).confidence_interval()
    measured += f" (difference {low:.2g} to {high:.2g})"
    return holds(low > 0, measured) if low > 0 or high < 0 else Finding("inconclusive", measured)


TYPICAL = "It lies between the 5th and 95th percentiles of at least 20 splits."


def typical(value: float, sample: Sequence[float]) -> Finding:
    low, high = np.percentile(sample, [5, 95])
    measured = (
        f"mean {np.mean(sample):.3f}, sd {np.std(sample):.3f}, 5th to 95th percentile "
        f"{low:.3f} to {high:.3f} over {len(sample)} splits"
    )
    if len(sample) < 20:
        return Finding("inconclusive", measured)
    return holds(low <= value <= high, measured)


MIXED = "NUTS counts only with R-hat ≤ 1.01, effective sample size ≥ 400 and no divergence."


def given_mixing(finding: Finding, r_hat: float, ess: float, divergences: int) -> Finding:
    """A comparison with chains that did not mix decides nothing."""
    measured = f"{finding.measured}; R-hat {r_hat:.3f}, ESS {ess:.0f}, {divergences} divergences"
    mixed = r_hat <= 1.01 and ess >= 400 and divergences == 0
    return Finding(finding.verdict if mixed else "inconclusive", measured)


def iterations_to(curve: pd.Series, target: float) -> float:
    """The first iteration at or under ``target``; infinite if there is none."""
    reached = curve.index[curve <= target]
    return float(reached[0]) if len(reached) else math.inf
