"""Standard problems of the field. Each reports its known answer beside the one that was found."""

import math
from collections.abc import Mapping, Sequence

import torch
from scipy import special
from scipy.integrate import quad
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import Normal, Uniform

from wpcg.applications.species.build import numbers, species
from wpcg.core.domain import Box
from wpcg.core.energies import Congestion
from wpcg.core.errors import InputError, check_positive
from wpcg.core.marginals import Marginal
from wpcg.core.problem import Problem

Marginals = Mapping[str, Marginal]


def _square(x: Tensor) -> Tensor:
    return x.square().sum(-1)


def keller_segel(
    mass: float = 4 * math.pi, stiffness: float = 1.0, init_sd: float = 1.0
) -> Problem:
    """Cells that diffuse and follow a chemical of their own: K(y) = −log‖y‖/2π in the plane.

    The well is V = stiffness·‖x‖²/2. Below the critical mass 8π, the virial identity gives each
    coordinate the variance (1 − mass/8π)/stiffness. Above it there is no equilibrium.
    """
    check_positive("stiffness", stiffness, zero=True)
    check_positive("init_sd", init_sd)
    problem = species(
        [(lambda x: stiffness / 2 * _square(x)) if stiffness else None],
        [[lambda y: -_square(y).log() / (4 * math.pi)]],
        names=["cells"],
        init=Normal(0.0, float(init_sd)),
        masses=[mass],
        name="keller_segel",
    )
    share = mass / (8 * math.pi)
    known = {"exact_variance": (1 - share) / stiffness} if share < 1 and stiffness else {}
    problem.evaluate = lambda found: {"variance": float(found["cells"].cov.trace()) / 2} | known
    if not known:
        problem.notes = ("These cells have no equilibrium: that needs a well and a mass below 8π.",)
    return problem


def swarm(repulsion: float = 1.0) -> Problem:
    """Animals that do not diffuse, with K(y) = repulsion·‖y‖²/2 − ‖y‖⁴/4.

    They form a ring of radius √(repulsion/3), on which F = −repulsion²/12.
    """
    check_positive("repulsion", repulsion)
    problem = species(
        [None],
        [[lambda y: repulsion * _square(y) / 2 - _square(y) ** 2 / 4]],
        None,
        names=["swarm"],
        name="swarm",
    )

    def evaluate(found: Marginals) -> dict[str, float]:
        points, weights = found["swarm"].nodes()
        radii = (points - found["swarm"].mean).norm(dim=1)
        radius = float(weights @ radii)
        return {
            "radius": radius,
            "exact_radius": math.sqrt(repulsion / 3),
            "thickness": float(weights @ (radii - radius).square()) ** 0.5,
        }

    problem.evaluate = evaluate
    return problem


def cell_sorting(
    cohesion: Sequence[float] = (4.0, 0.5),
    adhesion: float = 1.5,
    masses: Sequence[float] = (1.0, 2.0),
) -> Problem:
    """Two tissues that sort by differential adhesion, under the pressure of (ρ₁ + ρ₂)²/2.

    K_ij(y) = −k_ij·‖y‖²/2, with ``cohesion`` within a tissue and ``adhesion`` between them. About
    a common centre, tissue j feels a well of stiffness s_j = Σ_i k_ij·mass_i. The one with the
    larger s_j is then a disc within a ring of the other, and each density is s_j·(C_j − ‖x‖²)/2.
    """
    own, weights = numbers("cohesion", cohesion, 1), numbers("masses", masses, 1)
    if len(own) != 2 or len(weights) != 2 or (own < 0).any():
        raise InputError("cohesion and masses need two numbers each, neither of them negative.")
    check_positive("adhesion", adhesion)
    strengths = {(0, 0): own[0], (1, 1): own[1], (0, 1): adhesion}
    problem = species(
        [None, None],
        {pair: lambda y, k=float(k): -k / 2 * _square(y) for pair, k in strengths.items()},
        None,
        names=["tissue_1", "tissue_2"],
        masses=weights.tolist(),
        local=lambda a, b: (a + b) ** 2 / 2,
        name="cell_sorting",
    )
    wells = own * weights + adhesion * weights[::-1]
    core, ring = (0, 1) if wells[0] >= wells[1] else (1, 0)
    # In u = ‖x‖² the densities are linear: the ring's falls from ``step`` to 0 over ``depth``.
    depth = 2 * math.sqrt(weights[ring] / (math.pi * wells[ring]))
    step = wells[ring] * depth / 2
    front = 2 * (math.sqrt(step**2 + wells[core] * weights[core] / math.pi) - step) / wells[core]
    squares = {
        core: math.pi * (step * front**2 / 2 + wells[core] * front**3 / 12) / weights[core],
        ring: front + depth / 3,
    }

    def evaluate(found: Marginals) -> dict[str, float]:
        first, second = found.values()
        metrics = {"offset": float((first.mean - second.mean).norm())}
        for j, marginal in enumerate(found.values()):
            metrics[f"rms_radius_{j + 1}"] = float(marginal.cov.trace()) ** 0.5
            metrics[f"concentric_rms_radius_{j + 1}"] = math.sqrt(squares[j])
        return metrics

    problem.evaluate = evaluate
    return problem


