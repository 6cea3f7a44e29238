"""The error that a sweep's settings are asked to reach, when the user names none."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

TAIL = 0.1  # a run's level is its worst error over this last share of it: no lucky dip counts
MARGIN = 2.0  # of the target over a level, so that noise at that level does not decide a rank
DEEPEST = 1e-12  # times the first error; below it, rounding would decide the ranks
# A setting that gains under this share of the median setting's decades has no say in the target.
# More would leave slow settings unranked; less would rank all by their first few iterations.
LEAST_PROGRESS = 1 / 3


def common_target(settings: Iterable[Sequence[Sequence[float]]]) -> float:
    """The least power of ten within which every setting that makes headway ends; NaN if none ran.

    A setting is given as the errors of each of its runs.
    """
    ends = []  # of each setting: its first error, and its worst level over the seeds
    for runs in settings:
        curves = [[error for error in run if error < math.inf] for run in runs]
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
