"""Tables as people save them. The format is told from the content, not from the extension."""

import lzma
import zipfile
import zlib
from collections.abc import Sequence
from os import PathLike

from wpcg.core.errors import InputError, check_choice, check_count
from wpcg.tables.binary import read_excel, read_parquet
from wpcg.tables.files import Source
from wpcg.tables.layout import Options
from wpcg.tables.table import Table
from wpcg.tables.text import read_text


def read_table(
    path: str | PathLike[str] | Source,
    *,
    sheet: str | int | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    skip_footer: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    expect: Sequence[str] = (),
) -> Table:
    """Read CSV, TSV, Excel or Parquet for ``glm``. What is left as None is detected.

    Args:
        path: The file; text may be compressed with gzip, bzip2 or xz.
        sheet: A workbook's sheet, by name or by number from 1.
        header: Whether a row names the columns.
        skip_rows: Rows at the top to ignore.
        skip_footer: Rows at the bottom to ignore, empty ones aside.
        delimiter: What separates cells: one character, or ``"tab"`` or ``"space"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: Such as ``"cp1250"``.
        expect: Names of columns, which help to find the sheet, the header and the code page.
    """
    check_count("skip_rows", skip_rows, least=0)
    check_count("skip_footer", skip_footer, least=0)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise InputError(f"delimiter must be one character, tab or space; not {delimiter!r}.")
    names = (expect,) if isinstance(expect, str) else tuple(expect)
    options = Options(sheet, header, skip_rows, skip_footer, delimiter, decimal, encoding, names)
    file = path if isinstance(path, Source) else Source(path)
    try:
        with file.open("rb") as stream:
            start = stream.read(4)
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            return read_excel(file, options)
        if sheet is not None:
            raise InputError(f"sheet is set, but {file.name} is not a workbook.")
        return read_parquet(file) if start == b"PAR1" else read_text(file, options)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{file.path} cannot be read: {error}") from error
