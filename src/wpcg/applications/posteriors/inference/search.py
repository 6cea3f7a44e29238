"""Climbing to modes from many starts at once, and the Gaussian that fits at each."""

from dataclasses import dataclass

import numpy as np
import torch

from wpcg.applications.posteriors.inference.transport import Affine, matrix_power
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.marginals import Array
from wpcg.numerics.multistart import lbfgs

AT_TOP = 1e-5  # nats that a further step promises, below which a climb has ended
DENSE = 1200  # the most coordinates for which a Hessian is taken by differences
NEWTON_STEPS = 25
WIDEST = 1e15  # an axis on which log p has not fallen this far out is taken to be flat


@dataclass(frozen=True, eq=False)
class Climbs:
    """Where the climbs ended, with guesses of the sds there, and the way that each took."""

    points: Array
    values: Array
    scales: Array
    ended: Array
    paths: Array  # (stops, starts, D)


def climb(density: Evaluator, starts: Array, frame: Affine, calls: int) -> Climbs:
    """L-BFGS from each start, in the units of ``frame``. A call tries a point for every climb."""

    def gradients(u: Array) -> tuple[Array, Array]:
        z, _, pull = frame.forward(u)
        values, slopes = density.gradients(z)
        return -values, -pull(slopes)

    found = lbfgs(gradients, frame.inverse(starts), calls, AT_TOP)
    stops = np.array([frame.forward(u)[0] for u in found.paths])
    return Climbs(stops[-1], -found.values, np.sqrt(found.diagonal) * frame.sd, found.ended, stops)


def widths(density: Evaluator, x: Array, axes: Array) -> Array:
    """Along each column of ``axes``, the sd of a Gaussian that falls as log p does 2 sds out.

    Unlike a Hessian this sees kinks, flat tops and the edge of the support.
    """
    top = density.values(x[None])[0]
    reach = np.full(axes.shape[1], 2.0)
    near, far, rows = np.zeros_like(reach), np.full_like(reach, np.inf), np.arange(len(reach))
    for _ in range(25):
        steps = (axes[:, rows] * reach[rows]).T
        falls = top - density.values(np.vstack([x + steps, x - steps])).reshape(2, -1)
        fall = np.where(np.isfinite(falls).all(0), falls.mean(0), np.abs(falls).min(0))
        short = fall < 2
        near[rows[short]], far[rows[~short]] = reach[rows[short]], reach[rows[~short]]
        guess = reach[rows] * np.clip(np.sqrt(2 / np.maximum(fall, 1e-300)), 1 / 30, 30)
        low, high = near[rows], far[rows]
        done = (np.abs(np.log(fall / 2)) < 1) | (high < 1.5 * low) | (low > WIDEST)
        middle = np.where((low > 0) & (high < np.inf), np.sqrt(low * high), guess)
        reach[rows] = np.where(done, np.clip(guess, low, high), middle)
        if not len(rows := rows[~done]):
            break
    return reach / 2


def hessian(density: Evaluator, x: Array, axes: Array, step: float = 1e-3) -> Array:
    """−∇² log p in the coordinates whose unit vectors are the columns of ``axes``."""
    values, slopes = density.gradients(np.vstack([x + step * axes.T, x - step * axes.T]))
    above, below = np.split(slopes @ axes, 2)
    found = (below - above) / (2 * step)
    known = np.isfinite(values.reshape(2, -1).sum(0) + found.sum(1))
    return np.where(np.outer(known, known), (found + found.T) / 2, np.eye(len(found)))


def laplace(density: Evaluator, x: Array, scale: Array) -> tuple[Affine, bool]:
    """Newton's method from ``x``: the Gaussian where it ends, and whether that is a true mode.

    The matrix is the symmetric root, which turns the model's own axes as little as possible.
    """
    given = density.target.curvature(torch.from_numpy(x))
    if given is None and density.dim > DENSE:
        return Affine(x, scale), True
    if given is None:
        axes = np.diag(scale * widths(density, x, np.diag(scale)))
    else:
        axes = np.diag(np.maximum(np.abs(given.numpy().diagonal()), 1e-300) ** -0.5)
    lengths = 2.0 ** np.array([1, 0, -1, -2, -4, -6, -9, -12])
    for _ in range(NEWTON_STEPS if density.dim <= 200 else NEWTON_STEPS // 4):
        local = hessian(density, x, axes) if given is None else axes.T @ given.numpy() @ axes
        axes = axes @ matrix_power(np.nan_to_num(local), -0.5, 1e-6 if given is None else 1e-15)
        (value,), (slope,) = density.gradients(x[None])
        pull = slope @ axes
        if at_top := bool(pull @ pull < 1e-3):
            if given is not None or np.linalg.eigvalsh(local)[0] > 1e-4:
                break
            at_top = False  # a saddle, or a ridge too long for these axes to have measured
        trials = x + lengths[:, None] * (axes @ pull)
        reached = density.values(trials)
        if not reached.max() > value:
            break
        x = trials[reached.argmax()]
        given = None if given is None else density.target.curvature(torch.from_numpy(x))
    sd = np.linalg.norm(axes, axis=1)[:, None]
    if not (np.isfinite(sd).all() and sd.all()):
        return Affine(x, scale), False
    left, sizes, _ = np.linalg.svd(axes / sd)
    root = sd * (left * sizes) @ left.T
    if given is None:
        factors = widths(density, x, root)
        root = root * np.where(np.abs(np.log(factors)) < 0.7, 1.0, factors)
    return Affine(x, root), at_top
