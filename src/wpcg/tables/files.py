"""Finding and identifying users' files."""

import hashlib
import io
import zlib
from contextlib import suppress
from functools import cached_property, lru_cache
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import IO, Any, Literal

from wpcg.core.errors import InputError

EXAMPLE = "example:"  # starts the name of a table that is installed with wpcg
BLOCK = 2**20  # bytes


def example_file(name: str) -> Path:
    """One of the tables of the package faraway, which is found without loading pandas."""
    package = find_spec("faraway")
    if package is None or not package.submodule_search_locations:
        raise InputError("The example tables come from the package faraway: pip install faraway")
    files = Path(package.submodule_search_locations[0], "datasets").glob("*/*.csv*")
    tables = {file.parent.name: file for file in sorted(files)}
    if name not in tables:
        raise InputError(f"There is no example {name!r}, only {', '.join(tables)}.")
    return tables[name]


def existing_file(path: str | PathLike[str]) -> Path:
    """``path`` with ~ expanded, or a message that says where it was looked for."""
    try:
        file = Path(path).expanduser()
        if file.is_file():
            return file
        if str(path).startswith(EXAMPLE):
            return example_file(str(path).removeprefix(EXAMPLE))
        reason = "is a folder, not a file" if file.is_dir() else "does not exist"
        reason = "is not a regular file" if file.exists() and not file.is_dir() else reason
    except (OSError, RuntimeError, TypeError) as error:
        raise InputError(f"{path!r} is not a usable path: {error}") from error
    raise InputError(f"{file.absolute()} {reason}.")


class Source:
    """A file that gives the same bytes at every reading, or else an InputError.

    A table is read in several passes, and may be too large to hold as text. So only a checksum of
    each block is kept, and ``sha256`` is that of the very bytes that every pass has parsed.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = existing_file(path).absolute()
        self.name, self.size = self.path.name, self.path.stat().st_size
        self._seen: dict[int, int] = {}

    def open(self, mode: Literal["rb"] = "rb") -> IO[bytes]:
        return io.BufferedReader(_Stream(self))

    @cached_property
    def sha256(self) -> str:
        digest = hashlib.sha256()
        for number in range(self.size // BLOCK + 1):
            digest.update(self.block(number))
        return digest.hexdigest()

    def block(self, number: int) -> bytes:
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(number * BLOCK)
            checksum = zlib.crc32(content := file.read(BLOCK))
            same_size = file.seek(0, io.SEEK_END) == self.size
            if same_size and self._seen.setdefault(number, checksum) == checksum:
                return content
        raise InputError(f"{self.name} has changed since it was read; read it again.")


class _Stream(io.RawIOBase):
    def __init__(self, source: Source) -> None:
        self._size, self._block, self._position = source.size, lru_cache(1)(source.block), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError("the file is too short")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        number, start = divmod(self._position, BLOCK)
        part = self._block(number)[start : start + len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)


def joint_hash(*hashes: str) -> str:
    """The SHA-256 of one file as it is, or that of the hashes of several."""
    return hashes[0] if len(hashes) == 1 else hashlib.sha256("".join(hashes).encode()).hexdigest()
