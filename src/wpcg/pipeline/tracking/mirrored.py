"""Whether an SQLite store already has a finished run. Loading MLflow to ask would take seconds."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from wpcg.core.errors import InputError
from wpcg.pipeline.record import folders

CHECKSUM = "wpcg.checksum"  # the tag that holds the checksum of a run's summary
_SQLITE = "sqlite:///"
# A run that is RUNNING may be a killed command's, which the mirror puts right.
_QUERY = """
SELECT NOT EXISTS (SELECT 1 FROM runs WHERE status = 'RUNNING' AND lifecycle_stage = 'active')
AND EXISTS (
    SELECT 1 FROM tags AS a JOIN tags AS b USING (run_uuid)
    WHERE a.key = ? AND a.value = ? AND b.key = 'wpcg.run_dir' AND b.value = ?
)"""


def is_mirrored(folder: Path, root: Path, uri: str | None) -> bool:
    """False whenever in doubt, and for a server, which only MLflow can ask."""
    if (uri and not uri.startswith(_SQLITE)) or (folder / folders.PENDING).exists():
        return False
    file = Path(uri.removeprefix(_SQLITE)).resolve() if uri else root / folders.DATABASE
    with suppress(OSError, InputError, KeyError, sqlite3.Error):
        wanted = (CHECKSUM, folders.read_summary(folder)["checksum"], str(folder))
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", timeout=0, uri=True)) as store:
            return bool(store.execute(_QUERY, wanted).fetchone()[0])
    return False
