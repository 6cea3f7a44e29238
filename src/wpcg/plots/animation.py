"""The iterates of a run, or a flow, as a GIF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from wpcg.core.errors import InputError, check_positive
from wpcg.core.marginals import Marginal
from wpcg.plots import style
from wpcg.plots.marginals import MAX_LEGEND, density_curve, draw_line, draw_plane, points_of

MAX_FRAMES = 60


def animate(
    frames: Sequence[Sequence[Marginal]],
    names: Sequence[str],
    path: str | Path,
    *,
    iterations: Sequence[int] | None = None,
    times: Sequence[float] | None = None,
    seconds: float = 5.0,
) -> Path:
    """Write a GIF of about ``seconds``, on fixed axes, from at most 60 evenly chosen frames.

    Args:
        frames: The marginals of each iterate, such as ``Checkpoint.marginals``.
        names: The blocks' names. If any block has two or more dimensions, only those are shown.
        path: The file to write.
        iterations: Each frame's number, for its title; by default 0, 1, ...
        times: Each frame's time in a flow, in place of its number.
        seconds: The time of one showing.
    """
    check_positive("seconds", seconds)
    numbers = range(len(frames)) if iterations is None else iterations
    titles = (
        [f"iteration {k}" for k in numbers] if times is None else [f"t = {t:.4g}" for t in times]
    )
    if not frames or len(titles) != len(frames) or any(len(f) != len(names) for f in frames):
        raise InputError("An animation needs frames, each with one marginal for every name.")
    chosen = np.unique(np.linspace(0, len(frames) - 1, MAX_FRAMES).round().astype(int))
    planar = any(m.dim > 1 for m in frames[0])
    shown = [j for j, m in enumerate(frames[0]) if (m.dim > 1) == planar][:MAX_LEGEND]
    limits = _limits([frames[k][j] for k in chosen for j in shown], planar)
    figure = style.figure(5.0, 4.4, layout=None)
    axes = style.tidy(figure.add_axes((0.13, 0.12, 0.83, 0.8)))
    images = []
    for k in chosen:
        for artist in [*axes.collections, *axes.lines, *axes.patches]:
            artist.remove()
        _draw(axes, {names[j]: frames[k][j] for j in shown}, planar)
        axes.set(xlim=limits[0], ylim=limits[1])
        axes.set_title(titles[k], fontsize=10, y=1.0)
        with style.missing_glyphs_allowed():
            pixels, size = figure.canvas.print_to_buffer()  # type: ignore[attr-defined]
        images.append(Image.frombytes("RGBA", size, pixels).convert("RGB").quantize(method=2))
    durations = [int(np.clip(1000 * seconds / len(images), 20, 500))] * (len(images) - 1) + [1500]
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    images[0].save(path, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)
    return path


def _draw(axes: Axes, marginals: dict[str, Marginal], planar: bool) -> None:
    if planar:
        draw_plane(axes, marginals)
        axes.set_aspect("equal", adjustable="box")
    else:
        draw_line(axes, marginals)


def _limits(marginals: Sequence[Marginal], planar: bool) -> list[tuple[float, float]]:
    """Ranges that hold every frame."""
    if planar:
        points = [points_of(m)[:, :2].double().cpu().numpy() for m in marginals]
    else:
        curves = [density_curve(m) or (m.mean.cpu().numpy(), np.ones(1)) for m in marginals]
        points = [np.stack(curve, 1) for curve in curves]
    every = np.concatenate(points)
    every = every[np.isfinite(every).all(1)]
    low, high = every.min(0), every.max(0)
    margin = np.where(high > low, 0.05 * (high - low), 1.0)
    if planar:  # a square window, so that equal scales fill the panel
        margin = margin.max() + ((high - low).max() - (high - low)) / 2
    bottom = low[1] - margin[1] if planar else 0.0
    return [(low[0] - margin[0], high[0] + margin[0]), (bottom, high[1] + margin[1])]
