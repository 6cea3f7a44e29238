"""Recognising an improper posterior by a symmetry.

If exp(−V)dx is unchanged by a flow x' = a + b·x that moves points without limit, it has infinite
mass. Mean field still has fixed points then, a whole curve of them, and each looks converged.
"""

import numpy as np
import torch

from wpcg.core.sampling import seeded
from wpcg.core.state import State
from wpcg.potentials.black_box import BlackBox

MAX_DIM = 300


def improper_blocks(state: State) -> list[str]:
    """The blocks that such a flow moves; none if there is no such flow."""
    problem, dims = state.problem, [m.dim for m in state.marginals]
    size = sum(dims)
    if not isinstance(problem.potential, BlackBox) or size > MAX_DIM:
        return []
    generator, field = seeded(0), problem.potential.joint(dims, state.average.chunk)
    draws = torch.cat([m.sample(2 * size + 16, generator) for m in state.marginals], 1)
    x = draws.double().cpu().numpy()
    value, slope = (t.double().cpu().numpy() for t in field.derivatives(draws, 1))
    lower, upper = np.repeat([block.interval for block in problem.blocks], dims, 0).T
    free = np.isinf(lower) & np.isinf(upper)
    # A block with one bound can only be stretched from it, and one with two cannot move.
    pivot = np.where(free, x.mean(0), np.where(np.isfinite(lower), lower, upper))
    able = np.append(free, np.isinf(lower) | np.isinf(upper))
    rates = np.concatenate([slope, (x - pivot) * slope - 1], 1)[:, able]
    if not able.any() or not np.isfinite(rates).all():
        return []
    norms = np.sqrt((rates**2).mean(0)) + 1e-3 * np.append(1 / x.std(0), np.ones(size))[able]
    _, values, vectors = np.linalg.svd(rates / norms, full_matrices=False)
    eps = torch.finfo(draws.dtype).eps
    if values[-1] > eps**0.4 * len(x) ** 0.5:
        return []
    flow = np.zeros(2 * size)
    flow[able] = vectors[-1] / norms
    shift, stretch = flow.reshape(2, -1)
    speed = np.abs(shift) / x.std(0) + np.abs(stretch)
    # A vague but proper prior looks the same nearby, and shows itself far along the flow.
    for time in np.array([-1, 1]) / max(np.abs(stretch).max() / 12, speed.max() * eps**0.45):
        growth = np.where(stretch == 0, time, np.expm1(stretch * time) / (stretch + (stretch == 0)))
        moved = x + growth * (shift + stretch * (x - pivot))
        change = field(torch.from_numpy(moved).to(draws)).cpu().numpy() - value
        if np.abs(change - time * stretch.sum()).max() < 0.5:
            owners = np.repeat(problem.names, dims)[speed > 1e-3 * speed.max()]
            return list(dict.fromkeys(owners.tolist()))
    return []
