"""F of equally weighted particles that stand for a continuous distribution."""

import copy
from collections.abc import Collection
from functools import cache

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import betainc

from wpcg.core.marginals import Array
from wpcg.solvers.particles.pairs import TILE, PairSum, differences, terms
from wpcg.solvers.particles.terms import Interaction, Terms, slopes

Points = list[Array]  # (n, dim) for each block

MOST_NEIGHBOURS = 12  # the first shell of a close packing in three dimensions
SIZE_CLASSES = 32  # of particles whose own energy is computed together
SWELL = 1.05  # the change of size over which that energy is differentiated


class Energy:
    """F_N = Σ_j mean V_j + ½ Σ_ij mean W_ij, with no particle acting on itself, and its gradient.

    Leaving out the diagonal puts F_N below the true minimum, by (log N)/N for a logarithm, and
    shrinks the minimiser by 1/(2N). ``own`` restores both.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, self.boxes = terms, [block.box for block in terms.blocks]
        self.periodic = bool(self.boxes[0].periodic.any())
        self._sums = {pair: PairSum(w, self.periodic) for pair, w in terms.interactions.items()}
        self._widths = dict.fromkeys(self._sums, 0.0)

    def around(self, xs: Points) -> "Energy":
        """The same F_N, summed on one mesh for all configurations near this one."""
        held = copy.copy(self)
        held._widths = {
            (i, j): float(np.ptp(np.concatenate([xs[i], xs[j]]), axis=0).max())
            for i, j in self._sums
        }
        return held

    def __call__(self, xs: Points, blocks: Collection[int] | None = None) -> tuple[float, Points]:
        """All of F_N, or the terms that involve these blocks."""
        blocks = range(len(xs)) if blocks is None else blocks
        total, gradients = 0.0, [np.zeros_like(x) for x in xs]
        for j in blocks:
            value, gradient = self._well(j, xs[j])
            total, gradients[j] = total + value.mean(), gradient / len(value)
        for (i, j), pair_sum in self._sums.items():
            if i in blocks or j in blocks:
                other = None if i == j else xs[j]
                value_sum, of_i, of_j = pair_sum(xs[i], other, self._widths[i, j])
                weight = 1 / (len(xs[i]) * len(xs[j]))
                total += weight * value_sum
                gradients[i] += weight * of_i
                gradients[j] += weight * of_j
        return float(total), gradients

    def _well(self, j: int, x: Array) -> tuple[Array, Array]:
        if (well := self.terms.wells[j]) is None:
            return np.zeros(len(x)), np.zeros_like(x)
        return slopes(well, self.boxes[j].wrap(x) if self.periodic else x)

    def objective(self, xs: Points) -> float:
        """The estimate of F."""
        return self(xs)[0] + sum(self.own(j, x)[0] for j, x in enumerate(xs))

    def own(self, j: int, x: Array) -> tuple[float, float]:
        """The energy that F_N leaves out of block j, and how fast it falls with log(size)."""
        if (kernel := self.terms.interactions.get((j, j))) is None:
            return 0.0, 0.0
        if kernel.smooth:
            return kernel.at_zero / (2 * len(x)), 0.0
        classes = np.array_split(np.sort(self.radii(j, x)), min(SIZE_CLASSES, len(x)))
        sizes, counts = np.array([(c.mean(), len(c)) for c in classes]).T
        now, swollen = (counts @ _ball_energy(kernel, s * sizes) for s in (1.0, SWELL))
        weight = 1 / (2 * len(x) ** 2)
        rate = 0.0 if self.periodic else max(0.0, (now - swollen) / np.log(SWELL))
        return weight * now, weight * rate

    def radii(self, j: int, x: Array) -> Array:
        """Of the ball that each particle has to itself, from the distances to its neighbours."""
        (n, dim), box = x.shape, self.boxes[j]
        if not (count := min(dim * (dim + 1), MOST_NEIGHBOURS, n - 1)):
            return np.zeros(n)
        if self.periodic:  # scipy wants [0, period), and a period of 0 is none
            x = np.where(box.periodic, (x % (wide := box.periods + ~box.periodic)) % wide, x)
        distinct, back, copies = np.unique(x, axis=0, return_inverse=True, return_counts=True)
        if len(distinct) <= count:
            return np.zeros(n)
        tree = cKDTree(distinct, boxsize=box.periods if self.periodic else None)
        distances = tree.query(distinct, count + 1)[0][:, 1:]
        far = distances[:, -1:]
        radii = far[:, 0] * (((distances / far) ** dim).mean(1) / (count / 2 + 1)) ** (1 / dim)
        return np.asarray((radii * (copies == 1))[back])

    def field(self, j: int, xs: Points, at: Array) -> tuple[Array, Array]:
        """δF/δρ_j and its gradient at some points. A particle at such a point is left out."""
        value, gradient = (part.copy() for part in self._well(j, at))
        for i, kernel in self.terms.partners(j).items():
            height = max(1, TILE // len(xs[i]))
            for rows in (slice(top, top + height) for top in range(0, len(at), height)):
                pair_values, forces = terms(kernel, differences(at[rows], xs[i]))
                value[rows] += np.where(pair_values == np.inf, 0.0, pair_values).mean(1)
                gradient[rows] += np.ones(len(xs[i])) @ forces / len(xs[i])
        return value, gradient


def _ball_energy(kernel: Interaction, radii: Array) -> Array:
    """The W(0) with which a particle counts as a uniform ball among neighbours that fill space.

    It is 2·E W(X) − E W(X − X') for X, X' in the ball: the ion-sphere model of a plasma.
    """
    nodes, weights = _ball_rule(kernel.dim)
    energies = kernel.radial(np.where(radii > 0, radii, 1.0)[:, None] * nodes) @ weights
    return np.where(radii > 0, energies, np.inf if kernel.pole[0] > 0 else kernel.at_zero)


@cache
def _ball_rule(dim: int) -> tuple[Array, Array]:
    """Distances and signed weights for ``_ball_energy``, graded towards a pole at zero."""
    t, w = np.polynomial.legendre.leggauss(24)
    t, w, grade = (t + 1) / 2, w / 2, max(1.0, 8 / dim)
    nodes, widths = np.r_[t**grade, 1 + t], np.r_[grade * t ** (grade - 1) * w, w]
    overlap = betainc((dim + 1) / 2, 0.5, 1 - nodes**2 / 4)
    weights = widths * nodes ** (dim - 1) * (2 * (nodes < 1) - overlap)
    return nodes, weights / weights.sum()
