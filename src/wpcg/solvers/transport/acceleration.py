"""What ``step=auto`` adds: a Gaussian start, damping, and a joint Newton shift of all means."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from wpcg.core.sampling import seeded
from wpcg.core.solver import Acceleration
from wpcg.core.state import State
from wpcg.numerics.newton import backtrack
from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.maps import Map
from wpcg.solvers.transport.system import System
from wpcg.solvers.transport.translation import linearized, shift_size, shifted

UNLIMITED = 1e4  # τ, in units of the time in which a block relaxes
NARROWINGS, NARROWER = 12, 4  # the most times that a wide start is shrunk, and by what factor
SLACK = 1e-5  # a rise of F, in units of the temperature, that integration error could explain
TRUSTED = 0.05  # sds; F cannot resolve the effect of a shorter shift
NEGLIGIBLE = 1e-6  # sds; a shorter shift is not worth new averages of V
TRIES = 23  # lengths of a shift, each half the last; each costs an evaluation of F


@dataclass(frozen=True)
class TransportAcceleration(Acceleration):
    system: Callable[[State], System]

    def taus(self, state: State, simultaneous: bool) -> list[float]:
        system = self.system(state)
        return [UNLIMITED * system.relaxation_time(j) for j in system.indices]

    def start(self, state: State) -> State:
        return warm_start(self.system(state)).state

    def improve(self, before: State, after: State, simultaneous: bool) -> State:
        old, new = self.system(before), self.system(after)
        whole = all(a is not b for a, b in zip(before.marginals, after.marginals, strict=True))
        new = translated(damped(old, new) if simultaneous and len(after.marginals) > 1 else new)
        if not whole or new.smoothed:
            return new.state.remembering(gain=math.inf)
        rounding = 4 * torch.finfo(new.dtype).eps * abs(new.energy())
        return new.state.remembering(gain=abs(old.energy() - new.energy()) + rounding)


def translated(system: System) -> System:
    """Move all means at once, which coordinate steps do slowly when they are strongly coupled."""
    if len(system.indices) == 1:
        return system
    shifts = linearized(system).newton()
    size = shift_size(system, shifts)
    if not NEGLIGIBLE < size < math.inf:
        return system
    if size < TRUSTED:
        return shifted(system, shifts, 1.0)
    search = backtrack(
        lambda share: shifted(system, shifts, share),
        lambda trial, _: trial.energy() < system.energy(),
        tries=TRIES,
    )
    return search.point if search.accepted else system


def damped(before: System, after: System) -> System:
    """Shorten a parallel iteration until F does not rise; 1/m of it is safe when F is convex."""
    if after.smoothed:  # then F is not the function that the steps lower
        return after
    temperature = sum(before.local(j).temperature for j in before.indices)
    highest = before.energy() + SLACK * temperature + 1e-14 * abs(before.energy())

    def trial(share: float) -> System:
        if share == 1:
            return after
        maps = {}
        for j in after.indices:
            old, new = before.map(j), after.map(j)
            blend = replace(
                new,
                weights=old.weights.lerp(new.weights, share),
                coefficients=old.coefficients.lerp(new.coefficients, share),
            )
            maps[j] = blend if after.objective(j).allows(blend.placement) else old
        return after.moved(maps)

    shortest = 1 / (4 * len(after.indices))
    return backtrack(trial, lambda new, share: share <= shortest or new.energy() <= highest).point


def warm_start(system: System) -> System:
    """Gaussians in place of other starts, at the potential's mode if it knows one.

    A normal base has evenly spread points and smooth tails, which makes the fit more accurate.
    """
    generator, maps = seeded(0), {}
    for j in system.indices:
        old = system.map(j)
        if not old.base.normal and old.block.internal is not None:
            (n, dim), count = old.base.points.shape, 1 + old.features.learns
            bases = [Base.standard(n, dim, generator) for _ in range(count)]
            matrix = old.coefficients[: 1 + dim]
            maps[j] = Map.affine(old.block, bases, old.features, matrix, generator)
    if maps and math.isfinite((trial := system.moved(maps)).energy()):
        system = trial
    if (laplace := system.state.problem.potential.laplace()) is not None:
        mode = laplace[0]
        dims = [block.dim for block in system.state.problem.blocks]
        shifts = [
            system.map(j).link.latent(part) - system.map(j).placement.latent.mean(0)
            for j, part in enumerate(torch.tensor(mode, device=system.device).double().split(dims))
        ]
        if (trial := shifted(system, shifts, 1.0)).energy() < system.energy():
            system = trial
    return _narrowed(system)


def _narrowed(system: System) -> System:
    """Shrink a start that is far too wide, since V's tails say little about its minimum."""
    diffusing = [j for j in system.indices if system.map(j).block.internal is not None]
    for _ in range(NARROWINGS if diffusing else 0):
        maps = {}
        for j in diffusing:
            old = system.map(j)
            maps[j] = old.with_coefficients(
                torch.cat([old.coefficients[:1], old.coefficients[1:] / NARROWER])
            )
        trial = system.moved(maps)
        if math.isfinite(system.energy()) and not trial.energy() < system.energy():
            break
        system = trial
    return system
