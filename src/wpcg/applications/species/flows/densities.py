"""The flow of densities on a lattice that follows them, in one or two dimensions."""

import math
from dataclasses import astuple, replace

import numpy as np

from wpcg.applications.species.flows import chebyshev
from wpcg.applications.species.flows.collapse import collapsing
from wpcg.applications.species.flows.equation import Equation, System
from wpcg.applications.species.flows.start import Start, widened
from wpcg.applications.species.flows.track import Laws, Request, StopError, Track
from wpcg.applications.species.flows.window import MovingWindow, aligned, edges
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice, along_axes, interpolation, profile
from wpcg.core.snapshots import Snapshot, attributes
from wpcg.numerics.lattices.remap import remap_masses
from wpcg.numerics.lattices.window import Extent

FIRST = {1: 40, 2: 24}  # cells across the mass in the first pass
RATIO = {1: 2.0, 2: 1.5}  # between passes, so that each costs about four times the last
TAIL = 3e-3  # of the accuracy: the mass and variance that may lie beyond each side
START_FITS = 6  # of a lattice to the start; a heavy tail would go on widening it
OUTGROWN = 2.0  # the width, over that planned for, at which a lattice among obstacles is replanned
# Of the start's width: the narrowest window. Without diffusion, a narrower block is a point.
ZOOM, ZOOM_TO_A_POINT = 1e-6, 1e-3
ESCAPE = 1e15  # of the start's width: the widest
COURANT = 0.8  # the cells that drift may cross in a step
SAFETY, CHANGE = 0.8, (0.2, 4.0)  # of the step that the error suggests, and its limits
SHORTEST = 1e-13  # of the time: the step at which a flow is given up
HATS = 17  # along an axis: a step's error is measured against so many, since W2 ignores ripples
RIPPLES = 0.02  # the weight of the error cell by cell, which catches an instability early
SUBDIVISION = {1: 8, 2: 3}  # of the cells of a result, whose steps would be its largest error
KEPT_CELLS = 2**25  # in all of a pass's results, up to which they are subdivided: 270 MB
OVERFULL = 0.01  # the share of a start's mass above a hard limit that deserves a warning


class _ReplanError(Exception):
    """The pass has met an obstacle, or outgrown its lattice among obstacles."""


class Densities:
    """Makes the passes. Among obstacles, it remembers the extent that the flow covers."""

    unit = "cells across the mass"
    order = 2.0  # the highest that the error is trusted to have

    def __init__(self, system: System, accuracy: float, seed: int) -> None:
        self.system, self.tail, terms = system, TAIL * min(accuracy, 1e-2), system.terms
        self.first, self.ratio = FIRST[system.dim], RATIO[system.dim]
        self.starts = [Start(b, v, seed) for b, v in zip(terms.blocks, terms.wells, strict=True)]
        self.plan: Extent | None = None
        self.edges: list[list[tuple[float, float]]] = []

    def cells(self, resolution: float) -> float:
        """How many a pass holds for each block, without the margins."""
        return float(resolution**self.system.dim)

    def __call__(self, request: Request) -> Track:
        if request.resume:
            vars(self).update(request.resume["owner"])
        while True:
            try:
                return _Pass(self, request).run()
            except _ReplanError as error:
                low, high = error.args
                if self.plan is not None:
                    low, high = np.minimum(low, self.plan[0]), np.maximum(high, self.plan[1])
                self.plan, self.edges = (low, high), edges(self.system, low, high)
                request = replace(request, resume=None)


