import pytest

from wpcg.pipeline.record import folders, storage


def test_a_killed_saves_file_is_not_taken_for_an_edit(tmp_path, monkeypatch):
    (tmp_path / folders.PENDING).write_text("{}")
    summary = {"format_version": folders.FORMAT_VERSION, "files": {}}

    def killed(folder, files):
        (folder / "a.csv").write_bytes(files["a.csv"])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage, "write_files", killed)
        storage.add_files(tmp_path, summary, {"a.csv": b"first"})
    (tmp_path / "b.csv").write_bytes(b"the user's")
    kept = storage.add_files(tmp_path, summary, {"a.csv": b"second", "b.csv": b"ours"})
    assert list(kept) == ["b.csv"]
