"""Skipping a finished run without building its problem, which would need torch.

A run's folder is named by its data's hash, which only the built problem knows. A receipt stands in
for that: it is named by the config and the bytes of the files that the config names, and holds the
folder and what the command printed.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from wpcg.core.errors import InputError
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import checksum, digest, flatten, read_json, to_json, write_files
from wpcg.pipeline.record.provenance import package_version

RECEIPTS = ".receipts"
_TABLES = ("problem.data", "problem.predict")


@dataclass(frozen=True)
class Receipt:
    """What a finished run's command said. ``folder`` is relative to the ``output_dir``."""

    folder: str
    summary: str  # the checksum of summary.json
    status: str
    answer: str
    warnings: list[str]


def path_for(root: Path, config: Mapping[str, Any], *more: object) -> Path | None:
    """None if the run depends on what its config does not show, as a user's own code may."""
    values = flatten({key: value for key, value in config.items() if key != "force"})
    files = {}
    for key, value in values.items():
        if not isinstance(value, str):
            continue
        if key == "problem.file" or (key.endswith("_target_") and not value.startswith("wpcg.")):
            return None
        if key in _TABLES and not value.startswith("example:"):
            try:
                if not (file := Path(value).expanduser()).is_file():  # a pipe can be read only once
                    return None
                files[key] = checksum(file)
            except (OSError, RuntimeError, ValueError):
                return None
    return root / RECEIPTS / f"{digest(repr(values), files, package_version(), more)}.json"


def read(path: Path) -> Receipt | None:
    """The receipt, if its run still is as that command left it."""
    with suppress(OSError, InputError, TypeError):
        receipt = Receipt(**read_json(path))
        folder = path.parents[1] / receipt.folder
        same = checksum(folder / folders.SUMMARY) == receipt.summary
        if same and not (folder / folders.PENDING).exists() and not folders.changed_files(folder):
            return receipt
    return None


def write(path: Path, receipt: Receipt) -> None:
    with suppress(OSError):  # without one, a skip is only slower
        write_files(path.parent, {path.name: to_json(asdict(receipt))})
