"""``evolve``: checks its arguments, and repeats the flow at finer resolutions until two agree."""

import itertools
import math
import reprlib
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.species.flows import error
from wpcg.applications.species.flows.densities import Densities
from wpcg.applications.species.flows.equation import System
from wpcg.applications.species.flows.flow import Flow, Status
from wpcg.applications.species.flows.particles import Characteristics, ObstacleError
from wpcg.applications.species.flows.track import Request, Track
from wpcg.core import limits, snapshots
from wpcg.core.errors import InputError, check_count, check_positive, warn
from wpcg.core.marginals import Array
from wpcg.core.problem import Problem
from wpcg.core.snapshots import Snapshot, attributes
from wpcg.core.threads import serial_blas
from wpcg.potentials.masses import with_unit_masses
from wpcg.solvers.particles.terms import Terms

ACCURACY = 1e-3  # by default: a second or so for a smooth flow, and still in reach beside a jump
FINEST_ACCURACY = 1e-10
MOST_TIMES = 2000  # whose marginals are held, at two resolutions
PASSES = 3  # the fewest: two gaps are needed to see the order
WORK = 2000  # evaluations of each of ``max_cells`` in the finest pass: half a minute by default
BLOW_UP_WORK = 0.1  # the share of that spent once two passes have blown up
BLOW_UP_TIME = 0.02  # the relative error sought in the time of a blow-up
# A second-order method's error is its tolerance for a step to the power 2/3. The tolerance is
# set for about the accuracy in the first pass, and falls so that the gaps show that error too.
TIME_SHARE, TIGHTENING = 5.0, 1.5
AHEAD = 0.03  # of the last gap: no step need be more exact while the cells are that far off
LOOSEST = 2e-3  # accuracy that the steps are ever set for


@serial_blas()
def evolve(
    problem: Problem,
    times: Sequence[float] | float,
    accuracy: float | None = None,
    *,
    cells: int | None = None,
    step: float | None = None,
    max_cells: int = 512**2,
    seed: int = 0,
    passes: int | None = None,
) -> Flow:
    """Follow the Wasserstein gradient flow of F from each block's ``init``:

        ∂ρ_j/∂t = ∇·(ρ_j ∇[V_j − Σ_i K_ij ∗ ρ_i + h_j'(ρ_j) + ∂local/∂ρ_j]).

    It is the limit of WPCG's iterates as τ → 0. The flow is computed at finer and finer
    resolutions in space and time until their differences show the accuracy asked for.

    Args:
        problem: From ``species``, or one block with any V. Diffusion needs one or two dimensions.
        times: At which to return the marginals: increasing, from 0 on.
        accuracy: The error allowed in means, sds and quantiles, as a share of each block's widest
            sd; by default 1e-3.
        cells: Cells across the mass along each axis, or particles, in place of that search.
        step: With ``cells``, a fixed time step. It is shortened where stability demands.
        max_cells: The most cells or particles of a block. The limit on work grows with it.
        seed: For a start that has to be sampled.
        passes: Stop after this many resolutions, as the flow did that was interrupted there.

    Example:
        >>> flow = evolve(wpcg.barenblatt(start_time=0.1), times=[0.1, 0.4], accuracy=1e-4)
        >>> wpcg.Barenblatt(0.5).distance(flow.marginals[1]["density"]) < 1e-4
        True
    """
    began, system, times = time.perf_counter(), _system(problem), checked_times(times)
    accuracy = ACCURACY if accuracy is None else accuracy
    check_positive("accuracy", accuracy)
    if accuracy < FINEST_ACCURACY:
        raise InputError(f"accuracy must be at least {FINEST_ACCURACY:g}, not {accuracy!r}.")
    check_count("max_cells", max_cells, least=256, most=limits.MAX_GRID_CELLS)
    check_count("seed", seed, least=0)
    if cells is not None:
        check_count("cells", cells, least=16, most=limits.MAX_GRID_CELLS)
    if passes is not None:
        check_count("passes", passes)
    if step is not None:
        check_positive("step", step)
        if cells is None:
            raise InputError("A set step needs set cells too; accuracy chooses both by itself.")
    _check_held(system, len(times), cells)
    search = _Search(system, times, float(accuracy), cells, step, max_cells, passes, began)
    with np.errstate(all="ignore"):  # NaN and overflow are looked for, and end the flow
        try:
            search.run(_method(system, accuracy, seed))
        except ObstacleError:
            if system.dim > 2:
                raise InputError("evolve takes obstacles in one or two dimensions only.") from None
            search.run(Densities(system, accuracy, seed))
        flow = search.flow(problem.names)
    flow.seconds = time.perf_counter() - search.began
    for message in flow.warnings:
        warn(message)
    return flow


