"""Delimited text: CSV, TSV and their relatives."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import IO, Any

import pandas as pd

from wpcg.core import limits
from wpcg.core.errors import InputError
from wpcg.tables.arrays import check_growth, check_size
from wpcg.tables.encoding import chunks, find_encoding, open_bytes
from wpcg.tables.files import Source
from wpcg.tables.layout import HEAD, Options, Rows, decimal_marks, find_layout, tidy, too_long
from wpcg.tables.table import Table
from wpcg.tables.words import clean

SAMPLE = 2**22  # characters looked at to find the layout
DELIMITERS = ("\t", ";", "|", ",")  # in a tie a comma loses, since it may be a decimal mark


def read_text(path: Source, options: Options) -> Table:
    """The table in a text file."""
    encoding, notes = find_encoding(path, options.encoding, options.hints)
    try:
        return _read(path, options, encoding, notes)
    except UnicodeError as error:
        raise InputError(
            f"{path.name} is not {encoding} text ({error}). Set encoding, or save it as UTF-8."
        ) from error
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"{path.name} is not a well-formed table; is a quote left open? ({str(error).strip()})"
        ) from error


def _read(path: Source, options: Options, encoding: str, notes: list[str]) -> Table:
    source = path.name
    with _open(path, encoding) as file:
        sample = file.read(SAMPLE).lstrip("\ufeff")
    if sample.lstrip().lower().startswith(("<?xml", "<!doctype", "<html", "<table", '{"', "[{")):
        raise InputError(f"{source} holds HTML, XML or JSON: save it as CSV, Excel or Parquet.")
    lines = list(islice(io.StringIO(sample), HEAD + options.skip_rows))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's hint
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    records = _records(lines, delimiter)
    width = max(map(len, records), default=0)
    check_size(0, width, source)
    rows = [[clean(cell) for cell in record] for record in records]
    layout = find_layout(rows, options, source)
    width = max(map(len, [layout.header or (), *rows[layout.start :]]))
    _check_length(path, width)

    decimal = options.decimal or _decimal(rows[layout.start :])
    settings: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        # Without a known mark, 1.234 between semicolons stays text and gets a closer look.
        "decimal": decimal or ("\x01" if delimiter == ";" else "."),
        "names": range(width),
        "skipinitialspace": True,
        "skip_blank_lines": False,  # so that rows keep their numbers
        "keep_default_na": False,
        "na_values": [""],
    }
    try:
        body = _body(partial(_open, path, encoding), delimiter, layout.start, settings)
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise too_long(layout.start + int(line[1]), source) from error
        raise
    frame, more, kept = tidy(body, layout, options, source)
    # A small file is remembered, so that the table outlives it.
    whole = len(sample) < SAMPLE - 1
    again = partial(io.StringIO, sample) if whole else partial(_open, path, encoding)
    spelling = _Spelling(again, delimiter, layout.start, settings, kept)
    return Table(
        frame, source, decimal, delimiter, layout.header is not None, (*notes, *more), spelling
    )


@dataclass(frozen=True)
class _Spelling:
    """Reads one column again as text. Few need it, and numbers are read far faster."""

    source: Callable[[], IO[str]]
    delimiter: str
    start: int
    settings: dict[str, Any]
    kept: list[int]

    def __call__(self, position: int) -> pd.Series | None:
        if position >= len(self.kept):
            return None
        column = self.kept[position]
        settings = self.settings | {"dtype": {column: str}}
        text = _body(self.source, self.delimiter, self.start, settings)[column]
        return text.set_axis(text.index + self.start + 1)


def _open(path: Source, encoding: str) -> IO[str]:
    return io.TextIOWrapper(open_bytes(path), encoding)


def _body(
    source: Callable[[], IO[str]], delimiter: str, start: int, settings: dict[str, Any]
) -> pd.DataFrame:
    def read(low_memory: bool) -> pd.DataFrame:
        with source() as file:
            if file.read(1) != "\ufeff":
                file.seek(0)
            above = csv.reader(iter(file.readline, ""), delimiter=delimiter, skipinitialspace=True)
            list(islice(above, start))
            return pd.read_csv(file, header=None, low_memory=low_memory, **settings)

    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.DtypeWarning)
        try:
            return read(True)
        except pd.errors.DtypeWarning:  # read in parts, a column came out as two types
            return read(False)


def _records(lines: list[str], delimiter: str) -> list[list[str]]:
    lines = [line.strip() + "\n" for line in lines] if delimiter == " " else lines
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _delimiter(lines: list[str]) -> str:
    """The one that splits the most rows alike and leaves no other inside the cells."""

    def score(delimiter: str) -> float:
        try:
            records = [r for r in _records(lines, delimiter) if "".join(r).strip()]
        except csv.Error:
            return 0.0
        widths = Counter(len(record) for record in records if len(record) > 1)
        if 2 * widths.total() <= len(records) and widths.total() < 3:
            return 0.0
        whole = sum(not re.search("[\t;|]", "".join(map(str.strip, r))) for r in records)
        return (max(widths.values()) + whole / 2) / len(records)

    best = max(DELIMITERS, key=score)
    if score(best) > 0.5:
        return best
    return " " if score(" ") > 1.4 else best if score(best) else ","


def _decimal(rows: Rows) -> str | None:
    marks = decimal_marks(rows)
    return marks.pop() if len(marks) == 1 else None


def _check_length(path: Source, width: int) -> None:
    """Count lines without holding them, unless the file is too small to pass a limit."""
    feeds = returns = size = 0
    for chunk in chunks(path):
        feeds, returns, size = feeds + chunk.count(10), returns + chunk.count(13), size + len(chunk)
        check_size(max(feeds, returns) - 1, width, path.name)
        check_growth(8 * max(feeds, returns) * width, path.size, path.name)
        if size > 32 * limits.MAX_CELLS:
            raise InputError(f"{path.name} is above the limit of {32 * limits.MAX_CELLS:,} bytes.")
