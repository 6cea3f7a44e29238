"""Newton's method for a field that must equal the one made by the masses that respond to it.

With D the response's ``loss`` and K the interaction, the Jacobian I + KD is self-adjoint in the
inner product of D. Its eigenvalues are the curvatures of F, as multiples of those of H alone.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from wpcg.core.marginals import Array
from wpcg.numerics.convolution import Operator
from wpcg.solvers.grid.response import Linear, Response

DAMPING = 1e-3  # added to every curvature, so that a nearly flat mode cannot throw a step far off
MOST_STEPS = 100  # of conjugate gradients, and of Newton's method for one block
UNSEEN = 1e-9  # a cell whose loss is below this share of the largest counts as empty
LANCZOS_STEPS = 40
SETTLED, SOFT = 0.02, 0.05  # Lanczos stops when a curvature falls by this share of itself or SOFT
FORCING = 0.03  # the share of its residual that one block's Newton step leaves
HALVINGS = 20  # of a step that does not lower the energy
TOO_LITTLE = 1e-5  # a moved mass whose gain in energy is lost in rounding


def newton_step(
    residual: Array, loss: Linear, interact: Linear, accuracy: float, damping: float = DAMPING
) -> Array:
    """z with (I + KD)z = residual, by conjugate gradients that stop at a negative curvature."""
    step, left, direction = np.zeros_like(residual), residual, residual
    lost = loss(direction)
    first = size = np.vdot(left, lost)
    weight = np.abs(lost)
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
    # The inner product is blind to empty cells, where the equation gives z directly.
    return np.asarray(step + left * (weight <= UNSEEN * weight.max()))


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
        if count >= patience and previous - value < SETTLED * max(abs(value), SOFT):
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

    outer = outer - outer.min()
    if tolerance >= 1:
        return respond(outer + guess).mass
    own, (response, made, energy), first = guess, visit(guess), 0.0
    for _ in range(MOST_STEPS):
        residual = made - own
        moved = np.abs(response.loss(residual)).sum()
        first = first or min(moved, 1.0)
        if not moved > tolerance * first + 1e-13:
            break
        step = newton_step(residual, response.loss, interact, FORCING)
        for length in 0.5 ** np.arange(HALVINGS):
            trial = visit(own + length * step)
            if trial[2] <= energy + 1e-12 * abs(energy) or moved < TOO_LITTLE:
                break
        else:
            break
        own, (response, made, energy) = own + length * step, trial
    return response.mass
