"""Recognising an improper posterior, which can have a proper mean-field fit.

If exp(−V)dx is unchanged by a flow x' = a + b·x that moves points without limit, it has infinite
mass. Mean field still has fixed points then, a whole curve of them, and each looks converged.

A hierarchical model with the prior 1/τ has infinite mass in a funnel that no product of marginals
can enter. So each parameter is walked far out, the others following their conditional mode, and the
mass along the way is taken from Laplace's approximation. In a proper posterior it dies away.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from wpcg.core.fields import row_gradient
from wpcg.core.links import Link
from wpcg.core.marginals import Array
from wpcg.core.potential import Average
from wpcg.core.sampling import seeded
from wpcg.core.state import State
from wpcg.potentials.black_box import BlackBox

MAX_DIM = 300  # the search for a symmetry costs its cube
STEPS, BOUNDED_STEPS = 8, 7  # each multiplies the distance by 16, or that from a bound by e²
DEPTH = 30.0  # a walk ends once the log of the mass has fallen by this much
MOST_WALKS, MOST_PARAMETERS = 12, 100  # each step of each walk takes a full Hessian
UNCHANGED = 0.5  # the most by which V may change along a flow that counts as a symmetry
LEVEL = 2e-3  # a log mass that falls by less than this in a step has stopped falling
AT_MODE = 3e-3  # Newton's decrement at which a conditional mode is found
SINGULAR = 1e-11  # an eigenvalue of the unit-diagonal Hessian too small for Laplace's method

Energy = Callable[[Tensor], Tensor]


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
        if np.abs(change - time * stretch.sum()).max() < UNCHANGED:
            owners = np.repeat(problem.names, dims)[speed > 1e-3 * speed.max()]
            return list(dict.fromkeys(owners.tolist()))
    return []


def endless_ridge(average: Average) -> str | None:
    """A 1-D block along which the posterior's mass does not die away, if one is found."""
    blocks = average.blocks
    if not 1 < len(blocks) <= MOST_PARAMETERS or any(block.dim > 1 for block in blocks):
        return None
    if average.potential.convex or average.marginals[0].mean.dtype != torch.float64:
        return None
    links = [block.domain.link for block in blocks]
    energy = partial(_energy, average, links)
    pairs = zip(links, average.marginals, strict=True)
    low, centre, high = np.array(
        [link.inverse(m.quantile([0.16, 0.5, 0.84]).cpu().numpy()) for link, m in pairs]
    ).T
    own, bounded = (high - low) / 2, np.array([link.sides > 0 for link in links])
    with np.errstate(all="ignore"):
        chosen = np.arange(len(blocks))
        if len(blocks) > MOST_WALKS:  # scales first, then what correlation widens most
            variance = _inverse(_derivatives(energy, centre[None])[2])[0][0].diagonal()
            chosen = np.lexsort((-variance / own**2, ~bounded))[:MOST_WALKS]
        walked, signs = np.repeat(chosen, 2), np.tile([1.0, -1.0], len(chosen))
        endless = _walk(energy, centre, walked, signs, own, bounded[walked])
    return None if endless is None else blocks[walked[endless]].name


def _walk(
    energy: Energy, centre: Array, walked: Array, signs: Array, own: Array, bounded: Array
) -> int | None:
    """The first walk whose last three masses, per log distance, do not fall."""
    points, masses = np.tile(centre, (len(walked), 1)), np.full((STEPS + 1, len(walked)), np.nan)
    tangents, going = np.eye(len(centre))[walked], np.arange(len(walked))
    unit = own[walked]
    masses[0] = np.log(own).sum() - np.log(unit) - float(energy(torch.from_numpy(centre[None])))
    for k in range(1, STEPS + 1):
        distance = np.where(bounded, 2.0 * k, unit * (16.0**k - 1))
        gap = (centre[walked] + signs * distance)[going] - points[going, walked[going]]
        points[going], tangents[going], log_density = _settle(
            energy, points[going], tangents[going], gap, walked[going], masses[0, going] - DEPTH
        )
        masses[k, going] = log_density + np.where(bounded, 0.0, k * np.log(16))[going]
        going = going[masses[k, going] > masses[0, going] - DEPTH]
        going = going if k < BOUNDED_STEPS else going[~bounded[going]]
        if not len(going):
            break
    for i, column in enumerate(masses.T):
        known = column[np.isfinite(column)]
        if len(known) > 4 and known[-1] > known[0] - DEPTH and np.diff(known[-3:]).min() > -LEVEL:
            return i
    return None


