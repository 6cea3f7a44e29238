"""The flow as ordinary differential equations for the masses of one lattice's cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft

from wpcg.applications.species.flows.cells import CALL_WORK, Ceiling, Cells, Room
from wpcg.core.domain import Box
from wpcg.core.energies import Congestion, Entropy, InternalEnergy, PorousMedium
from wpcg.core.fields import row_gradient
from wpcg.core.local import NEARLY_EMPTY
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.snapshots import Snapshot, attributes
from wpcg.numerics.convolution import Convolution
from wpcg.solvers.particles.terms import Terms

OUTFLOW = 2.0  # the most that a flux may be, over the first-order one: it keeps masses positive
PECLET = 2.0  # the drift over the diffusion, in a cell, from which central differences oscillate
TRACE = 1e-9  # of the fullest cell: the mass below which a cell does not limit the step
NOISE = 1e-15  # of the fullest cell: the mass that is taken for none, in a block that diffuses
GROWTH = 1.25  # of the spectral radius within a step, allowed for
NUDGE = 1e-4  # the relative change of a density over which a diffusivity is differenced


@dataclass(frozen=True)
class System:
    """A problem at unit masses, in which block j has the mobility 1 / mass_j."""

    terms: Terms
    mobilities: Array
    local: Callable[..., torch.Tensor] | None

    @cached_property
    def diffusions(self) -> list[InternalEnergy | None]:
        """Each h, without a hard limit."""
        internals = [block.internal for block in self.terms.blocks]
        return [h.diffusion if isinstance(h, Congestion) else h for h in internals]

    @cached_property
    def boxes(self) -> list[Box]:
        return [block.box for block in self.terms.blocks]

    @cached_property
    def hull(self) -> Box:
        """The smallest box that holds every block's domain."""
        lowers, uppers = zip(*((box.lower, box.upper) for box in self.boxes), strict=True)
        return Box(np.min(lowers, 0), np.max(uppers, 0), self.periodic)

    @property
    def periodic(self) -> Array:
        return self.boxes[0].periodic

    @property
    def dim(self) -> int:
        return len(self.periodic)


