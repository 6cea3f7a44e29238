"""A user's own solver that draws random numbers, and a script for every rank of a launcher."""

import os
import signal
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import torch

import wpcg


def problem(blocks=4):
    weight = torch.rand(1, generator=torch.Generator().manual_seed(1)) / 4  # in a closure
    return wpcg.Problem(
        [wpcg.Block(f"x{j}") for j in range(blocks)],
        lambda *x: (sum(v**2 for v in x) + weight * sum(x) ** 2)[..., 0] / 2,
    )


@dataclass(frozen=True)
class Noisy(wpcg.Solver):
    """A Langevin step. It notes who steps in ``log``, and block 3 meets ``fault`` at k = 3."""

    name = "noisy"
    log: str | None = None
    fault: str | None = None

    def init(self, problem, generator, device, dtype):
        starts = torch.randn(len(problem.blocks), 8, 1, generator=generator, dtype=dtype)
        return wpcg.State(problem, tuple(map(wpcg.Cloud, starts)))

    def step(self, state, move):
        if self.log:
            Path(f"{self.log}-{os.getpid()}").touch()
        if 3 in move.blocks and move.iteration == 3:
            self.misbehave()
        updates = []
        for j, tau in zip(move.blocks, move.taus, strict=True):
            x = state.marginals[j].points
            noise = torch.randn(x.shape, generator=move.generator, dtype=x.dtype)
            x = x - tau * move.potential.field(j).gradient(x) + (2 * tau) ** 0.5 * noise
            updates.append(wpcg.Update(wpcg.Cloud(x)))
        return updates

    def misbehave(self):
        if self.fault == "diverge":
            raise wpcg.DivergenceError("block 3 flew off")
        if self.fault == "raise":
            raise KeyError("block 3")
        if self.fault == "warn":
            warnings.warn("block 3 is odd", RuntimeWarning, stacklevel=1)
        if self.fault in ("die", "kill the leader") and not Path(f"{self.log}.died").exists():
            Path(f"{self.log}.died").touch()
            os.kill(os.getpid() if self.fault == "die" else os.getppid(), signal.SIGKILL)

    def objective(self, state):
        return state.average.energy()


def solve(workers, **settings):
    return wpcg.minimize(
        problem(), solver=Noisy(**settings), step=0.1, iterations=5, workers=workers
    )


if __name__ == "__main__":
    for _ in range(2):
        result = solve(2, log=f"{sys.argv[1]}/stepped")
    Path(f"{sys.argv[1]}/answer-{os.getpid()}").write_text(repr(result.objective))
