"""A ``Step`` whose blocks are shared among workers, with the numbers that one worker would get."""

import os
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from wpcg.core.errors import DivergenceError, WorkerError, warn
from wpcg.core.sampling import child_seed, copied, seeded
from wpcg.core.solver import Move, Solver, Update
from wpcg.core.state import State
from wpcg.driver.iteration import Step
from wpcg.driver.result import Checkpoint, Result
from wpcg.driver.workers.ranks import launched_team
from wpcg.driver.workers.serve import Share
from wpcg.driver.workers.team import LocalTeam, Team

# Runs without "streams" in their ``info`` drew all of a group's numbers from one stream. To repeat
# one, put a set here: it gets the name of a solver whose numbers would otherwise differ.
one_stream: ContextVar[set[str] | None] = ContextVar("one_stream", default=None)


@dataclass
class Workers:
    """Those of one run. They start at the first group that they can share."""

    count: int | None  # as asked for; None takes the ranks, if the pipeline has joined any
    start: State
    solver: Solver
    _said: list[str] = field(default_factory=list)
    _team: Team | None = None
    _last: Checkpoint | None = None
    _draws: bool = False  # whether the solver's step has been seen to draw random numbers
    _idle: str | None = None  # why a step was not shared

    def __post_init__(self) -> None:
        ranks = launched_team.get()
        if ranks and self.count not in (None, 1, ranks.size):
            self._warn(f"workers={self.count} is ignored: the {ranks.size} ranks are the workers.")
        self.size = ranks.size if ranks and self.count != 1 else self.count or 1

    def around(self, step: Step, batched: bool) -> Step:
        """``step``, shared unless it is ``batched``."""
        return partial(self._step, step, batched)

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(self._team, LocalTeam):
            self._team.close()
        if isinstance(error, WorkerError):
            error.checkpoint = self._last

    def keep(self, checkpoint: Checkpoint) -> None:
        self._last = checkpoint

    def remark(self, result: Result) -> None:
        """Add the warnings, which are about speed alone, to the run's result."""
        if self.size > 1 and self._team is None and self._idle:
            self._warn(f"The {self.size} workers gained nothing, since {self._idle}.")
        result.warnings += self._said
        result.info["streams"] = "block"

    def _step(self, step: Step, batched: bool, state: State, move: Move) -> list[Update]:
        if batched or len(move.blocks) == 1:
            together = f"the {self.solver.name} solver moves its blocks together in these steps"
            self._idle = together if batched else "no two blocks step from the same state"
            return step(state, move)
        generators = self.solver.generators(state, move)
        untried = generators is None and self.size == 1 and not self._draws
        if untried and (updates := self._undivided(step, state, move)) is not None:
            return updates
        moves = [
            replace(move, blocks=(j,), taus=(tau,), generator=generator)
            for j, tau, generator in zip(
                move.blocks, move.taus, generators or _streams(move), strict=True
            )
        ]
        count = min(self.size, len(moves))
        ends = [-(-rank * len(moves) // count) for rank in range(count + 1)]
        shares = [Share(step, state, moves[ends[r] : ends[r + 1]]) for r in range(count)]
        made = self._joined().make(shares) if count > 1 else [shares[0].make()]
        if generators is None and any(drew for _, drew in made):
            child_seed(move.generator)  # so that the next group gets other streams
        return [update for updates, _ in made for update in updates]

    def _undivided(self, step: Step, state: State, move: Move) -> list[Update] | None:
        """The whole group's step; None if it drew random numbers, and so has to be divided."""
        before, noted = move.generator.get_state(), one_stream.get()
        try:
            updates = step(state, move)
        except DivergenceError:
            if noted is not None or torch.equal(before, move.generator.get_state()):
                raise
            updates = []
        if torch.equal(before, move.generator.get_state()):
            return updates
        if noted is not None:
            noted.add(self.solver.name)
            return updates
        self._draws = True
        move.generator.set_state(before)
        return None

    def _joined(self) -> Team:
        if self._team is None:
            self._team = launched_team.get() or self._local_team()
            self._team.introduce(self.start.problem, self.start.memory, self.solver)
        return self._team

    def _local_team(self) -> Team:
        if self.size > (blocks := len(self.start.marginals)):
            self._warn(f"Only {blocks} of the {self.size} workers are started, one for each block.")
            self.size = blocks
        affinity = getattr(os, "sched_getaffinity", None)
        cores, threads = len(affinity(0)) if affinity else os.cpu_count(), torch.get_num_threads()
        if cores and threads > 1 and self.size * threads > cores:
            self._warn(
                f"{self.size} workers of {threads} threads each compete for {cores} cores. Set "
                "threads=1, or in Python call torch.set_num_threads(1)."
            )
        return LocalTeam(self.size)

    def _warn(self, message: str) -> None:
        self._said.append(message)
        warn(message)


def _streams(move: Move) -> list[torch.Generator]:
    """A generator for each block of the move. The move's own is left as it is."""
    seed = child_seed(copied(move.generator))
    return [seeded(seed, place) for place in range(len(move.blocks))]