class Equation:
    """Conservative differences: of fourth order where ρ is smooth, and upwind where drift rules.

    Masses are (blocks, cells), laid out by ``Cells``. A porous medium and a local energy join V
    in the potential whose gradient is the drift, so that a front at rest stays at rest. Any other
    h acts through its pressure ρh' − h, which unlike h' is finite in empty cells.
    """

    def __init__(self, system: System, lattice: Lattice) -> None:
        self.system, self.lattice, terms = system, lattice, system.terms
        self.cells = cells = Cells(lattice, system.periodic)
        self.rooms = [Room(cells, v, box) for v, box in zip(terms.wells, system.boxes, strict=True)]
        self.ceilings = {
            j: Ceiling(self.rooms[j], block.internal.limit * lattice.volume)
            for j, block in enumerate(terms.blocks)
            if isinstance(block.internal, Congestion)
        }
        self._wells = np.stack([room.potential for room in self.rooms])
        weights = [h.weight if isinstance(h, Entropy) else 0.0 for h in system.diffusions]
        self._noise = np.array([[TRACE if h is None else NOISE] for h in system.diffusions])
        self._axes = []
        for axis, (s, h) in enumerate(zip(cells.strides, lattice.spacing, strict=True)):
            faces = np.stack([room.faces[axis] for room in self.rooms])
            gate = faces * system.mobilities[:, None] / h**2
            damped = PECLET * np.array(weights)[:, None] * gate
            self._axes.append((s, gate, (faces[:, s:] & faces[:, :-s]) / 12, damped))
        self._padded = [
            n if wraps else fft.next_fast_len(2 * n - 1, True)
            for n, wraps in zip(lattice.shape, system.periodic, strict=True)
        ]
        self._spectra = {pair: self._spectrum(w.function) for pair, w in terms.interactions.items()}
        self._calls = 0
        self._potential = self._felt = self._wells  # as ``rate`` last found them

    @property
    def work(self) -> float:
        passes = 1 + 2 * bool(self._spectra) + bool(self.system.local)
        factored = sum(ceiling.work for ceiling in self.ceilings.values())
        return self._calls * passes * (self._wells.size + CALL_WORK) + factored

    def snapshot(self) -> Snapshot:
        ceilings = [ceiling.snapshot() for ceiling in self.ceilings.values()]
        return {"own": attributes(self, "_calls", "_potential", "_felt"), "ceilings": ceilings}

    def restore(self, snapshot: Snapshot) -> None:
        vars(self).update(snapshot["own"])
        for ceiling, saved in zip(self.ceilings.values(), snapshot["ceilings"], strict=True):
            ceiling.restore(saved)

    def _spectrum(self, kernel: Callable[[torch.Tensor], torch.Tensor]) -> Array:
        lattice, circular = self.lattice, np.zeros(self._padded)
        table = Convolution(kernel, lattice, lattice, torch.empty(0, dtype=torch.float64)).table
        gaps = [np.arange(1 - n, n) % p for n, p in zip(lattice.shape, self._padded, strict=True)]
        circular[np.ix_(*gaps)] = table
        return np.asarray(fft.rfftn(circular).real)

    def _interaction(self, mass: Array) -> Array:
        """Σ_i W_ij ∗ ρ_i for each j."""
        axes = range(-self.lattice.dim, 0)
        sources = fft.rfftn(self.cells.shaped(mass), self._padded, axes)
        total = np.zeros_like(sources)
        for (i, j), spectrum in self._spectra.items():
            total[j] += spectrum * sources[i]
            if i != j:
                total[i] += spectrum * sources[j]
        fields = fft.irfftn(total, self._padded, axes)
        return self.cells.flat(fields[(..., *map(slice, self.lattice.shape))])

    def _local(self, mass: Array) -> tuple[Array, Array]:
        """The local energy's density, and its derivative in each block's."""
        assert self.system.local is not None
        with torch.enable_grad():
            at = torch.from_numpy(mass / self.lattice.volume + NEARLY_EMPTY).requires_grad_()
            energy = self.system.local(*at)
            return energy.detach().numpy(), row_gradient(energy, at).numpy()

    def _pressure(self, h: InternalEnergy, mass: Array) -> Array:
        """ρh' − h, times the volume of a cell."""
        if isinstance(h, Entropy):
            return h.weight * mass
        density = torch.from_numpy(mass / self.lattice.volume + NEARLY_EMPTY)
        pressure = (density * h.derivative(density) - h(density)).detach().numpy()
        return np.where(mass > 0, self.lattice.volume * pressure, 0.0)

    def _fields(self, mass: Array) -> tuple[Array, Array | None]:
        """The potential of the drift, and the pressure if there is one."""
        self._felt = self._wells + self._interaction(mass) if self._spectra else self._wells
        potential, pressure = self._felt.copy(), None
        if self.system.local is not None:
            potential += self._local(mass)[1]
        for j, h in enumerate(self.system.diffusions):
            if isinstance(h, PorousMedium):
                potential[j] += h.derivative(mass[j] / self.lattice.volume)
            elif h is not None:
                pressure = np.zeros_like(mass) if pressure is None else pressure
                pressure[j] = self._pressure(h, mass[j])
        wrapped = self.cells.wrapped
        return wrapped(potential), None if pressure is None else wrapped(pressure)

    def limited(self, mass: Array) -> Array:
        """The masses without their negative part, and under their hard limits."""
        mass = np.maximum(mass, 0.0)
        for j, ceiling in self.ceilings.items():
            mass[j] = ceiling(mass[j])
        return mass

    def mended(self, mass: Array) -> Array:
        """Without negative masses and rounding, and with the same mass in each part of a room."""
        kept = np.where(mass > self._noise * mass.max(1, keepdims=True), mass, 0.0)
        for j, room in enumerate(self.rooms):
            before, after = (np.bincount(room.parts, m[j]).clip(0) for m in (mass, kept))
            kept[j] *= (before / before.sum() / np.where(after > 0, after, 1.0))[room.parts]
        return kept

    def rate(self, mass: Array) -> Array:
        """d mass / dt, before the pressure of a hard limit."""
        self._calls += 1
        potential, pressure = self._fields(mass := self.limited(mass))
        self._potential = potential
        mass, rate = self.cells.wrapped(mass), np.zeros_like(mass)
        for s, gate, inner, damped in self._axes:
            left, right = mass[:, :-s], mass[:, s:]
            drift = (potential[:, :-s] - potential[:, s:]) * gate
            flux, rise = drift * (left + right) * 0.5, right - left
            most, least = np.maximum(drift, 0.0) * left, np.minimum(drift, 0.0) * right
            upwinding, error = np.abs(drift), mass[:, s:-s] * (drift[:, s:] - drift[:, :-s])
            if pressure is not None:
                forth, back = pressure[:, :-s] * gate, pressure[:, s:] * gate
                diffusion = forth - back
                flux, most, least = flux + diffusion, most + forth, least - back
                error += diffusion[:, s:] - diffusion[:, :-s]
                upwinding = np.maximum(upwinding - damped, 0.0)
            # The terms of order h², at cells whose two faces are open.
            error *= inner
            bend = inner * (rise[:, s:] - rise[:, :-s])
            drift, upwinding = drift[:, s:-s], upwinding[:, s:-s]
            flux[:, s:-s] += (
                (upwinding - drift) * bend[:, s:]
                - (upwinding + drift) * bend[:, :-s]
                - (error[:, s:] - error[:, :-s])
            )
            flux = np.maximum(np.minimum(flux, OUTFLOW * most), OUTFLOW * least)
            rate[:, :-s] -= flux
            rate[:, s:] += flux
        return rate * self.cells.real

    def stiffness(self, mass: Array) -> tuple[float, float]:
        """A bound on the Jacobian's spectral radius, and the cells that drift crosses in unit time.

        Like ``objective``, it takes the masses that ``rate`` was last given.
        """
        potential = self._potential
        held = self.cells.wrapped(mass > TRACE * mass.max(1, keepdims=True))
        speed = crossings = 0.0
        for s, gate, _, damped in self._axes:
            drift = (potential[:, :-s] - potential[:, s:]) * gate
            moving = np.abs(drift) * np.where(drift > 0, held[:, :-s], held[:, s:])
            speed, crossings = speed + moving.max(), crossings + max(0, (moving - damped).max())
        # 16/3 is the largest eigenvalue of the fourth-order difference.
        radius = 16 / 3 * self._diffusivity(mass) * (self.lattice.spacing**-2).sum() + 2 * speed
        return GROWTH * float(radius), float(crossings)

    def _diffusivity(self, mass: Array) -> float:
        """The most, over cells, of any block's own and of the local energy's together."""
        own, shared = np.zeros_like(mass), np.zeros_like(mass)
        slopes = None if self.system.local is None else self._local(mass)[1]
        for j, h in enumerate(self.system.diffusions):
            if isinstance(h, PorousMedium):
                own[j] = (h.exponent - 1) * h.derivative(mass[j] / self.lattice.volume)
            elif h is not None:
                rise = self._pressure(h, (1 + NUDGE) * mass[j]) - self._pressure(h, mass[j])
                own[j] = rise / (NUDGE * mass[j] + 1e-300)
            if slopes is not None:
                more = mass.copy()
                more[j] *= 1 + NUDGE
                shared[j] = np.abs(self._local(more)[1][j] - slopes[j]) / NUDGE
        mobilities = self.system.mobilities
        return float(((mobilities[:, None] * own).max(0) + mobilities @ shared).max())

    def objective(self, mass: Array) -> float:
        """F."""
        volume = self.lattice.volume
        total = np.vdot(mass, self._wells + self._felt) / 2
        for j, h in enumerate(self.system.diffusions):
            if h is not None:
                total += volume * float(h(torch.from_numpy(mass[j] / volume)).sum())
        if self.system.local is not None:
            total += volume * self._local(mass)[0].sum()
        return float(total)