class _Pass:
    def __init__(self, owner: Densities, request: Request) -> None:
        self.owner, self.system, self.request = owner, owner.system, request
        self.track, self.now, self.dt = Track(request.resolution), 0.0, math.inf
        self.window = MovingWindow(self.system.hull, request.resolution, owner.tail)
        if owner.plan is not None:
            fixed = aligned(self.system, owner.plan, owner.edges, request.resolution)
            self.window = replace(self.window, fixed=fixed)
            counts = (owner.plan[1] - owner.plan[0]) / fixed[1]
            self.track.resolution = float(counts.prod() ** (1 / len(counts)))
        self._start()
        self.track.start = self._laws()
        self.track.log(0.0, self.equation.objective(self.mass))
        if request.resume:
            self._restore(request.resume)

    def _snapshot(self) -> Snapshot:
        return {
            "owner": attributes(self.owner, "plan", "edges"),
            "own": attributes(self, "now", "dt", "mass", "slope", "extent"),
            "lattice": astuple(self.lattice),
            "equation": self.equation.snapshot(),
            "track": self.track.snapshot(),
        }

    def _restore(self, snapshot: Snapshot) -> None:
        self._use(Equation(self.system, Lattice(*snapshot["lattice"])))
        self.equation.restore(snapshot["equation"])
        self.track = Track.restored(snapshot["track"])
        vars(self).update(snapshot["own"])

    def _start(self) -> None:
        starts, boxes = self.owner.starts, self.system.boxes
        lows = [box.lower.clip(s.extent[0]) for box, s in zip(boxes, starts, strict=True)]
        highs = [box.upper.clip(None, s.extent[1]) for box, s in zip(boxes, starts, strict=True)]
        low, high = widened(np.min(lows, 0), np.max(highs, 0))
        points = np.concatenate([start.points for start in starts])
        core = widened(points.min(0), points.max(0))
        for _ in range(START_FITS):
            lattice = self.window.around(low, high)
            equation = self._equation(lattice)
            masses = np.stack(
                [s.masses(lattice, r.open) for s, r in zip(starts, equation.rooms, strict=True)]
            )
            low, high = self.window.occupied(*(GridMarginal(lattice, m) for m in masses))
            low, high = np.minimum(low, core[0]), np.maximum(high, core[1])
            if self.window.suits(lattice, low, high):
                break
        if not np.isfinite(masses).all():
            raise InputError("A start lies where its potential is infinite.")
        self.width = high - low
        zoom = ZOOM if any(b.internal for b in self.system.terms.blocks) else ZOOM_TO_A_POINT
        self.window = replace(self.window, finest=zoom * self.width / self.window.cells)
        self._adopt(equation, masses)
        moved = np.abs(equation.cells.shaped(self.mass) - masses).reshape(len(masses), -1).sum(1)
        self.track.warnings = [
            f"The start of block {block.name!r} exceeds its hard limit, and was spread out first."
            for block, share in zip(self.system.terms.blocks, moved / 2, strict=True)
            if share > OVERFULL
        ]

    def _equation(self, lattice: Lattice) -> Equation:
        plan, width = self.owner.plan, lattice.upper - lattice.lower
        if plan is not None and (width > OUTGROWN * (plan[1] - plan[0])).any():
            raise _ReplanError(lattice.lower, lattice.upper)
        equation = Equation(self.system, lattice)
        if plan is None and any(room.obstructed for room in equation.rooms):
            raise _ReplanError(lattice.lower, lattice.upper)
        return equation

    def _adopt(self, equation: Equation, masses: Array) -> None:
        self._use(equation)
        free = np.stack([room.open for room in equation.rooms])
        self.mass = equation.limited(equation.mended(equation.cells.flat(masses * free)))
        self.slope, self.extent = equation.rate(self.mass), self._occupied(self.mass)

    def _use(self, equation: Equation) -> None:
        self.equation, self.lattice = equation, equation.lattice
        self._hats = [
            interpolation(np.linspace(0, HATS - 1, n), HATS, 2).T for n in self.lattice.shape
        ]

    def run(self) -> Track:
        track = self.track
        try:
            for target in self.request.times[len(track.frames) :]:
                while self.now < target:
                    self._follow()
                    self.dt = self._step(self.dt, target)
                    track.log(self.now, self.equation.objective(self.mass))
                    self._check()
                    self.request.offer(self._snapshot)
                track.keep(self._laws(), max([self._misplaced(), *track.floors]))
        except StopError as stop:
            track.status, track.cause = stop.status, stop.cause
        track.last = track.frames[-1] if track.status == "finished" else self._laws()
        track.work += self.equation.work
        return track

    def _follow(self) -> None:
        """Change the lattice if the mass has moved, spread or gathered."""
        masses, extent = self.equation.cells.shaped(self.mass), self.extent
        if not self.window.suits(self.lattice, *extent):
            if (extent[1] - extent[0] > ESCAPE * self.width).any():
                raise StopError("diverged", "mass ran off to infinity")
            if (lattice := self.window.around(*extent)) != self.lattice:
                self.track.work += self.equation.work
                masses = self._remapped(masses, lattice)
                self._adopt(self._equation(lattice), masses)

    def _remapped(self, masses: Array, lattice: Lattice) -> Array:
        return remap_masses(masses, self.lattice, lattice, self.system.periodic, point_values=True)

    def _step(self, dt: float, target: float) -> float:
        """One accepted step of at most ``dt``. Returns the step to try next."""
        equation, fixed = self.equation, self.request.step
        radius, crossings = equation.stiffness(self.mass)
        if not math.isfinite(radius + self.slope.sum()):
            raise StopError("diverged", "the first variation of F became NaN or infinite")
        if dt == math.inf and not fixed:  # the first step, short enough for a start with jumps
            dt = 1 / radius if radius else target
        stable = min(chebyshev.longest(radius), COURANT / crossings if crossings else math.inf)
        dt = min(fixed or dt, stable)
        while dt > SHORTEST * self.now and dt > 1e-300:
            left = target - self.now
            taken = left / math.ceil(left / dt - 1e-9) if left < 1e9 * dt else dt
            raw = chebyshev.advance(equation.rate, self.mass, self.slope, taken, radius)
            error = math.inf
            if np.isfinite(raw.sum()):
                mended = equation.mended(raw)
                mass = equation.limited(mended)
                slope = equation.rate(mass)
                own = chebyshev.local_error(raw - self.mass, self.slope, slope, taken)
                error = 0.0 if fixed else self._size(own, mended - raw) / self.request.tolerance
                if self._spilt(extent := self._occupied(mass)) or not math.isfinite(slope.sum()):
                    error = math.inf
            factor = float(np.clip(SAFETY / (error + 1e-9) ** (1 / 3), *CHANGE))
            if error <= 1:
                self.mass, self.slope, self.extent = mass, slope, extent
                self.now = target if taken == left else self.now + taken
                return max(taken * factor, dt if taken < dt / 2 else 0.0)
            dt = taken * factor
        raise StopError("diverged", "the time step fell to nothing")

    def _size(self, error: Array, clipped: Array) -> float:
        """Of a step's error, as a share of a block's mass."""
        errors = self.equation.cells.shaped(error + clipped)
        return max(
            float(np.abs(along_axes(self._hats, e)).sum() + RIPPLES * np.abs(e).sum())
            for e in errors
        )

    def _occupied(self, mass: Array) -> Extent:
        masses = self.equation.cells.shaped(mass)
        return self.window.occupied(*(GridMarginal(self.lattice, m) for m in masses))

    def _spilt(self, extent: Extent) -> bool:
        """Whether a step has brought mass to an open side of the lattice."""
        now, before = (self.window.near_side(self.lattice, *e, 1) for e in (extent, self.extent))
        return now and not before

    def _check(self) -> None:
        shrunk = bool((self.lattice.spacing < 2 * self.window.finest).any())
        masses = self.equation.cells.shaped(self.mass)
        if (j := collapsing(self.system, self.lattice, masses, shrunk)) is not None:
            raise StopError("blow_up", f"block {self.system.terms.blocks[j].name!r} collapses")
        if self.track.work + self.equation.work > self.request.budget:
            raise StopError("max_iterations", "the limit on work was reached")

    def _misplaced(self) -> float:
        """The share of a block's mass that lies between an obstacle's edge and its cells' faces."""
        lattice, total = self.lattice, np.zeros(len(self.mass))
        for axis, along in enumerate(self.owner.edges):
            profiles = np.array([profile(m, axis) for m in self.equation.cells.shaped(self.mass)])
            for place, length in along:
                at = (place - lattice.lower[axis]) / lattice.spacing[axis]
                beside = profiles[:, max(round(at) - 1, 0) : max(round(at) + 1, 0)]
                total += abs(at - round(at)) * length * beside.max(1, initial=0.0)
        return float(total.max())

    def _laws(self) -> Laws:
        lattice, masses = self.lattice, self.equation.cells.shaped(self.mass)
        if self.owner.plan is None and not self.equation.ceilings:
            room = (KEPT_CELLS / (masses.size * len(self.request.times))) ** (1 / lattice.dim)
            cells = int(np.clip(room, 1, SUBDIVISION[lattice.dim])) * np.array(lattice.shape)
            lattice = Lattice.over(lattice.lower, lattice.upper, cells)
            masses = self._remapped(masses, lattice)
        return tuple(GridMarginal(lattice, np.ascontiguousarray(m / m.sum())) for m in masses)
