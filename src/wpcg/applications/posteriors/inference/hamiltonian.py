"""Many Hamiltonian Monte Carlo chains at once, in the coordinates that the maps give.

A chain's state is a mode k and a point u, with z = T_k(u) (Hoffman and others, arXiv 1903.03704).
Its law is p(z)·r_k(z), where r_k is map k's share of the mixture's density at z. So z has the law
p whatever the maps are, and a jump from k to another mode at the same u weighs the modes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from wpcg.applications.posteriors.inference.adaptation import DualAveraging, refit
from wpcg.applications.posteriors.inference.transport import Affine, Mixture, TransportMap
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.marginals import Array
from wpcg.core.snapshots import Snapshot, attributes


@dataclass(frozen=True)
class HmcSettings:
    """The settings of Hamiltonian Monte Carlo.

    Attributes:
        acceptance: The mean acceptance to tune the step to; each in turn while chains diverge.
        inside: The least share of trajectories that should stay within the support.
        autocorrelation: At lag 1, of the slowest coordinate, to tune the trajectories' length to.
        window: Transitions between changes of the maps.
        most_steps: In a mean trajectory.
        divergence: An energy error that marks a region the integrator cannot enter.
        most_divergent: The share of transitions that cannot hide enough mass to matter.
        step_work: For one leapfrog step of all chains; it sets their number.
        stored: Numbers in the draws, beyond which the chains are thinned.
    """

    acceptance: tuple[float, ...] = (0.8, 0.92, 0.98)
    inside: float = 0.6
    autocorrelation: float = 0.4
    window: int = 20
    most_steps: int = 128
    divergence: float = 100.0
    most_divergent: float = 0.002
    step_work: float = 1e5
    stored: float = 2e7


class HamiltonianChains:
    """The chains' states, with the step size and the trajectory length that they share."""

    def __init__(
        self,
        density: Evaluator,
        mixture: Mixture,
        z: Array,
        rng: np.random.Generator,
        settings: HmcSettings,
    ) -> None:
        self.density, self.rng, self.z, self.settings = density, rng, z, settings
        self.step, self.length = 0.5 * density.dim**-0.25, math.pi / 2
        self.longest = self.length  # the length that would serve if the support had no edge
        self.outside = 0.0  # the share of the last trajectories that left the support
        self.mixture: Mixture
        self._given = [layer for transport in mixture.maps for layer in transport.layers]
        self.use(mixture)

    def snapshot(self) -> Snapshot:
        """A layer of a map is either one of those given, named by its place, or a refitted one."""
        places = {id(layer): k for k, layer in enumerate(self._given)}
        tuned = attributes(self, "step", "length", "longest", "outside")
        return {
            "own": tuned | attributes(self, "z", "u", "mode", "value", "slope", "score", "share"),
            "work": attributes(self.density, "calls", "points"),
            "rng": self.rng.bit_generator.state,
            "maps": [
                [places[id(x)] if id(x) in places else attributes(x, "shift", "matrix") for x in m]
                for m in (transport.layers for transport in self.mixture.maps)
            ],
        }

    def restore(self, snapshot: Snapshot) -> None:
        vars(self).update(snapshot["own"])
        vars(self.density).update(snapshot["work"])
        self.rng.bit_generator.state = snapshot["rng"]
        maps = [
            TransportMap(tuple(self._given[x] if isinstance(x, int) else Affine(**x) for x in m))
            for m in snapshot["maps"]
        ]
        self.mixture = Mixture(maps, self.mixture.shares)

    def use(self, mixture: Mixture) -> None:
        """Change the maps, and keep each chain's z."""
        self.mixture = mixture
        parts = mixture.log_parts(self.z)
        self.mode = (parts - parts.max(0) + self.rng.gumbel(size=parts.shape)).argmax(0)
        self.u = np.empty_like(self.z)
        for k in np.unique(self.mode):
            self.u[self.mode == k] = mixture.maps[k].inverse(self.z[self.mode == k])
        self.value, self.slope, _, self.score = self._at(self.mode, self.u)
        self.share = self._log_share(self.mode, self.z)

    def _at(self, mode: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """The log density of u and its gradient, z, and the gradient in z."""
        z, volume, slope, pulls = np.empty_like(u), np.empty(len(u)), np.empty_like(u), []
        for k, transport in enumerate(self.mixture.maps):
            if (rows := mode == k).any():
                z[rows], volume[rows], pull = transport.forward(u[rows])
                pulls.append((rows, pull))
        value, score = self.density.gradients(z)
        for rows, pull in pulls:
            slope[rows] = pull(score[rows])
        good = np.isfinite(value + volume + slope.sum(1))
        return np.where(good, value + volume, -np.inf), np.where(good[:, None], slope, 0), z, score

    def _log_share(self, mode: Array, z: Array) -> Array:
        if len(self.mixture.maps) == 1:
            return np.zeros(len(z))
        parts = self.mixture.log_parts(z)
        return parts[mode, np.arange(len(z))] - logsumexp(parts, axis=0)

    def _accept(self, gain: Array, **proposed: Array) -> None:
        rows = np.log(self.rng.uniform(size=len(gain))) < gain
        for name, new in proposed.items():
            old = getattr(self, name)
            setattr(self, name, np.where(rows if old.ndim == 1 else rows[:, None], new, old))

    def transition(self) -> tuple[float, Array]:
        """Move every chain. Returns the integrator's mean acceptance, and which chains diverged."""
        rng, count = self.rng, len(self.u)
        steps = math.ceil(
            rng.uniform(0.3, 1.7) * min(self.length / self.step, self.settings.most_steps)
        )
        # A few short steps let a chain leave a spot that is too tight for the others' steps.
        size = self.step * np.minimum(rng.uniform(0.7, 1.3, count), rng.uniform(0, 10, count))
        size = size[:, None]
        momentum = rng.standard_normal(self.u.shape)
        start = self.value - (momentum**2).sum(1) / 2
        u, slope, error = self.u, self.slope, np.zeros(count)
        going, diverged = np.ones(count, bool), np.zeros(count, bool)
        for _ in range(steps):
            momentum = momentum + size / 2 * slope
            u = np.where(going[:, None], u + size * momentum, self.u)
            value, slope, z, score = self._at(self.mode, u)
            momentum = momentum + size / 2 * slope
            # Leaving the support rejects a trajectory, but says nothing against the step size.
            going &= np.isfinite(value)
            error = np.where(going, start - value + (momentum**2).sum(1) / 2, error)
            diverged |= ~(error < self.settings.divergence)
            going &= ~diverged
            if not going.any():
                break
        self.outside = float((~going & ~diverged).mean())
        share = self._log_share(self.mode, z)
        gain = np.where(going, share - self.share - error, -np.inf)
        self._accept(gain, u=u, z=z, value=value, slope=slope, score=score, share=share)
        if (modes := len(self.mixture.maps)) > 1:
            mode = rng.integers(modes, size=count)
            value, slope, z, score = self._at(mode, self.u)
            share = self._log_share(mode, z)
            gain = value + share - self.value - self.share
            self._accept(gain, mode=mode, z=z, value=value, slope=slope, score=score, share=share)
        return float(np.nan_to_num(np.exp(-error.clip(min=0))).mean()), diverged

    def tune(self, acceptance: float, turns: int) -> tuple[list[Array], float]:
        """Adapt the step. Returns each visit's z, gradient and mode, and the divergent share."""
        steps = DualAveraging(self.step, acceptance)
        lengths = DualAveraging(self.length, self.settings.inside)
        visits, divergent = [], []
        for _ in range(turns):
            accepted, diverged = self.transition()
            self.length = lengths.update(1 - self.outside, self.longest)
            self.step = steps.update(accepted, self.length)
            visits.append((self.z, self.score, self.mode))
            divergent.append(diverged.mean())
        self.step, self.length = steps.average, lengths.average
        visited = [np.array(part[turns // 4 :]) for part in zip(*visits, strict=True)]
        return visited, float(np.mean(divergent[turns // 2 :]))

    def window(self, acceptance: float, restart: bool) -> tuple[float, float]:
        """Tune the step over some transitions, then refit the maps to them.

        Returns the share that diverged, and how far the chains' mean and spread moved, in sds.
        """
        (z, score, mode), divergent = self.tune(acceptance, self.settings.window)
        healthy = np.ones(len(self.z), bool)
        if restart:  # chains that began where they cannot move, or far below the rest
            low, high = np.quantile(self.value, [0.25, 0.75])
            healthy = (z[0] != z[-1]).any(1) & (self.value >= low - 5 * (high - low) - 10)
            healthy |= not healthy.any()
            self.z = self.z.copy()
            self.z[~healthy] = self.z[self.rng.choice(np.flatnonzero(healthy), (~healthy).sum())]
        z, score, mode = z[:, healthy], score[:, healthy], mode[:, healthy]
        maps = [
            refit(transport, z[mode == k], score[mode == k])
            for k, transport in enumerate(self.mixture.maps)
        ]
        self.use(Mixture(maps, self.mixture.shares))
        sd = z.std((0, 1))
        drift = np.abs(z[-1].mean(0) - z[0].mean(0)) / sd + np.abs(
            np.log(z[-1].std(0) / z[0].std(0))
        )
        if len(maps) == 1 and self.outside < 0.2:
            self._fit_length((z - z.mean((0, 1))) / sd)
        return divergent, float(np.nan_to_num(drift, nan=9).max())

    def _fit_length(self, scores: Array) -> None:
        """A normal coordinate of sd σ has the autocorrelation cos(length / σ): solve for length."""
        lag = float(np.nan_to_num((scores[1:] * scores[:-1]).mean((0, 1))).max())
        ratio = math.acos(self.settings.autocorrelation) / math.acos(np.clip(lag, 0, 0.8))
        self.length = self.longest = min(ratio * self.length, self.settings.most_steps * self.step)
