"""From searches to a mixture: a transport map for each mode that holds mass."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from wpcg.applications.posteriors.inference.fit import MapFit, batch, measure
from wpcg.applications.posteriors.inference.funnels import ConditionalLayer, straighten
from wpcg.applications.posteriors.inference.meanfield import MeanField
from wpcg.applications.posteriors.inference.profiles import profiled
from wpcg.applications.posteriors.inference.search import DENSE, Climbs, climb, laplace, widths
from wpcg.applications.posteriors.inference.transport import Affine, Mixture, TransportMap
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

WAVE_WORK = 3e5  # for one step of all of a wave's climbs
HESSIAN_WORK = 1e6  # beyond it a log-concave target, which has no true funnel, is not straightened
FARTHEST = 50.0  # the widest starts, in units of the target's spread
SLIGHT = 9.0  # nats below the heaviest mode from which a fitted mode is dropped
ROUGH = 25.0  # the same before it is fitted, when its mass is only roughly known
MOST_MODES = 32
MOST_FAILURES = (
    3  # searches in a wave that find no new mode, after which the rest are not followed up
)
MOST_STRAIGHTENED = 3
TIE, FAR = 0.05, 5.0  # nats
BENT = 0.06  # variance of the log ratios above which a funnel or a curved ridge is looked for
SKEWED = 0.3  # and above which a log-concave target's lopsided coordinates get exact profiles
POOR = 1.0  # variance of the log ratios above which a fit is also tried from the model's own axes


@dataclass(eq=False)
class Peak:
    """The end of a climb. It is ``regular`` if it is a mode with a Hessian."""

    gaussian: Affine
    value: float
    regular: bool
    fit: MapFit


@dataclass
class Approximation:
    """What the searches found.

    Attributes:
        fits: One for each mode, heaviest first.
        funnel_neck: Whether log p rises far above these fits somewhere, as in the neck of a funnel.
        defensive: Other maps of the same modes, which fit them less well but may reach other tails.
        complete: False if new modes were still turning up when the searches ended.
    """

    fits: list[MapFit] = field(default_factory=list)
    funnel_neck: bool = False
    complete: bool = True
    defensive: list[MapFit] = field(default_factory=list)

    def mixture(self, defensive: bool = False) -> Mixture:
        fits = self.fits + self.defensive * defensive
        masses = np.nan_to_num([fit.log_mass for fit in fits], neginf=-1e300)
        masses[len(self.fits) :] -= 1
        return Mixture([fit.map for fit in fits], 0.9 * softmax(masses) + 0.1 / len(fits))


def approximate(density: Evaluator, limits: Limits, rng: np.random.Generator) -> Approximation:
    """Search for modes in waves, until one finds nothing new, and fit each by WPCG."""
    density.stage("Searching for modes")
    centre, spread = (part.numpy() for part in density.target.start())
    u = batch(density, rng)
    peaks: list[Peak] = []
    complete, climbs = True, None
    if density.target.unimodal and np.isfinite(density.values(centre[None])[0]):
        _add(density, peaks, centre, spread, u)
    if not (peaks and peaks[0].regular):
        count = 4 if density.target.unimodal else density.affordable(WAVE_WORK, 8, 32)
        for wave in range(max(limits.waves, 1)):
            known = _heavy(peaks)
            starts = _starts(density, centre, spread, known, count * (1 + (len(known) > 2)), rng)
            frame = known[0].gaussian if known and known[0].regular else Affine(centre, spread)
            found = climb(density, starts, frame, limits.climb)
            climbs = climbs or found
            _follow_up(density, peaks, found, u)
            modes = [peak for peak in _heavy(peaks, SLIGHT) if peak.regular]
            new = [peak for peak in modes if peak not in known]
            distant = any((np.abs(p.gaussian.shift - centre) > 5 * spread).any() for p in new)
            complete = not new or (len(modes) == 1 and (wave > 0 or not distant))
            if complete or density.target.unimodal or len(modes) > MOST_MODES:
                complete |= len(modes) == 1
                break
    density.stage("WPCG")
    wpcg = MeanField(limits.iterations, limits.rotations)
    heavy = _heavy(peaks)
    fits = [wpcg.descend(density, peak.fit) for peak in heavy[:MOST_MODES]]
    best = max(fits, key=lambda fit: fit.elbo)
    top = max(peaks, key=lambda peak: peak.value)
    if climbs is not None and (not top.regular or best.misfit > POOR):
        fits.append(wpcg.descend(density, _on_the_way(density, climbs, u)))
    skewed = density.target.unimodal and top.regular and best.misfit > SKEWED
    if skewed and (triangular := profiled(density, top.gaussian)):
        fits.append(wpcg.descend(density, measure(density, triangular, u)))
    fits = _distinct(density, fits)
    defensive = []
    for place, fit in enumerate(fits[:MOST_STRAIGHTENED]):
        fits[place], others = _straightened(density, fit, not top.regular, wpcg, rng)
        defensive += others
    fits = [wpcg.rotate(density, fit, rng) for fit in _distinct(density, fits)]
    return Approximation(fits, _in_funnel_neck(top, fits[0]), complete, defensive)


def _in_funnel_neck(top: Peak, fit: MapFit) -> bool:
    """Whether ``top`` is in the neck of a funnel that ``fit`` does not follow."""
    # A kink or an edge lies some D nats above the typical point; a neck has no such limit.
    if top.regular or not top.value > fit.typical + 1.5 * fit.u.shape[1] + 10:
        return False
    z = fit.map.forward(fit.u)[0]
    distant = np.flatnonzero(np.abs(top.gaussian.shift - z.mean(0)) > 6 * z.std(0))
    held = {layer.held for layer in fit.map.layers if isinstance(layer, ConditionalLayer)}
    return not (held and held.issuperset(distant))


def _straightened(
    density: Evaluator, fit: MapFit, suspect: bool, wpcg: MeanField, rng: np.random.Generator
) -> tuple[MapFit, list[MapFit]]:
    """The better of ``fit`` and one with its funnels undone; and the other, if nearly as good."""
    bent = BENT * (5 if density.target.unimodal else 1)
    if density.target.unimodal and density.cost * density.dim > HESSIAN_WORK:
        return fit, []
    for _ in range(3):  # again if it moved far: other coordinates may matter there
        if not (suspect or fit.misfit > bent) or not (new := straighten(density, fit.map, rng)):
            break
        other = wpcg.descend(density, measure(density, new, fit.u))
        fresh = batch(density, rng)
        old, other = (measure(density, one.map, fresh) for one in (fit, other))
        gain = other.elbo - old.elbo
        # The narrow side of a funnel weighs little in the ELBO, so there a tie is a win.
        fit, loser = (other, old) if gain > (-TIE if suspect else TIE) else (old, other)
        if not (gain > FAR and fit.misfit > bent):
            return fit, [loser] if abs(gain) < 0.5 else []
    return fit, []


def _heavy(peaks: list[Peak], within: float = ROUGH) -> list[Peak]:
    ranked = sorted(peaks, key=lambda peak: -peak.fit.log_mass)
    return [peak for peak in ranked if peak.fit.log_mass >= ranked[0].fit.log_mass - within]


def _starts(
    density: Evaluator,
    centre: Array,
    spread: Array,
    known: list[Peak],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Points near and far, and variations on the known modes; each drawn in until it is finite."""
    scales = np.geomspace(0.3, FARTHEST, count).clip(min=1)[:, None]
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
        if inside.any() and not inside[0] and not known:  # the centre itself is outside
            anchors[:] = starts[inside.argmax()]
        starts[~inside] += 0.7 * (anchors - starts)[~inside]
    if not inside.any():
        raise InputError(
            "The log density or its gradient is not finite at any start that was tried. Give each "
            "restricted parameter its bounds, or an init at which both are finite."
        )
    return starts[inside]


