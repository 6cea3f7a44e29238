"""A run's snapshots: when they are saved, and whether those in its folder may be used."""

import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from wpcg.core.snapshots import Snapshot, Snapshots
from wpcg.pipeline import console, signals
from wpcg.pipeline.record import folders, snapshots
from wpcg.pipeline.record.files import DamagedError, write_files
from wpcg.pipeline.resume import Say

SAVING_SHARE = 0.1  # of the time, at most: a snapshot may hold hundreds of megabytes


@dataclass(kw_only=True)
class RunSnapshots(Snapshots):
    """One file a name. A snapshot that cannot be written or read costs only the work in it."""

    folder: Path
    owner: list[object]  # all that sets the run's numbers
    seconds: float  # between snapshots
    warnings: list[str]  # the run's, as they grow
    begin: Callable[[], None]  # puts the run on record
    should_stop: Callable[[], bool]
    tell: Say
    warn: Say
    _failed: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self._earlier, self._due = len(self.warnings), time.monotonic() + self.seconds

    def _path(self, name: str) -> Path:
        return self.folder / folders.SNAPSHOTS / f"{name}.npz"

    def load(self, name: str) -> Snapshot | None:
        if not (path := self._path(name)).exists():
            return None
        try:
            saved = snapshots.read(path)
        except DamagedError as error:
            self.tell(f"{error} That work starts again.")
            return None
        if saved["owner"] != self.owner:
            return None
        self.tell(f"Continuing {console.near(self.folder)} from its saved {name}.")
        for message in saved["warnings"]:
            self.warn(message)
        return dict(saved["work"])

    def save(self, name: str, snapshot: Snapshot) -> None:
        began, path = time.monotonic(), self._path(name)
        whole = {"owner": self.owner, "warnings": self.warnings[self._earlier :], "work": snapshot}
        with signals.interruptible(False):
            try:
                self.begin()
                write_files(path.parent, {path.name: snapshots.pack(whole)})
            except (OSError, MemoryError) as error:
                if not self._failed:
                    self.tell(f"The work so far could not be saved ({error!s:.200}). It goes on.")
                self._failed = True
        now = time.monotonic()
        self._due = now + max(self.seconds, (now - began) / SAVING_SHARE)

    def offer(self, name: str, make: Callable[[], Snapshot]) -> None:
        stop = self.should_stop()
        if stop or time.monotonic() >= self._due:
            self.save(name, make())
        if stop or signals.received:
            raise KeyboardInterrupt


def discard(folder: Path) -> None:
    """Remove the snapshots, and the halves of files that a killed process left."""
    shutil.rmtree(folder / folders.SNAPSHOTS, ignore_errors=True)
    for path in (*folder.glob(".*.tmp"), *folder.glob(f"{folders.FIGURES}/.*.tmp")):
        with suppress(OSError):
            path.unlink()
