"""The ranks of torchrun or srun as workers. All run the same program, and rank 0 does its work."""

import itertools
import os
import pickle
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import torch.distributed as dist

from wpcg.core.errors import check_count
from wpcg.core.problem import Problem
from wpcg.driver.result import Result
from wpcg.driver.workers.launch import CLAIMED, MOST_WORKERS, Launch, launch, variable
from wpcg.driver.workers.pickling import Codec
from wpcg.driver.workers.serve import pickled_error, serve
from wpcg.driver.workers.team import Team
from wpcg.driver.workers.wire import MEETING, Wire, on_loopback

P = ParamSpec("P")
T = TypeVar("T")

launched_team: ContextVar[Team | None] = ContextVar("launched_team", default=None)
_meetings = itertools.count()  # a program may call ``minimize`` many times


def on_ranks(minimize: Callable[P, Result]) -> Callable[P, Result]:
    """Under a launcher, ``workers`` above 1 joins the ranks, and each returns rank 0's result."""

    @wraps(minimize)
    def joined(*args: P.args, **kwargs: P.kwargs) -> Result:
        if (workers := kwargs.get("workers")) is not None:
            check_count("workers", workers, most=MOST_WORKERS)
        if workers in (None, 1) or (ranks := launch()) is None:
            return minimize(*args, **kwargs)
        result = together(
            ranks, lambda: minimize(*args, **kwargs), lambda own: replace(own, problem=None)
        )
        result.problem = result.problem or cast(Problem, args[0] if args else kwargs["problem"])
        return result

    return joined


def together(launch: Launch, work: Callable[[], T], pass_on: Callable[[T], T]) -> T:
    """Rank 0 does ``work``, with the others as its team. They get ``pass_on`` of its value."""
    restart = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    store = dist.PrefixStore(f"wpcg/{restart}/{next(_meetings)}", _store(launch))
    loopback = launch.one_machine and "GLOO_SOCKET_IFNAME" not in os.environ
    with on_loopback() if loopback else nullcontext():
        wire = Wire(store, launch.rank, launch.size)
    if launch.rank:
        outcome: T | BaseException = pickle.loads(serve(wire))
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome
    connected = Future[Wire]()
    connected.set_result(wire)
    token = launched_team.set(team := Team(launch.size, connected))
    try:
        with variable(CLAIMED, "1"):
            value = work()
        last_word = Codec().dumps(pass_on(value))
    except BaseException as error:
        team.close(pickled_error(error, Codec()))
        raise
    finally:
        launched_team.reset(token)
    team.close(last_word)
    return value


@cache
def _store(launch: Launch) -> "dist.Store":
    """torchrun's own store. srun has none, so its ranks meet in a file in the working folder."""
    if launch.launcher == "torchrun":
        store: dist.Store = next(dist.rendezvous("env://", timeout=MEETING))[0]
        return store
    step = "-".join(
        os.environ.get(f"SLURM_{k}", "0") for k in ("JOB_ID", "STEP_ID", "RESTART_COUNT")
    )
    return dist.FileStore(str(Path.cwd() / f".wpcg-ranks-{step}"), launch.size)
