"""Whether a run is finished, can be continued, or must start afresh."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from filelock import Timeout

from wpcg.core.errors import InputError
from wpcg.driver.result import Checkpoint, Result
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.jobs import job_of
from wpcg.pipeline.record import folders, storage
from wpcg.pipeline.record.files import lock_for
from wpcg.pipeline.record.folders import Record

Say = Callable[[str], None]
QUIET_SECONDS = 2  # of waiting for a lock, before the user is told why nothing happens


@dataclass(frozen=True)
class LockedRun:
    """A run folder that no other process is writing, and what it already holds."""

    folder: Path
    record: Record = field(default_factory=dict)
    finished: Result | None = None
    checkpoint: Checkpoint | None = None
    lost: dict[folders.Part, str] = field(default_factory=dict)  # of a run that had finished


@contextmanager
def lock_run(
    base: Path, key: str, limit: int, settings: Settings, separate: bool, tell: Say
) -> Iterator[LockedRun]:
    """The folder for the run ``key`` of at most ``limit`` iterations, locked.

    That is ``base``, unless the run there has gone further than ``limit``: a shorter run must not
    replace it, and gets a folder of its own.
    """
    own = base.with_name(f"{base.name}-{limit}")
    if not (separate or own.exists()):
        with locked(base, tell):
            if stored := _inspect(base, key, limit, settings, tell):
                yield stored
                return
    with locked(own, tell):
        yield _inspect(own, key, limit, settings, tell) or LockedRun(own)


@contextmanager
def locked(folder: Path, tell: Say) -> Iterator[None]:
    """Hold the lock of a run or sweep folder, after waiting for whoever has it."""
    lock = lock_for(folder)
    with signals.interruptible():
        try:
            lock.acquire(timeout=QUIET_SECONDS)
        except Timeout:
            tell(f"Waiting for another process that is running {console.near(folder)}.")
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _replaced(folder: Path, key: str, force: bool) -> LockedRun | None:
    """A folder that the user named may hold anything. None if it is empty or holds this run."""
    if folder.is_file():
        raise InputError(f"hydra.run.dir {console.near(folder)} is a file.")
    record = folders.read_record(folder)
    if record is None or "jobs" in record:
        if any(folder.glob("[!.]*")):
            raise InputError(
                f"hydra.run.dir {console.near(folder)} holds other files. A run needs a folder of "
                "its own; to keep many runs in one place, set output_dir."
            )
    elif record.get("id") != key:
        if not force:
            raise InputError(
                f"{console.near(folder)} holds a run of another config, data or code. Name another "
                "hydra.run.dir, or add force=true to replace it."
            )
        return LockedRun(folder, record)
    return None


def _done(record: Record) -> int:
    """The iterations that count against a limit. The steps of other work do not."""
    return int(record["iterations"]) if job_of(record["info"]).iterative else 0


def _inspect(folder: Path, key: str, limit: int, settings: Settings, tell: Say) -> LockedRun | None:
    """None if the folder's run has gone beyond ``limit``."""
    record, earlier = None, folder / folders.SUMMARY
    if key not in folder.name and (replaced := _replaced(folder, key, settings.force)):
        return replaced
    try:
        if (record := folders.read_record(folder)) is None:
            return LockedRun(folder)
        if record["status"] in ("converged", "max_iterations", "diverged"):
            done = _done(record)
            # A divergence shows in the iteration after the last one stored.
            if (
                record["iteration_limit"] != limit
                and done + (record["status"] == "diverged") > limit
            ):
                return None
            can_go_on = record["status"] == "max_iterations" and done < limit
            if not (settings.force or (can_go_on and limit > record["iteration_limit"])):
                lost = folders.lost_parts(folder)
                finished = None if "result" in lost else storage.load(folder)
                return LockedRun(folder, record, finished=finished, lost=lost)
        elif earlier.exists() and _done(folders.read_versioned(earlier)) > limit:
            return None  # a rerun was cut short: spare the result
        checkpoint = storage.load_checkpoint(folder, record["attempt"], settings.device)
    except folders.NewerFormatError:
        raise
    except (InputError, KeyError) as error:
        cause = error if isinstance(error, InputError) else f"The record in {folder} is damaged."
        tell(f"{cause} The run starts again from iteration 0.")
        return LockedRun(folder, record if record and "attempt" in record else {})
    if checkpoint and checkpoint.iteration > limit:
        return None
    return LockedRun(folder, record, checkpoint=None if settings.force else checkpoint)
