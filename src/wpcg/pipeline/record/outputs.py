"""What a run folder holds beside the result. A failure here warns, and costs no result."""

import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from wpcg.core.marginals import Marginal
from wpcg.driver.job import Job
from wpcg.driver.result import Result
from wpcg.pipeline import signals
from wpcg.pipeline.record import folders, storage
from wpcg.pipeline.record.files import checksum, slug, write_files

if TYPE_CHECKING:
    import pandas as pd

Warn = Callable[[str], None]
ANIMATION = "animation.gif"
NOT_MADE = "could not be made"
MOST_FRAMES = 64  # a few seconds of film; each costs about a tenth of a second to draw


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes a path as text."""


_Dumper.add_multi_representer(Path, lambda dumper, path: dumper.represent_str(str(path)))


class Lack(str):
    """The warning that a command has not made all that it should. Repeating it tries again."""

    part: folders.Part | None  # None if it is not kept in a run folder


@contextmanager
def optional(
    what: str, warn: Warn, part: folders.Part | None = None, needed: bool = False
) -> Iterator[None]:
    """Turn an error into a warning: a ``Lack`` if ``needed``, or if room or memory ran out."""
    try:
        yield
    except Exception as error:
        text = f"{what} {NOT_MADE} ({type(error).__name__}: {error})."
        # torch reports a lack of memory as a RuntimeError.
        short = isinstance(error, OSError | MemoryError) or re.search("(of|allocate) memory", text)
        if needed or short:
            text = Lack(text)
            text.part = part
        warn(text)


def assess(result: Result, wanted: bool, warn: Warn) -> None:
    """Settle ``result.uncertainty``. Ctrl-C here leaves the run to be finished next time."""
    found, what = None, "The uncertainty check"
    if (
        wanted
        and result.status in folders.USABLE
        and result.problem
        and result.problem.is_posterior
    ):
        try:
            with optional(what, warn, "result"), signals.interruptible():
                found = result.uncertainty
        except KeyboardInterrupt:
            result.status, result.message = "interrupted", f"{what} was interrupted."
    result.uncertainty = found


def tables(job: Job, result: Result, warn: Warn) -> dict[str, bytes]:
    files = {}
    for what, make in job.tables(result).items():
        with optional(what, warn, "tables", needed=True):
            for name, frame in make().items():
                files[f"{slug(name.removesuffix('.csv'))}.csv"] = to_csv(frame)
    return files


def to_csv(frame: "pd.DataFrame") -> bytes:
    from wpcg.tables.csv_safe import write_csv

    write_csv(frame, stream := io.BytesIO())
    return stream.getvalue()


def to_yaml(config: Mapping[str, Any]) -> bytes:
    return yaml.dump(config, None, _Dumper, sort_keys=False, allow_unicode=True, encoding="utf-8")


def draw_figures(folder: Path, job: Job, result: Result, warn: Warn) -> dict[str, str]:
    """Draw the figures, unless the folder has them all. Returns what ``add_files`` has copied."""
    summary = folders.read_summary(folder)
    listed = {folder / n: value for n, value in summary["files"].items() if n.endswith(".png")}
    intact = all(path.is_file() and checksum(path) == value for path, value in listed.items())
    if listed and intact and "figures" not in summary.get("missing", {}):
        return {}
    with optional("The figures", warn, "figures"):
        return remake(folder, "figures", lambda note: _figures(job, result, note), warn)
    return {}


def _figures(job: Job, result: Result, warn: Warn) -> dict[str, bytes]:
    from wpcg.plots import history, style

    pictures = {}
    with optional("The figure of the history", warn, "figures"):
        pictures["convergence"] = history.convergence(result)
    for what, draw in job.figures(result).items():
        with optional(what, warn, "figures"):
            pictures |= {name: style.png(figure) for name, figure in draw().items()}
    return {f"{folders.FIGURES}/{slug(name)}.png": png for name, png in pictures.items()}


def remake(
    folder: Path, part: folders.Part, make: Callable[[Warn], Mapping[str, bytes]], warn: Warn
) -> dict[str, str]:
    """Make one part of a stored run, and put on record whether it is whole."""
    summary, warnings = folders.read_summary(folder), list[str]()
    files = make(warnings.append)
    for warning in warnings:
        warn(warning)
    others = {name: why for name, why in summary.get("missing", {}).items() if name != part}
    return storage.add_files(folder, summary | {"missing": others | missing(warnings)}, files)


def missing(warnings: Sequence[str]) -> dict[folders.Part, str]:
    """The parts of a run that its warnings call lacking, each with a cause."""
    return {w.part: str(w) for w in warnings if isinstance(w, Lack) and w.part}


@dataclass(frozen=True)
class Frames:
    """An animation's frames. They wait on disk, so that a continued run has them all."""

    folder: Path

    def keep(self, iteration: int, marginals: Sequence[Marginal]) -> None:
        # The spacing only ever doubles, so these serve a run of any length.
        if iteration % _spacing(iteration) == 0:
            write_files(self.folder / ".frames", {f"{iteration}.npz": storage.pack(marginals)})

    def animate(self, result: Result, path: Path) -> Path:
        from wpcg.plots.animation import animate

        kept = range(0, result.iterations, _spacing(result.iterations))
        paths = (self.folder / ".frames" / f"{k}.npz" for k in kept)
        stored = {int(p.stem): storage.read_marginals(p)[1] for p in paths if p.exists()}
        stored[result.iterations] = tuple(result.marginals.values())
        return animate(list(stored.values()), list(result.marginals), path, iterations=list(stored))

    def discard(self) -> None:
        shutil.rmtree(self.folder / ".frames", ignore_errors=True)


def animation(folder: Path, job: Job, result: Result, warn: Warn) -> dict[str, bytes]:
    write = Frames(folder).animate if job.iterative else job.animate
    with optional("The animation", warn, "result"), tempfile.TemporaryDirectory() as scratch:
        film = write(result, Path(scratch, ANIMATION))
        return {f"{folders.FIGURES}/{ANIMATION}": film.read_bytes()}
    return {}


def _spacing(iterations: int) -> int:
    """The power of two that leaves at most MOST_FRAMES frames."""
    return 2 ** (iterations // MOST_FRAMES).bit_length()
