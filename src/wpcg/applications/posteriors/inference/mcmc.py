"""The loop that warms up Markov chains, and then runs them until they pass their checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Generic, TypeVar

import numpy as np

from wpcg.core import snapshots
from wpcg.core.marginals import Array
from wpcg.core.snapshots import Snapshot

R = TypeVar("R")


@dataclass(frozen=True)
class Plan:
    """How far the chains run before their next check.

    Attributes:
        length: The states to hold of each chain.
        thinning: Updates for each state. If the run goes on, a multiple of the last plan's.
        restart: The run so far becomes warm-up, and the sampler is tuned again.
    """

    length: int
    thinning: int = 1
    restart: bool = False


class Sampler(ABC, Generic[R]):
    """Chains that advance together. Draws are a list of arrays (chains, length, ·)."""

    @abstractmethod
    def warm_up(self, window: int) -> bool:
        """Adapt over one more window, counted from 0. Returns whether that was enough."""

    @abstractmethod
    def retune(self, draws: list[Array]) -> None:
        """Adapt again after a run that is given up."""

    @abstractmethod
    def update(self) -> None:
        """Advance every chain, with no adaptation."""

    @abstractmethod
    def state(self) -> list[Array]:
        """What to record, as arrays (chains, ·)."""

    @abstractmethod
    def check(self, draws: list[Array]) -> R:
        """The run, with its diagnostics."""

    @abstractmethod
    def next_plan(self, run: R, last: Plan) -> Plan | None:
        """None if the run is good enough, or if no more work would be worth it."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """All that has changed since it was made, the random state included."""

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None:
        """Take up the snapshot of a sampler that was made in the same way."""

    def exhausted(self) -> bool:
        """Whether to cut the present plan short."""
        return False


def run_chains(sampler: Sampler[R], windows: int, plan: Plan) -> R:
    """At most ``windows`` of warm-up, then ``plan`` and whichever plans follow from it."""
    store, warmed, draws = snapshots.current(), 0, list[Array]()
    if saved := store.load("chains"):
        sampler.restore(saved["sampler"])
        warmed, plan, draws = saved["warmed"], Plan(*saved["plan"]), saved.pop("draws")

    def offer(held: list[Array], warmed: int = windows) -> None:
        place = {"warmed": warmed, "draws": held}
        store.offer(
            "chains", lambda: place | {"plan": astuple(plan), "sampler": sampler.snapshot()}
        )

    for window in range(warmed, windows):
        if sampler.warm_up(window):
            break
        offer([], window + 1)
    while True:
        draws = _extended(sampler, draws, plan, offer)
        run = sampler.check(draws)
        if (new := sampler.next_plan(run, plan)) is None:
            return run
        if new.restart:
            sampler.retune(draws)
        stride = max(new.thinning // plan.thinning, 1)
        draws = [] if new.restart else [part[:, stride - 1 :: stride] for part in draws]
        plan = new
        del run  # it may hold hundreds of megabytes


def _extended(
    sampler: Sampler[R], held: list[Array], plan: Plan, offer: Callable[[list[Array]], None]
) -> list[Array]:
    """``held`` and further states, up to the plan's length."""
    draws = [np.empty((len(x), plan.length, x.shape[1]), x.dtype) for x in sampler.state()]
    done = held[0].shape[1] if held else 0
    for part, old in zip(draws, held, strict=False):
        part[:, :done] = old
    while done < plan.length and not sampler.exhausted():
        for _ in range(plan.thinning):
            sampler.update()
        for part, x in zip(draws, sampler.state(), strict=True):
            part[:, done] = x
        done += 1
        offer([part[:, :done] for part in draws])
    return [part[:, :done] for part in draws]
