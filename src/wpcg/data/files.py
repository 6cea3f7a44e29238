"""Finding and identifying users' files."""

import hashlib
from os import PathLike
from pathlib import Path

from wpcg.core.errors import InputError


def existing_file(path: str | PathLike[str]) -> Path:
    """``path`` with ~ expanded, or a message that says where it was looked for."""
    try:
        file = Path(path).expanduser()
        if file.is_file():
            return file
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
