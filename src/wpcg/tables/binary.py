"""Excel workbooks and Parquet files."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

import pandas as pd

from wpcg.core.errors import InputError
from wpcg.tables.arrays import check_size
from wpcg.tables.files import Source
from wpcg.tables.layout import HEAD, Options, Rows, decimal_marks, find_layout, tidy
from wpcg.tables.table import Table, as_table, listed
from wpcg.tables.words import fold, label

MAX_WORKBOOK_BYTES = 2**30  # unpacked; a workbook's cells take many times that as Python objects


def read_parquet(path: Source) -> Table:
    """The table in a Parquet file; its size is checked from the metadata first."""
    with _reading(path, "Parquet"), path.open("rb") as file:
        from pyarrow.parquet import ParquetFile

        parquet = ParquetFile(file)
        check_size(parquet.metadata.num_rows, parquet.metadata.num_columns, path.name)
        frame = parquet.read().to_pandas()
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return replace(as_table(frame), source=path.name)


def read_excel(path: Source, options: Options) -> Table:
    """The table on a workbook's one sheet, or on the one with the expected columns."""
    with _reading(path, "an Excel workbook"), path.open("rb") as file:
        engine = _engine(file, path.name)
        file.seek(0)
        with pd.ExcelFile(file, engine) as book:

            def cells(sheet: str, rows: int | None = None) -> pd.DataFrame:
                return pd.read_excel(
                    book, sheet, header=None, nrows=rows, dtype=object, na_filter=False
                )

            heads = {str(s): cells(str(s), HEAD + options.skip_rows) for s in book.sheet_names}
            texts = {sheet: _texts(head) for sheet, head in heads.items()}
            sheet = _choose_sheet(texts, options, path.name)
            check_size(0, heads[sheet].shape[1], path.name)
            grid = cells(sheet)
            check_size(len(grid), grid.shape[1], path.name)
    source = path.name if len(heads) == 1 else f"{path.name} (sheet {sheet!r})"
    layout = find_layout(texts[sheet], options, source)
    # A cell with an error, such as #DIV/0!, comes as NaN: it is missing, but its row is not empty.
    frame, notes, _ = tidy(grid.iloc[layout.start :].fillna("#N/A"), layout, options, source)
    words = [[c for c in row if isinstance(c, str)] for row in frame.head(HEAD).to_numpy(object)]
    marks = decimal_marks(words)
    decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
    notes += [f"Read {source}."] * (len(heads) > 1)
    return Table(frame, source, decimal, None, layout.header is not None, tuple(notes))


@contextmanager
def _reading(path: Source, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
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


def _engine(file: IO[bytes], source: str) -> str:
    """openpyxl streams and tells an error cell from an empty one; calamine takes other formats."""
    if not zipfile.is_zipfile(file):
        return "calamine"
    archive = zipfile.ZipFile(file)
    if not any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
        raise InputError(f"{source} is an archive, not a workbook: unpack the table first.")
    if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{source} unpacks to {size:,} bytes; the limit for a workbook is "
            f"{MAX_WORKBOOK_BYTES:,}. Save it as CSV or Parquet."
        )
    return "openpyxl" if "xl/workbook.xml" in archive.namelist() else "calamine"


def _texts(head: pd.DataFrame) -> Rows:
    return [[label(cell) for cell in row] for row in head.to_numpy(object)]


def _choose_sheet(sheets: dict[str, Rows], options: Options, source: str) -> str:
    names = list(sheets)
    if options.sheet is not None:
        wanted = fold(options.sheet)
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        if found := (numbered | {fold(name): name for name in names}).get(wanted):
            return found
        raise InputError(f"{source} has no sheet {options.sheet!r}, only {listed(names, 20)}.")
    filled = [name for name in names if any(map(any, sheets[name]))] or names[:1]
    hints = options.hints
    fitting = [n for n in filled if hints and any(hints <= set(map(fold, r)) for r in sheets[n])]
    if len(candidates := fitting or filled) > 1:
        raise InputError(
            f"{source} has several sheets that could be the table: {listed(candidates, 20)}. "
            "Choose one with sheet."
        )
    return candidates[0]
