"""Whether torchrun or srun started this process as one of several ranks. Imports nothing heavy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# Children inherit a launcher's variables. This one tells them that their parent is the rank.
CLAIMED = "WPCG_RANK_CLAIMED"
MOST_WORKERS = 1024  # more is a typing slip


@dataclass(frozen=True)
class Launch:
    launcher: str
    rank: int
    size: int
    one_machine: bool


def launch() -> Launch | None:
    """None for a lone process, and for a job of a sweep, which submitit also starts by srun."""
    env = os.environ
    if CLAIMED in env or "SUBMITIT_EXECUTOR" in env:
        return None
    if "TORCHELASTIC_RUN_ID" in env:
        size = int(env["WORLD_SIZE"])
        found = Launch("torchrun", int(env["RANK"]), size, int(env["LOCAL_WORLD_SIZE"]) == size)
    elif "SLURM_STEP_NUM_TASKS" in env:  # sbatch alone sets SLURM_NTASKS, and starts one process
        size, nodes = int(env["SLURM_STEP_NUM_TASKS"]), env.get("SLURM_STEP_NUM_NODES")
        found = Launch("srun", int(env["SLURM_PROCID"]), size, nodes == "1")
    else:
        return None
    return found if found.size > 1 else None


@contextmanager
def variable(name: str, value: str) -> Iterator[None]:
    """An environment variable, set for the length of a block."""
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = before
