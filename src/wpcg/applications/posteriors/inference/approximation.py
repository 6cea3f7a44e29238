"""From modes to a mixture: a transport map for each mode that holds mass."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from wpcg.applications.posteriors.inference.fit import MapFit, batch, measure
from wpcg.applications.posteriors.inference.funnels import ConditionalLayer, straighten
from wpcg.applications.posteriors.inference.meanfield import MeanField
from wpcg.applications.posteriors.inference.modes import ModeSearch, Peak
from wpcg.applications.posteriors.inference.profiles import profiled
from wpcg.applications.posteriors.inference.search import DENSE, Climbs, widths
from wpcg.applications.posteriors.inference.transport import Affine, Mixture, Splines, TransportMap
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.marginals import Array


@dataclass(frozen=True)
class Approximation:
    """The fitted maps, and what the searches behind them saw.

    Attributes:
        fits: One for each mode, heaviest first.
        defensive: Other maps of the same modes, which fit them less well but may reach other
            tails: the components of a defensive mixture (Hesterberg, Technometrics 37, 1995).
        funnel_neck: Whether log p rises far above these fits somewhere.
        complete: False if new modes were still turning up when the searches ended.
    """

    fits: list[MapFit]
    defensive: list[MapFit]
    funnel_neck: bool
    complete: bool

    @property
    def method(self) -> str:
        """What made the maps. Only a step of WPCG that raised the ELBO leaves splines."""
        kinds = {type(layer) for fit in self.fits for layer in fit.map.layers}
        if Splines in kinds:
            return "WPCG"
        return "Laplace approximation" + " with a reparametrisation" * (not kinds <= {Affine})

    def mixture(self, defensive: bool = False) -> Mixture:
        fits = self.fits + self.defensive * defensive
        masses = np.nan_to_num([fit.log_mass for fit in fits], neginf=-1e300)
        masses[len(self.fits) :] -= 1
        return Mixture([fit.map for fit in fits], 0.9 * softmax(masses) + 0.1 / len(fits))


@dataclass(frozen=True, eq=False)
class Approximator:
    """Searches for modes and fits each by WPCG. A misfit is the variance of the log ratios.

    Attributes:
        restart_misfit: Above it a fit is also tried from a point on the way to the mode.
        profile_misfit: Above it a log-concave target's lopsided coordinates get exact profiles.
        straighten_misfit: Above it a funnel or a curved ridge is looked for; above five times
            it in a log-concave target, which has no true funnel.
        hessian_work: Beyond this cost of a Hessian, a log-concave target is not straightened.
        most_straightened: Modes.
        least_gain: Nats of the ELBO by which a straightened map must win.
        repeat_gain: Those after which it is straightened again, since it has moved far.
        defensive_gap: Those within which the loser stays as a defensive component.
    """

    density: Evaluator
    limits: Limits
    rng: np.random.Generator
    restart_misfit: float = 1.0
    profile_misfit: float = 0.3
    straighten_misfit: float = 0.06
    hessian_work: float = 1e6
    most_straightened: int = 3
    least_gain: float = 0.05
    repeat_gain: float = 5.0
    defensive_gap: float = 0.5

    def run(self) -> Approximation:
        density, u = self.density, batch(self.density, self.rng)
        density.stage("Searching for modes")
        search = ModeSearch(density, u)
        complete = search.run(self.limits, self.rng)
        density.stage("WPCG")
        wpcg = MeanField(self.limits.iterations, self.limits.rotations)
        heavy = search.heavy(search.margin)[: search.most_modes]
        fits = [wpcg.descend(density, peak.fit) for peak in heavy]
        misfit = max(fits, key=lambda fit: fit.elbo).misfit
        top = max(search.peaks, key=lambda peak: peak.value)
        if search.first_wave is not None and (not top.regular or misfit > self.restart_misfit):
            fits.append(wpcg.descend(density, _on_the_way(density, search.first_wave, u)))
        skewed = density.target.unimodal and top.regular and misfit > self.profile_misfit
        if skewed and (triangular := profiled(density, top.gaussian)):
            fits.append(wpcg.descend(density, measure(density, triangular, u)))
        fits, defensive = _distinct(density, fits, search.negligible), []
        for place, fit in enumerate(fits[: self.most_straightened]):
            fits[place], others = self._straightened(fit, wpcg)
            defensive += others
        fits = _distinct(density, fits, search.negligible)
        fits = [wpcg.rotate(density, fit, self.rng) for fit in fits]
        return Approximation(fits, defensive, _in_funnel_neck(top, fits[0]), complete)

    def _straightened(self, fit: MapFit, wpcg: MeanField) -> tuple[MapFit, list[MapFit]]:
        """The better of ``fit`` and one with its funnels undone; and the other, if it is close."""
        density, unimodal = self.density, self.density.target.unimodal
        bent = self.straighten_misfit * (5 if unimodal else 1)
        if unimodal and density.cost * density.dim > self.hessian_work:
            return fit, []
        for _ in range(3):
            if not fit.misfit > bent or not (new := straighten(density, fit.map, self.rng)):
                break
            other = wpcg.descend(density, measure(density, new, fit.u))
            fresh = batch(density, self.rng)
            old, other = (measure(density, one.map, fresh) for one in (fit, other))
            gain = other.elbo - old.elbo
            fit, loser = (other, old) if gain > self.least_gain else (old, other)
            if not gain > self.repeat_gain:
                return fit, [loser] if abs(gain) < self.defensive_gap else []
        return fit, []


def _in_funnel_neck(top: Peak, fit: MapFit) -> bool:
    """Whether ``top`` is in the neck of a funnel that ``fit`` does not follow."""
    # A kink or an edge lies some D nats above the typical point; a neck has no such limit.
    if top.regular or not top.value > fit.typical + 1.5 * fit.u.shape[1] + 10:
        return False
    z = fit.map.forward(fit.u)[0]
    distant = np.flatnonzero(np.abs(top.gaussian.shift - z.mean(0)) > 6 * z.std(0))
    held = {layer.held for layer in fit.map.layers if isinstance(layer, ConditionalLayer)}
    return not (held and held.issuperset(distant))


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


def _distinct(density: Evaluator, fits: list[MapFit], negligible: float) -> list[MapFit]:
    """Without those that hold no mass, or whose centre a better fit covers."""
    kept: list[MapFit] = []
    heaviest = max(fit.log_mass for fit in fits)
    reach = density.dim + 2 * math.sqrt(density.dim)
    for fit in sorted(fits, key=lambda fit: -fit.elbo):
        centre = fit.map.forward(np.zeros((1, density.dim)))[0]
        covered = any((other.map.inverse(centre) ** 2).sum() < reach for other in kept)
        if not kept or (fit.log_mass > heaviest - negligible and not covered):
            kept.append(fit)
    return kept
