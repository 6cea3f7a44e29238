"""Pictures of marginals, in any representation and dimension."""

import math
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, Protocol

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr
from torch import Tensor

from wpcg.core.marginals import Array, Cloud, Marginal, as_array
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.problem import Problem
from wpcg.core.sampling import seeded
from wpcg.plots import style

MAX_PANELS = 20  # beyond this many coordinates, intervals replace densities
MAX_LABELS = 60
MAX_POINTS = 2000
MAX_LEGEND = 12
SHARES = (0.99, 0.8, 0.6, 0.4, 0.2)  # of the mass, within each contour
OPACITIES = np.array([0.12, 0.25, 0.4, 0.55, 0.7])
PLATEAU = 0.005  # densities within this share of each other get one contour, not a speckle
FLOOR_PLAN = 400  # points along each axis at which obstacles are sought
ROOMY = 25  # times the area of the species: a larger box is not shown whole
WALL_COLOR = "0.35"
SCORES = np.linspace(-3.3, 3.3, 241)


class Solution(Protocol):
    """What is drawn of a ``Result``."""

    status: Any
    marginals: dict[str, Marginal]
    info: dict[str, Any]
    problem: Problem | None


def plot_marginals(result: Solution, title: str | None = None) -> Figure:
    """A density for each coordinate, or an interval if there are many; 2-D blocks share a plane."""
    title = _title(result, title)
    if _on_one_line(result):
        figure, (axes,) = style.panels(size=(6.4, 4.0))
        draw_line(axes, result.marginals)
        axes.set_ylim(bottom=0)
        axes.set_title(title, fontsize=11)
        return figure
    planar = {n: m for n, m in result.marginals.items() if m.dim == 2}
    lines = coordinates({n: m for n, m in result.marginals.items() if m.dim != 2})
    many = len(lines) > MAX_PANELS
    columns = min(len(lines), 3 if len(lines) <= 9 else 4) or 1
    cell = (2.5, 1.7) if len(lines) > 3 else (3.4, 2.8)
    width = 7.0 if many else cell[0] * columns
    below = cell[1] * math.ceil(len(lines) / columns)
    if many:
        below = 0.8 + 0.17 * len(lines) if len(lines) <= MAX_LABELS else 6.0
    width, above = (max(width, 6.4), 5.0) if planar else (width, 0.0)
    width = max(width, 0.09 * len(title))
    units = textwrap.wrap(result.problem.units() if result.problem else "", int(13 * width))
    height = above + below + 0.35 + 0.17 * len(units)
    figure = style.figure(width, height, layout=None)  # automatic layout would double the time

    def panel(left: float, bottom: float, across: float, up: float) -> Axes:
        box = (left / width, bottom / height, across / width, up / height)
        return style.tidy(figure.add_axes(box))

    if planar:
        draw_plane(plane := panel(0.8, below + 0.55, width - 1.1, above - 0.65), planar)
        if result.problem is not None:
            draw_domain(plane, result.problem)
    if many:
        _draw_intervals(panel(2.0, 0.55, width - 2.3, below - 0.65), lines)
    for k, (name, marginal) in enumerate([] if many else lines):
        row, column = divmod(k, columns)
        left, bottom = column * width / columns + 0.25, below - (row + 1) * cell[1] + 0.4
        axes = panel(left, bottom, width / columns - 0.5, cell[1] - 0.7)
        draw_density(axes, marginal, style.color(0))
        axes.set_title(style.plain(name, 28), fontsize=9, y=1.0)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
        axes.set_ylim(bottom=0)
    figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", fontsize=11)
    figure.text(0.5, 1 - 0.32 / height, "\n".join(units), ha="center", va="top", fontsize=9)
    return figure


def _title(result: Solution, words: str | None) -> str:
    status = "" if result.status == "converged" else f" ({result.status.replace('_', ' ')})"
    return f"{words or style.plain(result.info.get('problem', 'marginals'), 30)}{status}"


def _on_one_line(result: Solution) -> bool:
    """Whether the blocks are species that share a line. A stored result has only its label."""
    species = result.info.get("problem") in ("species", "barenblatt", "kuramoto")
    species = species or (result.problem is not None and result.problem.potential.pairwise)
    marginals = result.marginals.values()
    return species and len(marginals) <= MAX_LEGEND and all(m.dim == 1 for m in marginals)


def coordinates(marginals: Mapping[str, Marginal]) -> list[tuple[str, Marginal]]:
    """A named 1-D marginal for each coordinate of each block."""
    lines: list[tuple[str, Marginal]] = []
    for name, marginal in marginals.items():
        if marginal.dim == 1:
            lines.append((name, marginal))
        else:
            points = points_of(marginal)
            lines += [(f"{name}[{k}]", Cloud(points[:, k : k + 1])) for k in range(marginal.dim)]
    return lines


