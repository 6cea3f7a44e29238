"""Moving mass to where the first variation is lower, which no small motion of particles can do.

At a minimiser δF/δρ_j is constant on the support and no lower elsewhere. Descent makes it constant
only on each connected piece, so the pieces may hold the wrong masses, or a well none.
"""

import numpy as np

from wpcg.core.marginals import Array
from wpcg.numerics import multistart
from wpcg.solvers.particles.step import spread
from wpcg.solvers.particles.swarm import Swarm

WORTH = 0.05  # of the accuracy: the least gain in F, for each unit of mass, that a jump must bring
SAMPLE = 256  # particles at which the first variation is compared
STARTS = 48  # of the search for other wells
REACH = (0.3, 30.0)  # the nearest and farthest of them, in units of the larger of cloud and start
CALLS = 20  # of each search: enough to find a well, not its very bottom


def transferred(swarm: Swarm, accuracy: float) -> Swarm | None:
    """A lower swarm in which some particles of one block have jumped, if there is one."""
    least = WORTH * accuracy * swarm.energy_unit
    for j, x in enumerate(swarm.points):
        rng = np.random.default_rng(len(x))
        sample = rng.permutation(len(x))[:SAMPLE]
        felt = swarm.energy.field(j, swarm.points, x[sample])[0]
        donors, best = sample[np.argsort(-felt)], swarm
        well, depth = _lowest_well(swarm, j, rng)
        if felt.max() - min(depth, felt.min()) <= least:
            continue
        # Arrivals keep a distance, as a singular kernel demands, or else land on the spot.
        radii, pressure = swarm.energy.radii(j, x), swarm.energy.own(j, x)[1]
        lowest, size = swarm.bare, spread(x)
        for count in 2 ** np.arange(int(np.log2(len(sample))) + 1):
            hosts, noise = donors[::-1][:count], rng.normal(size=(count, x.shape[1]))
            beside = x[hosts] + noise * (radii[hosts] / np.linalg.norm(noise, axis=1))[:, None]
            around = well + noise * np.median(radii) * (count - 1) ** (1 / x.shape[1]) / 2
            before = best
            for arrivals in [beside, *[around, well + 0 * noise] * bool(depth < felt.min())]:
                moved = x.copy()
                moved[donors[:count]] = swarm.inside(j, arrivals)
                trial = swarm.moved(j, moved)
                value = trial.bare - (pressure and pressure * np.log(spread(moved) / size))
                if value < min(lowest, swarm.bare - least * count / len(x)):
                    best, lowest = trial, value
            if best is before:
                break
        if best is not swarm:
            return best
    return None


def _lowest_well(swarm: Swarm, j: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The lowest place that descent on δF/δρ_j finds from starts far and wide."""
    x = swarm.points[j]
    unit = np.resize([swarm.units[j], max(swarm.units[j], swarm.length)], STARTS)
    reach = unit[:, None] * multistart.radii(STARTS, *REACH)
    starts = swarm.inside(j, x.mean(0) + reach * rng.normal(size=(STARTS, x.shape[1])))
    box, scale = swarm.energy.boxes[j], swarm.units[j]

    def restrict(at: Array, move: Array) -> Array:
        move = scale * multistart.shortened((at - x.mean(0)) / scale, move / scale)
        return np.where(box.periodic, move, box.clip(at + move) - at)

    try:
        found = multistart.lbfgs(
            lambda at: swarm.energy.field(j, swarm.points, box.wrap(at)),
            starts,
            CALLS,
            strides=reach / 4,
            restrict=restrict,
        )
    except (ValueError, RuntimeError, OverflowError):  # a user's V may refuse far points
        return x[0], np.inf
    return box.clip(found.points)[found.values.argmin()], float(found.values.min())
