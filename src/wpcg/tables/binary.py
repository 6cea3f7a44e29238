"""Excel workbooks and Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from wpcg.core.errors import InputError
from wpcg.tables.arrays import check_growth, check_size
from wpcg.tables.files import Source
from wpcg.tables.layout import HEAD, Options, Rows, decimal_marks, find_layout, tidy
from wpcg.tables.table import Table, as_table, listed
from wpcg.tables.words import fold, label
from wpcg.tables.workbook import Workbook


def read_parquet(path: Source) -> Table:
    """The table in a Parquet file; its size is checked from the metadata first."""
    with _reading(path, "Parquet"), path.open("rb") as file:
        from pyarrow.parquet import ParquetFile

        parquet = ParquetFile(file)
        check_size(parquet.metadata.num_rows, parquet.metadata.num_columns, path.name)
        _check_unpacked(file, parquet.metadata, path)
        frame = parquet.read().to_pandas()
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return replace(as_table(frame), source=path.name)


def _check_unpacked(file: IO[bytes], metadata: Any, path: Source) -> None:
    """Parquet stores a repeated value once, so a small file can hold a vast table."""
    from pyarrow import compute, types
    from pyarrow.parquet import ParquetFile

    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    parts = [group.column(j) for group in groups for j in range(group.num_columns)]
    size = sum(max(8 * part.num_values, part.total_uncompressed_size) for part in parts)
    check_growth(size, path.size, path.name)
    texts = list({part.path_in_schema for part in parts if part.physical_type == "BYTE_ARRAY"})
    coded = ParquetFile(file, read_dictionary=texts)
    for batch in coded.iter_batches(columns=texts) if texts else ():
        for column in batch.columns:
            if types.is_dictionary(column.type):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                size += compute.sum(lengths).as_py() or 0
        check_growth(size, path.size, path.name)


def read_excel(path: Source, options: Options) -> Table:
    """The table on a workbook's one sheet, or on the one with the expected columns."""
    with _reading(path, "an Excel workbook"), path.open("rb") as file:
        book = Workbook(file.read(), path.name)
        sheet = _choose_sheet(book, options)
        cells = book.rows(sheet)
    several = len(book.names) > 1
    unread = [f"Sheet {name!r} is too large, and was not looked at." for name in book.refusals]
    source = f"{path.name} (sheet {sheet!r})" if several else path.name
    del book
    layout = find_layout(_texts(cells[: HEAD + options.skip_rows]), options, source)
    grid = pd.DataFrame(cells[layout.start :], columns=range(len(cells[0])), dtype=object)
    del cells
    frame, notes, _ = tidy(grid, layout, options, source)
    words = [[c for c in row if isinstance(c, str)] for row in frame.head(HEAD).to_numpy(object)]
    marks = decimal_marks(words)
    decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
    notes += [f"Read {source}.", *unread] * several
    return Table(frame, source, decimal, None, layout.header is not None, tuple(notes))


@contextmanager
def _reading(path: Source, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"Reading {path.name} needs another package: {error}") from error
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(
            f"{path.name} cannot be read as {kind}; is it damaged, or locked by a password? "
            f"({error})"
        ) from error


def _texts(rows: list[list[Any]]) -> Rows:
    return [["" if cell == "" else label(cell) for cell in row] for row in rows]


def _choose_sheet(book: Workbook, options: Options) -> str:
    names, source = book.names, book.source
    if options.sheet is not None:
        wanted = fold(options.sheet)
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        if found := (numbered | {fold(name): name for name in names}).get(wanted):
            return found
        raise InputError(f"{source} has no sheet {options.sheet!r}, only {listed(names, 20)}.")
    filled, fitting, hints = [], [], options.hints
    for name in (name for name in names if name not in book.refusals):
        head = [set(row) for row in _texts(book.rows(name, HEAD + options.skip_rows))]
        filled += [name] * any(map(any, head))
        fitting += [name] * bool(hints and any(hints <= set(map(fold, row)) for row in head))
    if len(candidates := fitting or [*filled, *book.refusals] or names[:1]) > 1:
        raise InputError(
            f"{source} has several sheets that could be the table: {listed(candidates, 20)}. "
            "Choose one with sheet."
        )
    return candidates[0]
