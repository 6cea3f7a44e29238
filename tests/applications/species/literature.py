"""Aggregation-diffusion problems from the literature, with answers that owe nothing to wpcg.

Each answer is a closed form, or a quadrature of one. W = −K throughout.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import special
from scipy.integrate import quad
from scipy.optimize import brentq
from torch.distributions import Normal

from wpcg import Box, Congestion, Entropy, PorousMedium, Problem, species

PI, INF = math.pi, math.inf


@dataclass
class Case:
    """For each species a row of ``sd`` and of ``mean``; no mean if F is translation invariant."""

    problem: Problem
    sd: object = None
    mean: object = None
    objective: float | None = None
    other: Callable | None = None  # a further error, from the marginals, in sds

    def error(self, result) -> float:
        """The largest in a mean or an sd, as a share of that sd, or in F, as a share of 1 + |F|."""
        found = list(result.marginals.values())
        means, sds = (np.array([getattr(m, k).numpy() for m in found]) for k in ("mean", "sd"))
        errors = [0.0 if self.other is None else abs(self.other(found))]
        if self.sd is not None:
            errors.append(np.abs(sds / self.sd - 1).max())
        if self.mean is not None:
            errors.append(np.abs((means - self.mean) / sds).max())
        if self.objective is not None:
            errors.append(abs(result.objective - self.objective) / (1 + abs(self.objective)))
        return float(max(errors))


def square(x):
    return x.square().sum(-1)


def well(stiffness, centre=0.0):
    return lambda x: stiffness / 2 * square(x - centre)


def newtonian(strength):
    return lambda y: -strength / 2 * square(y).log()


def total(a, b):
    return (a + b) ** 2 / 2


def integral(function, low, high):
    return quad(function, low, high, limit=200)[0]


def moments(density, low, high):
    """The mean and the sd of a density on a line."""
    mass, first, second = (integral(lambda x, k=k: x**k * density(x), low, high) for k in range(3))
    return first / mass, math.sqrt(second / mass - (first / mass) ** 2)


def radial_sd(density, low, high):
    """Of one coordinate, under a radial density in the plane."""
    mass, second = (integral(lambda r, k=k: r**k * density(r), low, high) for k in (1, 3))
    return math.sqrt(second / mass / 2)


def porous_sd(exponent, dim, stiffness, mass):
    """Barenblatt's profile, ρ^(m−1) = stiffness·(R² − r²)/2m, for h = ρ^m."""
    power = 1 / (exponent - 1)
    ball = PI ** (dim / 2) * math.gamma(power + 1) / math.gamma(power + 1 + dim / 2)
    height = (stiffness / (2 * exponent)) ** power
    return (mass / ball / height) ** (1 / (2 * power + dim)) / math.sqrt(dim + 2 * power + 2)


def porous_well(exponent, dim):
    problem = species([well(2, 1)], None, PorousMedium(exponent), dim=dim, masses=3)
    return Case(problem, porous_sd(exponent, dim, 2, 3), 1)


def fast_diffusion():
    def density(x, level):
        return (3 / (level + x * x / 2)) ** 4

    level = brentq(lambda c: integral(partial(density, level=c), -INF, INF) - 1, 1, 20)
    problem = species([well(1)], None, lambda r: -4 * r**0.75, dim=1)
    return Case(problem, moments(partial(density, level=level), -INF, INF)[1], 0)


def bose_einstein():
    level = -math.log(-math.expm1(-5 / (2 * PI)))
    problem = species([well(1)], None, lambda r: r * r.log() - (1 + r) * r.log1p(), masses=5)
    return Case(problem, radial_sd(lambda r: 1 / math.expm1(level + r * r / 2), 0, 20), 0)


def granular(internal, dim, start=0.0):
    """Quadratic attraction is a well of stiffness ``mass`` about the centre of mass."""
    problem = species([None], [[well(-1)]], internal, dim=dim, masses=2, init=Normal(start, 1.0))
    if isinstance(internal, Entropy):
        return Case(problem, 0.5**0.5, objective=2 * math.log(2) - dim * math.log(PI))
    return Case(problem, porous_sd(internal.exponent, dim, 2, 2))