def points_of(marginal: Marginal) -> Tensor:
    """At most ``MAX_POINTS`` equally weighted points that stand for the marginal."""
    if isinstance(marginal, Cloud):
        return marginal.points.detach()[:: math.ceil(len(marginal.points) / MAX_POINTS)]
    return marginal.sample(MAX_POINTS, seeded(0))


def density_curve(marginal: Marginal) -> tuple[Array, Array] | None:
    """Positions and densities of a 1-D marginal; None for a point mass."""
    levels = ndtr(SCORES)
    x = as_array(marginal.quantile(levels))
    if not np.isfinite(x).all() or x[-1] - x[0] <= 1e-12 * abs(x).max() + 1e-150:
        return None
    # Heavy tails would squeeze the body into one pixel.
    low, high = np.interp([0.05, 0.95], levels, x)
    reach = 2.5 * (high - low) or x[-1] - x[0]
    window = (max(x[0], low - reach), min(x[-1], high + reach))
    if isinstance(marginal, Cloud):
        return _smoothed(as_array(marginal.points)[:, 0], *window)
    if isinstance(marginal, GridMarginal):
        x, density = marginal.lattice.axes[0], marginal.mass / marginal.lattice.volumes
        margin = 0.05 * (window[1] - window[0])
        window = (window[0] - margin, window[1] + margin)
    else:
        gaps = np.maximum(np.diff(x), 1e-9 * (x[-1] - x[0]))
        x, density = (x[1:] + x[:-1]) / 2, np.diff(levels) / gaps
    shown = (x >= window[0]) & (x <= window[1])
    return (x[shown], density[shown]) if shown.sum() > 1 else None


def _smoothed(points: Array, low: float, high: float) -> tuple[Array, Array]:
    """A binned kernel estimate, reflected at the ends so that it does not cross a bound."""
    counts, edges = np.histogram(points, 200, (low, high))
    step = edges[1] - edges[0]
    spread = min(points.std(), np.subtract(*np.percentile(points, [75, 25])) / 1.34)
    bandwidth = np.clip(0.9 * spread * len(points) ** -0.2 / step, 1, 30)
    bell = np.exp(-((np.arange(-100, 101) / bandwidth) ** 2) / 2)
    smooth = np.convolve(np.pad(counts, 100, "symmetric"), bell / bell.sum(), "valid")
    return edges[1:] - step / 2, smooth / len(points) / step


def draw_density(axes: Axes, marginal: Marginal, color: str, label: str | None = None) -> None:
    """A 1-D marginal as a filled curve, or as a stem if it is a point mass."""
    if (curve := density_curve(marginal)) is None:
        at = [float(marginal.mean[0])] * 2
        axes.plot(at, [0, 1], color=color, marker="o", markevery=[1], label=label)
        return
    x, density = curve
    axes.fill(np.r_[x[0], x, x[-1]], np.r_[0, density, 0], color=color, alpha=0.2, linewidth=0)
    axes.plot(x, density, color=color, linewidth=1.4, label=label)


def draw_line(axes: Axes, marginals: Mapping[str, Marginal]) -> None:
    """1-D marginals on one axis, dashed differently so that equal ones both show."""
    for j, (name, marginal) in enumerate(marginals.items()):
        draw_density(axes, marginal, style.color(j), style.plain(name, 28))
        axes.lines[-1].set_linestyle(style.DASHES[j % len(style.DASHES)])
    axes.legend(fontsize=8, loc="upper left", framealpha=0.7)
    axes.set(xlabel="x", ylabel="density")


def draw_plane(axes: Axes, marginals: Mapping[str, Marginal], legend: bool = True) -> None:
    """The first two coordinates of each block: contours of a grid, or else a scatter."""
    handles = []
    for j, (name, marginal) in enumerate(marginals.items()):
        color, marker = style.color(j), style.MARKERS[j % len(style.MARKERS)]
        if isinstance(marginal, GridMarginal):
            _draw_contours(axes, marginal, color)
        else:
            x, y = as_array(points_of(marginal))[:, :2].T
            size, alpha = (5, 0.45) if len(x) > 50 and np.ptp(x) + np.ptp(y) > 0 else (30, 0.9)
            axes.scatter(x, y, s=size, color=color, marker=marker, alpha=alpha, linewidths=0)
        handles.append(
            Line2D([], [], color=color, marker=marker, ls="", label=style.plain(name, 28))
        )
    if legend and len(handles) <= MAX_LEGEND:
        axes.legend(handles=handles, fontsize=8, loc="upper left", framealpha=0.7)
    width, height = axes.dataLim.size
    if max(width, height) < 30 * min(width, height):  # else equal scales would show only a line
        axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="x₁", ylabel="x₂")


