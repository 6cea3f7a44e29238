"""The named parameters of a user's model, and the blocks that they become."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, TransformedDistribution
from torch.distributions.transforms import (
    AffineTransform,
    ExpTransform,
    SigmoidTransform,
    Transform,
)

from wpcg.applications.posteriors.densities.constraints import transform_of
from wpcg.core import limits
from wpcg.core.block import Block
from wpcg.core.errors import InputError, check_count
from wpcg.core.links import Link
from wpcg.core.marginals import Array
from wpcg.core.names import JOINED, entry_names

KEYS = ("shape", "bounds", "init", "constraint")
FREE = "_unconstrained"  # ends the name of a parameter that is fitted through a change of variables


@dataclass(frozen=True, eq=False)
class Parameter:
    """An array of numbers. Entry i starts as ``links[i]`` of N(center[i], spread[i]²).

    Attributes:
        reach: The spread, or more: how far from the centre a search for modes should begin.
        transform: From these numbers to the user's own parameter, if that is constrained.
    """

    name: str
    shape: tuple[int, ...]
    links: Sequence[Link]
    center: Array
    spread: Array
    reach: Array
    transform: Transform | None = None

    @property
    def size(self) -> int:
        return len(self.links)

    def at(self, scores: Array) -> Array:
        """The values (n, size) that lie ``scores`` (n, size) sds from the start's centre."""
        free = self.center + self.spread * scores
        return np.column_stack([link(y) for link, y in zip(self.links, free.T, strict=True)])


def starts(parameters: Sequence[Parameter]) -> Tensor:
    """The start's centre, then points about it with each number on both sides; shape (9, D)."""
    generator, columns = np.random.default_rng(0), []
    for parameter in parameters:
        scores = generator.uniform(-1, 1, (4, parameter.size))
        scores[-1] = 4.0
        columns.append(parameter.at(np.vstack([0 * scores[:1], scores, -scores])))
    return torch.from_numpy(np.hstack(columns))


def unpack(parameters: Sequence[Parameter], points: Tensor) -> dict[str, Tensor]:
    """Points (..., D) as one tensor (..., *shape) a parameter."""
    parts = zip(parameters, points.split([p.size for p in parameters], -1), strict=True)
    return {p.name: part.reshape((*points.shape[:-1], *p.shape)) for p, part in parts}


def check_total(name: str, count: int) -> None:
    if count > limits.MAX_BLOCKS:
        raise InputError(
            f"With {name!r} the model has {count:,} parameters; the limit is {limits.MAX_BLOCKS:,}."
        )


def describe(descriptions: Mapping[str, Any]) -> list[Parameter]:
    """Parameters from a user's ``{name: {shape, bounds, init}}``."""
    parameters: list[Parameter] = []
    total = 0
    for name, given in descriptions.items():
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not set(given) <= set(KEYS):
            raise InputError(
                f"Describe parameter {name!r} with the keys {', '.join(KEYS)}, as in "
                f"{{'shape': 3, 'bounds': [0, None]}}; not with {given!r}."
            )
        shape = () if given.get("shape") is None else given["shape"]
        shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        for length in shape:
            check_count(f"shape of parameter {name!r}", length)
        check_total(name, total := total + math.prod(shape))
        link = Link(*Block(name, bounds=given.get("bounds")).interval)
        init, transform = given.get("init"), None
        if given.get("constraint") is not None:
            if link.sides:
                raise InputError(f"Give parameter {name!r} bounds or a constraint, not both.")
            if name + FREE in descriptions:
                raise InputError(f"Rename {name + FREE!r}: {name!r} is fitted under that name.")
            transform = transform_of(given["constraint"], f"Parameter {name!r}")
            shape, init = _unconstrained(name, shape, transform, init)
        center, spread = _start(name, shape, link, init)
        links, name = [link] * math.prod(shape), name + FREE * bool(transform)
        parameters.append(Parameter(name, shape, links, center, spread, spread, transform))
    return parameters


