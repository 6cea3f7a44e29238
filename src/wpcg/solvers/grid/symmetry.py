"""Rigid motions of all species together that leave F unchanged.

Equilibria then come in families. The cells' graininess tilts a family very slightly, and Newton's
method would crawl along it in search of a minimum that only the lattice has.
"""

import numpy as np
import torch
from scipy.linalg import null_space

from wpcg.core.fields import Field, FunctionField
from wpcg.core.marginals import Array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.state import State
from wpcg.potentials.kernels import SelfInteraction
from wpcg.solvers.grid.fields import grids

PROBES = 64  # points at which each V_j and K_ij is tried


def symmetries(state: State) -> list[list[Array]]:
    """For each such motion and each block, the velocity (cells, dim) on its lattice."""
    problem, marginals = state.problem, grids(state)
    potential, blocks = problem.potential, problem.blocks
    if not potential.pairwise or potential.convex or any(b.domain.bounded for b in blocks):
        return []
    kernels = dict(potential.kernels)
    for j, block in enumerate(blocks):
        if isinstance(block.interaction, SelfInteraction):
            kernels[j, j] = block.interaction.kernel
        elif block.interaction is not None:
            return []
    centre, unit = marginals[0].moments[0], marginals[0].scale.max()
    like, points = marginals[0], [m.spread(PROBES).double().cpu().numpy() for m in marginals]
    free = np.eye(1 if like.dim == 1 else 3)
    rounding = 1e3 * torch.finfo(like.like.dtype).eps

    def keep_level(field: Field, at: Array, velocities: Array) -> Array:
        rates = _rates(field, like, at, velocities) @ free
        size = np.abs(rates).max() / (rounding * PROBES)
        return np.asarray(free if size < 1 else free @ null_space(rates, 1 / size))

    for external, x in zip(potential.externals, points, strict=True):
        if external is not None and free.size:
            free = keep_level(external, x, _motions((x - centre) / unit))
    for (i, j), kernel in kernels.items():
        if free.size:
            gaps = points[i] - np.roll(points[j], PROBES // 3, 0)
            relative = _motions(gaps / unit) - _motions(0 * gaps)
            free = keep_level(FunctionField(kernel), gaps, relative)
    return [[_motions((m.lattice.points - centre) / unit) @ f for m in marginals] for f in free.T]


def _motions(x: Array) -> Array:
    """Velocities (n, dim, motions) of a shift along each axis and, in the plane, a rotation."""
    n, dim = x.shape
    shifts = np.broadcast_to(np.eye(dim), (n, dim, dim))
    return shifts if dim == 1 else np.dstack([shifts, x[:, ::-1] * [-1, 1]])


def _rates(field: Field, like: GridMarginal, at: Array, velocities: Array) -> Array:
    """How fast each motion changes the field at each point, relative to its steepest slope."""
    slopes = field.gradient(like.tensor(at)).double().cpu().numpy()
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    return np.asarray(np.einsum("nd,ndk->nk", slopes, velocities) / (np.abs(slopes).max() or 1.0))