def _settle(
    energy: Energy, points: Array, tangents: Array, gap: Array, held: Array, floor: Array
) -> tuple[Array, Array, Array]:
    """Move each point's coordinate ``held`` by ``gap``, and the rest to their mode by Newton.

    Returns the points, the ridge's tangents and the log marginal density, NaN where it failed. A
    point that will clearly stay below ``floor`` is not refined.
    """
    axis = np.eye(points.shape[1])[held]
    points = _lowest(energy, points + gap[:, None] * np.array([tangents, axis]))
    log_density, tangents, left = np.full(len(gap), np.nan), tangents.copy(), np.arange(len(gap))
    for _ in range(6):
        value, gradient, hessian = _derivatives(energy, points[left])
        fixed, free = axis[left], 1 - axis[left]
        rest = hessian * free[:, None] * free[..., None] + fixed[:, None] * fixed[..., None]
        inverse, log_determinant = _inverse(rest)
        step = -np.matvec(inverse, gradient * free) * free
        tangents[left] = fixed - np.matvec(inverse, np.matvec(hessian, fixed) * free) * free
        decrement = -np.vecdot(gradient, step)
        estimate = decrement / 2 - value - log_determinant / 2
        done = (decrement < AT_MODE) | (estimate + 2 * decrement < floor[left])
        log_density[left[done]] = estimate[done]
        left, step = left[more := ~done & np.isfinite(decrement)], step[more]
        if not len(left):
            break
        lengths = np.array([1, 2, 4, 0.5, 0.1, 0.01, 1e-3])[:, None, None]
        points[left] = _lowest(energy, points[left] + lengths * step)
    return points, tangents, log_density


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """With each eigenvalue made positive; and the log determinant, NaN unless all of them were."""
    size = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    units = size[:, None] * size[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices / units, posinf=0.0, neginf=0.0))
    inverse = (vectors / np.abs(values)[:, None]) @ vectors.mT / units
    log_determinant = np.log(values * size**2).sum(1)
    return inverse, np.where(values[:, 0] > SINGULAR, log_determinant, np.nan)


def _lowest(energy: Energy, candidates: Array) -> Array:
    """Of candidates (k, n, D), the best for each of the n."""
    with torch.no_grad():
        values = energy(torch.from_numpy(candidates).flatten(0, 1)).numpy()
    best = np.where(np.isfinite(values), values, np.inf).reshape(len(candidates), -1).argmin(0)
    return candidates[best, np.arange(len(best))]


def _derivatives(energy: Energy, points: Array) -> tuple[Array, Array, Array]:
    """Values, gradients and Hessians; with a copy of each point for each row, in one pass."""
    n, size = points.shape
    with torch.enable_grad():
        copies = torch.from_numpy(points).repeat_interleave(size, 0).requires_grad_()
        values = energy(copies)
        gradients = row_gradient(values, copies, again=True).reshape(n, size, size)
        rows = row_gradient(gradients.diagonal(dim1=1, dim2=2), copies)
    hessians = rows.reshape(n, size, size).numpy()
    return values.detach().numpy()[::size], gradients.detach().numpy()[:, 0], hessians


def _energy(average: Average, links: list[Link], points: Tensor) -> Tensor:
    """V in the blocks' unbounded coordinates, with the links' Jacobians."""
    xs, jacobian = [], 0 * points.sum(1)
    for link, y in zip(links, points.unbind(1), strict=True):
        if link.sides == 2:
            jacobian = jacobian + logsigmoid(y) + logsigmoid(-y)
            y = link.lower + (link.upper - link.lower) * y.sigmoid()
        elif link.sides:
            sign, end = (1, link.lower) if np.isfinite(link.lower) else (-1, link.upper)
            jacobian, y = jacobian + sign * y, end + sign * (sign * y).exp()
        xs.append(y[:, None].to(average.marginals[0].mean))
    return average.potential(*xs).cpu() - jacobian
