"""A start at which a log density is finite, and the bounds that its support implies."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.posteriors.densities.density import Density
from wpcg.applications.posteriors.densities.parameters import starts, unpack
from wpcg.applications.posteriors.densities.runtime import explain
from wpcg.applications.posteriors.inference.target import Links
from wpcg.core.errors import InputError
from wpcg.core.links import Link
from wpcg.core.marginals import Array
from wpcg.core.names import entry_names

BOUNDS = "Give a restricted parameter bounds, such as [0, None] for a scale"
LADDER = 4.0 ** np.arange(-1, 9)  # how far out each coordinate is tried, in the start's spreads
MOST_PROBED = 200  # coordinates whose edges are looked for; a tenth as many without torch.vmap
WITNESSES = 8  # points that must agree on where an edge lies


class Space:
    """The log density in unconstrained coordinates, where the start is N(center, spread²)."""

    def __init__(self, density: Density) -> None:
        self.density, parameters = density, density.parameters
        self.links = [link for p in parameters for link in p.links]
        self.linked = Links(self.links)
        self.center = np.concatenate([p.center for p in parameters])
        self.spread = np.concatenate([p.spread for p in parameters])

    def values(self, z: Array) -> Array:
        values = -self.density(self.linked(torch.from_numpy(z))[0]).numpy()
        return np.where(np.isfinite(values), values, -np.inf)

    def margin(self, z: Tensor) -> Tensor:
        """Minus the sum of the distances by which values lie outside their supports."""
        margins: list[Tensor] = []
        self.density.at(self.linked(z[None])[0][0], margins=margins)
        return sum((m.nan_to_num(0).clamp(max=0).sum() for m in margins), 0 * z.sum())

    def restart(self, center: Array, spread: Array) -> None:
        changed, first = [], 0
        for p in self.density.parameters:
            part, first = slice(first, first + p.size), first + p.size
            moved = replace(p, links=self.links[part], center=center[part], spread=spread[part])
            changed.append(moved)
        self.density.parameters = changed


def settle_start(density: Density, joined: Sequence[str]) -> list[str]:
    """Move, bound and narrow the start until the density is finite all over it; returns warnings.

    The parameters in ``joined`` share blocks, and so cannot take bounds.
    """
    rng, space = np.random.default_rng(0), Space(density)
    if not _is_inside(space, space.center, rng):
        space.restart(_search(space, rng), space.spread)
        density.record()
    cautions, open_edge = _bound(Space(density), joined, rng)
    given = density.parameters
    for power in range(13):  # with unscaled data exp(x·β) overflows, although the model is sound
        density.parameters = [replace(p, spread=p.spread / 10**power) for p in given]
        if density(starts(density.parameters)).isfinite().all():
            break
    else:
        raise InputError(f"The log density is not finite near the start. {BOUNDS}.")
    if open_edge:
        cautions.append(
            f"The density is zero beyond an edge in {open_edge!r} that is no fixed bound. infer "
            "allows for that, but a mean-field fit that comes near the edge is wrong. Does "
            f"{open_edge!r} lack bounds, or a constraint?"
        )
    return cautions


def _is_inside(space: Space, z: Array, rng: np.random.Generator) -> bool:
    """Whether the density is positive at ``z`` and all round it."""
    nudges = 1e-9 * (np.abs(z) + space.spread) * rng.standard_normal((2, len(z)))
    return bool(np.isfinite(space.values(np.vstack([z, z + nudges, z - nudges]))).all())


def _search(space: Space, rng: np.random.Generator) -> Array:
    """Random points further and further out; failing those, steps towards the supports."""
    count = 64 if space.density.vectorised else 8
    for scale in (0.1, 1, 3, 10, 100, 1e3, 1e4, 1e6):
        scores = rng.standard_normal((count, len(space.center)))
        positive = np.abs(scores)
        # Many parameters may all have to be positive, or in order.
        scores = np.vstack([scores, positive, -positive, np.sort(scores), np.sort(positive)])
        points = space.center + scale * space.spread * scores
        if np.isfinite((values := space.values(points)).max()):
            return points[values.argmax()]
    z = torch.from_numpy(space.center + 0.01 * space.spread * scores[0])
    for _ in range(300):
        with torch.enable_grad():
            margin = space.margin(z.requires_grad_())
            (slope,) = torch.autograd.grad(margin, z)
        if not (margin < 0 and slope.any()):
            break
        z = (z - rng.uniform(1, 2) * margin * slope / slope.square().sum()).detach()
    if _is_inside(space, found := z.detach().numpy(), rng):
        return found
    center = starts(space.density.parameters)[0]
    named = list(unpack(space.density.parameters, center).items())
    raise InputError(
        f"At the start ({', '.join(_shown(*pair) for pair in named[:8])}) the log density "
        f"{fault(space.density, center) or 'is on an edge'}, and a search found no point where it "
        f"is finite. {BOUNDS}, or an init; and check the data for missing or impossible values."
    )


def fault(density: Density, point: Tensor) -> str | None:
    """What is wrong at a point, with torch's distributions checking their arguments."""
    try:
        value = density.at(point, validate=True).detach()
    except InputError:
        raise
    except Exception as error:
        return f"raised {explain(error)}"
    return None if value.isfinite() else f"is {float(value)}".replace("nan", "NaN")


