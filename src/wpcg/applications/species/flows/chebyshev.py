"""The second-order Runge-Kutta-Chebyshev step of Sommeijer, Shampine and Verwer.

It is explicit, so any F will do, yet s stages are stable for a step of 0.65·s² over the spectral
radius. Diffusion on n cells an axis therefore costs n evaluations where Euler's method needs n².
"""

import math
from collections.abc import Callable
from functools import cache

from wpcg.core.marginals import Array

STABLE = 0.65  # the stability interval over the square of the stages
DAMPING = 2 / 13  # widens the stable region around the real axis, for drift
MOST_STAGES = 200  # rounding grows with their square


def longest(radius: float) -> float:
    """The longest step for a Jacobian of this spectral radius."""
    return STABLE * (MOST_STAGES**2 - 1) / radius if radius else math.inf


def advance(
    rate: Callable[[Array], Array], y: Array, slope: Array, dt: float, radius: float
) -> Array:
    """y after a step dt of y' = rate(y), where ``slope`` is rate(y)."""
    first, stages = _coefficients(max(2, math.ceil(math.sqrt(1 + dt * radius / STABLE))))
    before, now = 0 * y, first * dt * slope  # changes from y, which keeps the rounding small
    for mu, nu, own, initial in stages:
        before, now = now, mu * now + nu * before + own * dt * rate(y + now) + initial * dt * slope
    return y + now


def local_error(change: Array, slope: Array, next_slope: Array, dt: float) -> Array:
    """The step's own error, from its gap to the trapezoid rule."""
    return 0.4 * dt * (slope + next_slope) - 0.8 * change


@cache
def _coefficients(stages: int) -> tuple[float, list[tuple[float, float, float, float]]]:
    w0 = 1 + DAMPING / stages**2
    t, dt, ddt = [1.0, w0], [0.0, 1.0], [0.0, 0.0]  # Chebyshev polynomials and derivatives at w0
    for _ in range(stages - 1):
        ddt.append(4 * dt[-1] + 2 * w0 * ddt[-1] - ddt[-2])
        dt.append(2 * t[-1] + 2 * w0 * dt[-1] - dt[-2])
        t.append(2 * w0 * t[-1] - t[-2])
    w1 = dt[-1] / ddt[-1]
    b = [ddt[max(j, 2)] / dt[max(j, 2)] ** 2 for j in range(stages + 1)]
    rows = []
    for j in range(2, stages + 1):
        own = 2 * w1 * b[j] / b[j - 1]
        rows.append((own * w0 / w1, -b[j] / b[j - 2], own, -own * (1 - b[j - 1] * t[j - 1])))
    return b[1] * w1, rows
