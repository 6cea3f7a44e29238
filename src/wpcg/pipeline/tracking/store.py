"""Opening an MLflow store: created whole, checked before use, and repaired after a move."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
from sqlalchemy import URL, make_url

from wpcg.pipeline.config.credentials import split_login
from wpcg.pipeline.record.files import digest, lock_for, slug
from wpcg.pipeline.record.folders import ARTIFACTS, DATABASE

LOCKED_SECONDS = 4.0  # far longer than any write of ours holds the database
KIND = {"mlflow.experimentKind": "custom_model_development"}  # or it opens on the GenAI pages


class StoreError(Exception):
    """The store cannot be used, for a reason that MLflow would not notice in time."""


class Store:
    """A server, a database, or by default the SQLite file under ``root``."""

    def __init__(self, root: Path, uri: str | None) -> None:
        self.root, self.server = root, bool(uri and uri.startswith(("http:", "https:")))
        self.file: Path | None = None if uri else root / DATABASE
        if uri and uri.startswith("sqlite:"):
            self.file = Path(make_url(uri).database or "").resolve()
        elif uri and self.server:
            uri, user, password = split_login(uri)
            if user:
                os.environ.update(MLFLOW_TRACKING_USERNAME=user, MLFLOW_TRACKING_PASSWORD=password)
        elif uri and (uri.startswith("file:") or not (":" in uri or uri == "databricks")):
            raise StoreError("MLflow no longer keeps runs in plain folders: use sqlite:///FILE.db")
        self.uri = _uri(self.file) if self.file else str(uri).rstrip("/")
        self.embedded = self.file == root / DATABASE
        self.queuing = False
        self._inode: int | None = None
        self._experiments: dict[str, str] = {}

    @contextmanager
    def session(self) -> Iterator[None]:
        """A turn at ``client``. Commands that share a store take turns, so none doubles a run."""
        self.queuing = True
        with lock_for(self.file or self.root / digest(self.uri)):
            self.queuing = False
            if self.file and self.file.exists():
                self._check(self.file)
            elif self._inode is not None:
                raise StoreError("it was deleted")
            if not hasattr(self, "client"):
                self._open()
            yield

    def experiment(self, name: str) -> str:
        """The id of the experiment of that name, made if need be."""
        if name not in self._experiments:
            found = self.client.get_experiment_by_name(name)
            if found and found.lifecycle_stage != "active":
                self._retire(found)
                found = None
            self._experiments[name] = found.experiment_id if found else self._create(name)
        return self._experiments[name]

    def _check(self, file: Path) -> None:
        """MLflow would wait minutes for a lock, and go on writing to a deleted file."""
        if self._inode not in (None, file.stat().st_ino):
            raise StoreError("it was replaced")
        with closing(sqlite3.connect(file, LOCKED_SECONDS, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")

    def _open(self) -> None:
        if self.file:
            if not (self.file.exists() and self.file.stat().st_size):
                self._build(self.file)
            self._inode = self.file.stat().st_ino
            if self.embedded:
                self._repair(self.file)
        self.client = MlflowClient(self.uri)

    def _build(self, file: Path) -> None:
        """A half-made store is unusable, so it is made aside and moved into place."""
        draft = file.with_name(f".{file.name}.new")
        for stale in (draft, Path(f"{draft}-journal")):
            stale.unlink(missing_ok=True)
        SqlAlchemyStore(_uri(draft), (self.root / ARTIFACTS).as_uri()).engine.dispose()
        draft.replace(file)

    def _repair(self, file: Path) -> None:
        """MLflow stores artifacts' places as absolute paths: point them at ``root``."""
        with closing(sqlite3.connect(file, LOCKED_SECONDS)) as database, database:
            query = "SELECT experiment_id, artifact_location FROM experiments"
            for number, old in database.execute(query).fetchall():
                start, _, last = (old or "").rpartition(f"/{ARTIFACTS}/")
                new = f"{(self.root / ARTIFACTS).as_uri()}/{last}"
                if start.startswith("file:") and "/" not in last and new != old:
                    database.execute(
                        "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                        (new, number),
                    )
                    database.execute(
                        "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) "
                        "WHERE experiment_id = ? AND substr(artifact_uri, 1, ?) = ?",
                        (new, len(old) + 1, number, len(old), old),
                    )

    def _create(self, name: str) -> str:
        place = self.root / ARTIFACTS / f"{slug(name)}-{digest(name)[:6]}"
        managed = self.server or self.uri.startswith("databricks")
        try:
            return self.client.create_experiment(name, None if managed else place.as_uri(), KIND)
        except MlflowException:  # another user of the server may have been quicker
            if found := self.client.get_experiment_by_name(name):
                return str(found.experiment_id)
            raise

    def _retire(self, deleted: Experiment) -> None:
        """Free the name of a deleted experiment, which MLflow reserves. It stays deleted."""
        number = deleted.experiment_id
        self.client.restore_experiment(number)
        self.client.rename_experiment(number, f"{deleted.name} (deleted {number})")
        self.client.delete_experiment(number)


def _uri(file: Path) -> str:
    return URL.create("sqlite", database=str(file)).render_as_string()
