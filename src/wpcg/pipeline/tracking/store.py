"""Opening an MLflow store: created whole, checked before use, and repaired after a move."""

import os
import re
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run, ViewType
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.store.db.db_types import DATABASE_ENGINES
from mlflow.store.tracking.dbmodels.models import SqlExperiment, SqlRun
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
from sqlalchemy import make_url
from sqlalchemy.orm import Session

from wpcg.pipeline.config.credentials import split_login
from wpcg.pipeline.record.files import digest, lock_for, slug
from wpcg.pipeline.record.folders import ARTIFACTS, DATABASE
from wpcg.pipeline.tracking.schema import StoreError, fresh_draft, outdated, sqlite_uri, upgrade

LOCKED_SECONDS = 4.0  # far longer than any write of ours holds the database
# Seconds between tries while a server says "too many requests" or "unavailable": a minute in all.
BUSY_WAITS = (0.25, 0.5, 1, 2, 4, 8, 15, 30)
_BUSY = re.compile(
    r"(code|too many) (429|503)\b|\b(429|503) \w+ Error"
    r"|REQUEST_LIMIT_EXCEEDED|TEMPORARILY_UNAVAILABLE"
)
T = TypeVar("T")
KIND = {"mlflow.experimentKind": "custom_model_development"}  # or it opens on the GenAI pages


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
        self.uri = sqlite_uri(self.file) if self.file else str(uri).rstrip("/")
        self.embedded = self.file == root / DATABASE
        self._own = not uri
        self.queuing = False
        self._inode: int | None = None
        self._experiments: dict[str, str] = {}
        self._namesakes: dict[str, set[str]] = {}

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

    def experiments(self, view: int = ViewType.ACTIVE_ONLY) -> list[Experiment]:
        return _every(partial(self.client.search_experiments, view))

    def namesakes(self, name: str) -> list[str]:
        """The ids of the experiment of that name, and of those deleted before it."""
        if name not in self._namesakes:
            pattern = re.compile(rf"{re.escape(name)}( \(deleted \w+\))?")
            every = self.experiments(ViewType.ALL)
            self._namesakes[name] = {e.experiment_id for e in every if pattern.fullmatch(e.name)}
        if not self._namesakes[name] or name in self._experiments:
            self._namesakes[name].add(self.experiment(name))
        return sorted(self._namesakes[name])

    def search(self, experiments: list[str], condition: str, deleted: bool = False) -> list[Run]:
        view = ViewType.ALL if deleted else ViewType.ACTIVE_ONLY
        search = partial(self.client.search_runs, experiments, condition, view)
        return _every(search) if experiments else []

    def artifacts(self, run: Run) -> Any:
        """The run's files. The client would first read the whole run again."""
        return _Patient(get_artifact_repository(run.info.artifact_uri, self.uri), self.patiently)

    def patiently(self, call: Callable[[], T]) -> T:
        """A server that turns a request away as busy has done nothing with it: it is repeated."""
        for seconds in BUSY_WAITS if self.server else ():
            try:
                return call()
            except Exception as error:
                if not _BUSY.search(str(error)):
                    raise
            self.queuing = True
            time.sleep(seconds)
            self.queuing = False
        return call()

    def _check(self, file: Path) -> None:
        """MLflow would wait minutes for a lock, and go on writing to a deleted file."""
        if self._inode not in (None, file.stat().st_ino):
            raise StoreError("it was replaced")
        with closing(sqlite3.connect(file, LOCKED_SECONDS, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")

    def _open(self) -> None:
        if self.file and not (self.file.exists() and self.file.stat().st_size):
            self._build(self.file)
        elif re.split("[+:]", self.uri)[0] in DATABASE_ENGINES:
            self._update()
        if self.file:
            self._inode = self.file.stat().st_ino
        self.client = cast(MlflowClient, _Patient(MlflowClient(self.uri), self.patiently))
        for experiment in self.experiments(ViewType.ALL) if self.embedded else ():
            start, _, last = (experiment.artifact_location or "").rpartition(f"/{ARTIFACTS}/")
            here = f"{(self.root / ARTIFACTS).as_uri()}/{last}"
            if (
                start.startswith("file:")
                and "/" not in last
                and here != experiment.artifact_location
            ):
                self._relocate(experiment, here)

    def _update(self) -> None:
        """Before MLflow opens it, which would migrate in place a database that lacks a table."""
        if not (revision := outdated(self.uri)):
            return
        if not (self._own and self.file):
            raise StoreError("an older MLflow made it. Back it up, and run `mlflow db upgrade URI`")
        self.queuing = True
        upgrade(self.file, revision)
        self.queuing = False

    def _build(self, file: Path) -> None:
        """A half-made store is unusable, so it is made aside and moved into place."""
        draft = fresh_draft(file)
        SqlAlchemyStore(sqlite_uri(draft), (self.root / ARTIFACTS).as_uri()).engine.dispose()
        draft.replace(file)

    def _relocate(self, experiment: Experiment, new: str) -> None:
        """After a move. MLflow keeps artifacts' places as absolute paths, and its client cannot
        change them; its models can, and the runs keep their ids, notes and tags."""
        number, old = int(experiment.experiment_id), experiment.artifact_location
        with SqlAlchemyStore(self.uri, new).engine.begin() as link, Session(link) as session:
            stored: Any = session.get_one(SqlExperiment, number)
            stored.artifact_location = new
            for run in session.query(SqlRun).filter_by(experiment_id=number):
                if run.artifact_uri.startswith(old):
                    run.artifact_uri = new + run.artifact_uri.removeprefix(old)
            session.flush()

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


class _Patient:
    """An object whose methods are called through ``patiently``."""

    def __init__(self, target: Any, patiently: Callable[[Callable[[], Any]], Any]) -> None:
        self._target, self._patiently = target, patiently

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._target, name)
        return lambda *args, **keys: self._patiently(partial(method, *args, **keys))


def _every(search: Callable[..., Any]) -> list[Any]:
    found = list(page := search())
    while page.token:
        found += (page := search(page_token=page.token))
    return found
