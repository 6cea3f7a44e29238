"""Newton's method for a field that must equal the one made by the masses that respond to it.

With D the response's ``loss`` and K the interaction, the Jacobian I + KD is self-adjoint in the
inner product of D. Its eigenvalues are the curvatures of F, as multiples of those of H alone.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from wpcg.core.marginals import Array
from wpcg.numerics.convolution import Operator
from wpcg.numerics.newton import Search, backtrack
from wpcg.solvers.grid.response import Linear, Response

DAMPING = 1e-3  # added to every curvature, so that a nearly flat mode cannot throw a step far off
MOST_STEPS = 100  # of conjugate gradients, and of Newton's method for one block
LANCZOS_STEPS = 40
RITZ_TOLERANCE = 0.02  # Lanczos stops when its estimate falls by less than this share
SOFT = 0.05  # a curvature below which a mode is soft: the cells' graininess may pin a block
FORCING = 0.03  # the share of its residual that one block's Newton step leaves
BACKTRACKS = 20  # of a step that does not lower the energy
ROUNDING_MASS = 1e-5  # a moved mass whose gain in energy is lost in rounding


def newton_step(
    residual: Array, loss: Linear, interact: Linear, accuracy: float, damping: float = DAMPING
) -> Array:
    """z with (I + KD)z = residual, by conjugate gradients that stop at a negative curvature.

    This is line search Newton-CG (Nocedal and Wright, Numerical Optimization, algorithm 7.1).
    """
    step, left, direction = np.zeros_like(residual), residual, residual
    lost = loss(direction)
    first = size = np.vdot(left, lost)
    for _ in range(MOST_STEPS):
        if not size > accuracy**2 * first:
            break
        image = direction + interact(lost) / (1 + damping)
        curvature, norm = np.vdot(lost, image), np.vdot(lost, direction)
        if not norm > 0:
            break
        length = size / max(abs(curvature), damping * norm / 2)
        step = step + length * direction
        if curvature <= 0:
            return step
        left = left - length * image
        pushed = loss(left)
        size, previous = np.vdot(left, pushed), size
        direction, lost = left + size / previous * direction, pushed + size / previous * lost
    return step


def softest_mode(start: Array, loss: Linear, interact: Linear) -> tuple[float, Array]:
    """The least eigenvalue of I + KD and its field, by the Lanczos method."""
    basis: list[Array] = []
    lost: list[Array] = []
    images = []
    value, mode, vector = 1.0, start, start
    for count in range(LANCZOS_STEPS):
        before = np.vdot(vector, loss(vector))
        for _ in range(2):
            for known, known_lost in zip(basis, lost, strict=True):
                vector = vector - np.vdot(known_lost, vector) * known
        pushed = loss(vector)
        if not (size := np.vdot(vector, pushed)) > 1e-16 * before:
            break
        basis.append(vector / np.sqrt(size))
        lost.append(pushed / np.sqrt(size))
        images.append(vector := interact(lost[-1]))
        projected = np.array(lost) @ np.array(images).T
        values, vectors = eigh((projected + projected.T) / 2)
        previous, value, mode = value, 1 + values[0], vectors[:, 0] @ np.array(basis)
        # A strong repulsion hides an attraction for longer, so the wait grows with it.
        patience = 3 + 4 * np.sqrt(np.abs(values).max())
        if count >= patience and previous - value < RITZ_TOLERANCE * max(abs(value), SOFT):
            break
    return float(value), mode


def equilibrate(
    respond: Callable[[Array], Response],
    outer: Array,
    interact: Operator,
    guess: Array,
    tolerance: float,
) -> Array:
    """Masses that respond to ``outer`` and their own field, which is near ``guess``.

    It stops once a step would move less mass than ``tolerance`` times what the first one moved.
    """

    def visit(own: Array) -> tuple[Response, Array, float]:
        response = respond(outer + own)
        made = interact(response.mass)
        return response, made, response.cost + np.vdot(response.mass, outer + made / 2)

    def descend(own: Array, step: Array, ceiling: float) -> Search[tuple[Response, Array, float]]:
        return backtrack(
            lambda length: visit(own + length * step),
            lambda trial, _: trial[2] <= ceiling,
            tries=BACKTRACKS,
        )

    outer = outer - outer.min()
    own, (response, made, energy), first = guess, visit(guess), 0.0
    for _ in range(MOST_STEPS):
        residual = made - own
        moved = np.abs(response.loss(residual)).sum()
        first = first or min(moved, 1.0)
        if not moved > tolerance * first + 1e-13:
            break
        step = newton_step(residual, response.loss, interact, FORCING)
        ceiling = np.inf if moved < ROUNDING_MASS else energy + 1e-12 * abs(energy)
        search = descend(own, step, ceiling)
        if not search.accepted:
            break
        own, (response, made, energy) = own + search.length * step, search.point
    return response.mass
