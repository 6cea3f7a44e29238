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
from wpcg.tables.files import existing_file, joint_hash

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


@dataclass(frozen=True)
class Slot:
    """Where the receipt belongs for a config and for its tables as they are now."""

    path: Path
    data_hash: str | None  # None if the config names no table

    def read(self) -> Receipt | None:
        """The receipt, if its run still is as that command left it."""
        with suppress(OSError, InputError, TypeError):
            receipt = Receipt(**read_json(self.path))
            folder = self.path.parents[1] / receipt.folder
            same = checksum(folder / folders.SUMMARY) == receipt.summary
            if same and not ((folder / folders.PENDING).exists() or folders.changed_files(folder)):
                return receipt
        return None

    def write(self, receipt: Receipt, data_hash: str | None) -> None:
        """Nothing is written if the run, which read ``data_hash``, found other tables."""
        if self.data_hash in (None, data_hash):
            with suppress(OSError):  # without one, a skip is only slower
                write_files(self.path.parent, {self.path.name: to_json(asdict(receipt))})


def slot_for(root: Path, config: Mapping[str, Any], *more: object) -> Slot | None:
    """None if the run depends on what its config does not show, as a user's own code may."""
    values = flatten({key: value for key, value in config.items() if key != "force"})
    targets = [str(value) for key, value in values.items() if key.endswith("_target_") and value]
    if "problem.file" in values or not all(target.startswith("wpcg.") for target in targets):
        return None
    try:
        tables = [existing_file(str(values[key])) for key in _TABLES if values.get(key) is not None]
        data_hash = joint_hash(*map(checksum, tables)) if tables else None
    except (OSError, InputError, ValueError):  # the run will say what is wrong
        return None
    name = digest(repr(values), data_hash, package_version(), more)
    return Slot(root / RECEIPTS / f"{name}.json", data_hash)
