"""How long the Hamiltonian chains warm up and run, and the checks of their draws."""

import math
from dataclasses import dataclass

import numpy as np

from wpcg.applications.posteriors.inference.hamiltonian import HamiltonianChains, HmcSettings
from wpcg.applications.posteriors.inference.mcmc import Plan, Sampler, run_chains
from wpcg.applications.posteriors.inference.mixing import Mixing, mixing
from wpcg.applications.posteriors.inference.thinning import (
    GROUPS,
    LEAST_ESS,
    PRECISE,
    monte_carlo_error,
)
from wpcg.applications.posteriors.inference.transport import Mixture
from wpcg.applications.posteriors.inference.work import Evaluator, Limits
from wpcg.core.marginals import Array
from wpcg.core.snapshots import Snapshot, attributes

FEWEST_TRANSITIONS = 8  # on which the checks can be computed


@dataclass(frozen=True, eq=False)
class HmcRun:
    """The chains' draws (chains, length, D), and their checks."""

    points: Array
    mixing: Mixing
    error: float  # Monte Carlo, in sds
    divergent: float  # the share of transitions
    where: Array  # the points from which those set out


def hmc(
    density: Evaluator,
    mixture: Mixture,
    draws: int,
    limits: Limits,
    rng: np.random.Generator,
    settings: HmcSettings,
) -> HmcRun:
    """Warm up, then sample until the chains have mixed or the work is spent."""
    count = density.affordable(settings.step_work, 16 if density.cost > 1e5 else 32, 128)
    starts = _starts(density, mixture, count, rng)
    chains = HamiltonianChains(density, mixture, starts, rng, settings)
    sampler = HmcSampler(chains, max(min(draws, 20_000), 3000), limits)
    density.stage("Hamiltonian Monte Carlo")
    return run_chains(sampler, limits.warmup, Plan(sampler.first_length))


class HmcSampler(Sampler[HmcRun]):
    """Aims at an ESS of ``goal``. Divergences raise the target acceptance, and restart the run."""

    def __init__(self, chains: HamiltonianChains, goal: int, limits: Limits) -> None:
        self.chains, self.goal, self.limits, self.settings = chains, goal, limits, chains.settings
        self.targets = list(self.settings.acceptance)  # the present one, and those still to try
        self.began, self.spent_tuning = chains.density.work, 0.0
        self.divergences: list[Array] = []  # for each transition of the present run
        length = min(max(40, math.ceil(goal / len(chains.z))), limits.transitions)
        self.first_length = max(length, FEWEST_TRANSITIONS)

    @property
    def spent(self) -> float:
        """The share of the limit on the work."""
        return (self.chains.density.work - self.began) / max(self.limits.work, 1)

    def warm_up(self, window: int) -> bool:
        divergent, drift = self.chains.window(self.targets[0], restart=window < 2)
        calm = divergent <= self.settings.most_divergent or len(self.targets) == 1
        if window > 0 and not calm:
            self.targets.pop(0)
        settled = window >= 2 and calm and drift < 7 / math.sqrt(len(self.chains.z))
        if last := settled or self.spent > 0.4 or window + 1 == self.limits.warmup:
            self._tune_step()
        return last

    def retune(self, draws: list[Array]) -> None:
        self.targets.pop(0)
        self._tune_step()

    def _tune_step(self) -> None:
        """For the maps as they will stay."""
        self.chains.tune(self.targets[0], self.settings.window // 2)
        self.divergences, self.spent_tuning = [], self.spent

    def update(self) -> None:
        before = self.chains.z
        self.divergences.append(before[self.chains.transition()[1]])

    def state(self) -> list[Array]:
        return [self.chains.z]

    def snapshot(self) -> Snapshot:
        return {
            "own": attributes(self, "targets", "spent_tuning"),
            "chains": self.chains.snapshot(),
            "sites": np.vstack([self.chains.z[:0], *self.divergences]),
            "ends": np.cumsum([len(sites) for sites in self.divergences], dtype=int),
        }

    def restore(self, snapshot: Snapshot) -> None:
        vars(self).update(snapshot["own"])
        self.chains.restore(snapshot["chains"])
        self.divergences = np.split(snapshot["sites"], snapshot["ends"])[:-1]

    def exhausted(self) -> bool:
        return len(self.divergences) >= FEWEST_TRANSITIONS and self.spent > 1

    def check(self, draws: list[Array]) -> HmcRun:
        kept, sites = draws[0][:, draws[0].shape[1] // 10 :], np.vstack(self.divergences)
        count, length, dim = kept.shape
        pooled, groups = kept.reshape(-1, dim), (np.arange(count) % GROUPS).repeat(length)
        error = monte_carlo_error(pooled, np.full(len(pooled), 1 / len(pooled)), groups)
        return HmcRun(kept, mixing(kept), error, len(sites) / len(self.divergences) / count, sites)

    def next_plan(self, run: HmcRun, last: Plan) -> Plan | None:
        longer, rare = self._longer(run, last), self.settings.most_divergent
        may_restart = self.limits.warmup > 0 and len(self.targets) > 1 and self.spent <= 0.6
        if may_restart and run.divergent > (2 * rare if longer else rare):
            return Plan(self.first_length, restart=True)
        return longer

    def _longer(self, run: HmcRun, last: Plan) -> Plan | None:
        done, most = len(self.divergences), self.limits.transitions
        shortfall = max(self.goal / run.mixing.ess, (run.error / (1.5 * PRECISE)) ** 2)
        if (shortfall <= 1 and run.mixing.r_hat < 1.03) or done >= most or self.spent > 1:
            return None
        affordable = (1 - self.spent_tuning) / max(self.spent - self.spent_tuning, 1e-9)
        if done > 100 and run.mixing.ess * min(most / done, affordable) < LEAST_ESS / 2:
            return None  # all the work left would not do
        wanted, z = min(int(done * np.clip(1.15 * shortfall, 1.3, 3)), most), self.chains.z
        room, thinning = max(self.settings.stored / z.size, 4 * self.goal / len(z)), last.thinning
        while wanted / thinning > room:
            thinning *= 2
        return Plan(math.ceil(wanted / thinning), thinning)


def _starts(density: Evaluator, mixture: Mixture, count: int, rng: np.random.Generator) -> Array:
    """Draws from the maps in turn, so that R̂ sees it if the chains do not move between modes."""
    u = rng.standard_normal((count, density.dim))
    modes = np.arange(count) % len(mixture.maps)
    z = np.empty_like(u)
    for _ in range(30):
        for k, transport in enumerate(mixture.maps):
            z[modes == k] = transport.forward(u[modes == k])[0]
        if (inside := np.isfinite(density.gradients(z)[0])).all():
            break
        u[~inside] = 0.8 * u[~inside].std() * rng.standard_normal(u[~inside].shape)
    if inside.any():
        z[~inside] = z[rng.choice(np.flatnonzero(inside), (~inside).sum())]
    return z
