"""Looking beyond a block's own support, where local steps never go."""

import numpy as np
import torch

from wpcg.core.links import Link
from wpcg.core.marginals import Array, Cloud, QuantileMarginal, as_array
from wpcg.core.state import State
from wpcg.numerics.multistart import dips
from wpcg.solvers.quantile.adaptive import AdaptiveGibbs
from wpcg.solvers.quantile.energy import (
    column,
    evaluate,
    first_variations,
    own_field,
    per_mass,
    points,
    variance,
)
from wpcg.solvers.quantile.linearization import Linearization, distance, location

_RELATIVE = np.append(np.linspace(0, 10, 21), np.geomspace(11, 1e4, 60))
_ABSOLUTE = np.geomspace(1e-2, 1e5, 90)
COARSE = 10.0  # a cell this many times the median length has not resolved a dip
MOVED = 0.01  # in sds: a smaller change is no new well
THIN = 7.0  # a log density this far below its mean counts as empty
UNLEVEL = 0.05  # of the first variation, over the pressure; less is the error of the cells


def _probe_points(centre: float, scale: float, link: Link) -> Array:
    """Values of y at growing distances from a block, and from the origin."""
    near = centre + scale * np.append(_RELATIVE, -_RELATIVE)
    low, high = link.reach if not link.sides else (max(link.reach[0], -25), min(link.reach[1], 25))
    return np.unique(np.concatenate([near, _ABSOLUTE, -_ABSOLUTE]).clip(low, high))


def better_well(model: Linearization, accuracy: float) -> State | None:
    """The state with a block moved to a well that it has missed, if one turns up."""
    state = model.state
    for j, (block, old) in enumerate(zip(state.problem.blocks, state.marginals, strict=True)):
        if not (weight := model.weights[j]) or state.problem.potential.convex:
            continue
        assert isinstance(old, QuantileMarginal)
        y = _probe_points(*old.location, old.link)
        if (values := state.average.far_values(j, column(old.link(y), old.like))) is None:
            continue
        depth = as_array(values) / weight - old.link.log_slope(y)
        dip = 1 + np.flatnonzero(dips(depth[None], 1e-9 * abs(depth))[0, 1:-1])
        # A dip counts unless the block already has fine cells around it.
        cell = np.searchsorted(old.values, y[dip])
        widths = np.concatenate([[np.inf], np.diff(old.values), [np.inf]])
        new = dip[widths[cell] > COARSE * np.median(widths)]
        if not len(new):
            continue
        hints = y[np.concatenate([new - 1, new, new + 1])]
        gibbs = AdaptiveGibbs(block.name, state.average.field(j), old, weight)
        found, _ = gibbs.solve(accuracy, hints)
        stretch = abs(found.shape[1] / old.shape[1] - 1)
        if max(distance(old, found, old.location[1]), stretch) > MOVED:
            return state.moved({j: found})
    return _lowest_atoms(model)


def _field(model: Linearization, j: int) -> tuple[Array, Array, float]:
    """Far and near points x, V_j + δW/δρ there, and its mean under the block."""
    state = model.state
    block, marginal = state.problem.blocks[j], state.marginals[j]
    link = marginal.link if isinstance(marginal, QuantileMarginal) else Link()
    far = block.domain.clip(link(_probe_points(location(marginal)[0], model.scale[j], link)))
    nodes, weights = points(marginal)
    x = np.append(far, nodes)
    values = as_array(state.average.field(j).probe(column(x, marginal.mean)))
    values = values + evaluate(own_field(block, marginal), x, marginal.mean)[0]
    level = float(np.vdot(weights, values[len(far) :]))
    return far, np.nan_to_num(values[: len(far)], nan=np.inf, posinf=np.inf), level


def _atoms_gain(model: Linearization, j: int) -> float | None:
    """A place where an atom would be clearly better off than the average one, if there is one."""
    x, values, level = _field(model, j)
    # Atoms that repel each other level the field over their whole support, so look beyond it.
    reach = 3.01 if model.state.problem.blocks[j].interaction else 1.01
    close = np.abs(x - location(model.state.marginals[j])[0]) <= reach * model.scale[j]
    margin = 0.01 * np.abs(values[close & np.isfinite(values)] - level).max(initial=0.0)
    rounding = 1e3 * torch.finfo(model.state.marginals[j].mean.dtype).eps * abs(level)
    return float(x[values.argmin()]) if values.min() < level - margin - rounding else None


def _lowest_atoms(model: Linearization) -> State | None:
    """Atoms that do not interact belong together at the lowest point of V_j."""
    state = model.state
    for j, (block, old) in enumerate(zip(state.problem.blocks, state.marginals, strict=True)):
        free = isinstance(old, Cloud) and block.interaction is None
        if free and not state.problem.potential.convex and (x := _atoms_gain(model, j)) is not None:
            return state.moved({j: Cloud(torch.full_like(old.nodes()[0], x))})
    return None


def imbalance(model: Linearization) -> str | None:
    """Why a block found by local steps is not F's minimiser over that block, if it is not.

    There the first variation is constant on the support, and no lower anywhere else.
    """
    state = model.state
    for j, (block, marginal) in enumerate(zip(state.problem.blocks, state.marginals, strict=True)):
        if model.weights[j] or (block.internal is None and block.interaction is None):
            continue
        if isinstance(marginal, QuantileMarginal) and block.internal is not None:
            logs = marginal.log_density()
            energy, pressure, firmness = per_mass(block.internal, logs)
            unit = np.vdot(marginal.weights, pressure + firmness)
            thin = np.array([np.vdot(marginal.weights, logs) - THIN])
            _, values, level = _field(model, j)
            # Where the density is thin but ought to be thick, the field is below this floor.
            floor = level + np.vdot(marginal.weights, energy + pressure)
            floor -= np.sum(per_mass(block.internal, thin)[:2]) + UNLEVEL * unit
            at = _probe_points(*marginal.location, marginal.link)
            cell = np.searchsorted(marginal.values, at)
            empty = np.concatenate([[-np.inf], logs.max(0), [-np.inf]])[cell] < thin - 1
            levels = state.cached(first_variations, lambda: first_variations(state))[j]
            stuck = variance(*levels) > (UNLEVEL * unit) ** 2 or (values[empty] < floor).any()
        else:
            stuck = _atoms_gain(model, j) is not None
        if stuck:
            return (
                f"block {block.name!r} is at rest, but F would fall if mass jumped to another "
                "well; try another init, or the grid solver"
            )
    return None
