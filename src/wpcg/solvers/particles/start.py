"""The particles that a run begins with."""

import copy

import numpy as np
import torch
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.domain import Domain
from wpcg.core.errors import InputError
from wpcg.core.marginals import Array
from wpcg.numerics.clouds.start import start_points
from wpcg.solvers.particles.energy import Points
from wpcg.solvers.particles.step import spread
from wpcg.solvers.particles.terms import Function, Terms, values

APART = 1e-3  # of the spread: how far coincident particles are parted under a singular kernel
MOST_DRAWS = 2**21  # of a start, most of which lies outside its domain


def start(terms: Terms, n: int, generator: torch.Generator) -> Points:
    """n points for each block."""
    points: list[Array] = []
    for j, block in enumerate(terms.blocks):
        x = cut_start(block, terms.wells[j], n, generator)
        x = x[((np.arange(n) + 0.5) * len(x) / n).astype(int)]
        others = np.concatenate([x, *points]) if points else x
        singular = any(kernel.pole[0] for kernel in terms.partners(j).values())
        if singular and len(np.unique(others, axis=0)) < len(others):
            noise = torch.randn(x.shape, generator=generator, dtype=torch.float64)
            x = block.box.reflect(torch.from_numpy(x) + APART * (spread(x) or 1.0) * noise).numpy()
        points.append(x)
    return points


def cut_start(block: Block, well: Function | None, n: int, generator: torch.Generator) -> Array:
    """The given points, or at least n evenly spread ones of the start within the block's domain."""
    if isinstance(block.init, Tensor):
        return block.init.cpu().numpy().copy()
    free, box, count = copy.copy(block), block.box, n
    free.domain = Domain()
    while True:
        x = start_points(free, count, generator).numpy()
        if block.init is None:
            x = np.stack([side.link(c) for side, c in zip(box.intervals, x.T, strict=True)], 1)
        x = x[box.contains(x := box.wrap(x))]
        if well is not None:
            x = x[values(well, x) < np.inf]
        if len(x) >= n or (len(x) and count >= MOST_DRAWS):
            return np.asarray(x)
        if count >= MOST_DRAWS:
            raise InputError(f"init of block {block.name!r} lies where its potential is infinite.")
        count = min(MOST_DRAWS, int(1.01 * count * n / max(len(x), n / 8)) + 1)
