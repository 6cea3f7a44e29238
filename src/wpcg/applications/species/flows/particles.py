"""The flow of species without diffusion, as the motion of particles in any dimension."""

import math

import numpy as np
import torch
from scipy.integrate import RK45

from wpcg.applications.species.flows.cells import CALL_WORK, allowed
from wpcg.applications.species.flows.equation import System
from wpcg.applications.species.flows.track import Laws, Request, StopError, Track
from wpcg.core.marginals import Array, Cloud
from wpcg.core.sampling import seeded, sobol
from wpcg.core.snapshots import Snapshot, attributes
from wpcg.numerics.clouds.size import RUNAWAY
from wpcg.solvers.particles.energy import Energy, Points
from wpcg.solvers.particles.pairs import MESH_FROM
from wpcg.solvers.particles.start import cut_start
from wpcg.solvers.particles.step import spread

FIRST = 256  # particles in a block in the first pass
RATIO = 4.0  # between passes
PROBES = 2**17  # points of the region swept at which obstacles are looked for
PARTICLE_WORK, MESH_WORK = 3, 100  # of a particle and of its share of a mesh; a pair costs one
LOOSE = 1e3  # a tolerance under which every step of a set length is accepted


class ObstacleError(Exception):
    """The particles' region holds an obstacle, which they could neither see nor slide along."""


class Characteristics:
    """dx/dt = −∇ δF/δρ_j(x), by the Dormand-Prince pair. A start of points is followed as it is."""

    unit = "particles"
    order = 1.0  # the highest that the error is trusted to have
    first, ratio = FIRST, RATIO

    def __init__(self, system: System, seed: int) -> None:
        self.system, self.seed, self.energy = system, seed, Energy(system.terms)
        self._seen: tuple[Array | None, float] = None, 0.0  # the last positions, and their F

    def cells(self, resolution: float) -> float:
        return resolution

    def __call__(self, request: Request) -> Track:
        terms, count = self.system.terms, round(request.resolution)
        xs = [
            cut_start(block, well, count, seeded(self.seed, j, count))
            for j, (block, well) in enumerate(zip(terms.blocks, terms.wells, strict=True))
        ]
        self._ends, self._track = np.cumsum([len(x) for x in xs])[:-1], Track(count)
        track, self._y = self._track, np.concatenate(xs).ravel()
        self._swept = [(x.min(0), x.max(0)) for x in xs]
        track.start = self._laws()
        track.log(0.0, self._objective())
        unit = min(filter(None, map(spread, xs)), default=1.0)
        trial = None
        if saved := request.resume:
            vars(self).update(saved["own"])
            track = self._track = Track.restored(saved["track"])
            trial = saved["trial"]
        try:
            for target in request.times[len(track.frames) :]:
                if target > track.reached:
                    self._advance(target, request, unit, trial)
                track.keep(self._laws())
                trial = None
        except StopError as stop:
            track.status, track.cause = stop.status, stop.cause
        self._look_for_obstacles()
        track.last = self._laws()
        return track

    def _advance(self, target: float, request: Request, unit: float, trial: float | None) -> None:
        """``trial`` is the next step to try, if the way to ``target`` has been begun."""
        track, step, work = self._track, request.step, self._track.work
        control: dict[str, float] = {"rtol": 1e-12, "atol": request.tolerance * unit}
        if step is not None:
            first = min(step, target - track.reached)
            control = {"rtol": LOOSE, "atol": LOOSE * unit, "max_step": step, "first_step": first}
        stepper = RK45(self._velocity, track.reached, self._y, target, **control)
        if trial is not None:
            stepper.h_abs, track.work = trial, work

        def snapshot() -> Snapshot:
            own = attributes(self, "_y", "_swept")
            return {"own": own, "track": track.snapshot(), "trial": stepper.h_abs}

        while stepper.status == "running":
            if stepper.step() is not None or not np.abs(stepper.y).max() < RUNAWAY:
                if any(kernel.pole[0] < 0 for kernel in self.system.terms.interactions.values()):
                    raise StopError("blow_up", "particles collide under a singular attraction")
                raise StopError("diverged", "particles ran off to infinity, or met a NaN")
            self._y = stepper.y
            self._swept = [
                (np.minimum(low, x.min(0)), np.maximum(high, x.max(0)))
                for (low, high), x in zip(self._swept, self._points(self._y), strict=True)
            ]
            track.log(stepper.t, self._objective())
            if track.work > request.budget:
                raise StopError("max_iterations", "the limit on work was reached")
            request.offer(snapshot)

    def _points(self, y: Array) -> Points:
        """Held at the walls. Periodic coordinates run free."""
        xs = np.split(y.reshape(-1, self.system.dim), self._ends)
        boxes = self.energy.boxes
        return [
            np.where(box.periodic, x, x.clip(box.lower, box.upper))
            for box, x in zip(boxes, xs, strict=True)
        ]

    def _velocity(self, _: float, y: Array) -> Array:
        xs, velocities = self._points(y), []
        value, gradients = self.energy(xs)
        self._seen = y, value
        for j, (x, box) in enumerate(zip(xs, self.energy.boxes, strict=True)):
            velocity = -len(x) * self.system.mobilities[j] * gradients[j]
            held = np.where(velocity < 0, x <= box.lower, x >= box.upper) & ~box.periodic
            velocities.append(np.where(held, 0.0, velocity))
            meshed = len(x) >= MESH_FROM.get(self.system.dim, math.inf) and not self.energy.periodic
            pairs = len(self.system.terms.partners(j)) * (MESH_WORK if meshed else len(x))
            self._track.work += 4 * CALL_WORK + len(x) * (PARTICLE_WORK + pairs)
        return np.concatenate(velocities).ravel()

    def _objective(self) -> float:
        xs, (at, value) = self._points(self._y), self._seen
        kernels = self.system.terms.interactions
        diagonal = sum(
            kernels[j, j].at_zero / (2 * len(x)) for j, x in enumerate(xs) if (j, j) in kernels
        )
        return (value if at is self._y else self.energy(xs)[0]) + diagonal

    def _laws(self) -> Laws:
        pairs = zip(self.energy.boxes, self._points(self._y), strict=True)
        return tuple(Cloud(torch.from_numpy(box.wrap(x))) for box, x in pairs)

    def _look_for_obstacles(self) -> None:
        wells, boxes = self.system.terms.wells, self.energy.boxes
        for well, box, (low, high) in zip(wells, boxes, self._swept, strict=True):
            if well is not None and self._track.status != "diverged":
                probes = low + (high - low) * sobol(PROBES, self.system.dim).numpy()
                if not allowed(well, box, box.clip(probes)).all():
                    raise ObstacleError
