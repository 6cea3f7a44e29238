"""What the command line prints."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpcg.core.errors import WpcgWarning

if TYPE_CHECKING:
    import pandas as pd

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
    """The status, a short table of the marginals, and the problem's figures and notes."""
    lines = [f"{result.status}: {result.message}"]
    if result.status in ("converged", "max_iterations"):
        figures = {"objective": result.objective, **result.metrics}
        if result.uncertainty and result.uncertainty.pareto_k is not None:
            figures["pareto_k"] = result.uncertainty.pareto_k
        lines += ["", _head(result.summary(), "posterior.csv"), "", _listed(figures)]
    return "\n".join([*lines, *(f"Note: {note}" for note in result.notes)])


def _head(frame: "pd.DataFrame", file: str) -> str:
    rows = list(frame.head(MOST_ROWS).itertuples(name=None))
    rest = f"\n... and {len(frame) - len(rows):,} more rows in {file}" * (len(frame) > len(rows))
    return table(["", *map(str, frame.columns)], rows) + rest


def _listed(figures: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.6g}" for name, value in figures.items())
