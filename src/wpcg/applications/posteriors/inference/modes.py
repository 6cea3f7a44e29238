"""The search for a posterior's modes, in waves of climbs from many starts."""

from dataclasses import dataclass, field

import numpy as np

from wpcg.applications.posteriors.inference.fit import MapFit, measure
from wpcg.applications.posteriors.inference.search import Climbs, climb, laplace
from wpcg.applications.posteriors.inference.transport import Affine, TransportMap
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array


@dataclass(eq=False)
class Peak:
    """The end of a climb. It is ``regular`` if it is a mode with a Hessian."""

    gaussian: Affine
    value: float
    regular: bool
    fit: MapFit


@dataclass(eq=False)
class ModeSearch:
    """Finds ``peaks``, each with its Laplace approximation judged at the normal points ``u``.

    Attributes:
        wave_work: For one step of all of a wave's climbs; it sets their number.
        farthest: The widest starts, in units of the target's spread.
        negligible: Nats below the heaviest mode from which a mode's mass does not count.
        margin: The same while that mass is only roughly known, before WPCG has fitted it.
        most_modes: That are fitted.
        most_failures: Climbs in a wave that end in no new mode, after which the rest are left.
        first_wave: The first wave's climbs, if any were needed.
    """

    density: Evaluator
    u: Array
    wave_work: float = 3e5
    farthest: float = 50.0
    negligible: float = 9.0
    margin: float = 25.0
    most_modes: int = 32
    most_failures: int = 3
    peaks: list[Peak] = field(default_factory=list, init=False)
    first_wave: Climbs | None = field(default=None, init=False)

    def run(self, limits: Limits, rng: np.random.Generator) -> bool:
        """Search until a wave finds nothing new. Returns False if it had to stop before that."""
        density, unimodal = self.density, self.density.target.unimodal
        centre, spread = (part.numpy() for part in density.target.start())
        finite = unimodal and np.isfinite(density.values(centre[None])[0])
        if finite and self._add(centre, spread):
            return True
        count = 4 if unimodal else density.affordable(self.wave_work, 8, 32)
        for wave in range(max(limits.waves, 1)):
            known = self.heavy(self.margin)
            starts = _starts(density, centre, spread, known, count, self.farthest, rng)
            frame = known[0].gaussian if known and known[0].regular else Affine(centre, spread)
            found = climb(density, starts, frame, limits.climb)
            self.first_wave = self.first_wave or found
            self._follow_up(found)
            modes = [peak for peak in self.heavy(self.negligible) if peak.regular]
            new = [peak for peak in modes if peak not in known]
            distant = any((np.abs(p.gaussian.shift - centre) > 5 * spread).any() for p in new)
            if not new or (len(modes) == 1 and (wave > 0 or unimodal or not distant)):
                return True
            if unimodal or len(modes) > self.most_modes:
                break
        return False

    def heavy(self, within: float) -> list[Peak]:
        """The peaks within so many nats of the heaviest, from that one down."""
        ranked = sorted(self.peaks, key=lambda peak: -peak.fit.log_mass)
        return [peak for peak in ranked if peak.fit.log_mass >= ranked[0].fit.log_mass - within]

    def _follow_up(self, climbs: Climbs) -> None:
        """Add the climbs' ends, highest first, but for those on a known peak's slope."""
        density, peaks, waiting = self.density, self.peaks, np.argsort(-climbs.values)
        failures, compared = 0, 0
        while len(waiting) and len(peaks) <= 2 * self.most_modes:
            for peak in peaks[compared:]:
                same = _joined(density, climbs.points[waiting], climbs.values[waiting], peak)
                waiting = waiting[~same]
            compared = len(peaks)
            if not len(waiting):
                break
            row, waiting = waiting[0], waiting[1:]
            best = max((p for p in peaks if p.regular), key=lambda p: p.fit.log_mass, default=None)
            # A lower peak may be wider, but hardly by more than e³ on every axis.
            if best and climbs.values[row] < best.value - self.margin - 3 * density.dim:
                break
            plausible = best is not None and climbs.values[row] < best.value + 1
            if failures >= self.most_failures * (1 + climbs.ended[row] * (1 + 2 * plausible)):
                continue
            before = len(peaks)
            regular = self._add(climbs.points[row], climbs.scales[row])
            failures += not regular or len(peaks) == before

    def _add(self, x: Array, scale: Array) -> bool:
        """Finish a climb and add its peak, if that is new. Returns whether it is regular."""
        density, peaks = self.density, self.peaks
        gaussian, regular = laplace(density, x, scale)
        value = density.values(gaussian.shift[None])
        for peak in peaks:
            if value[0] < peak.value + 1 and _joined(density, gaussian.shift[None], value, peak)[0]:
                return regular
        fit = measure(density, TransportMap((gaussian,)), self.u)
        peaks.append(Peak(gaussian, float(value[0]), regular, fit))
        return regular


def _starts(
    density: Evaluator,
    centre: Array,
    spread: Array,
    known: list[Peak],
    count: int,
    farthest: float,
    rng: np.random.Generator,
) -> Array:
    """Points near and far, and variations on the known modes; each drawn in until it is finite."""
    scales = np.geomspace(0.3, farthest, count).clip(min=1)[:, None]
    offsets = spread * scales * rng.standard_normal((count, len(centre)))
    offsets[0] = 0
    anchors = np.tile(centre, (count, 1))
    for row in range(count if known else 0):
        peak = known[rng.integers(len(known))].gaussian
        mode, noise = peak.shift, rng.standard_normal(len(centre))
        # Other modes often are mirror images, or have their labels swapped.
        start = [
            centre + offsets[row],
            mode * rng.choice([-1, 1], len(mode)),
            mode + peak.sd * noise * rng.uniform(3, 30),
            mode.mean() + (np.abs(mode - mode.mean()) + spread) * noise,
            mode + np.abs(mode - centre) * noise,
        ][row % 5]
        anchors[row], offsets[row] = mode, start - mode
    starts = anchors + offsets
    for _ in range(8):
        if (inside := np.isfinite(density.gradients(starts)[0])).all():
            break
        starts[~inside] += 0.7 * (anchors - starts)[~inside]
    if not inside.any():
        raise InputError(
            "The log density or its gradient is not finite at any start that was tried. Give each "
            "restricted parameter its bounds, or an init at which both are finite."
        )
    return starts[inside]


def _joined(density: Evaluator, points: Array, values: Array, peak: Peak) -> Array:
    """Whether the straight way from each point up to the peak crosses no valley."""
    if not len(points):
        return np.zeros(0, bool)
    shares = np.array([0.03, 0.15, 0.35, 0.5, 0.65, 0.85])[:, None, None]
    between = points + shares * (peak.gaussian.shift - points)
    heights = density.values(between.reshape(-1, points.shape[1])).reshape(len(shares), -1)
    return heights.min(0) > np.minimum(values, peak.value) - 0.1
