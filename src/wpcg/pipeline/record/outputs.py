"""What a run folder holds beside the result. A failure here warns, and costs no result."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from wpcg.applications.posteriors.inference import applies
from wpcg.core.marginals import Marginal
from wpcg.core.problem import Problem
from wpcg.driver.result import Result
from wpcg.pipeline import signals
from wpcg.pipeline.record import folders, storage
from wpcg.pipeline.record.files import slug, write_files

if TYPE_CHECKING:
    import pandas as pd

    from wpcg.applications.posteriors.inference.posterior import Posterior

Warn = Callable[[str], None]
ANIMATION = "animation.gif"
LEVEL = 0.95  # of the posterior's intervals, unless the problem has a `level`
MOST_FRAMES = 64  # a few seconds of film; each costs about a tenth of a second to draw


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes a path as text."""


_Dumper.add_multi_representer(Path, lambda dumper, path: dumper.represent_str(str(path)))


@contextmanager
def optional(what: str, warn: Warn) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warn(f"{what} could not be made ({type(error).__name__}: {error}).")


@contextmanager
def _after_the_solve(what: str, result: Result, warn: Warn) -> Iterator[None]:
    """Work that may be long. Ctrl-C here leaves the run to be finished next time."""
    try:
        with optional(what, warn), signals.interruptible():
            yield
    except KeyboardInterrupt:
        result.status, result.message = "interrupted", f"{what} was interrupted."


def level_of(problem: Problem | None) -> float:
    return float(getattr(problem, "level", LEVEL))


def find_posterior(problem: Problem, options: Mapping[str, Any], warn: Warn) -> "Posterior | None":
    with optional("The posterior", warn), signals.interruptible():
        from wpcg.applications.posteriors.inference.infer import infer

        return infer(problem, **options)
    return None


def add_posterior(result: Result, posterior: "Posterior | None") -> None:
    """Set ``result.posterior``, with its facts in ``info`` and its figures in ``metrics``."""
    result.posterior = posterior
    result.info["posterior"] = {"method": None, "reliable": False}
    result.metrics["posterior_reliable"] = float(bool(posterior and posterior.reliable))
    if posterior is not None:
        facts = {key: getattr(posterior, key) for key in ("method", "reliable", "seconds")}
        result.info["posterior"] = facts | {"level": level_of(result.problem)}
        result.metrics |= {f"posterior_{k}": v for k, v in posterior.checks().items()}


def assess(result: Result, wanted: bool, warn: Warn) -> None:
    """Settle ``result.uncertainty``."""
    found = None
    if wanted and result.status in folders.USABLE:
        with _after_the_solve("The uncertainty check", result, warn):
            found = result.uncertainty
    result.uncertainty = found


def tables(result: Result, warn: Warn) -> dict[str, bytes]:
    """The tables of the marginals and of the posterior, and the problem's own."""
    files, problem = {}, result.problem
    if result.flow is not None:  # also of a flow that blew up
        with optional("The table of the flow", warn):
            files["flow.csv"] = to_csv(result.flow.summary())
    if result.status not in folders.USABLE and result.posterior is None:
        return files
    with optional("The problem's tables", warn):
        if own := getattr(problem, "tables", None):
            frames = own(result.posterior or result)
        else:
            frames = problem.artifacts(result) if problem and problem.artifacts else {}
        for name, frame in frames.items():
            files[f"{slug(name.removesuffix('.csv'))}.csv"] = to_csv(frame)
    if result.status in folders.USABLE:
        with optional("The table of the marginals", warn):
            name = folders.MEAN_FIELD if "posterior" in result.info else folders.POSTERIOR
            files.setdefault(name, to_csv(result.summary().rename_axis("parameter").reset_index()))
    if (posterior := result.posterior) is not None:
        with optional("The table of the posterior", warn):
            frame = posterior.summary(result.info["posterior"]["level"])
            # Scripts read the mean-field table's columns from this file too.
            levels = np.quantile(posterior.columns()[1], [0.025, 0.5, 0.975], axis=0)
            frame["corrected_sd"] = frame["sd"]
            frame[["2.5%", "50%", "97.5%"]] = levels.T
            files[folders.POSTERIOR] = to_csv(frame.reset_index())
    return files


def to_csv(frame: "pd.DataFrame") -> bytes:
    from wpcg.tables.csv_safe import write_csv

    with tempfile.TemporaryDirectory() as scratch:
        write_csv(frame, path := Path(scratch, "table.csv"))
        return path.read_bytes()


def to_yaml(config: Mapping[str, Any]) -> bytes:
    return yaml.dump(config, None, _Dumper, sort_keys=False, allow_unicode=True, encoding="utf-8")


def draw_figures(folder: Path, result: Result, warn: Warn) -> None:
    """Draw the figures that the folder lacks, and put them on record."""
    summary = folders.read_summary(folder)
    listed = [folder / name for name in summary["files"] if name.endswith(".png")]
    if listed and all(path.exists() for path in listed):
        return
    from wpcg.plots import history, style

    pictures = {}
    with optional("The figure of the history", warn):
        pictures["convergence"] = history.convergence(result)
    if result.status in folders.USABLE or result.posterior or result.flow:
        with optional("The figure of the marginals", warn):
            figure = result.plot()
            if result.problem and applies(result.problem):
                figure.suptitle("Mean-field marginals", fontsize=10)
            pictures["marginals"] = style.png(figure)
        if result.posterior is not None:
            with optional("The figure of the posterior", warn):
                pictures["posterior"] = style.png(result.posterior.plot())
        if own := getattr(result.problem, "figures", None):
            with optional("The problem's figures", warn):
                pictures |= {n: style.png(f) for n, f in own(result.posterior or result).items()}
    with optional("The figures", warn):
        files = {f"{folders.FIGURES}/{slug(name)}.png": png for name, png in pictures.items()}
        storage.add_files(folder, summary, files)


@dataclass(frozen=True)
class Frames:
    """An animation's frames. They wait on disk, so that a continued run has them all."""

    folder: Path

    def keep(self, iteration: int, marginals: Sequence[Marginal]) -> None:
        # The spacing only ever doubles, so these serve a run of any length.
        if iteration % _spacing(iteration) == 0:
            write_files(self.folder / ".frames", {f"{iteration}.npz": storage.pack(marginals)})

    def draw(self, result: Result, warn: Warn) -> dict[str, bytes]:
        kept = range(0, result.iterations, _spacing(result.iterations))
        paths = (self.folder / ".frames" / f"{k}.npz" for k in kept)
        with optional("The animation", warn):
            from wpcg.plots.animation import animate

            stored = {int(p.stem): storage.read_marginals(p)[1] for p in paths if p.exists()}
            stored[result.iterations] = tuple(result.marginals.values())
            frames, names = list(stored.values()), list(result.marginals)
            return _film(lambda path: animate(frames, names, path, iterations=list(stored)))
        return {}

    def discard(self) -> None:
        shutil.rmtree(self.folder / ".frames", ignore_errors=True)


def draw_flow(result: Result, warn: Warn) -> dict[str, bytes]:
    """The animation of a run that followed the flow."""
    with optional("The animation", warn):
        return _film(result.flow.animate)
    return {}


def _film(write: Callable[[Path], Path]) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as scratch:
        return {f"{folders.FIGURES}/{ANIMATION}": write(Path(scratch, ANIMATION)).read_bytes()}


def _spacing(iterations: int) -> int:
    """The power of two that leaves at most MOST_FRAMES frames."""
    return 2 ** (iterations // MOST_FRAMES).bit_length()
