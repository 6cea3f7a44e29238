"""Any figure's panels as PDF files for a paper: one panel a file, a column wide, with a legend.

The panels are rearranged in place, so draw whatever else you need of the figure first.
"""

import io
import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import Bbox

from wpcg.plots import style

# Lengths are in inches.
COLUMN = 3.25  # of a two-column paper
HEIGHT, NARROWEST = 1.9, 1.2  # of the plotting area; the page widens to keep the second
TALLEST = 5.0  # of a list of names; a longer one is not wrapped, and widens the page instead
ROUNDS = 6  # of fitting the page, at most
PAD, COLOR_BAR = 0.04, 0.1
POINTS = 8  # of all labels and legends
LINE = 1.35 * POINTS / 72
LETTERS = 46  # in a line of a title or a legend; a tick's label gets half
MEASURING_DPI = 360  # at fewer, text on the screen is narrower than in the PDF
_SETTINGS: Any = {
    "pdf.fonttype": 42,  # TrueType: the default is Type 3, which many journals refuse
    "pdf.use14corefonts": False,
    "savefig.bbox": "standard",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


def panels(figure: Figure) -> Iterator[tuple[str, bytes]]:
    """Each panel's PDF, after the label that tells it from the others (empty for a lone one)."""
    bars = [axes for axes in figure.axes if axes.get_label() == "<colorbar>"]
    shown = [a for a in figure.axes if a not in bars and a.get_visible() and a.axison]
    shared = [_entries(legend) for legend in figure.legends]
    title = figure.get_suptitle().replace(r"\$", "$")
    for left, right in itertools.pairwise(shown):  # a row often names its y axis only once
        right.set_ylabel(right.get_ylabel() or left.get_ylabel())
    with matplotlib.rc_context(_SETTINGS):
        figure.set_layout_engine(None)  # "none" would leave one that makes savefig draw twice
    figure.set_dpi(MEASURING_DPI)
    for artist in (*figure.axes, *figure.legends, *figure.texts):
        artist.set_visible(False)
    for axes, name in zip(shown, _names(shown), strict=True):
        own = axes.get_legend()
        entries = _entries(own) if own else [entry for group in shared for entry in group]
        if own:
            own.remove()
        colored = any(art.get_array() is not None for art in (*axes.images, *axes.collections))
        with matplotlib.rc_context(_SETTINGS), style.missing_glyphs_allowed():
            content = _page(figure, [axes, *bars[: int(colored)]], entries, title)
        yield name, content


def _entries(legend: Legend) -> list[tuple[Any, str]]:
    return [(h, t.get_text()) for h, t in zip(legend.legend_handles, legend.texts, strict=True)]


def _names(shown: Sequence[Axes]) -> list[str]:
    for read in (Axes.get_title, Axes.get_ylabel, Axes.get_xlabel) if len(shown) > 1 else ():
        if len(set(names := [read(axes) for axes in shown])) == len(shown):
            return names
    return [""] * len(shown)


def _page(figure: Figure, parts: list[Axes], entries: list[tuple[Any, str]], title: str) -> bytes:
    """A panel, with its colour bar if ``parts`` has a second item, above its legend."""
    for part in parts:
        part.set(visible=True, axes_locator=None, box_aspect=None)
        part.tick_params(which="both", labelsize=POINTS)
        for text in (part.title, part.xaxis.label, part.yaxis.label):
            text.set(text=_wrapped(text.get_text(), LETTERS - 14), fontsize=POINTS)
        for axis in (part.xaxis, part.yaxis):
            axis.get_offset_text().set_fontsize(POINTS)
    parts[0].tick_params(labelleft=True, labelbottom=True)
    legend = _legend(figure, entries) if entries else None
    _arrange(figure, parts, _height(parts[0]), _inches(figure, legend).height if legend else 0.0)
    stream = io.BytesIO()
    metadata = {"Title": title, "CreationDate": None}  # undated, so that the bytes repeat
    figure.savefig(stream, format="pdf", metadata=metadata)
    for artist in filter(None, (*parts, legend)):
        artist.set_visible(False)
    return stream.getvalue()


def _height(axes: Axes) -> float:
    """Room for the rows that the y axis names, once their names are wrapped."""
    if not isinstance(axes.yaxis.get_major_locator(), FixedLocator):
        return HEIGHT
    names = _listed([text.get_text() for text in axes.get_yticklabels()], LETTERS // 2)
    axes.set_yticks(axes.get_yticks(), names)
    lines = max((name.count("\n") + 1 for name in names), default=1)
    return max(HEIGHT, len(names) * (lines + 0.3) * LINE)


def _legend(figure: Figure, entries: list[tuple[Any, str]]) -> Legend:
    names = _listed([name for _, name in entries], LETTERS)
    look: dict[str, Any] = {"fontsize": POINTS, "frameon": False, "loc": "lower center"}
    look |= {"handlelength": 2.6, "borderaxespad": 0, "labelspacing": 0.3, "columnspacing": 1}
    columns = max(1, (LETTERS + 8) // (max(map(len, names)) + 7))
    while True:
        legend = figure.legend([key for key, _ in entries], names, ncols=columns, **look)
        if columns == 1 or _inches(figure, legend).width <= COLUMN:
            return legend
        legend.remove()
        columns -= 1


def _arrange(figure: Figure, parts: list[Axes], height: float, below: float) -> None:
    """Fit the page around the labels, which are measured again since a panel's size moves them."""
    least = max([COLUMN, *(_inches(figure, k).width for k in figure.legends if k.get_visible())])
    left, right, bottom, top = 0.55, 0.1 + 0.5 * (len(parts) - 1), 0.45, 0.08
    for remaining in reversed(range(ROUNDS)):
        width = max(NARROWEST, least - left - right)
        page = left + width + right, below + bottom + height + top
        figure.set_size_inches(page)
        spans = (left, width), (left + width + 4 * PAD, COLOR_BAR)
        for part, (x, span) in zip(parts, spans, strict=False):
            box = Bbox.from_bounds(x, below + bottom, span, height)
            part.set_position(Bbox(box.get_points() / page))
        if not remaining:
            return
        _uncrowd(parts[0])
        ink = Bbox.union([_inches(figure, part) for part in parts])
        gaps = ink.x0, page[0] - ink.x1, ink.y0 - below, page[1] - ink.y1
        if all(PAD / 2 <= gap <= 3 * PAD for gap in gaps):
            return
        left, right = left - ink.x0 + PAD, ink.x1 - left - width + PAD
        bottom, top = below + bottom - ink.y0 + PAD, ink.y1 - below - bottom - height + PAD


def _uncrowd(axes: Axes) -> None:
    gap = PAD * MEASURING_DPI / 2
    boxes = [
        text.get_window_extent().padded(gap) for text in axes.get_xticklabels() if text.get_text()
    ]
    if any(a.overlaps(b) for a, b in itertools.pairwise(boxes)):
        if isinstance(axes.xaxis.get_major_locator(), MaxNLocator):
            axes.locator_params("x", nbins=3)
        else:
            axes.tick_params(axis="x", labelrotation=90)


def _inches(figure: Figure, artist: Any) -> Bbox:
    return artist.get_tightbbox().transformed(figure.dpi_scale_trans.inverted())


def _listed(names: list[str], letters: int) -> list[str]:
    wrapped = [_wrapped(name, letters) for name in names]
    lines = max((name.count("\n") + 1 for name in wrapped), default=1)
    return wrapped if len(names) * lines * LINE <= TALLEST else names


def _wrapped(text: str, letters: int) -> str:
    """Mathtext is left whole, and an escaped dollar stays with its backslash."""
    if "\n" in text or re.search(r"(?<!\\)\$", text):
        return text
    return textwrap.fill(text.replace(r"\$", "$"), letters).replace("$", r"\$")