def tethered_pair():
    starts = [Normal(2.0, 1.0), Normal(-1.0, 0.3)]
    problem = species([None, None], {(0, 1): well(-1)}, masses=[2, 0.5], init=starts)
    return Case(problem, [[2**0.5], [0.5**0.5]], other=lambda m: (m[0].mean - m[1].mean).norm())


def cosine_swarm():
    """W = |y| and h = ρ² give ρ'' + ρ = 0."""
    problem = species([None], [[lambda y: -y.abs().sum(-1)]], PorousMedium(), dim=1)
    return Case(problem, math.sqrt(PI**2 / 4 - 2))


def bessel_swarm():
    """Keller-Segel with h = ρ² gives Δρ + πρ = 0."""
    edge = special.jn_zeros(0, 1)[0] / PI**0.5
    problem = species([None], [[newtonian(1)]], PorousMedium())
    return Case(problem, radial_sd(lambda r: special.j0(PI**0.5 * r), 0, edge))


def morse_swarm(start=0.0):
    """W = −e^−|y| and h = βρ²: ρ = A·(cos kx − cos kR), with k² = 1/β − 1 and tan kR = −k."""
    k = math.sqrt(1 / 0.4 - 1)
    edge = (PI - math.atan(k)) / k
    kernel = [[lambda y: torch.exp(-y.abs().sum(-1))]]
    problem = species([None], kernel, PorousMedium(2, 0.4), dim=1, init=Normal(start, 1.0))
    return Case(problem, moments(lambda x: math.cos(k * x) - math.cos(k * edge), -edge, edge)[1])


def keller_segel(share, dim=2):
    """In a well, below the critical mass, the virial identity gives the variance."""
    problem = species([well(1)], [[newtonian(2 * dim * share)]], dim=dim)
    return Case(problem, math.sqrt(1 - share), 0)


def coherence(coupling):
    if coupling <= 2:
        return 0.0
    return brentq(lambda r: special.i1e(coupling * r) / special.i0e(coupling * r) - r, 1e-6, 1)


def rotators(coupling, harmonic=1, dim=1):
    """Kuramoto's model; with the second harmonic, Maier and Saupe's rods."""
    r = coherence(coupling)
    free = coupling * r * r / 2 - math.log(2 * PI * special.i0(coupling * r))
    kernel = [[lambda y: coupling * torch.cos(harmonic * y).sum(-1)]]
    problem = species([None], kernel, dim=dim, domain=Box(0, 2 * PI, periodic=True))

    def error(found):
        points, weights = found[0].nodes()
        return ((weights[:, None] * torch.exp(1j * harmonic * points)).sum(0).abs() - r).abs().max()

    return Case(problem, objective=dim * free, other=error)


def channel():
    box = Box([0, 0], [2 * PI, 1], periodic=[True, False])
    problem = species([lambda x: 2 * x[..., 0].cos() + 3 * x[..., 1]], domain=box)
    along = moments(lambda x: math.exp(-2 * math.cos(x)), 0, 2 * PI)
    mean, sd = np.transpose([along, moments(lambda y: math.exp(-3 * y), 0, 1)])
    return Case(problem, sd, mean, -math.log(2 * PI * special.i0(2) * -math.expm1(-3) / 3))


def groundwater():
    """ρ = (1 − y)₊ in a tank of width 2."""
    problem = species([lambda x: 2 * x[..., 1]], None, PorousMedium(), domain=Box([0, 0], [2, 3]))
    return Case(problem, [3**-0.5, 18**-0.5], [1, 1 / 3], 4 / 3)


def gas_around_a_pillar():
    problem = species([lambda x: torch.where(square(x) < 1, INF, square(x) / 2)])
    return Case(problem, 1.5**0.5, 0, 0.5 - math.log(2 * PI))


def gas_beside_a_wall(angle, dim=2):
    normal = np.array([math.cos(angle), math.sin(angle)])[:dim]
    problem = species(
        [lambda x: torch.where(x @ torch.tensor(normal) < 0.3, INF, square(x) / 2)], dim=dim
    )
    mean, sd = moments(lambda x: math.exp(-x * x / 2), 0.3, INF)
    return Case(problem, np.sqrt(1 + (sd**2 - 1) * normal**2), mean * normal)


