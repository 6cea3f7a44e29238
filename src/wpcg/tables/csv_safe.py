"""CSV files whose text is never run as a spreadsheet formula, and which read back exactly.

Text that a spreadsheet would evaluate gets a leading apostrophe, as does text that would read
back as something else; ``read_csv`` takes it off again.
"""

from os import PathLike
from typing import IO

import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_csv(frame: pd.DataFrame, path: str | PathLike[str] | IO[bytes]) -> None:
    """Write UTF-8 with a header. A named index becomes the first column; another is left out."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    safe = frame.copy(deep=False)
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        if not pd.api.types.is_numeric_dtype(column):
            cells = column.astype(object)
            force = all(_reads_as_value(cell) for cell in cells if isinstance(cell, str))
            escaped = [_escape(cell, force) if isinstance(cell, str) else cell for cell in cells]
            safe.isetitem(j, pd.array(escaped, dtype=object))
    header = [_escape(str(name)) for name in frame.columns]
    # With CRLF, the standard's line end, the csv module quotes a cell that holds either character.
    safe.to_csv(path, index=False, header=header, encoding="utf-8", lineterminator="\r\n")


def read_csv(path: str | PathLike[str]) -> pd.DataFrame:
    """The inverse of ``write_csv``, with a default index."""
    frame = pd.read_csv(
        path,
        encoding="utf-8",
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
    )
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        if not pd.api.types.is_numeric_dtype(column):
            frame.isetitem(j, column.map(_unescape).array)
    return frame.rename(columns=_unescape)


def _escape(text: str, force: bool = False) -> str:
    bare = text.lstrip()
    risky = not bare or bare.startswith(FORMULA_STARTS) or text[0] in "'\t\r\n\ufeff"
    return f"'{text}" if force or risky else text


def _unescape(cell: object) -> object:
    return cell.removeprefix("'") if isinstance(cell, str) else cell


def _reads_as_value(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return text.strip().lower() in ("true", "false")
    return True
