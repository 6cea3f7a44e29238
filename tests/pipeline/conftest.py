import shutil
from pathlib import Path

import pytest

from wpcg.cli.main import main


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """Every command is typed in an empty folder outside the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs ``wpcg`` in this process, checks its exit status and returns what it printed."""

    def call(*words, status=0):
        capsys.readouterr()
        returned = main([str(word) for word in words])
        output = "".join(capsys.readouterr())
        assert returned == status, output
        assert "Traceback" not in output
        return output

    return call


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    from wpcg.pipeline.tracking.store import Store

    store = Store(tmp_path_factory.mktemp("store"), None)
    with store.session():
        return store.file


@pytest.fixture
def store(empty_store, empty_folder):
    """An empty store in ``outputs``: copying one is quicker than making one."""
    Path("outputs").mkdir()
    return Path(shutil.copy(empty_store, "outputs")).resolve()
