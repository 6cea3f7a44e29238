"""Equilibria of ∂ρ_j/∂t = ∇·(ρ_j ∇[V_j − Σ_i K_ij ∗ ρ_i + h_j'(ρ_j)]) (section 5.2)."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from wpcg.core import limits
from wpcg.core.domain import Box
from wpcg.core.energies import Entropy, InternalEnergy, PorousMedium
from wpcg.core.errors import InputError, check_choice, check_count, check_positive
from wpcg.core.marginals import Array
from wpcg.core.problem import Block, Problem
from wpcg.core.sampling import draw, seeded
from wpcg.potentials.kernels import Arctan, EvenKernel, SelfInteraction, periodic
from wpcg.potentials.pairwise import Pairwise
from wpcg.potentials.probe import SHAPE, check_function

Function = Callable[[Tensor], Tensor]
Kernels = Mapping[tuple[Any, Any], Function | None] | Sequence[Sequence[Function | None]]


def species(
    potentials: Sequence[Function | None],
    kernels: Kernels | None = None,
    internal: Any = Entropy(),  # noqa: B008
    *,
    dim: int | None = None,
    names: Sequence[str] | None = None,
    init: Any = None,
    bounds: Any = None,
    masses: Any = 1.0,
    domain: Any = None,
    local: Callable[..., Tensor] | None = None,
    name: str = "species",
    convexity: float | None = None,
) -> Problem:
    """A multi-species system from its V_j, K_ij and h_j. A K that grows with distance repels.

        F = Σ_j ∫ V_j ρ_j + h_j(ρ_j) dx + ∫ local(ρ_1, ..., ρ_m) dx − ½ Σ_ij ∬ K_ij(x − y) ρ_i ρ_j

    Args:
        potentials: V_j for each species, a torch function (..., dim) → (...), or None. It is
            infinite on an obstacle.
        kernels: K_ij, torch functions of the difference x_i − x_j: a square nested list with None
            for no interaction, or a dict by pairs of indices or names, where (i, j) stands for
            (j, i) too. They must be even, with K_ij = K_ji. On a periodic axis they are given
            the shortest difference.
        internal: h, as in ``Block``: one for all species, or a list.
        dim: The dimension of the space that they share; by default that of ``domain``, or 2.
        names: By default species_1, species_2, ...
        init: The start, as in ``Block``: one for all, or a list.
        bounds: (lower, upper) in 1-D: one tuple for all, or a list of them.
        masses: ∫ ρ_j dx: one for all, or a list. A result's marginals describe ρ_j / mass.
        domain: A ``Box``, in place of ``bounds``: one for all, or a list.
        local: Cross-diffusion, a torch function of one tensor of densities for each species.
        name: A label for figures and logs.
        convexity: The λ of the quadratic growth condition, if known.

    Example:
        >>> species([lambda x: x[..., 0]], internal=Congestion(1.0), domain=Box([0, 0], [2, 1]))
    """
    if not isinstance(potentials, list | tuple) or not potentials:
        raise InputError("potentials must be a list with one V_j (or None) for each species.")
    m = len(potentials)
    if isinstance(names, str):
        raise InputError(f"names must be a list with one name for each species, not {names!r}.")
    names = _default_names(m) if names is None else each("names", list(names), m)
    if not isinstance(bounds, list | tuple) or not any(isinstance(b, list | tuple) for b in bounds):
        bounds = [bounds] * m
    if isinstance(masses, np.ndarray | Tensor):
        masses = masses.tolist()
    if isinstance(domain, list | tuple) and not any(isinstance(d, Box) for d in domain):
        raise InputError(
            f"domain must be wpcg.Box(lower, upper) or a list of them, not {domain!r}."
        )
    given = {"internal": internal, "bounds": bounds, "init": init, "domain": domain}
    settings = {key: each(key, value, m) for key, value in given.items()}
    settings["mass"] = each("masses", 1.0 if masses is None else masses, m)
    if dim is None:
        dim = next((d.dim for d in settings["domain"] if isinstance(d, Box)), 2)
    blocks = [Block(names[j], dim, **{k: v[j] for k, v in settings.items()}) for j in range(m)]
    periods = blocks[0].box.periods
    if any((block.box.periods != periods).any() for block in blocks):
        raise InputError("All species must have the same periodic axes, of the same lengths.")
    for block, potential in zip(blocks, potentials, strict=True):
        if potential is not None:
            _check_potential(potential, block)
    checked = _symmetric(_by_pair(kernels, names), names, dim)
    if periods.any():  # one wrapper for each function, so that equal kernels share their tables
        wrapped = {id(k.function): periodic(k.function, periods) for k in checked.values()}
        checked = {pair: EvenKernel(wrapped[id(k.function)], dim) for pair, k in checked.items()}
    return _assemble(blocks, potentials, checked, name=name, convexity=convexity, local=local)


def charged_species(
    alpha: float = 1.0,
    beta: float = 1.0,
    charges: list[float] | None = None,
    stiffness: list[float] | None = None,
    centers: list[list[float]] | None = None,
    diffusion: str = "porous",
    exponent: float = 2.0,
    quartic: float = 0.0,
    init_mean: float = 0.0,
    init_sd: float = 1.0,
    init_centers: list[list[float]] | None = None,
) -> Problem:
    """The example of section 5.2, for any number of species in any dimension.

    V_j = (alpha·r_j/2)‖x − θ_j‖² + quartic·‖x‖⁴/4 and K_ij(y) = (Q_i·Q_j/2)·arctan‖y‖², with Q the
    ``charges``, r the ``stiffness`` and θ the ``centers`` (None gives the paper's). h is
    beta·ρ^exponent (``porous``) or beta·ρ log ρ (``entropy``). Each species starts as a normal with
    sd ``init_sd``, at its row of ``init_centers`` or else at ``init_mean`` in every coordinate.
    """
    for label, value in (("alpha", alpha), ("beta", beta), ("quartic", quartic)):
        check_positive(label, value, zero=True)
    check_positive("init_sd", init_sd)
    check_choice("diffusion", diffusion, ("porous", "entropy"))
    q = numbers("charges", [1, -1, 0.5] if charges is None else charges, 1)
    r = numbers("stiffness", [6, 7, 3] if stiffness is None else stiffness, 1)
    theta = numbers("centers", [[3, 0], [-3, -3], [3, 3]] if centers is None else centers, 2)
    m, dim = theta.shape
    if not len(q) == len(r) == m:
        raise InputError(
            "charges, stiffness and centers need one entry for each species, but have "
            f"{len(q)}, {len(r)} and {m}."
        )
    check_count("The number of species", m, most=limits.MAX_LEVELS)
    if (r < 0).any() and not quartic:
        raise InputError("A negative stiffness needs a positive quartic term to hold the species.")
    if init_centers is None:
        starts = np.full((m, dim), numbers("init_mean", init_mean, 0))
    elif (starts := numbers("init_centers", init_centers, 2)).shape != theta.shape:
        raise InputError(f"init_centers must have {m} rows of {dim} numbers, as centers has.")

    internal: InternalEnergy | None = None
    if beta:
        internal = PorousMedium(exponent, beta) if diffusion == "porous" else Entropy(beta)
    blocks = [
        Block(name, dim, internal, init=Normal(torch.tensor(start), init_sd))
        for name, start in zip(_default_names(m), starts, strict=True)
    ]
    wells = [partial(_well, alpha * r[j], torch.tensor(theta[j]), quartic) for j in range(m)]
    pairs = [(i, j) for j in range(m) for i in range(j + 1) if q[i] * q[j]]
    kernels = {(i, j): Arctan(float(q[i] * q[j]), dim) for i, j in pairs}
    # The appendix's λ. Its 4Q² is (m + 1)Q² at m = 3, and more species need the larger factor.
    margins = alpha * r - max(4, m + 1) * q**2 - abs(q) * (abs(q).sum() - abs(q))
    convexity = float(margins.min()) if margins.min() > 0 else None
    problem = _assemble(blocks, wells, kernels, name="species", convexity=convexity)
    problem.potential.convex = convexity is not None
    return problem


def _well(stiffness: float, centre: Tensor, quartic: float, x: Tensor) -> Tensor:
    value = float(stiffness) / 2 * (x - centre.to(x)).square().sum(-1)
    return value + quartic / 4 * x.square().sum(-1).square() if quartic else value


def _assemble(
    blocks: Sequence[Block],
    potentials: Sequence[Function | None],
    kernels: Mapping[tuple[int, int], EvenKernel],
    **labels: Any,
) -> Problem:
    for j, block in enumerate(blocks):
        if (j, j) in kernels:
            block.interaction = SelfInteraction(kernels[j, j])
    cross = {(i, j): kernel for (i, j), kernel in kernels.items() if i != j}
    return Problem(blocks, Pairwise(potentials, cross), **labels)


def _default_names(m: int) -> list[str]:
    return [f"species_{j + 1}" for j in range(m)]


def numbers(label: str, value: Any, ndim: int) -> Array:
    """A user's number (``ndim`` 0), list (1) or list of lists (2), checked."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        kind = ("a finite number", "a list of finite numbers", "a list of points of one dimension")
        raise InputError(f"{label} must be {kind[ndim]}, not {value!r}.")
    return array


def each(label: str, value: Any, m: int) -> list[Any]:
    """A value for each of m species, from one for all or a list."""
    if not isinstance(value, list | tuple):
        return [value] * m
    if len(value) != m:
        raise InputError(f"{label} has {len(value)} entries, but there are {m} species.")
    return list(value)


def _check_potential(potential: Function, block: Block) -> None:
    starts = _starts(block)
    try:
        blocked = bool((potential(starts) == torch.inf).all())
    except Exception:  # ``check_function`` explains it
        blocked = False
    if blocked:
        raise block.on_obstacle()
    check_function(f"The potential of {block.name!r}", potential, [starts], ["x"])


def _starts(block: Block) -> Tensor:
    """Points at which to try a potential: where the species starts."""
    n, generator = SHAPE[0] * SHAPE[1], seeded(0)
    if isinstance(block.init, Tensor):
        return block.init[torch.arange(n) % len(block.init)].reshape(*SHAPE, -1)
    points = draw(block.init or Normal(torch.zeros(block.dim), 1.0), n, generator)
    lower, upper = torch.tensor(block.box.lower), torch.tensor(block.box.upper)
    depth = torch.rand(points.shape, generator=generator).double() * (upper - lower).clamp(max=1)
    points = torch.where(points <= lower, lower + depth, points)
    return torch.where(points >= upper, upper - depth, points).reshape(*SHAPE, -1)


def _by_pair(kernels: Kernels | None, names: Sequence[str]) -> dict[tuple[int, int], Any]:
    """Every K_ij that is given, in both orders."""
    m = len(names)
    if kernels is None:
        return {}
    if not isinstance(kernels, Mapping):
        rows = kernels if isinstance(kernels, list | tuple) else []
        if len(rows) != m or not all(isinstance(r, list | tuple) and len(r) == m for r in rows):
            raise InputError(f"kernels must be a {m} × {m} nested list, or a dict by pairs (i, j).")
        return {(i, j): rows[i][j] for i in range(m) for j in range(m)}

    def index(key: Any) -> int:
        if isinstance(key, Integral) and 0 <= int(key) < m:
            return int(key)
        if key in names:
            return names.index(key)
        raise InputError(f"kernels names species {key!r}: use 0 to {m - 1} or one of {names}.")

    given = {}
    for pair, kernel in kernels.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"The keys of kernels must be pairs (i, j), not {pair!r}.")
        given[index(pair[0]), index(pair[1])] = kernel
    return {(j, i): kernel for (i, j), kernel in given.items()} | given


