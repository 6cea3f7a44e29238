"""Runs a mixed model's chains for as long as they need, and checks them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wpcg.applications.posteriors.inference.mixing import Mixing, mixing
from wpcg.applications.regression.mixed.gibbs.chains import BLOCK, GeneralChains, LinearChains
from wpcg.applications.regression.mixed.potential.marginal import Mode
from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.core.marginals import Array

# Work is counted, not timed, so that a seed fixes the result. Its unit is one evaluation of one
# row's loss; 1e8 take about a second.
CHAIN_COUNTS = (4, 8, 16, 32)  # more chains share an update's overhead, but each needs a warm-up
BATCH = 700_000  # the work of an update of all chains, beyond which its overhead is slight
OVERHEAD = 200_000  # of an update
AIMS = ((0.5, 1.5e8), (0.15, 4e9))  # effective draws to aim for, per draw; and the work to spend
MOST_WORK, MOST_THINNING = 5e10, 64  # of one run, to pass the checks

WINDOW = 8  # sweeps over all nests between refits of the proposals
FEWEST_WINDOWS, MOST_WINDOWS = 3, 30
DRIFT = 0.7  # posterior sds by which θ may move between the last two windows of the warm-up
FEWEST_DRAWS = 2000  # that the checks look at, if memory allows
MOST_CELLS = 10**8  # in the draws of the effects: 400 MB
DOUBLE_CELLS = 2 * 10**7  # above which they are kept as float32
WATCHED = 64  # effects of each term whose mixing is checked

MIXED = 1.05  # R̂
LEAST_ESS = 400  # below it the answer is flagged: a mean is then known only to 0.05 sd
LEAST_EFFECT_ESS = 100

Tick = Callable[[], object]


@dataclass(frozen=True, eq=False)
class Run:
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
) -> Run:
    """At least ``draws`` draws, unless the effects would take over ``MOST_CELLS``.

    A run that falls short becomes the warm-up of a longer one, thinned to the same size.
    ``effort`` multiplies the limits on the work, and ``tick`` is called after each update.
    """
    model = mode.potential.model
    cost = _cost(model)
    count = max(c for c in CHAIN_COUNTS if c == CHAIN_COUNTS[0] or c * cost <= BATCH)
    total = min(max(draws, FEWEST_DRAWS), max(MOST_CELLS // model.q, 2 * LEAST_ESS))
    length = math.ceil(total / count)
    chains = (LinearChains if model.gaussian else GeneralChains)(mode, count, rng)
    _warm_up(chains, math.ceil(MOST_WINDOWS * min(effort, 1)), tick)
    dtype = np.float64 if total * model.q <= DOUBLE_CELLS else np.float32
    effects = np.empty((count, length, model.q), dtype)
    fixed, theta = np.empty((count, length, model.p)), np.empty((count, length, model.m))
    # A sweep over all nests is worth about half an independent draw.
    thinning = max(1, round(len(model.nests) * 2 * LEAST_ESS / total))
    work = length * (count * cost + OVERHEAD)
    while True:
        for i in range(length):
            for _ in range(thinning):
                chains.update()
                tick()
            fixed[:, i], theta[:, i], effects[:, i] = chains.fixed, chains.theta, chains.effects
        run = _checked(model, model.coefficients(fixed), theta, effects, chains.updates)
        if not (thinning := _next_thinning(run, min(draws, total), thinning, work, effort)):
            return run
        _adapt(chains, tick, theta[:, length // 2 :].reshape(-1, model.m))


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


def _adapt(chains: LinearChains, tick: Tick, known: Array | None = None) -> Array:
    """One window of tuning, then a refit to its draws of θ and those ``known``; those draws."""
    chains.tune(True)
    thetas = []
    for _ in range(WINDOW):
        for _ in chains.model.nests:
            chains.update()
            tick()
        thetas.append(chains.theta)
        chains.observe()
    chains.adapt(np.vstack(thetas if known is None else [*thetas, known]))
    chains.tune(False)
    return np.vstack(thetas)


def _warm_up(chains: LinearChains, most: int, tick: Tick) -> None:
    """Adapt until θ stops drifting."""
    last = _adapt(chains, tick)
    for done in range(2, most + 1):
        before, last = last, _adapt(chains, tick, last if done > 2 else None)
        drift = np.abs(last.mean(0) - before.mean(0)) / last.std(0)
        if done >= FEWEST_WINDOWS and drift.max() < DRIFT:
            break


def _checked(
    model: MixedModel, coefficients: Array, theta: Array, effects: Array, updates: int
) -> Run:
    spread = [np.linspace(span.start, span.stop - 1, WATCHED) for span in model.spans]
    watched = np.unique(np.concatenate(spread).astype(int))
    main, some = (
        mixing(values.swapaxes(0, 1).astype(float))
        for values in (np.concatenate([coefficients, theta], 2), effects[..., watched])
    )
    some = replace(some, coordinate=int(watched[some.coordinate]))
    return Run(coefficients, theta, effects, main, some, updates)


def _next_thinning(run: Run, draws: int, thinning: int, work: float, effort: float) -> int:
    """The thinning of the next run, each unit of which costs ``work``; 0 if none is worth it."""
    wishes = [(share * draws / run.mixing.ess, limit) for share, limit in AIMS]
    best = 0
    for factor, limit in [*wishes, (max(run.shortfalls), MOST_WORK)]:
        allowed = int(effort * min(limit / work, MOST_THINNING))
        if factor > 1 and allowed >= 2 * thinning:
            # A short run overstates its ESS, so aim past the mark.
            best = max(best, math.ceil(min(thinning * max(1.5 * factor, 2), allowed)))
    return best
