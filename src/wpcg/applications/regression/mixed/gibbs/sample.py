"""Runs a mixed model's chains for as long as they need, and checks them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wpcg.applications.posteriors.inference.mcmc import Plan, Sampler, run_chains
from wpcg.applications.posteriors.inference.mixing import MIXED, Mixing, mixing
from wpcg.applications.regression.mixed.gibbs.chains import BLOCK, GeneralChains, LinearChains
from wpcg.applications.regression.mixed.potential.marginal import Mode
from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.core.marginals import Array
from wpcg.core.snapshots import Snapshot

MOST_CELLS = 10**8  # in the draws of the effects: 400 MB
DOUBLE_CELLS = 2 * 10**7  # above which they are kept as float32
LEAST_ESS = 400  # below it the answer is flagged: a mean is then known only to 0.05 sd
LEAST_EFFECT_ESS = 100

Tick = Callable[[], object]


@dataclass(frozen=True)
class GibbsSettings:
    """The settings of the collapsed Gibbs sampler.

    Work is counted, not timed, so that a seed fixes the result. Its unit is one evaluation of one
    row's loss; 1e8 take about a second.

    Attributes:
        chain_counts: More chains share an update's overhead, but each needs a warm-up.
        overhead: The work of an update, whatever the number of chains.
        batch: The work of an update of all chains, beyond which its overhead is slight.
        aims: Pairs of the effective draws to aim for, per draw, and the work to spend on that.
        most_work, most_thinning: Of one run, to pass the checks.
        window: Sweeps over all nests between refits of the proposals.
        fewest_windows, most_windows: Of the warm-up.
        drift: Posterior sds by which θ may move between the last two windows of the warm-up.
        fewest_draws: That the checks look at, if memory allows.
        screened: Effects of each term, evenly spaced, among which the worst mixed are sought.
        examined: The most of all those whose R̂ and ESS are computed.
    """

    chain_counts: tuple[int, ...] = (4, 8, 16, 32)
    overhead: float = 2e5
    batch: float = 7e5
    aims: tuple[tuple[float, float], ...] = ((0.5, 1.5e8), (0.15, 4e9))
    most_work: float = 5e10
    most_thinning: int = 64
    window: int = 8
    fewest_windows: int = 3
    most_windows: int = 30
    drift: float = 0.7
    fewest_draws: int = 2000
    screened: int = 64
    examined: int = 12


@dataclass(frozen=True, eq=False)
class GibbsRun:
    """Draws (chains, length, ·) in the layout of ``MixedModel``, and their checks.

    Attributes:
        coefficients: β.
        mixing: Of the coefficients and then θ.
        effect_mixing: Of some of the effects; its ``coordinate`` is a position among them all.
        updates: Of each chain, the warm-up included.
    """

    coefficients: Array
    theta: Array
    effects: Array
    mixing: Mixing
    effect_mixing: Mixing
    updates: int

    @property
    def shortfalls(self) -> list[float]:
        """For each check, how many times longer the chains should be; at most 1 if it passed."""
        checks = ((self.mixing, LEAST_ESS), (self.effect_mixing, LEAST_EFFECT_ESS))
        return [max(ess / c.ess, (c.r_hat - 1) / (MIXED - 1)) for c, ess in checks]


@np.errstate(all="ignore")  # proposals far out overflow, and are then refused
def sample(
    mode: Mode, draws: int, rng: np.random.Generator, effort: float = 1.0, tick: Tick = int
) -> GibbsRun:
    """At least ``draws`` draws, unless the effects would take over ``MOST_CELLS``.

    A run that falls short becomes the warm-up of a longer one, thinned to the same size.
    ``effort`` multiplies the limits on the work, and ``tick`` is called after each update.
    """
    model, settings = mode.potential.model, GibbsSettings()
    cost, counts = _cost(model), settings.chain_counts
    count = max(c for c in counts if c == counts[0] or c * cost <= settings.batch)
    total = min(max(draws, settings.fewest_draws), max(MOST_CELLS // model.q, 2 * LEAST_ESS))
    chains = (LinearChains if model.gaussian else GeneralChains)(mode, count, rng)
    dtype = np.float64 if total * model.q <= DOUBLE_CELLS else np.float32
    sampler = GibbsSampler(chains, settings, min(draws, total), dtype, effort, tick)
    # A sweep over all nests is worth about half an independent draw.
    plan = Plan(math.ceil(total / count), max(1, round(len(model.nests) * 2 * LEAST_ESS / total)))
    return run_chains(sampler, math.ceil(settings.most_windows * min(effort, 1)), plan)


@dataclass(eq=False)
class GibbsSampler(Sampler[GibbsRun]):
    """Aims at ``draws`` draws, with the effects kept as ``dtype``."""

    chains: LinearChains
    settings: GibbsSettings
    draws: int
    dtype: type
    effort: float
    tick: Tick
    recent: Array | None = None  # the draws of θ in the last window of the warm-up

    def warm_up(self, window: int) -> bool:
        """Enough once θ stops drifting."""
        before = self.recent
        self.recent = last = self._adapt(before if window > 1 else None)
        if before is None or window + 1 < self.settings.fewest_windows:
            return False
        drift = np.abs(last.mean(0) - before.mean(0)) / last.std(0)
        return bool(drift.max() < self.settings.drift)

    def retune(self, draws: list[Array]) -> None:
        theta = draws[1]
        self._adapt(theta[:, theta.shape[1] // 2 :].reshape(-1, theta.shape[2]))

    def _adapt(self, known: Array | None) -> Array:
        """One window of tuning, then a refit to its draws of θ and those ``known``; those draws."""
        chains, thetas = self.chains, []
        chains.tune(True)
        for _ in range(self.settings.window):
            for _ in chains.model.nests:
                self.update()
            thetas.append(chains.theta)
            chains.observe()
        chains.adapt(np.vstack(thetas if known is None else [*thetas, known]))
        chains.tune(False)
        return np.vstack(thetas)

    def update(self) -> None:
        self.chains.update()
        self.tick()

    def state(self) -> list[Array]:
        chains = self.chains
        return [chains.fixed, chains.theta, chains.effects.astype(self.dtype, copy=False)]

    def snapshot(self) -> Snapshot:
        return {"chains": self.chains.snapshot(), "recent": self.recent}

    def restore(self, snapshot: Snapshot) -> None:
        self.chains.restore(snapshot["chains"])
        self.recent = snapshot["recent"]

    def check(self, draws: list[Array]) -> GibbsRun:
        (fixed, theta, effects), model, settings = draws, self.chains.model, self.settings
        spread = [np.linspace(s.start, s.stop - 1, settings.screened) for s in model.spans]
        screened = np.unique(np.concatenate(spread).astype(int))
        coefficients = model.coefficients(fixed)
        main = mixing(np.concatenate([coefficients, theta], 2))
        some = mixing(effects[..., screened].astype(float), settings.examined)
        some = replace(some, coordinate=int(screened[some.coordinate]))
        return GibbsRun(coefficients, theta, effects, main, some, self.chains.updates)

    def next_plan(self, run: GibbsRun, last: Plan) -> Plan | None:
        settings, best = self.settings, 0
        work = last.length * (len(run.theta) * _cost(self.chains.model) + settings.overhead)
        wishes = [(share * self.draws / run.mixing.ess, limit) for share, limit in settings.aims]
        for factor, limit in [*wishes, (max(run.shortfalls), settings.most_work)]:
            allowed = int(self.effort * min(limit / work, settings.most_thinning))
            if factor > 1 and allowed >= 2 * last.thinning:
                # A short run overstates its ESS, so aim past the mark.
                best = max(best, math.ceil(min(last.thinning * max(1.5 * factor, 2), allowed)))
        return Plan(last.length, best, restart=True) if best else None


def _cost(model: MixedModel) -> float:
    """The mean work of one chain's update."""
    total = 0.0
    for nest in model.nests:
        total += len(nest.inside) * (len(nest.columns) + 1) * (4 + model.p / 4)
        moves = sum(1 + len(range(model.m)[model.slots[t]]) for t in nest.terms)
        moves += math.ceil(model.p / BLOCK) + model.has_own
        passes = 0.1 * len(model.terms) if model.gaussian else moves
        total += passes * model.rows
    return total / len(model.nests)
