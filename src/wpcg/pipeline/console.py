"""What the command line prints."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpcg.applications.posteriors.inference import applies
from wpcg.core.errors import WpcgWarning
from wpcg.pipeline.record.folders import MEAN_FIELD, POSTERIOR, USABLE

if TYPE_CHECKING:
    from wpcg.applications.posteriors.inference.posterior import Posterior
    from wpcg.driver.result import Result

MOST_ROWS = 30  # of a result's table: about one screen


def say(text: str, error: bool = False) -> None:
    """Print a line without the control characters that a user's text may hold."""
    text = re.sub(r"[\0-\x08\x0b-\x1f\x7f]", "?", text)
    stream = sys.stderr if error else sys.stdout
    with suppress(OSError):  # a closed pipe or a full disk must not end a run
        if bars := sys.modules.get("tqdm"):
            bars.tqdm.write(text, stream)
        else:
            stream.write(text + "\n")
        stream.flush()


def warn(text: str) -> None:
    say(f"Warning: {text}", error=True)


def explain(error: OSError) -> str:
    """A failed read or write in one sentence."""
    where = f": {error.filename}" if error.filename else ""
    return f"{error.strerror or error}{where}."


def near(path: Path) -> str:
    """A path as the user would type it here."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


@contextmanager
def plain_warnings(show: Callable[[str], None]) -> Iterator[None]:
    """Hand each WpcgWarning's text to ``show``, with no file name or source line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", WpcgWarning)
        usual = warnings.showwarning

        def route(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, WpcgWarning):
                show(str(message))
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = route
        yield


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Aligned columns: text to the left, numbers to the right."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    for j in range(len(header)):
        width = max(len(row[j]) for row in cells)
        numeric = any(isinstance(row[j], int | float) for row in rows)
        for row in cells:
            row[j] = row[j].rjust(width) if numeric else row[j].ljust(width)
    return "\n".join("  ".join(row).rstrip() for row in cells)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    return "" if value is None else " ".join(str(value).split())


def describe(result: "Result") -> str:
    """The answer: the posterior if there is one, the solve's status and figures, and the notes."""
    posterior, notes = result.posterior, result.notes
    lines = [f"{result.info.get('flow', result.status)}: {result.message}"]
    figures = {k: v for k, v in result.metrics.items() if not k.startswith("posterior_")}
    figures = {"objective": result.objective} | figures
    if posterior is not None:
        label = f"Mean-field solution, in {MEAN_FIELD} (its sds leave out the correlations)"
        first = describe_posterior(posterior, result.info["posterior"]["level"])
        lines, notes = [first, "", label, *lines], [*posterior.notes, *notes]
        lines.append(_listed(figures))
    elif result.status in USABLE:
        if result.uncertainty and result.uncertainty.pareto_k is not None:
            figures["pareto_k"] = result.uncertainty.pareto_k
        label = "\nMean-field solution, not the posterior (its sds leave out the correlations)"
        lines.append(label if applies(result.problem) else "")
        file = MEAN_FIELD if "posterior" in result.info else POSTERIOR
        lines += [_head((frame := result.summary()).index, frame, file), "", _listed(figures)]
    return "\n".join([*lines, *[""] * bool(notes), *(f"Note: {n}" for n in dict.fromkeys(notes))])


def describe_posterior(posterior: "Posterior", level: float) -> str:
    """The start of ``describe``, which can be shown before the mean-field solve."""
    ends = {"lower": f"{50 - 50 * level:.4g}%", "upper": f"{50 + 50 * level:.4g}%"}
    names, columns = posterior.statistics(level)
    columns = {ends.get(k, k): v.round() if k == "ess" else v for k, v in columns.items()}
    verdict = "every check passed" if posterior.reliable else "NOT RELIABLE, see the warnings"
    lines = [f"Posterior, by {posterior.method}: {verdict}", _head(names, columns, POSTERIOR)]
    return "\n".join(filter(None, [*lines, _listed(posterior.checks())]))


def _head(names: Sequence[str], columns: Any, file: str) -> str:
    """The first rows of a frame, or of a dict of columns."""
    rows = list(zip(names[:MOST_ROWS], *(map(float, columns[c]) for c in columns), strict=False))
    rest = f"\n... and {len(names) - len(rows):,} more rows in {file}" * (len(names) > len(rows))
    return table(["", *columns], rows) + rest


def _listed(figures: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.6g}" for name, value in figures.items())