def _unconstrained(
    name: str, shape: tuple[int, ...], transform: Transform, init: Any
) -> tuple[tuple[int, ...], Tensor | None]:
    """The shape of the numbers behind a constrained parameter, and those that give ``init``."""
    try:
        free = tuple(transform.inverse_shape(torch.Size(shape)))
    except (ValueError, IndexError):
        free = (0,)
    if 0 in free or len(shape) < transform.codomain.event_dim:
        example = "(3, 3)" if transform.codomain.event_dim == 2 else "3"
        raise InputError(
            f"The constraint of parameter {name!r} needs a shape such as {example}, not {shape}."
        )
    if init is None:
        return free, None
    try:
        value = torch.as_tensor(init, dtype=torch.float64).detach().expand(shape)
        if torch.allclose(transform(start := transform.inv(value)), value, atol=1e-6):
            return free, start
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"init of parameter {name!r} must have shape {shape} and meet its constraint.")


def _start(name: str, shape: tuple[int, ...], link: Link, init: Any) -> tuple[Array, Array]:
    if init is None:
        return np.zeros(math.prod(shape)), np.ones(math.prod(shape))
    try:
        value = torch.as_tensor(init, dtype=torch.float64).detach().expand(shape).numpy().ravel()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"init of parameter {name!r} must be a number or an array of its shape, {shape}; "
            f"not {init!r}."
        ) from None
    if not ((link.lower < value) & (value < link.upper)).all():
        raise InputError(f"init of parameter {name!r} must be finite and inside its bounds.")
    size = np.ones(len(value)) if link.sides else np.where(value == 0, 1.0, np.abs(value))
    return link.inverse(value), 0.1 * size


def group(parameters: Sequence[Parameter], joint: Any) -> list[tuple[list[Parameter], bool]]:
    """The parameters in order, each alone or with its partners; and whether they share a block."""
    by_name = {p.name: p for p in parameters}
    own = {p.name.removesuffix(FREE): p.name for p in parameters if p.transform}
    partners: dict[str, list[str]] = {}
    for item in [joint] if isinstance(joint, str) else joint or ():
        names = list(item) if isinstance(item, list | tuple) else [item]
        names = [own.get(name, name) if isinstance(name, str) else name for name in names]
        for name in names:
            if not isinstance(name, str) or name not in by_name:
                raise InputError(f"joint names {name!r}, but the parameters are {list(by_name)}.")
            if name in partners:
                raise InputError(f"joint names {name!r} twice.")
            if any(link.sides for link in by_name[name].links):
                raise InputError(
                    f"{name!r} has bounds, so it cannot be in joint. Write the model in terms of "
                    "an unbounded parameter, such as its logarithm."
                )
            partners[name] = names
        if len(names) == 1 and by_name[names[0]].size == 1:
            raise InputError(
                f"joint holds the scalar {names[0]!r} by itself. Each entry is one block: to join "
                "a and b, write [['a', 'b']]."
            )
    leaders = [name for name in by_name if partners.get(name, [name])[0] == name]
    return [
        ([by_name[n] for n in partners.get(name, [name])], name in partners) for name in leaders
    ]


def blocks(members: Sequence[Parameter], shared: bool) -> list[Block]:
    """One block for all of ``members`` if ``shared``, and otherwise one for each number."""
    names = [entry for p in members for entry in entry_names(p.name, p.shape)]
    center = torch.from_numpy(np.concatenate([p.center for p in members]))
    spread = torch.from_numpy(np.concatenate([p.spread for p in members]))
    if shared:
        vector = len(members) == len(members[0].shape) == 1
        name = members[0].name if vector else JOINED.join(names)
        return [Block(name, len(names), init=Independent(Normal(center, spread), 1))]
    links = [link for p in members for link in p.links]
    return [
        Block(name, bounds=(link.lower, link.upper), init=_linked_normal(link, loc, scale))
        for name, link, loc, scale in zip(names, links, center, spread, strict=True)
    ]


def _linked_normal(link: Link, loc: Tensor, scale: Tensor) -> Distribution:
    normal = Normal(loc, scale)
    if link.sides == 0:
        return normal
    if link.sides == 2:
        maps = [SigmoidTransform(), AffineTransform(link.lower, link.upper - link.lower)]
    elif math.isfinite(link.lower):
        maps = [ExpTransform(), AffineTransform(link.lower, 1.0)]
    else:
        maps = [AffineTransform(0.0, -1.0), ExpTransform(), AffineTransform(link.upper, -1.0)]
    return TransformedDistribution(normal, maps, validate_args=False)
