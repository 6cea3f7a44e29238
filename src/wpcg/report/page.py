"""The report as data, and as one HTML file that needs no other."""

import io
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import get_args

from matplotlib.figure import Figure

import wpcg
from wpcg.pipeline import pages
from wpcg.pipeline.record.files import to_json, write_files
from wpcg.plots import style
from wpcg.report.criteria import Verdict

PAGE, CLAIMS = "index.html", "claims.json"
DPI = 180
PAGE_DPI = 110  # the same for all figures, so that their text has one size


@dataclass(frozen=True)
class Judged:
    """An entry of claims.json. ``runs`` are folders, relative to ``output_dir``."""

    claim: str
    paper: str
    measured: str
    criterion: str
    verdict: Verdict
    runs: list[str]
    study: str
    preset: str
    source: str  # "paper" for a claim of the paper, "ours" for a check of our own


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    command: str
    files: dict[str, bytes]  # by ending
    width: int = 1000  # in the page's pixels

    @classmethod
    def of(cls, figure: Figure, name: str, caption: str, command: str) -> "Picture":
        files = {}
        for ending, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            with io.BytesIO() as stream, style.missing_glyphs_allowed():
                figure.savefig(stream, format=ending, dpi=DPI, metadata=metadata)
                files[ending] = stream.getvalue()
            figure.set_layout_engine("none")  # laying it out again would double the time
        return cls(name, caption, command, files, round(PAGE_DPI * figure.get_figwidth()))


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


@dataclass
class Section:
    """A study of the paper, or a user's sweep, fit or flow."""

    name: str
    title: str
    text: str = ""
    commands: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    claims: list[Judged] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stored: list[bytes] = field(default_factory=list)  # PNG files from a run folder


def counts(claims: Sequence[Judged]) -> dict[str, str]:
    """A sentence on the verdicts of each source, so that our checks do not swell the paper's."""
    sentences = {}
    for source, title in (("paper", "The paper's claims"), ("ours", "Our own checks")):
        if verdicts := [claim.verdict for claim in claims if claim.source == source]:
            parts = (f"{verdicts.count(v)} {v.replace('_', ' ')}" for v in get_args(Verdict))
            sentences[source] = f"{title}: {', '.join(parts)}."
    return sentences


def write(folder: Path, sections: Sequence[Section], warnings: Sequence[str]) -> Path:
    """Write the figures, claims.json and the page; return the page's path."""
    claims = [claim for section in sections for claim in section.claims]
    html = pages.render(
        "report/page.html",
        sections=sections,
        claims=claims,
        counts=counts(claims),
        warnings=warnings,
        smoke=any(claim.preset == "quick" for claim in claims),
        version=wpcg.__version__,
    )
    files = {
        f"figures/{picture.name}.{ending}": content
        for section in sections
        for picture in section.pictures
        for ending, content in picture.files.items()
    }
    files[CLAIMS] = to_json([asdict(claim) for claim in claims])
    stale = _figures_of(folder / PAGE) - files.keys()
    write_files(folder, files | {PAGE: html})
    for name in stale:
        (folder / name).unlink(missing_ok=True)
    return folder / PAGE


def _figures_of(page: Path) -> set[str]:
    """The files that an earlier page came with. Others in their folder are the user's."""
    text = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
    names = re.findall(r'<a download="([\w.-]+)\.pdf"', text)
    return {f"figures/{name}.{ending}" for name in names for ending in ("png", "pdf")}
