"""Skipping, continuing, and surviving a crash or a full disk at any write."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import pytest

import wpcg
from tests.pipeline.faults import before_write
from tests.pipeline.support import OFFLINE, SDE, numbers, only, run_folders, summary, sweep_numbers

RUN = ["run", *SDE, *OFFLINE, "scheme=random"]


class Crash(BaseException):
    """Nothing in wpcg catches it."""


def crash():
    raise Crash


def test_a_finished_run_is_skipped_unless_forced(cli):
    cli(*RUN)
    folder = only(run_folders())
    first, before = summary(folder), numbers(folder)
    assert "Skipped" in cli(*RUN, "checkpoint_seconds=1", "step.tau=1e-1")
    assert summary(folder) == first
    assert "Skipped" not in cli(*RUN, "force=true")
    assert summary(folder)["started"] > first["started"]
    assert numbers(only(run_folders())) == before


def test_raising_iterations_continues_and_lowering_spares(cli):
    cli(*RUN, "iterations=10", "output_dir=whole")
    cli(*RUN)
    assert "from iteration 6" in cli(*RUN, "iterations=10")
    long = only(run_folders())
    cli(*RUN, "iterations=2")
    assert numbers(long) == numbers(only(run_folders("whole")))
    assert sorted(wpcg.load_runs("outputs").iterations) == [2, 10]


def test_changed_data_is_a_new_run(cli):
    words = ["run", "problem=glm", "problem.data=d.csv", "problem.target=y", "iterations=1"]
    for last in (0.5, 0.7):
        Path("d.csv").write_text(f"x,y\n1.5,0\n2,1\n3,0\n{last},1\n")
        assert "Skipped" not in cli(*words, *OFFLINE, "reference=none")
    assert len(run_folders()) == 2


@pytest.mark.slow
def test_a_sweep_survives_a_crash_at_every_write(cli, monkeypatch):
    sweep = [*RUN, "-m", "seed=0,1", "iterations=2", "checkpoint_seconds=0"]
    cli(*sweep, "output_dir=whole")
    for number in itertools.count(1):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", before_write("*", number, crash))
            try:
                cli(*sweep)
                break
            except Crash:
                pass
        cli(*sweep)
        assert sweep_numbers("outputs") == sweep_numbers("whole"), number
        shutil.rmtree("outputs")
    assert number > 20


@pytest.mark.parametrize("keep", [0, 100, -30])
def test_a_truncated_checkpoint_is_named_and_the_run_redone(cli, keep):
    cli(*RUN, "iterations=10", "output_dir=whole")
    cli(*RUN)
    checkpoint = only(run_folders()) / "checkpoint.npz"
    checkpoint.write_bytes(checkpoint.read_bytes()[:keep])
    output = cli(*RUN, "iterations=10")
    assert "checkpoint.npz is damaged" in output
    assert "starts again" in output
    assert numbers(only(run_folders())) == numbers(only(run_folders("whole")))


@pytest.mark.parametrize("room", range(8))
def test_a_full_disk_harms_no_earlier_result(cli, monkeypatch, room):
    cli(*RUN)
    folder = only(run_folders())
    before, writes = numbers(folder), itertools.count()

    def fsync(_descriptor):
        if next(writes) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left on device" in cli(*RUN, "iterations=9", status=1)
    assert numbers(folder) == before
    assert not list(folder.glob(".*.tmp"))
    cli(*RUN, "iterations=9")
    assert wpcg.load(folder).iterations == 9


def test_a_forced_rerun_that_crashes_keeps_the_result(cli, monkeypatch):
    cli(*RUN)
    before = numbers(only(run_folders()))
    monkeypatch.setattr(Path, "replace", before_write("checkpoint.npz", 3, crash))
    with pytest.raises(Crash):
        cli(*RUN, "force=true", "checkpoint_seconds=0")
    assert numbers(only(run_folders())) == before
    assert "from iteration 2" in cli(*RUN)
    assert numbers(only(run_folders())) == before