def _follow_up(density: Evaluator, peaks: list[Peak], climbs: Climbs, u: Array) -> None:
    """Add the climbs' ends to ``peaks``, highest first, but for those on a known peak's slope."""
    waiting = np.argsort(-climbs.values)
    failures, compared = 0, 0
    while len(waiting) and len(peaks) <= 2 * MOST_MODES:
        for peak in peaks[compared:]:
            same = _joined(density, climbs.points[waiting], climbs.values[waiting], peak)
            waiting = waiting[~same]
        compared = len(peaks)
        if not len(waiting):
            break
        row, waiting = waiting[0], waiting[1:]
        best = max((p for p in peaks if p.regular), key=lambda p: p.fit.log_mass, default=None)
        # A lower peak may be wider, but hardly by more than e³ on every axis.
        if best and climbs.values[row] < best.value - ROUGH - 3 * density.dim:
            break
        plausible = best is not None and climbs.values[row] < best.value + 1
        if failures >= MOST_FAILURES * (1 + climbs.ended[row] * (1 + 2 * plausible)):
            continue
        before = len(peaks)
        regular = _add(density, peaks, climbs.points[row], climbs.scales[row], u)
        failures += not regular or len(peaks) == before


def _add(density: Evaluator, peaks: list[Peak], x: Array, scale: Array, u: Array) -> bool:
    """Finish a climb and add its peak, if that is new. Returns whether it is regular."""
    gaussian, regular = laplace(density, x, scale)
    value = density.values(gaussian.shift[None])
    for peak in peaks:
        if value[0] < peak.value + 1 and _joined(density, gaussian.shift[None], value, peak)[0]:
            return regular
    fit = measure(density, TransportMap((gaussian,)), u)
    peaks.append(Peak(gaussian, float(value[0]), regular, fit))
    return regular


def _joined(density: Evaluator, points: Array, values: Array, peak: Peak) -> Array:
    """Whether the straight way from each point up to the peak crosses no valley."""
    if not len(points):
        return np.zeros(0, bool)
    shares = np.array([0.03, 0.15, 0.35, 0.5, 0.65, 0.85])[:, None, None]
    between = points + shares * (peak.gaussian.shift - points)
    heights = density.values(between.reshape(-1, points.shape[1])).reshape(len(shares), -1)
    return heights.min(0) > np.minimum(values, peak.value) - 0.1


def _on_the_way(density: Evaluator, climbs: Climbs, u: Array) -> MapFit:
    """The best Gaussian on the model's own axes at a stop of the first climb.

    A funnel's mass lies on the way to its highest point, not there.
    """
    fits = []
    for x in np.unique(climbs.paths[:, 0], axis=0):
        scale = climbs.scales[0]
        if density.dim <= DENSE:
            scale = widths(density, x, np.eye(density.dim))
        fits.append(measure(density, TransportMap((Affine(x, scale),)), u))
    return max(fits, key=lambda fit: fit.elbo)


def _distinct(density: Evaluator, fits: list[MapFit]) -> list[MapFit]:
    """Without those that hold no mass, or whose centre a better fit covers."""
    kept: list[MapFit] = []
    heaviest = max(fit.log_mass for fit in fits)
    reach = density.dim + 2 * math.sqrt(density.dim)
    for fit in sorted(fits, key=lambda fit: -fit.elbo):
        centre = fit.map.forward(np.zeros((1, density.dim)))[0]
        covered = any((other.map.inverse(centre) ** 2).sum() < reach for other in kept)
        if not kept or (fit.log_mass > heaviest - SLIGHT and not covered):
            kept.append(fit)
    return kept
