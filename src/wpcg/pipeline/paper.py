"""A sweep's files for a paper: its ranking in LaTeX, and each panel of its figures as a PDF."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from wpcg.diagnostics.ranking import Ranking
from wpcg.pipeline import latex
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import slug, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE = "ranking.tex"


def write_table(folder: Path, rankings: Sequence[Ranking], legend: str) -> None:
    contents = ((f"{ranking.title}. {legend}", *ranking.table()) for ranking in rankings)
    write_files(folder, {TABLE: latex.tables(contents)})


def write_panels(folder: Path, name: str, figure: "Figure") -> None:
    """Takes the figure apart. Labels that differ only in case or symbols still get a file each."""
    from wpcg.plots import pdf

    files: dict[str, bytes] = {}
    for label, content in pdf.panels(figure):
        stem = f"{name}-{slug(label).lower()}" if label else name
        while f"{stem}.pdf" in files:
            stem += f"-{len(files) + 1}"
        files[f"{stem}.pdf"] = content
    write_files(folder / folders.FIGURES, files)
