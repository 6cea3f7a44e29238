"""The constants and bounds of the convergence theorems (section 4 of the paper)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wpcg.core.errors import InputError, check_choice, check_count, check_positive
from wpcg.core.marginals import Array
from wpcg.core.schemes import Parallel

SCHEMES = ("parallel", "sequential", "random")


@dataclass(frozen=True)
class Bounds:
    """What the theorems guarantee for one problem and one constant step.

    A curve has an entry for each iteration from 0. ``gap`` is F − F* at the start.

    Args:
        blocks: The paper's m.
        lipschitz: The L of Assumption B.
        convexity: The λ of the quadratic growth condition; 0 if it does not hold.
        step: τ.
    """

    blocks: int
    lipschitz: float
    convexity: float
    step: float

    def __post_init__(self) -> None:
        check_count("blocks", self.blocks)
        check_positive("lipschitz", self.lipschitz, zero=True)
        check_positive("convexity", self.convexity, zero=True)
        check_positive("step", self.step)

    @property
    def parallel_limit(self) -> float:
        """(m − ½)/(L(m − 1)^(3/2)): the parallel theorems need τ below it."""
        return Parallel().step_limit(self.blocks, self.lipschitz)

    @property
    def inexact_limit(self) -> float:
        """1/(2L√(m − 1)): the theorems on inexact steps need τ below it."""
        return 1 / (2 * self._coupling) if self._coupling else math.inf

    @property
    def c1(self) -> float:
        """A parallel iteration divides F − F* by at least 1 + λ·C1."""
        return self._decrease("parallel") / (4 * self._slope)

    @property
    def c2(self) -> float:
        """A sequential iteration divides F − F* by at least 1 + λ·C2."""
        return self._decrease("sequential") / (4 * self._slope)

    @property
    def c3(self) -> float:
        """A random iteration of M = ⌈2m·log(mL)⌉ updates multiplies E F − F* by at most min(C3, 1).

        Infinite where mL ≤ 1, for which the theorem has no M.
        """
        m, lipschitz, tau = self.blocks, self.lipschitz, self.step
        if m * lipschitz <= 1:
            return math.inf
        spread = 1 + 2 * math.e * (tau * lipschitz) ** 2 * m * math.log(m * lipschitz)
        return 1 / (1 + self.convexity * tau / (8 * spread)) + 2 / (m * lipschitz**2)

    def contraction(self, scheme: str) -> float:
        """The factor by which an iteration is sure to shrink F − F*; 1 promises only descent."""
        check_choice("scheme", scheme, SCHEMES)
        if scheme == "random":
            return min(self.c3, 1.0)
        return 1 / (1 + self.convexity * (self.c1 if scheme == "parallel" else self.c2))

    def objective_gap(self, scheme: str, gap: float, iterations: int) -> Array:
        """The exponential bound on F − F*; for the random scheme, on its mean."""
        return np.asarray(gap * self.contraction(scheme) ** np.arange(iterations + 1))

    def w2_squared(self, scheme: str, gap: float, iterations: int) -> Array:
        """The exponential bound on W2² to the minimiser: 2/λ times that on F − F*."""
        check_positive("For a bound on W2², convexity", self.convexity)
        return 2 / self.convexity * self.objective_gap(scheme, gap, iterations)

    def convex_gap(self, scheme: str, gap: float, iterations: int, diameter: float) -> Array:
        """The bound (C·D² + gap)/k on F − F*, which needs no growth, with the C of the proof."""
        check_choice("scheme", scheme, SCHEMES)
        if scheme == "random":
            m, lipschitz = self.blocks, self.lipschitz
            if m * lipschitz**2 <= 4:
                raise InputError("The random scheme's 1/k bound needs m·L² above 4.")
            repeats = math.ceil(2 * math.e * math.log(m * lipschitz))
            slope = lipschitz**2 * m * repeats + self.step**-2
            constant = 4 * self.step * slope / (1 - 4 / (m * lipschitz**2)) ** 2
        else:
            constant = 2 * self._slope / self._decrease(scheme)
        return np.append(gap, (constant * diameter**2 + gap) / np.arange(1, iterations + 1))

    def inexact_gap(self, gap: float, errors: Sequence[float]) -> Array:
        """The bound on F − F* after parallel steps whose ‖η‖ are at most ``errors``.

        This is the proof's recursion x_k = A·x_(k−1) + B·ε_k², from which both rates follow.
        """
        self._need_step_below(self.inexact_limit, "on inexact steps")
        cost = self._slope / (1 / (2 * self.step) - self._coupling)
        total = cost + self.convexity / 6
        curve = [gap]
        for error in errors:
            added = (cost / (2 * self.step) + self.step**-2) * error**2
            curve.append((cost * curve[-1] + added) / total)
        return np.array(curve)

    @property
    def _coupling(self) -> float:
        return self.lipschitz * math.sqrt(self.blocks - 1)

    @property
    def _slope(self) -> float:
        """Half the most that the squared gradient of F can be, per unit of W2² moved."""
        return self._coupling**2 + self.step**-2

    def _decrease(self, scheme: str) -> float:
        """The least that an iteration lowers F, per unit of W2² moved."""
        m, tau = self.blocks, self.step
        if scheme == "sequential":
            return 1 / (2 * tau)
        self._need_step_below(self.parallel_limit, "of the parallel scheme")
        return (1 / (2 * tau) + (m - 1) * (1 / tau - self._coupling)) / m

    def _need_step_below(self, limit: float, which: str) -> None:
        if not self.step < limit:
            raise InputError(f"The theorems {which} need τ below {limit:.6g}, not {self.step:g}.")
