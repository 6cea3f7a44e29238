"""Writing files so that a crash or a full disk never leaves half of one."""

import hashlib
import json
import math
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wpcg.core.errors import InputError

DIGEST_LENGTH = 12  # 48 bits: a million runs in one folder clash with a chance of 0.2%
SLUG_LENGTH = 40  # keeps a run's paths within the 260 characters of Windows


class DamagedError(InputError):
    """A stored file that cannot be read."""


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace files in the given order, but only once all of them are safely on disk."""
    staged = {}
    try:
        for name, content in files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{path.name}.tmp")
            with staged[path].open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)  # a failed write does not name its file
        raise
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def to_json(value: Any) -> bytes:
    """Strict JSON: what is not finite becomes "inf", "-inf" or "nan", which ``float`` reads."""
    return (json.dumps(_plain(value), indent=1, ensure_ascii=False) + "\n").encode(errors="replace")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedError(f"{path} is damaged: {error}.") from error
    if not isinstance(value, dict):
        raise DamagedError(f"{path} is damaged: it does not hold a JSON object.")
    return value


def digest(*values: Any) -> str:
    """Hex digits that identify plain values, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(_plain(values), sort_keys=True).encode()).hexdigest()[
        :DIGEST_LENGTH
    ]


def checksum(content: bytes | Path) -> str:
    """The SHA-256 of some bytes or of a file."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def slug(text: str) -> str:
    """A user's text as part of a file name that is legal everywhere."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w-]+", "_", letters).strip("_-")[:SLUG_LENGTH] or "run"


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def lock_for(path: Path) -> FileLock:
    """The lock that the writer of ``path`` holds. The system frees it if that process dies."""
    return FileLock(path.parent / ".locks" / f"{path.name}.lock")


def is_locked(path: Path) -> bool:
    """Whether a live process is writing ``path``."""
    try:
        with lock_for(path).acquire(timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # nobody can be writing where a lock cannot even be made
        return False