def draw_domain(axes: Axes, problem: Problem) -> None:
    """The walls and obstacles of species in the plane. The ends of a periodic axis are dashed."""
    if not problem.potential.pairwise or problem.blocks[0].dim != 2:
        return
    box = problem.blocks[0].box
    if box.volume < np.inf and box.volume < ROOMY * np.prod(axes.dataLim.size):
        axes.update_datalim([box.lower, box.upper])
        axes.autoscale_view()
    # Equal scales widen one of the ranges only when the figure is drawn.
    centre, reach = axes.dataLim.get_points().mean(0), max(axes.dataLim.size)
    low, high = np.maximum(box.lower, centre - reach), np.minimum(box.upper, centre + reach)
    for axis in (0, 1):
        for end in filter(math.isfinite, (box.lower[axis], box.upper[axis])):
            line = [[end, end], [low[1 - axis], high[1 - axis]]][:: 1 - 2 * axis]
            dashes: Literal["--", "-"] = "--" if box.periodic[axis] else "-"
            axes.add_artist(Line2D(*line, color=WALL_COLOR, linewidth=1.5, linestyle=dashes))
    plan = Lattice.over(low, high, FLOOR_PLAN)
    blocked = np.zeros(plan.size, bool)
    for external in filter(None, problem.potential.externals):
        with suppress(RuntimeError, ValueError):  # it may want another device, or other points
            blocked |= as_array(external(torch.from_numpy(plan.points))) == np.inf
    if blocked.any():
        limits = axes.dataLim.frozen()
        shape = blocked.reshape(plan.shape).T.astype(float)
        drawn = axes.contourf(*plan.axes, shape, [0.5, 1.5], colors=WALL_COLOR)
        drawn.sticky_edges.x.clear()
        drawn.sticky_edges.y.clear()
        axes.dataLim.set(limits)
        axes.autoscale_view()


def _draw_contours(axes: Axes, marginal: GridMarginal, color: str) -> None:
    """The densest regions that hold ``SHARES`` of the mass, so that a low, wide mode shows too."""
    lattice, density = marginal.lattice, marginal.mass / marginal.lattice.volumes
    order = density.argsort(None)[::-1]
    ranked = density.ravel()[order]
    heights = ranked[np.searchsorted(marginal.mass.ravel()[order].cumsum(), SHARES)] * (1 - PLATEAU)
    heights[0] = min(heights[0], ranked[0] / 2)  # a front lies halfway up its jump
    kept = np.r_[heights[1:] > heights[:-1] * (1 + PLATEAU), True]
    if heights[1] > ranked[0] * (1 - 2 * PLATEAU):  # flat-topped, as under a hard limit
        heights[:], kept = ranked[0] / 2, np.arange(len(kept)) == len(kept) - 1
    levels = np.r_[heights[kept], 2 * ranked[0]]
    # Padded with empty cells, to close the contours, and cropped to them.
    mass = np.pad(density, 1)
    inside = np.argwhere(mass >= levels[0])
    cells = [np.arange(a - 1, b + 2) for a, b in zip(inside.min(0), inside.max(0), strict=True)]
    x, y = (lattice.lower[a] + lattice.spacing[a] * (k - 0.5) for a, k in enumerate(cells))
    height = mass[np.ix_(*cells)].T
    filled = axes.contourf(x, y, height, levels, colors=[(color, a) for a in OPACITIES[kept]])
    filled.sticky_edges.x.clear()
    filled.sticky_edges.y.clear()
    edge = axes.contour(x, y, height, levels[:1], colors=color, linewidths=0.7)
    edge.sticky_edges.x.clear()
    edge.sticky_edges.y.clear()


def _draw_intervals(axes: Axes, lines: list[tuple[str, Marginal]]) -> None:
    table = np.array([as_array(m.quantile([0.025, 0.25, 0.5, 0.75, 0.975])) for _, m in lines])
    rows, color = np.arange(len(lines)), style.color(0)
    weight = min(1.0, max(0.2, MAX_LABELS / len(lines)))
    axes.hlines(rows, table[:, 0], table[:, 4], color=color, linewidth=weight, alpha=0.7)
    axes.hlines(rows, table[:, 1], table[:, 3], color=color, linewidth=3 * weight)
    axes.plot(table[:, 2], rows, "o", color="black", markersize=3 * weight)
    named = rows[:: 1 if len(lines) <= MAX_LABELS else math.ceil(len(lines) / 25)]
    axes.set_yticks(named, [style.plain(lines[k][0], 26) for k in named])
    axes.set_ylim(len(lines), -1)
    axes.set_xlabel("median, with 50% and 95% intervals", fontsize=9)
