"""``problem=custom``: species stated in YAML, by numbers and formulas."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from wpcg.applications.species.build import each, numbers, species
from wpcg.applications.species.formulas import parse
from wpcg.core import limits
from wpcg.core.domain import Box
from wpcg.core.energies import Congestion, CustomEnergy, Entropy, InternalEnergy, PorousMedium
from wpcg.core.errors import InputError, check_count, check_positive
from wpcg.core.problem import Problem

AXES = ("x", "y", "z")


def custom(
    potentials: Any = None,
    kernels: Any = None,
    diffusion: Any = "entropy",
    weight: Any = 1.0,
    exponent: Any = 2.0,
    limit: Any = None,
    local: Any = None,
    masses: Any = 1.0,
    names: Any = None,
    dim: int | None = None,
    lower: Any = None,
    upper: Any = None,
    periodic: Any = False,
    init_centers: Any = None,
    init_sd: Any = 1.0,
    parameters: Mapping[str, float] | None = None,
) -> Problem:
    """``species`` from plain values. docs/species/reference.md explains the keys and formulas.

    Example:
        >>> custom(["r^2 / 2"], [["-k * log(r)"]], masses=2, parameters={"k": 1})
    """
    lists = [x for x in (potentials, names, kernels, masses) if isinstance(x, list | tuple)]
    m = len(lists[0]) if lists else 1
    check_count("The number of species", m, most=limits.MAX_LEVELS)
    walls = lower is not None or upper is not None or periodic is not False
    box = Box(lower, upper, periodic) if walls else None
    if dim is None:
        listed = any(isinstance(x, list | tuple) for x in (lower, upper, periodic))
        dim = box.dim if box and listed else 2
    check_count("dim", dim, most=limits.MAX_DIM)
    constants = _constants(parameters)

    def spatial(label: str, text: Any) -> Callable[[Tensor], Tensor] | None:
        return None if text is None else _spatial(label, text, dim, constants)

    names = None if names is None else [str(name) for name in each("names", names, m)]
    settings = {"diffusion": diffusion, "weight": weight, "exponent": exponent, "limit": limit}
    rows = zip(*(each(key, value, m) for key, value in settings.items()), strict=True)
    return species(
        [spatial(f"potentials[{j}]", v) for j, v in enumerate(each("potentials", potentials, m))],
        _kernels(kernels, m, spatial),
        [_internal(h, w, power, top, constants) for h, w, power, top in rows],
        dim=dim,
        names=names,
        init=_starts(init_centers, init_sd, m, dim),
        masses=masses,
        domain=box,
        local=None if local is None else _local(local, m, names, constants),
    )


def _constants(parameters: Any) -> dict[str, float]:
    given = {} if parameters is None else parameters
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must map names to numbers, as {{k: 2}} does, not {given!r}.")
    for name, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"parameters.{name} must be a number, not {value!r}.")
        if name in (*AXES, "r", "rho") or not str(name).isidentifier():
            raise InputError(f"A parameter cannot be called {name!r}: formulas could not name it.")
    return {name: float(value) for name, value in given.items()}


def _spatial(
    label: str, text: Any, dim: int, constants: Mapping[str, float]
) -> Callable[[Tensor], Tensor]:
    """A formula in the coordinates and their norm r."""
    axes = list(AXES[:dim]) if dim <= len(AXES) else [f"x{a + 1}" for a in range(dim)]
    formula = parse(label, text, [*axes, "r"], constants)

    def function(points: Tensor) -> Tensor:
        # The least normal float keeps the derivatives of r**2 finite at 0.
        squares = points.square().sum(-1)
        norm = torch.where(squares > 0, (squares + torch.finfo(points.dtype).tiny).sqrt(), 0.0)
        return formula(dict(zip(axes, points.unbind(-1), strict=True)) | {"r": norm})

    return function


def _kernels(given: Any, m: int, spatial: Callable[[str, Any], Any]) -> list[list[Any]] | None:
    """One formula for every pair, or a square list. Equal formulas become one function."""
    if given is None:
        return None
    rows = given if isinstance(given, list | tuple) else [[given] * m] * m
    rows = [rows] if m == 1 and not isinstance(rows[0] if rows else [], list | tuple) else rows
    if len(rows) != m or not all(isinstance(row, list | tuple) and len(row) == m for row in rows):
        raise InputError(
            f"kernels must be one formula, or {m} rows of {m} with null for no interaction."
        )
    known: dict[str, Any] = {}
    for i, row in enumerate(rows):
        for j, kernel in enumerate(row):
            if repr(kernel) not in known:
                known[repr(kernel)] = spatial(f"kernels[{i}][{j}]", kernel)
    return [[known[repr(kernel)] for kernel in row] for row in rows]


def _internal(
    diffusion: Any, weight: Any, exponent: Any, limit: Any, constants: Mapping[str, float]
) -> InternalEnergy | None:
    check_positive("weight", weight, zero=True)
    energy: InternalEnergy | None
    if diffusion in (None, "none") or not weight:
        energy = None
    elif diffusion == "entropy":
        energy = Entropy(weight)
    elif diffusion == "porous":
        energy = PorousMedium(exponent, weight)
    else:
        formula = parse("diffusion (if not entropy, porous or none)", diffusion, ["rho"], constants)
        energy = CustomEnergy(lambda density: weight * formula({"rho": density}))
    return energy if limit is None else Congestion(limit, energy)


def _local(
    text: Any, m: int, names: list[str] | None, constants: Mapping[str, float]
) -> Callable[..., Tensor]:
    """A formula in rho1, rho2, ..., for which the species' own names may stand."""
    places = {f"rho{j + 1}": j for j in range(m)}
    places |= {name: j for j, name in enumerate(names or []) if name.isidentifier()}
    formula = parse("local", text, list(places), constants)
    return lambda *densities: formula({name: densities[j] for name, j in places.items()})


def _starts(centers: Any, sd: Any, m: int, dim: int) -> list[Normal] | None:
    sds = each("init_sd", sd, m)
    for value in sds:
        check_positive("init_sd", value)
    if centers is None:
        if any(value != 1 for value in sds):
            raise InputError("init_sd needs init_centers, with a point for each species.")
        return None
    if (points := numbers("init_centers", centers, 2)).shape != (m, dim):
        raise InputError(f"init_centers must have {m} rows of {dim} numbers, not {centers!r}.")
    return [Normal(torch.tensor(x), float(s)) for x, s in zip(points, sds, strict=True)]