def queue():
    problem = species([lambda x: x[..., 0]], None, Congestion(1.0), domain=Box([0], [None]))
    return Case(problem, 12**-0.5, 0.5, 0.5)


def restless_queue():
    """ρ = min(1, e^((a − x)/T)), with a + T = 1."""
    internal = Congestion(1.0, Entropy(0.25))
    problem = species([lambda x: x[..., 0]], None, internal, dim=1, bounds=(0, None))
    mean, sd = moments(lambda x: min(1, math.exp(4 * (0.75 - x))), 0, 12)
    return Case(problem, sd, mean)


def crowd_in_a_well():
    problem = species([well(1, 3)], None, Congestion(0.5), masses=2 * PI)
    return Case(problem, 1, 3, 2 * PI)


def crowd_in_a_corner():
    problem = species([lambda x: x.sum(-1)], None, Congestion(2.0), domain=Box([0, 0], [3, 2]))
    return Case(problem, 18**-0.5, 1 / 3, 2 / 3)


def crowd_around_a_pillar():
    """The annulus from 1 to 2."""
    pillar = [lambda x: torch.where(square(x) < 1, INF, square(x) / 2)]
    problem = species(pillar, None, Congestion(), masses=3 * PI, domain=Box([-3, -3], [3, 3]))
    return Case(problem, 1.25**0.5, 0, 15 * PI / 4)


def crowd_in_two_wells():
    """It fills |x² − 1| < b."""
    b = brentq(lambda b: 2 * (math.sqrt(1 + b) - math.sqrt(1 - b)) - 1, 0, 1)
    start = Normal(1.0, 0.1)
    problem = species([lambda x: (square(x) - 1) ** 2], None, Congestion(), dim=1, init=start)
    return Case(problem, math.sqrt(2 * ((1 + b) ** 1.5 - (1 - b) ** 1.5) / 3), 0)


def congested_aggregation():
    """Newtonian attraction under ρ ≤ 1 gives a disc."""
    problem = species([None], [[newtonian(1)]], Congestion(), masses=PI)
    return Case(problem, 0.5, objective=-(PI**2) / 8)


def swarm_under_a_limit(limit):
    """W = ‖y‖²/2 − log‖y‖ gives a disc of density min(limit, 1/π): a solid or a liquid."""
    problem = species([None], [[lambda y: square(y).log() / 2 - square(y) / 2]], Congestion(limit))
    return Case(problem, max(1, (PI * limit) ** -0.5) / 2)


def layers(dim):
    """Two species, each drawn to one end of a box: ρ = 5/4 − x/2 at a distance x from its end."""
    wells = [lambda x: x[..., 0] / 2, lambda x: -x[..., 0] / 2]
    box = Box([-1, 0][:dim], [1, 1][:dim])
    mean, sd = moments(lambda x: 1.25 - x / 2, 0, 1)
    means, sds = np.array([[mean - 1, 0.5], [1 - mean, 0.5]]), np.array([sd, 12**-0.5])
    return Case(species(wells, None, None, domain=box, local=total), sds[:dim], means[:, :dim])


def core_and_shell(dim, inner=3.0, outer=1.0, masses=(1.0, 2.0)):
    """The sds when the species in the stiffer well lies inside the other."""
    surface = 2 if dim == 1 else 2 * PI

    def over(density, low, high, power=0):
        return integral(lambda r: surface * r ** (dim - 1 + power) * density(r), low, high)

    def profile(front):
        def shell(r, edge):
            return outer * (edge**2 - r * r) / 2

        edge = brentq(lambda e: over(partial(shell, edge=e), front, e) - masses[1], front, 50)
        return (
            (lambda r: shell(front, edge) + inner * (front**2 - r * r) / 2, 0, front),
            (partial(shell, edge=edge), front, edge),
        )

    parts = profile(brentq(lambda front: over(*profile(front)[0]) - masses[0], 0.01, 10))
    return [[math.sqrt(over(*part, 2) / over(*part) / dim)] for part in parts]


