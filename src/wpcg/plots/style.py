"""The look that all figures share. Nothing here needs pyplot, a display or global settings."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final, Literal

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A800")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES: Final = ("-", "--", "-.", ":")
GREY = "#666666"
DPI = 120


class _Figure(Figure):
    """Shows itself in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    """A figure as a PNG file. Light compression saves time, at a tenth more size."""
    stream = io.BytesIO()
    with missing_glyphs_allowed():
        figure.savefig(stream, format="png", pil_kwargs={"compress_level": 3})
    return stream.getvalue()


def color(index: int) -> str:
    """The colour of series ``index``; the palette repeats."""
    return PALETTE[index % len(PALETTE)]


def plain(text: object, width: int | None = None) -> str:
    """A user's text as a label: one line, never mathtext, at most ``width`` characters."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    if width is not None and len(line) > width:  # names often differ only at their ends
        line = f"{line[: width // 2]}…{line[len(line) - (width - 1) // 2 :]}"
    line = line.replace("$", r"\$")
    # A legend drops labels that start with an underscore.
    return f"\N{ZERO WIDTH SPACE}{line}" if line.startswith("_") else line


def figure(
    width: float = 6.0,
    height: float = 4.0,
    *,
    layout: Literal["constrained"] | None = "constrained",
) -> Figure:
    """An empty figure, in inches. ``layout=None`` draws twice as fast, but you set the margins."""
    made = _Figure(figsize=(width, height), dpi=DPI, layout=layout, facecolor="white")
    FigureCanvasAgg(made)
    return made


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] = (4.4, 3.3)
) -> tuple[Figure, list[Axes]]:
    """A figure of ``count`` styled panels, each ``size`` inches, filled row by row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    made = figure(size[0] * columns, size[1] * rows)
    return made, [tidy(made.add_subplot(rows, columns, k + 1)) for k in range(count)]


def tidy(axes: Axes) -> Axes:
    """Give a panel the shared style."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_prop_cycle(color=PALETTE)
    return axes


@contextmanager
def missing_glyphs_allowed() -> Iterator[None]:
    """A name in a script that the font lacks is drawn as boxes, without a warning a letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield
