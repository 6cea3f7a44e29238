"""Small files that stand for vast tables."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import wpcg
from wpcg.core import limits

ROWS = [["x", "y"], [1, 2.5], [2, 4.5], [3, 5.5]]
STRICT = {
    "schemas.openxmlformats.org/spreadsheetml/2006/": "purl.oclc.org/ooxml/spreadsheetml/",
    "schemas.openxmlformats.org/officeDocument/2006/": "purl.oclc.org/ooxml/officeDocument/",
}


def workbook(change=lambda book: None, replacing=None):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    change(book)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(result := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for before, after in (replacing or {}).items():
                text = text.replace(before, after)
            new.writestr(name, text)
    return result.getvalue()


def cells(table):
    return [list(table.frame), *table.frame.to_numpy().tolist()]


@pytest.mark.parametrize("spelling", [None, STRICT])
@pytest.mark.parametrize("corner", ["XFD1048576", "XFD5", "Z5000"])
def test_a_stray_cell_is_refused(corner, spelling, save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SHEET_CELLS", 10**5)
    path = save(workbook(lambda book: book.active.__setitem__(corner, "x"), spelling))
    with pytest.raises(wpcg.InputError, match=r"Sheet 'Sheet' of .* stray cell"):
        wpcg.read_table(path)


def test_a_far_cell_that_is_only_formatted_does_not_count(save):
    path = save(workbook(lambda book: setattr(book.active["XFD1048576"], "number_format", "0.0")))
    assert cells(wpcg.read_table(path)) == ROWS


def test_a_stray_cell_on_another_sheet_is_noted(save):
    def scribble(book):
        notes = book.create_sheet("notes", 0)
        notes["A1"] = notes["XFD1048576"] = "x"

    table = wpcg.read_table(path := save(workbook(scribble)), expect=["y"])
    assert cells(table) == ROWS and "'notes' is too large" in table.notes[-1]
    with pytest.raises(wpcg.InputError, match="several sheets"):
        wpcg.read_table(path)


@pytest.mark.parametrize("spelling", [None, STRICT])
def test_a_row_of_errors_is_missing_and_not_empty(spelling, save):
    spelling = (spelling or {}) | {"<v>#DIV": "<f>1/0</f><v>#DIV"}
    path = save(workbook(lambda book: book.active.append(["#DIV/0!", "#REF!"]), spelling))
    assert cells(wpcg.read_table(path)) == [*ROWS, ["#N/A", "#N/A"]]


def test_an_open_document_that_repeats_a_cell(save):
    cell = '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="9000"/>'  # noqa: E501
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<a><table:table table:name="t">{row}</table:table></a>')
    with pytest.raises(wpcg.InputError, match=r"too large|cannot be read"):
        wpcg.read_table(save(file.getvalue()))


def test_a_workbook_that_unpacks_beyond_the_limit(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10**6)
    with pytest.raises(wpcg.InputError, match="unpacks to"):
        wpcg.read_table(save(workbook(replacing={"<sheetData>": "<sheetData>" + " " * 10**6})))


BOMBS = {
    "gzip": lambda: gzip.compress(b"x,y\n" + b"1,2\n" * 10**6),
    "bzip2": lambda: bz2.compress(b"x,y\n" + b"1,2\n" * 10**5),
    "one line of xz": lambda: lzma.compress(b"x,y\n1," + b"2" * 2 * 10**6, preset=0),
    "short rows": lambda: ",".join(f"x{j}" for j in range(500)).encode() + b"\n1" * 5000,
    "constant parquet": lambda: pd.DataFrame({"x": np.zeros(10**6)}).to_parquet(),
    "parquet of one text": lambda: pd.DataFrame({"x": ["a" * 2000] * 2000}).to_parquet(),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_may_not_fill_the_memory(kind, save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED", 10**6)
    with pytest.raises(wpcg.InputError, match="would fill"):
        wpcg.read_table(save(BOMBS[kind]()))


def test_a_large_file_may(frame, save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED", 1)
    for content in (frame, gzip.compress(frame.to_csv().encode()), frame.to_parquet()):
        assert wpcg.read_table(save(content)).frame["age"].tolist() == frame["age"].tolist()
