"""Tables and figures as plain text."""

from collections.abc import Mapping, Sequence
from typing import Any

MOST_ROWS = 30  # of a printed table: about one screen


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


def head(names: Sequence[str], columns: Any, file: str) -> str:
    """The first rows of a frame, or of a dict of columns. ``file`` holds the rest."""
    rows = list(zip(names[:MOST_ROWS], *(map(float, columns[c]) for c in columns), strict=False))
    rest = f"\n... and {len(names) - len(rows):,} more rows in {file}" * (len(names) > len(rows))
    return table(["", *columns], rows) + rest


def named_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.6g}" for name, value in values.items())