def _system(problem: Problem) -> System:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an object such as wpcg.species(...), not {problem!r}.")
    blocks, reason = problem.blocks, Terms.refusal(problem)
    if len({(b.dim, *b.box.periods, *b.box.lower[b.box.periodic]) for b in blocks}) > 1:
        reason = "its blocks do not share one space, with the same periodic axes"
    if reason:
        raise InputError(f"evolve cannot take this problem: {reason}. {_ADVICE}")
    unit = with_unit_masses(problem)
    terms = Terms.of(unit)
    if not all(kernel.integrable for kernel in terms.interactions.values()) and not _given(terms):
        raise InputError("evolve cannot take this problem: a kernel is not integrable at zero.")
    return System(terms, 1 / np.array([block.mass for block in blocks]), unit.local)


_ADVICE = "minimize with a set step and tolerance=0 follows its flow to first order."


def _given(terms: Terms) -> bool:
    """Whether the flow is that of the user's own points."""
    return all(isinstance(b.init, torch.Tensor) and b.internal is None for b in terms.blocks)


def _method(system: System, accuracy: float, seed: int) -> Densities | Characteristics:
    terms, kernels = system.terms, system.terms.interactions.values()
    free = system.local is None and all(block.internal is None for block in terms.blocks)
    # Under a kernel with a kink or a pole, particles collide long before a density does.
    if free and (_given(terms) or all(kernel.smooth for kernel in kernels)):
        return Characteristics(system, seed)
    if system.dim > 2:
        raise InputError(
            f"evolve takes diffusion and singular kernels in one or two dimensions, and this "
            f"problem has {system.dim}. {_ADVICE}"
        )
    return Densities(system, accuracy, seed)


def _check_held(system: System, times: int, cells: int | None) -> None:
    """Where the user sets the resolution, no limit on the work bounds the memory."""
    blocks = system.terms.blocks
    given = sum(block.init.numel() for block in blocks if isinstance(block.init, Tensor))
    held = given if _given(system.terms) else (cells or 0) * len(blocks)
    check_count("times × cells or coordinates", times * held, least=0, most=limits.MAX_FLOW_NUMBERS)


def checked_times(times: Any) -> list[float]:
    with suppress(TypeError):  # a single time has no length
        check_count("The number of times", len(times), least=0, most=MOST_TIMES)
    try:
        array = np.array(times.tolist() if isinstance(times, Tensor) else times, float, ndmin=1)
    except (TypeError, ValueError):
        array = np.empty(0)
    ordered = array.ndim == 1 and len(array) and array[0] >= 0 and (np.diff(array) > 0).all()
    if not (ordered and np.isfinite(array).all()):
        shown = reprlib.repr(times)
        raise InputError(f"times must be finite, increasing and not negative, not {shown}.")
    return list(array.tolist())


def _ratios(tracks: list[Track]) -> tuple[float, float]:
    """Of the last three resolutions."""
    coarse, middle, fine = (track.resolution for track in (tracks[0], *tracks)[-3:])
    return middle / coarse, fine / middle


