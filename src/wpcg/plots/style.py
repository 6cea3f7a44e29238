"""The look that all figures share. Nothing here needs pyplot, a display or global settings."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Final, Literal

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A800")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES: Final = ("-", "--", "-.", ":")
LINES = ("-", "--", "-.", (0, (5, 1.5, 1, 1.5, 1, 1.5)))  # dots alone are kept for floors
SHADES = ((0.0, 0.0), (1.0, 0.45), (0.0, 0.45))  # a grey level, and how much of it to mix in
SCHEMES = ("parallel", "sequential", "random")  # each has the same colour in every figure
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
    """The colour of series ``index``. The palette repeats, lighter and then darker."""
    turn, hue = divmod(index, len(PALETTE))
    grey, share = SHADES[turn % len(SHADES)]
    red, green, blue = (c + share * (grey - c) for c in to_rgb(PALETTE[hue]))
    return to_hex((red, green, blue)).upper()


def looks(settings: Sequence[Mapping[str, str | None]]) -> list[tuple[int, Any]]:
    """A colour's index and a dash for each setting, whatever their order.

    One key sets the hue, and the others the dash and then the shade. That key is the scheme, the
    solver or another word if there is one, since some figures put the numbers on an axis.
    """
    varied = [key for key in settings[0] if len({s[key] for s in settings}) > 1] if settings else []
    words = [
        key for key in varied if any(_order(s[key])[0] == math.inf for s in settings if s[key])
    ]
    words.sort(key=lambda key: (key != "scheme", key != "solver", key.startswith("problem")))
    lead = [*words, *varied, ""][0]
    hues = sorted({s.get(lead) for s in settings}, key=_order)
    if lead == "scheme":
        hues = list(dict.fromkeys([*SCHEMES, *hues]))
    others = [tuple(_order(s[key]) for key in varied if key != lead) for s in settings]
    rests = sorted(set(others))
    if len(hues) > len(PALETTE):
        return [(k, LINES[k // len(PALETTE) % len(LINES)]) for k in range(len(settings))]
    places = (divmod(rests.index(rest), len(LINES)) for rest in others)
    return [
        (hues.index(s.get(lead)) + shade * len(PALETTE), LINES[dash])
        for s, (shade, dash) in zip(settings, places, strict=True)
    ]


def _order(value: str | None) -> tuple[float, str]:
    """Numbers by size, and then words."""
    with suppress(ValueError):
        if math.isfinite(number := float(value or "")):
            return number, value or ""
    return math.inf, value or ""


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
