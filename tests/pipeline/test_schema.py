"""Stores of other versions of MLflow."""

import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.script import ScriptDirectory
from mlflow.store.db.utils import _get_alembic_config
from mlflow.store.tracking.dbmodels.initial_models import Base
from sqlalchemy import NullPool, create_engine

from wpcg.pipeline.tracking.schema import StoreError, sqlite_uri
from wpcg.pipeline.tracking.store import Store

pytestmark = pytest.mark.slow
TAGS = {"mlflow.note.content": "the one for the talk", "mine": "keep"}


@pytest.fixture(scope="module")
def older(tmp_path_factory):
    """MLflow's own migrations, stopped ten short, and a run with a note and a tag."""
    file = tmp_path_factory.mktemp("older") / "mlflow.db"
    config = _get_alembic_config(sqlite_uri(file))
    revision = list(ScriptDirectory.from_config(config).walk_revisions())[10].revision
    with create_engine(sqlite_uri(file), poolclass=NullPool).begin() as link:
        Base.metadata.create_all(link)
        config.attributes["connection"] = link
        command.upgrade(config, revision)
        run = link.exec_driver_sql
        run(
            "INSERT INTO experiments (experiment_id, name, lifecycle_stage) VALUES (1,'e','active')"
        )
        run(
            "INSERT INTO runs (run_uuid, name, experiment_id, status, lifecycle_stage, user_id,"
            " start_time) VALUES ('r', 'n', 1, 'FINISHED', 'active', 'u', 1)"
        )
        run("INSERT INTO tags (key, value, run_uuid) VALUES (?, ?, 'r')", list(TAGS.items()))
    return file


def dump(file):
    with closing(sqlite3.connect(file)) as database:
        return list(database.iterdump())


def test_our_own_store_is_upgraded_with_its_notes(older):
    shutil.copy(older, ".")
    Path(".mlflow.db.new").write_text("left by a killed upgrade")
    with (store := Store(Path.cwd(), None)).session():
        assert TAGS.items() <= store.client.get_run("r").data.tags.items()
        store.client.log_metric("r", "objective", 1.0)
    (backup,) = Path().glob("mlflow.db.*.bak")
    assert dump(backup) == dump(older)


@pytest.mark.parametrize("case", ["the user's URI", "a failed migration", "a newer MLflow"])
def test_otherwise_it_is_refused_and_left_as_it_is(case, older, monkeypatch):
    file, uri = Path(shutil.copy(older, ".")).resolve(), None
    if case == "the user's URI":
        uri, reason = sqlite_uri(file), "Back it up"
    elif case == "a failed migration":
        monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], 1))
        reason = "failed on a copy"
    else:
        with closing(sqlite3.connect(file, isolation_level=None)) as database:
            database.execute("UPDATE alembic_version SET version_num = 'future'")
        reason = case
    before = file.read_bytes()
    with pytest.raises(StoreError, match=reason), Store(Path.cwd(), uri).session():
        pass
    assert file.read_bytes() == before and list(Path().glob("*mlflow.db*")) == [Path(file.name)]