@dataclass
class _Search:
    """The passes made so far, and the error of the finest."""

    system: System
    times: list[float]
    accuracy: float
    cells: int | None
    step: float | None
    max_cells: int
    most_passes: int | None
    began: float
    tracks: list[Track] = field(default_factory=list)
    errors: Array = field(default_factory=lambda: np.empty(0))
    gaps: Array = field(default_factory=lambda: np.empty(0))
    passes: int = 0  # whole ones, by any method
    interrupted: bool = False

    def run(self, method: Densities | Characteristics) -> None:
        self.tracks, self.method, self.gaps = [], method, np.empty(0)
        first, resume = self._restore()
        resolution, budget = self._first(), float(WORK * self.max_cells)
        may_collapse = [block.internal is None for block in self.system.terms.blocks]
        try:
            for self._level in itertools.count(first):
                k, gaps = self._level, self.gaps
                if method.cells(resolution * (refined := method.ratio**k)) > 1.01 * self.max_cells:
                    break
                aim = max(self.accuracy, AHEAD * gaps[np.isfinite(gaps)].max(initial=0.0))
                tolerance = (TIME_SHARE * min(aim, LOOSEST)) ** 1.5 / refined**TIGHTENING
                # A set step shrinks with the cells, so that the gaps show its error too.
                step = self.step and self.step * method.ratio ** (PASSES - 1 - k)
                asked = (self.times, resolution * refined, tolerance, step, budget)
                track, resume = method(Request(*asked, self._offer, resume)), None
                if self.tracks and track.status == "max_iterations":
                    break
                errors = np.full(len(track.frames), np.inf)
                if self.tracks:
                    before, gaps = gaps, error.gaps(self.tracks[-1], track, may_collapse)
                    ratios = _ratios([*self.tracks, track])
                    errors = error.extrapolated(gaps, before, ratios, method.order)
                    errors = np.maximum(errors, track.floors)
                # Only the finest pass's states are needed again.
                tracks = [*(replace(t, frames=[], last=()) for t in self.tracks[-2:]), track]
                self.tracks, self.errors, self.gaps, self.passes = (
                    tracks,
                    errors,
                    gaps,
                    self.passes + 1,
                )
                if self.passes == self.most_passes:
                    raise KeyboardInterrupt
                if self._done(resolution * refined, budget):
                    break
        except KeyboardInterrupt:
            self.interrupted = True

    def _offer(self, present: Callable[[], Snapshot]) -> None:
        def snapshot() -> Snapshot:
            return {
                "own": attributes(self, "errors", "gaps", "passes"),
                "tracks": [track.snapshot() for track in self.tracks],
                "unit": self.method.unit,
                "level": self._level,
                "present": present(),
                "seconds": time.perf_counter() - self.began,
            }

        snapshots.current().offer("flow", snapshot)

    def _restore(self) -> tuple[int, Snapshot | None]:
        """The pass to begin with, and how far an earlier attempt got in it."""
        if (saved := snapshots.current().load("flow")) is None:
            return 0, None
        if saved["unit"] != self.method.unit:
            if isinstance(self.method, Characteristics):  # that attempt had given them up
                raise ObstacleError
            return 0, None
        vars(self).update(saved["own"])
        self.tracks = [Track.restored(track) for track in saved["tracks"]]
        self.began -= saved["seconds"]
        return saved["level"], saved["present"]

    def _first(self) -> float:
        method = self.method
        if self.cells is None:
            most = self.max_cells ** (1 / math.log2(method.cells(2)))
            return min(method.first, most / method.ratio ** (PASSES - 1))
        if method.cells(self.cells) > self.max_cells:
            raise InputError(
                f"cells={self.cells} needs max_cells of {method.cells(self.cells):.0f}."
            )
        return self.cells / method.ratio ** (PASSES - 1)

    def _done(self, resolution: float, budget: float) -> bool:
        track = self.tracks[-1]
        if track.status == "max_iterations":
            return True
        if self.cells is not None:
            return resolution > 0.99 * self.cells
        if len(self.tracks) < PASSES:
            return False
        before = self.tracks[-2]
        if track.status == before.status == "diverged":
            return True
        ended = track.status == before.status != "finished"
        if track.work**2 / max(before.work, 1.0) > budget * (BLOW_UP_WORK if ended else 1.0):
            return True
        timed = ended and self._time_error() <= BLOW_UP_TIME * track.reached
        return bool((self.errors <= self.accuracy).all()) and (timed or track.status == "finished")

    def _time_error(self) -> float:
        """Of the time at which the passes blow up."""
        ends = [t.reached if t.status == "blow_up" else math.inf for t in self.tracks]
        before, last = np.abs(np.diff([math.inf, *ends][-3:]))[:, None]
        return float(error.extrapolated(last, before, _ratios(self.tracks), self.method.order)[0])

    def flow(self, names: list[str]) -> Flow:
        if not self.tracks:
            return Flow("interrupted", "Interrupted at the start.", [], [], accuracy=self.accuracy)
        track = self.tracks[-1]
        status, message, warnings = self._verdict(track)
        return Flow(
            status=status,
            message=message,
            times=self.times[: len(track.frames)],
            marginals=[dict(zip(names, laws, strict=True)) for laws in track.frames],
            objectives=track.objectives,
            errors=self.errors.tolist(),
            reached=track.reached,
            last=dict(zip(names, track.last, strict=True)),
            rows=track.rows,
            accuracy=self.accuracy,
            warnings=track.warnings + warnings,
            passes=self.passes,
        )

    def _verdict(self, track: Track) -> tuple[Status, str, list[str]]:
        worst, end = float(self.errors.max(initial=0.0)), f"t = {track.reached:.4g}"
        used = f"{len(track.rows) - 1:,} steps"
        if not (_given(self.system.terms) and isinstance(self.method, Characteristics)):
            used += f" with {track.resolution:,.0f} {self.method.unit}"
        rough = []
        if worst > self.accuracy:
            first = self.times[int(np.argmax(self.errors > self.accuracy))]
            rough = [
                f"The accuracy {self.accuracy:g} is not met, first at t = {first:.4g}: the "
                f"estimated error is up to {worst:.2g} sd."
            ]
        if self.interrupted:
            return (
                "interrupted",
                f"Interrupted; the last whole pass reached {end} in {used}.",
                rough,
            )
        if track.status == "finished" and not rough:
            return (
                "finished",
                (
                    f"Reached {end} in {used}: the estimated error {worst:.2g} sd is within the "
                    f"accuracy {self.accuracy:g}."
                ),
                [],
            )
        advice = "Raise max_cells, or ask for less." if self.cells is None else "Raise cells."
        if track.status == "finished":
            return "max_iterations", f"Reached {end} in {used}. {rough[0]} {advice}", rough
        if track.status == "max_iterations":
            return (
                "max_iterations",
                f"Stopped at {end} after {used}: {track.cause}. {advice}",
                rough,
            )
        before = self.tracks[max(len(self.tracks) - 2, 0)]
        if before is track or before.status != track.status:
            return (
                "max_iterations",
                (
                    f"Stopped at {end} after {used}: {track.cause}, but not at a coarser "
                    f"resolution. {advice}"
                ),
                rough,
            )
        if track.status == "diverged":
            return "diverged", f"Diverged at {end}, after {used}: {track.cause}.", rough
        return (
            "blow_up",
            (
                f"Blow-up at {end} ± {self._time_error():.1g}, after {used}: "
                f"{track.cause}, and F has no lower bound."
            ),
            rough,
        )
