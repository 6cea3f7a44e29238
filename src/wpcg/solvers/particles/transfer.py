"""Moving mass to where the first variation is lower, which no small motion of particles can do.

At a minimiser δF/δρ_j is constant on the support and no lower elsewhere. Descent makes it constant
only on each connected piece, so the pieces may hold the wrong masses, or a well none.
"""

import numpy as np

from wpcg.core.marginals import Array
from wpcg.solvers.particles.step import spread
from wpcg.solvers.particles.swarm import Swarm

WORTH = 0.05  # of the accuracy: the least gain in F, for each unit of mass, that a jump must bring
SAMPLE = 256  # particles at which the first variation is compared
STARTS = 48  # of the search for other wells
REACH = (0.3, 30.0)  # the nearest and farthest of them, in units of the larger of cloud and start
STEPS = 20  # of each search
GROWTH, SHRINKAGE = 1.3, 0.3  # of a search's stride, after a success and a failure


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
    """The lowest place that steepest descent on δF/δρ_j finds from starts far and wide."""
    x = swarm.points[j]
    unit = np.resize([swarm.units[j], max(swarm.units[j], swarm.length)], STARTS)
    reach = (unit * np.geomspace(*REACH, STARTS))[:, None]
    at, stride = x.mean(0) + reach * rng.normal(size=(STARTS, x.shape[1])), reach / 4
    at = swarm.inside(j, at)
    try:
        value, gradient = swarm.energy.field(j, swarm.points, at)
        value = np.where(np.isnan(value), np.inf, value)
        for _ in range(STEPS):
            heading = gradient / (np.linalg.norm(gradient, axis=1, keepdims=True) + 1e-300)
            trial = swarm.energy.boxes[j].clip(at - stride * heading)
            new_value, new_gradient = swarm.energy.field(j, swarm.points, trial)
            better = (new_value < value)[:, None]
            at, gradient = np.where(better, trial, at), np.where(better, new_gradient, gradient)
            value, stride = np.fmin(value, new_value), stride * np.where(better, GROWTH, SHRINKAGE)
    except (ValueError, RuntimeError, OverflowError):  # a user's V may refuse far points
        return x[0], np.inf
    return at[value.argmin()], float(value.min())