def crowd(
    mass: float = 3.0,
    limit: float = 1.0,
    room: Sequence[float] = (4.0, 2.0),
    pillar: Sequence[float] = (0.9, 1.0),
    radius: float = 0.5,
) -> Problem:
    """A crowd with ρ ≤ ``limit`` that presses towards the wall x = 0 of a room with a round pillar.

    V = x, and ∞ in the pillar. The crowd fills all the open floor up to a straight front.
    """
    for label, value in (("mass", mass), ("limit", limit), ("radius", radius)):
        check_positive(label, value)
    size, centre = numbers("room", room, 1), numbers("pillar", pillar, 1)
    if (
        len(size) != 2
        or len(centre) != 2
        or (centre < radius).any()
        or (centre + radius > size).any()
    ):
        raise InputError(
            "room and pillar need two numbers each, and the pillar must be in the room."
        )

    def width(x: float) -> float:
        return float(size[1] - 2 * math.sqrt(max(radius**2 - (x - centre[0]) ** 2, 0)))

    def filled(front: float, power: int = 0) -> float:
        edges = [x for x in (centre[0] - radius, centre[0] + radius) if x < front]
        return float(limit * quad(lambda x: x**power * width(x), 0, front, points=edges or None)[0])

    if mass >= (most := filled(size[0])):
        raise InputError(f"The mass is {mass:g}, but at this limit the room holds only {most:g}.")
    front = brentq(lambda x: filled(x) - mass, 0, size[0])
    problem = species(
        [lambda x: torch.where(_square(x - x.new_tensor(centre)) < radius**2, math.inf, x[..., 0])],
        internal=Congestion(limit),
        names=["crowd"],
        init=Uniform(torch.zeros(2, dtype=torch.float64), torch.tensor(size)),
        masses=mass,
        domain=Box([0, 0], size),
        name="crowd",
    )
    problem.evaluate = lambda found: {
        "mean_distance": float(found["crowd"].mean[0]),
        "exact_mean_distance": filled(front, 1) / mass,
    }
    return problem


def kuramoto(coupling: float = 3.0) -> Problem:
    """Noisy oscillators on the circle, with K(y) = coupling·cos y.

    The order parameter r = |E exp(ix)| is 0 up to a coupling κ of 2, and beyond it the positive
    root of r = I₁(κr)/I₀(κr).
    """
    coupling = float(numbers("coupling", coupling, 0))
    problem = species(
        [None],
        [[lambda y: coupling * y.cos().sum(-1)]],
        names=["oscillators"],
        domain=Box([-math.pi], [math.pi], periodic=True),
        name="kuramoto",
    )

    def excess(r: float) -> float:
        return (
            float(special.i1e(coupling * r) / special.i0e(coupling * r) / r - 1)
            if r
            else coupling / 2 - 1
        )

    def evaluate(found: Marginals) -> dict[str, float]:
        points, weights = found["oscillators"].nodes()
        return {
            "order_parameter": float((weights * torch.exp(1j * points[:, 0])).sum().abs()),
            "exact_order_parameter": brentq(excess, 0, 1) if coupling > 2 else 0.0,
        }

    problem.evaluate = evaluate
    return problem