def segregation(dim):
    problem = species([well(3), well(1)], None, None, dim=dim, masses=[1, 2], local=total)
    return Case(problem, core_and_shell(dim), 0)


def engulfment(dim):
    """With quadratic adhesion, each species feels a well of stiffness Σ_i k_ij·mass_i."""
    kernels = {(0, 0): well(-4), (0, 1): well(-1.5), (1, 1): well(-0.5)}
    problem = species([None, None], kernels, None, dim=dim, masses=[1, 2], local=total)
    return Case(problem, core_and_shell(dim, 7, 2.5))


def mixture():
    """A strictly convex energy in equal wells: the species mix, each with h = 3ρ²/2."""
    problem = species([well(1)] * 2, None, PorousMedium(), local=lambda a, b: a * b)
    return Case(problem, porous_sd(2, 2, 2 / 3, 1), 0)


def warm_mixture():
    """log ρ + 2ρ = C − x²/2, which Lambert's function solves."""

    def density(x, level):
        return special.lambertw(2 * math.exp(level - x * x / 2)).real / 2

    level = brentq(lambda c: integral(partial(density, level=c), -12, 12) - 1, -5, 5)
    problem = species([well(1)] * 2, dim=1, local=total)
    return Case(problem, moments(partial(density, level=level), -12, 12)[1], 0)


CASES: dict[str, Callable[[], Case]] = {
    "porous medium, m = 1.5, plane": partial(porous_well, 1.5, 2),
    "porous medium, m = 3, plane": partial(porous_well, 3, 2),
    "porous medium, m = 5, line": partial(porous_well, 5, 1),
    "fast diffusion": fast_diffusion,
    "Bose-Einstein gas": bose_einstein,
    "granular medium, plane": partial(granular, Entropy(), 2, 3.0),
    "granular medium, m = 2, line": partial(granular, PorousMedium(), 1, 0.3),
    "granular medium, m = 2, plane": partial(granular, PorousMedium(), 2),
    "granular medium, m = 3, plane": partial(granular, PorousMedium(3), 2, 0.7),
    "tethered pair": tethered_pair,
    "Newtonian swarm, line": cosine_swarm,
    "Newtonian swarm, plane": bessel_swarm,
    "Morse swarm": partial(morse_swarm, 0.4),
    "Keller-Segel, 50%": partial(keller_segel, 0.5),
    "Keller-Segel, 90%": partial(keller_segel, 0.9),
    "Keller-Segel, line": partial(keller_segel, 0.8, 1),
    "Kuramoto, incoherent": partial(rotators, 1.9),
    "Kuramoto, critical": partial(rotators, 2.0),
    "Kuramoto, just coherent": partial(rotators, 2.01),
    "Kuramoto, coherent": partial(rotators, 4.0),
    "Kuramoto, locked": partial(rotators, 200.0),
    "Kuramoto, torus": partial(rotators, 3.0, dim=2),
    "Maier-Saupe rods": partial(rotators, 3.0, 2),
    "periodic channel": channel,
    "groundwater": groundwater,
    "gas around a pillar": gas_around_a_pillar,
    "gas beside a wall, line": partial(gas_beside_a_wall, 0, 1),
    "gas beside a wall, plane": partial(gas_beside_a_wall, 0),
    "gas beside a slanting wall": partial(gas_beside_a_wall, 0.4),
    "queue": queue,
    "restless queue": restless_queue,
    "crowd in a well": crowd_in_a_well,
    "crowd in a corner": crowd_in_a_corner,
    "crowd around a pillar": crowd_around_a_pillar,
    "crowd in two wells": crowd_in_two_wells,
    "congested aggregation": congested_aggregation,
    "solid swarm": partial(swarm_under_a_limit, 0.2),
    "liquid swarm": partial(swarm_under_a_limit, 1.0),
    "layers, line": partial(layers, 1),
    "layers, plane": partial(layers, 2),
    "segregation, line": partial(segregation, 1),
    "segregation, plane": partial(segregation, 2),
    "engulfment, line": partial(engulfment, 1),
    "engulfment, plane": partial(engulfment, 2),
    "mixture": mixture,
    "warm mixture": warm_mixture,
}
