"""Telling a blow-up from a density that is only too narrow for its cells."""

import numpy as np
import torch

from wpcg.applications.species.flows.equation import System
from wpcg.core.marginals import Array
from wpcg.core.marginals.lattice import Lattice

CORE, HALO = 1, 4  # cells on each side of the peak
SPIKE = 0.7  # the share of the halo's mass in the core at which a peak is about one cell wide
SIZES = (1e-4, 1e-8)  # of a cell: two sizes of a clump, at which only the singular terms count


def collapsing(system: System, lattice: Lattice, masses: Array, shrunk: bool) -> int | None:
    """A block whose peak is as narrow as a cell, and heavy enough that F falls without bound as it
    narrows. With ``shrunk``, the whole window counts as that peak.
    """
    if not any(kernel.pole[0] < 0 for kernel in system.terms.interactions.values()):
        return None
    for j, mass in enumerate(masses):
        peak = np.unravel_index(mass.argmax(), mass.shape)
        core, halo = (_near(masses, peak, reach, system.periodic) for reach in (CORE, HALO))
        if shrunk or core[j] > SPIKE * halo[j]:
            together = np.ones(len(masses)) if shrunk else halo
            for clump in (together, together * (np.arange(len(masses)) == j)):
                wide, narrow = (_energy(system, clump, s * lattice.spacing.min()) for s in SIZES)
                if narrow < wide - 1e-6 * abs(wide):
                    return j
    return None


def _near(masses: Array, peak: tuple, reach: int, periodic: Array) -> Array:
    """Each block's mass within ``reach`` cells of the peak."""
    for k, wraps in zip(peak, periodic, strict=True):
        cells, n = np.arange(k - reach, k + reach + 1), masses.shape[1]
        masses = masses[:, cells % n if wraps else cells[(cells >= 0) & (cells < n)]].sum(1)
    return masses


def _energy(system: System, masses: Array, size: float) -> float:
    """F of these masses, spread evenly over one cube."""
    volume = size**system.dim
    densities, total = torch.from_numpy(masses / volume)[:, None], 0.0
    for (i, j), kernel in system.terms.interactions.items():
        total += masses[i] * masses[j] * float(kernel.radial(np.array(size))) / (1 + (i == j))
    for block, density in zip(system.terms.blocks, densities, strict=True):
        total += 0.0 if block.internal is None else volume * float(block.internal(density))
    return total + (0.0 if system.local is None else volume * float(system.local(*densities)))
