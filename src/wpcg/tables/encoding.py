"""Opening a file that may be compressed, and finding its text encoding."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Iterator
from typing import IO, cast

from wpcg.core.errors import InputError
from wpcg.tables.arrays import check_growth
from wpcg.tables.files import Source
from wpcg.tables.words import fold

STRAY = 0.05  # the share of NUL bytes up to which a file is taken for damaged text
_CONTROLS = frozenset(range(1, 9))  # bytes that text hardly holds, and binary files do
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What spreadsheets save in, the most common first.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1253", "cp1254", "cp1257", "cp1255"),
    *("cp1256", "iso8859_2", "koi8_r", "cp866", "cp932", "gb18030", "cp949", "cp950", "cp874"),
)
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850")


def open_bytes(path: Source) -> IO[bytes]:
    """The file's content, through gzip, bzip2 or xz if it starts as they do."""
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path.open()))
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.open(path.open())
    return lzma.open(path.open()) if start.startswith(b"\xfd7zXZ") else path.open("rb")


def chunks(path: Source) -> Iterator[bytes]:
    with open_bytes(path) as file:
        while chunk := file.read(2**20):
            check_growth(file.tell(), path.size, path.name)
            yield chunk


def find_encoding(path: Source, given: str | None, hints: set[str]) -> tuple[str, list[str]]:
    """The encoding, and a note if it is a guess. ``hints`` are names that the text should hold."""
    if given is not None:
        try:
            b" ".decode(given, "ignore")
        except LookupError:
            raise InputError(f"encoding {given!r} is not known; try utf-8 or cp1252.") from None
        return given, []
    with open_bytes(path) as file:
        start = file.read(4096)
    for bom, encoding in _BOMS:
        if start.startswith(bom):
            return encoding, []
    if start.count(0) > STRAY * len(start) or (0 in start and len(set(start) & _CONTROLS) > 2):
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < max(len(start) / 8, 10 * min(even, odd)):
            raise InputError(f"{path.name} is not a table: use CSV, TSV, Excel or Parquet.")
        return "utf-16-le" if odd > even else "utf-16-be", []
    _refuse_nul(path)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in chunks(path):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        encoding = _code_page(path, hints)
        note = f"{path.name} is not UTF-8 and was read as {encoding}"
        return encoding, [f"{note}; if names look wrong, set encoding."]
    return "utf-8-sig", []


def _refuse_nul(path: Source) -> None:
    """The parser would silently cut a cell short at one."""
    line = 1
    for chunk in chunks(path):
        if (place := chunk.find(0)) >= 0:
            raise InputError(
                f"{path.name} has a NUL byte in line {line + chunk.count(10, 0, place):,}, as a "
                "damaged export can. Remove it, or set encoding if the file is UTF-16."
            )
        line += chunk.count(10)


def _code_page(path: Source, hints: set[str]) -> str:
    from charset_normalizer import from_bytes

    lines: dict[bytes, None] = {}
    for chunk in chunks(path):
        lines |= dict.fromkeys(line for line in chunk.splitlines() if not line.isascii())
        if len(lines) > 200:
            break
    text = b"\n".join(list(lines)[:200])
    _check_mixture(path, text)
    decoded = {}
    for page in _CODE_PAGES:
        try:
            decoded[page] = text.decode(page)
        except UnicodeDecodeError:
            continue
    wanted = [hint for hint in hints if not hint.isascii()]
    pages = [p for p in decoded if wanted and all(hint in fold(decoded[p]) for hint in wanted)]
    pages = pages or list(decoded)
    # A few accents are too little for statistics, which then prefer exotic pages.
    for page in pages:
        if (page == pages[0] or page in _LATIN) and _reads_well(decoded[page]):
            return page
    guess = from_bytes(text, cp_isolation=pages).best()
    return pages[0] if guess is None else guess.encoding


def _check_mixture(path: Source, sample: bytes) -> None:
    """Any code page would garble a file that is UTF-8 but for a few bytes."""
    letters = [c for c in sample.decode(errors="replace") if not c.isascii()]
    if 3 * letters.count("\ufffd") < len(letters):
        with io.TextIOWrapper(open_bytes(path), "utf-8", "replace") as file:
            line = next(i for i, text in enumerate(file, 1) if "\ufffd" in text)
        raise InputError(
            f"{path.name} is UTF-8 except in line {line}, as if pasted from two files. Retype the "
            "accented letters there, or set encoding."
        )


def _reads_well(text: str) -> bool:
    """Whether its letters beyond ASCII are sparse, and no symbol stands inside a word."""
    for before, letter, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        if letter.isascii():
            continue
        if not (before.isascii() or after.isascii()):
            return False
        odd = not letter.isalpha() and letter not in "’–—\xa0·"
        if (
            before.isalpha()
            and after.isalpha()
            and (odd or (letter.isupper() and before.islower()))
        ):
            return False
    return True