def _shown(name: str, value: Tensor) -> str:
    numbers = [f"{x:.3g}" for x in value.flatten()[:3].tolist()] + ["..."] * (value.numel() > 3)
    return f"{name} = " + (numbers[0] if len(numbers) == 1 else f"[{', '.join(numbers)}]")


def _bound(
    space: Space, joined: Sequence[str], rng: np.random.Generator
) -> tuple[list[str], str | None]:
    """Make each fixed edge of the support a bound. Returns warnings, and who has another edge."""
    parameters, dim = space.density.parameters, len(space.center)
    if dim > (MOST_PROBED if space.density.vectorised else MOST_PROBED // 10):
        return [], None
    owners = [p for p in parameters for _ in range(p.size)]
    names = [entry for p in parameters for entry in entry_names(p.name, p.shape)]
    center, spread = space.center.copy(), space.spread.copy()
    links, cautions, open_edge = list(space.links), {}, None
    for (j, side), edge in _edges(space).items():
        owner, link = owners[j], links[j]
        if owner.name in joined or owner.transform or not _is_fixed(space, j, side, edge, rng):
            open_edge = open_edge or names[j]
            continue
        bound = round(float(space.links[j](np.array(edge))), 14) + 0.0
        inside = float(link(center[j : j + 1])[0])
        links[j] = Link(link.lower, bound) if side > 0 else Link(bound, link.upper)
        center[j], spread[j] = links[j].inverse(np.array([inside]))[0], 1.0
        cautions[owner.name] = (
            f"The density is zero where {names[j]} is {'above' if side > 0 else 'below'} "
            f"{bound:.6g}, so the fit takes that as a bound. Does {owner.name!r} lack bounds, such "
            "as [0, None] for a scale?"
        )
    space.links = links
    space.restart(center, spread)
    return list(cautions.values()), open_edge


def _edges(space: Space) -> dict[tuple[int, int], float]:
    """By coordinate and side, the last point of the support on a line through the start."""
    dim = len(space.center)
    rays = np.vstack([np.eye(dim), -np.eye(dim)]) * space.spread
    ladder = np.r_[0, LADDER]
    values = space.values((space.center + ladder[:, None, None] * rays).reshape(-1, dim))
    finite = np.isfinite(values).reshape(len(ladder), -1)
    # Along a link, a few dozen units out is as far as floating point can tell from the bound.
    linked = np.tile([link.sides > 0 for link in space.links], 2)
    far = (ladder[:, None] * np.abs(rays).sum(1) > 20) & linked
    first = (finite | far).argmin(0)
    rows = np.flatnonzero((first > 0) & ((finite & ~far).sum(0) == first))
    if not len(rows):
        return {}
    rays, low, high = rays[rows], ladder[first[rows] - 1], ladder[first[rows]]
    shares = np.linspace(0, 1, 17 if space.density.vectorised else 3)[:, None]
    walls = np.ones(len(rows), bool)
    for turn in range(math.ceil(56 / math.log2(len(shares) - 1))):
        trials = low + shares * (high - low)
        found = space.values((space.center + trials[..., None] * rays).reshape(-1, dim))
        found = found.reshape(trials.shape)
        last = (np.isfinite(found).argmin(0) - 1).clip(0, len(shares) - 2), np.arange(len(rows))
        low, high = trials[last], trials[last[0] + 1, last[1]]
        if turn == 1 + 5 * (len(shares) == 3):  # it is no edge if the range of floats gives out
            beyond = torch.from_numpy(space.center + high[:, None] * rays)
            for row in np.flatnonzero(np.abs(found[last] - values[0]) > 30):
                is_nan = abs(found[last][row]) < 1e100 and _is_nan(space, beyond[row])
                walls[row] = is_nan or (
                    abs(found[last][row]) < 1e100 and space.margin(beyond[row]) < 0
                )
            if not walls.any():
                return {}
    ends = space.center + low[:, None] * rays
    return {
        (int(row % dim), 1 if row < dim else -1): float(end[row % dim])
        for row, end in zip(rows[walls], ends[walls], strict=True)
    }


def _is_nan(space: Space, z: Tensor) -> bool:
    return bool(space.density(space.linked(z[None])[0]).isnan())


def _is_fixed(space: Space, j: int, side: int, edge: float, rng: np.random.Generator) -> bool:
    """Whether the edge stays put as the other coordinates vary."""
    count = 128 if space.density.vectorised else 32
    scales = np.geomspace(0.01, 30, count)[:, None]
    points = space.center + scales * space.spread * rng.standard_normal((count, len(space.center)))
    gap, finite = 1e-7 * (abs(edge) + space.spread[j]), []
    for offset in (-gap, gap, space.spread[j]):
        points[:, j] = edge + side * offset
        finite.append(np.isfinite(space.values(points)))
    return bool(finite[0].sum() >= WITNESSES and not finite[1].any() and not finite[2].any())