def _symmetric(
    given: Mapping[tuple[int, int], Any], names: Sequence[str], dim: int
) -> dict[tuple[int, int], EvenKernel]:
    """The kernels with i ≤ j, once they are seen to be even and equal to their mirror images."""
    gaps = torch.randn(*SHAPE, dim, generator=seeded(0), dtype=torch.float64)
    scales = torch.logspace(-3, 2, 21, dtype=torch.float64)
    spread = (scales[:, None, None] * gaps.flatten(0, 1)).flatten(0, 1)

    def values(i: int, j: int, sign: int) -> Tensor:
        return spread.new_zeros(len(spread)) if given[i, j] is None else given[i, j](sign * spread)

    def label(i: int, j: int) -> str:
        return f"The kernel between {names[i]!r} and {names[j]!r}"

    for (i, j), kernel in given.items():
        if kernel is not None:
            check_function(label(i, j), kernel, [gaps], ["x − x'"])
    for i, j in given:
        own = values(i, j, 1)
        rounding = 1e-12 * float(own.abs().nanmedian().nan_to_num(0.0, 0.0))
        for other, rule in ((values(i, j, -1), "K(y) = K(−y)"), (values(j, i, 1), "K_ij = K_ji")):
            if not torch.allclose(own, other, rtol=1e-7, atol=rounding, equal_nan=True):
                raise InputError(
                    f"{label(i, j)} is not symmetric: it must have {rule}, or the system is not "
                    "the gradient flow of any energy."
                )
    return {(i, j): EvenKernel(k, dim) for (i, j), k in given.items() if i <= j and k is not None}
