"""The sheets of a workbook, read by calamine once they are known to fit in memory."""

import io
import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any

import python_calamine as calamine

from wpcg.core import limits
from wpcg.core.errors import InputError
from wpcg.tables.arrays import check_size

# From a cell's type, past its formula if it has one, to the end of its value.
_ERROR_CELL = re.compile(
    rb"""t=["']e["']([^<>]{0,200}>(?:[^<]*</?(?:\w+:)?f\b[^<>]*>){0,2}\s*<(?:\w+:)?v>)[^<]*"""
)
_TOO_LARGE = re.compile("memory alloc|MemoryError|capacity overflow|limit exceeded")
# calamine fills the rectangle around a sheet's cells, and aborts the process if memory runs out. So
# a child with little of it goes first, and prints the sheets' names and each one's last cell.
_SURVEY = """
import contextlib, io, json, sys
first, memory, sys.path[:] = json.loads(sys.argv[1])
with contextlib.suppress(ImportError, ValueError, OSError):
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
from python_calamine import CalamineWorkbook, SheetTypeEnum
book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
print(json.dumps(names), flush=True)
for name in names[first:]:
    print(json.dumps(book.get_sheet_by_name(name).end or (0, 0)), flush=True)
"""
_ADVICE = (
    "Delete any stray cell far from the table (Ctrl+End leads to the last), or save the table "
    "as CSV or Parquet."
)


class Workbook:
    """``refusals`` says why each of the sheets that cannot be read is too large."""

    def __init__(self, data: bytes, source: str) -> None:
        self.source, self.names = source, list[str]()
        self.refusals: dict[str, str] = {}
        self._last: Any = None
        if zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            _check_archive(archive, source)
            data = _errors_as_text(archive) or data
        for number, end in enumerate(self._survey(data)):
            try:
                self._check(self.names[number], end)
            except InputError as error:
                self.refusals[self.names[number]] = f"{error} {_ADVICE}"
        self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(self, name: str, count: int | None = None) -> list[list[Any]]:
        """From cell A1 on. An empty cell is ''."""
        if name in self.refusals:
            raise InputError(self.refusals[name])
        if self._last is None or self._last.name != name:
            self._last = None
            self._last = self._book.get_sheet_by_name(name)
        rows: list[list[Any]] = self._last.to_python(skip_empty_area=False, nrows=count)
        for row in rows:
            row[:] = map(_plain, row)
        return rows

    def _survey(self, data: bytes) -> list[list[int] | None]:
        """Each sheet's last row and column, from 0; None if the memory did not suffice."""
        ends: list[list[int] | None] = []
        while not ends or len(ends) < len(self.names):
            task = json.dumps([len(ends), limits.MAX_SHEET_MEMORY, list(map(str, sys.path))])
            command = [sys.executable, "-I", "-S", "-c", _SURVEY, task]
            done = subprocess.run(command, input=data, capture_output=True)
            said = done.stderr.decode(errors="replace").strip()
            if done.returncode > 0 and not _TOO_LARGE.search(said):
                raise ValueError(said.rpartition("\n")[2].split(": ", 1)[-1])
            if not done.stdout:
                raise InputError(f"{self.source} is too large to read. {_ADVICE}")
            self.names, *found = map(json.loads, done.stdout.splitlines())
            if not self.names:
                raise InputError(f"{self.source} has no sheet of cells.")
            ends += found + [None] * bool(done.returncode)
        return ends[: len(self.names)]

    def _check(self, name: str, end: list[int] | None) -> None:
        sheet = f"Sheet {name!r} of {self.source}"
        if end is None:
            raise InputError(f"{sheet} is too large to read.")
        rows, columns = end[0] + 1, end[1] + 1
        check_size(rows, columns, sheet)
        if rows * columns > limits.MAX_SHEET_CELLS:
            raise InputError(
                f"{sheet} spans {rows:,} rows and {columns:,} columns; the limit for a sheet is "
                f"{limits.MAX_SHEET_CELLS:,} cells."
            )


def _plain(cell: Any) -> Any:
    if type(cell) is float and cell.is_integer():
        return int(cell)
    return datetime(cell.year, cell.month, cell.day) if type(cell) is date else cell


def _check_archive(archive: zipfile.ZipFile, source: str) -> None:
    if not any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
        raise InputError(f"{source} is an archive, not a workbook: unpack the table first.")
    if (size := sum(entry.file_size for entry in archive.infolist())) > limits.MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{source} unpacks to {size:,} bytes; the limit for a workbook is "
            f"{limits.MAX_WORKBOOK_BYTES:,}. Save it as CSV or Parquet."
        )


def _errors_as_text(archive: zipfile.ZipFile) -> bytes | None:
    """A copy in which any error cell is the text #N/A. calamine would read it as empty, and a
    row of errors would then be dropped without a word."""
    sheets = {n for n in archive.namelist() if re.fullmatch(r"xl/worksheets/.*\.xml", n)}
    if not any(_ERROR_CELL.search(part) for name in sheets for part in _parts(archive, name)):
        return None
    with zipfile.ZipFile(copy := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name in dict.fromkeys(archive.namelist()):
            with new.open(name, "w") as file:
                for part in _parts(archive, name):
                    file.write(_ERROR_CELL.sub(rb't="str"\1#N/A', part) if name in sheets else part)
    return copy.getvalue()


def _parts(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A member's bytes, cut between rows where it has any."""
    with archive.open(name) as file:
        rest = b""
        while chunk := file.read(2**20):
            whole, tag, rest = (rest + chunk).rpartition(b"row>")
            whole, rest = (whole + tag, rest) if tag else (rest, b"")
            yield whole
        yield rest
