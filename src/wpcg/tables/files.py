"""Finding and identifying users' files."""

import hashlib
from importlib.util import find_spec
from os import PathLike
from pathlib import Path

from wpcg.core.errors import InputError

EXAMPLE = "example:"  # starts the name of a table that is installed with wpcg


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


def file_hash(*paths: Path) -> str:
    """The SHA-256 of one file, or of the hashes of several."""
    hashes = []
    for path in paths:
        with path.open("rb") as file:
            hashes.append(hashlib.file_digest(file, "sha256").hexdigest())
    return hashes[0] if len(hashes) == 1 else hashlib.sha256("".join(hashes).encode()).hexdigest()
