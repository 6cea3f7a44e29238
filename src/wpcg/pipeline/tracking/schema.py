"""Stores that another version of MLflow made. Only wpcg's own is ever upgraded."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from mlflow.store import db_migrations
from sqlalchemy import URL, NullPool, create_engine


class StoreError(Exception):
    """The store cannot be used, for a reason that MLflow would not notice in time."""


def sqlite_uri(file: Path) -> str:
    return URL.create("sqlite", database=str(file)).render_as_string()


def outdated(uri: str) -> str | None:
    """The revision of a database's schema, if an older MLflow made it."""
    with create_engine(uri, poolclass=NullPool).connect() as link:
        found = MigrationContext.configure(link).get_current_revision()
    steps = ScriptDirectory(db_migrations.__path__[0]).walk_revisions()
    latest, *earlier = (step.revision for step in steps)
    if found not in (None, latest, *earlier):
        raise StoreError("a newer MLflow made it, so run pip install --upgrade mlflow")
    return None if found == latest else found


def upgrade(file: Path, revision: str) -> None:
    """MLflow's migrations are not transactions, so they run on a copy that is moved into place."""
    backup, draft = file.with_name(f"{file.name}.{revision}.bak"), fresh_draft(file)
    command = [sys.executable, "-P", "-m", "mlflow", "db", "upgrade", sqlite_uri(draft)]
    try:
        with closing(sqlite3.connect(file, isolation_level=None)) as guard:
            guard.execute("BEGIN IMMEDIATE")  # a note saved meanwhile would miss the copy
            with closing(sqlite3.connect(file)) as old, closing(sqlite3.connect(draft)) as copy:
                old.backup(copy)
            shutil.copymode(file, draft)
            shutil.copy(draft, backup)
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode or outdated(sqlite_uri(draft)):
            backup.unlink()
            raise StoreError(
                "an older MLflow made it, and `mlflow db upgrade` failed on a copy. It is "
                "unchanged; move it aside to get a new one, without your notes and tags"
            )
        draft.replace(file)
    finally:
        fresh_draft(file)


def fresh_draft(file: Path) -> Path:
    """Where the next version of ``file`` is made, cleared of what a killed process left."""
    draft = file.with_name(f".{file.name}.new")
    for stale in (draft, Path(f"{draft}-journal")):
        stale.unlink(missing_ok=True)
    return draft
