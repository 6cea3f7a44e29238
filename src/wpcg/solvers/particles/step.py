"""Descent on the particles' positions: the proximal step of a block, or all blocks on F itself."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.solvers.atoms import free_gradient, root_mean_square
from wpcg.solvers.particles.energy import Energy, Points

HISTORY = 12  # of L-BFGS; a longer one costs more for each step than it saves in steps
FIRST_MOVE = 0.02  # of a round, in units of the gaps between particles
FLAT = 1e-9  # the share of its first gradient at which a round ends
LIFT = 1e-8  # of the spread: the distance from a wall at which a particle feels its force again
TOUCH = 1e-6  # of the spread: a particle this near a wall is on it, which descent only approaches
WALL = 1e3  # stands for an infinite F, in units of the first step's gain

NO_SLIDING = "particles cannot slide along an obstacle, so state walls as a Box or add diffusion"


def spread(x: Array) -> float:
    """The root of the total variance."""
    return float(np.sqrt(np.square(x - x.mean(0)).sum() / len(x))) if np.ptp(x, axis=0).any() else 0


def descend(
    energy: Energy,
    xs: Points,
    blocks: Sequence[int],
    steps: int,
    length: float,
    tau: float = math.inf,
) -> tuple[Points, float]:
    """L-BFGS on F + mean ‖x − x_start‖²/(2τ) over these blocks' particles.

    Returns the points and the root mean square force left. ``length`` is the unit of position for
    blocks that have no spread.
    """
    start = np.concatenate([xs[j] for j in blocks])
    ends = np.cumsum([len(xs[j]) for j in blocks])[:-1]
    # The particles' own energy presses outwards. Its rate is held for the round.
    pressures = {j: energy.own(j, xs[j])[1] for j in blocks}
    spreads = {j: spread(xs[j]) for j in blocks}

    def placed(points: Array) -> Points:
        moved = dict(zip(blocks, np.split(points, ends), strict=True))
        return [moved.get(j, x) for j, x in enumerate(xs)]

    def evaluate(points: Array) -> tuple[float, Array]:
        now = placed(points)
        value, gradients = energy(now, blocks)
        for j in blocks:
            if pressures[j] > 0 and spreads[j]:
                size = spread(now[j])
                value -= pressures[j] * np.log(size / spreads[j])
                gradients[j] -= pressures[j] * (now[j] - now[j].mean(0)) / (len(now[j]) * size**2)
            gradients[j] += (now[j] - xs[j]) / (tau * len(now[j]))
            value += np.square(now[j] - xs[j]).sum() / (2 * tau * len(now[j]))
        return value, np.concatenate([gradients[j] for j in blocks])

    base, gradient = evaluate(start)
    if not math.isfinite(base):
        raise DivergenceError(f"F is NaN or infinite at a particle; {NO_SLIDING}")
    size = spread(start) or length
    folding = _Folding(*_walls(energy, xs, blocks), start, size)
    origin = folding.unfolded(start, gradient)
    if not (force := float(np.linalg.norm(gradient * folding(origin)[1]))):
        return xs, 0.0
    # Scaled so that L-BFGS's first step, of unit length, is short.
    unit = FIRST_MOVE * size * len(start) ** (0.5 - 1 / start.shape[1])

    def scaled(u: Array) -> tuple[float, Array]:
        points, stretch = folding(origin + unit * u.reshape(start.shape))
        value, slope = (base, gradient) if np.array_equal(points, start) else evaluate(points)
        if value == -math.inf:
            raise DivergenceError("the objective has no lower bound")
        if not math.isfinite(value):
            return WALL, np.zeros_like(u)
        return (value - base) / (force * unit), (slope * stretch).ravel() / force

    limits = {"maxiter": steps, "maxfun": 3 * steps, "gtol": FLAT / math.sqrt(start.size)}
    options = limits | {"maxcor": HISTORY, "ftol": np.finfo(float).eps * abs(base) / (force * unit)}
    found = minimize(scaled, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
    points = folding(origin + unit * found.x.reshape(start.shape))[0]
    return placed(points), force * float(np.linalg.norm(found.jac)) * math.sqrt(len(start))


def slopes(energy: Energy, xs: Points, length: float) -> list[float]:
    """Each block's root mean square force, as ``descend`` feels it, less what the walls bear."""
    norms = []
    for j, (x, gradient) in enumerate(zip(xs, energy(xs)[1], strict=True)):
        gradient, size = gradient * len(x), spread(x)
        if size:
            gradient -= energy.own(j, x)[1] * (x - x.mean(0)) / size**2
        (lower, upper), margin = _walls(energy, xs, [j]), TOUCH * max(size, length)
        norms.append(root_mean_square(free_gradient(gradient, x, lower + margin, upper - margin)))
    return norms


class _Folding:
    """Coordinates without bounds: a sine between two walls, and a parabola from one.

    Projecting onto a wall would put particles on top of each other, where F may be infinite.
    """

    def __init__(self, lower: Array, upper: Array, points: Array, size: float) -> None:
        below, above = np.isfinite(lower), np.isfinite(upper)
        self.walled, self.both, self.size = below | above, below & above, size
        self.wall, self.sign = np.where(below, lower, np.where(above, upper, 0.0)), 2.0 * below - 1
        depth = np.abs(points - self.wall).mean(0) + size
        self.width, self.ends = np.where(self.both, upper - lower, depth), (lower, upper)

    def __call__(self, u: Array) -> tuple[Array, Array | float]:
        """The points, and their derivative in u."""
        if not self.walled.any():
            return u, 1.0
        z = u / self.width
        root, slope = np.where(self.both, np.sin(z), z), np.where(self.both, np.cos(z), 1.0)
        x = (self.wall + self.sign * self.width * root**2).clip(*self.ends)
        return np.where(self.walled, x, u), np.where(self.walled, 2 * self.sign * root * slope, 1.0)

    def unfolded(self, x: Array, gradient: Array) -> Array:
        """The inverse. A particle that wants to leave a wall is lifted off it, where it can."""
        lower, upper = self.ends
        x = np.where(gradient < 0, np.maximum(x, lower + LIFT * self.size), x)
        x = np.where(gradient > 0, np.minimum(x, upper - LIFT * self.size), x)
        root = np.sqrt(np.abs(x - self.wall) / self.width)
        z = np.where(self.both, np.arcsin(root.clip(max=1)), root)
        return np.where(self.walled, self.width * z, x)


def _walls(energy: Energy, xs: Points, blocks: Sequence[int]) -> tuple[Array, Array]:
    """The lowest and highest value of each coordinate. Periodic ones run free."""
    boxes, counts = [energy.boxes[j] for j in blocks], [len(xs[j]) for j in blocks]
    lower = np.array([np.where(box.periodic, -np.inf, box.lower) for box in boxes])
    upper = np.array([np.where(box.periodic, np.inf, box.upper) for box in boxes])
    return lower.repeat(counts, 0), upper.repeat(counts, 0)
