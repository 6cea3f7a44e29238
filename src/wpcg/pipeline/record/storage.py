"""Results and checkpoints on disk: JSON, CSV and plain arrays, never a pickle."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from wpcg.core.errors import InputError
from wpcg.core.marginals import KINDS, Array, Marginal
from wpcg.driver.job import Archive
from wpcg.driver.result import Checkpoint, Result
from wpcg.pipeline.jobs import job_of
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import checksum, write_files
from wpcg.pipeline.record.folders import Record


def load(run_dir: str | Path) -> Result:
    """The result that a run folder holds."""
    folder = Path(run_dir).expanduser()
    summary = folders.read_summary(folder)
    _, marginals, _ = read_marginals(folder / folders.MARGINALS)
    with _reading(folder):
        result = Result(
            status=summary["status"],
            message=summary["message"],
            marginals=dict(zip(summary["blocks"], marginals, strict=True)),
            objective=float(summary["objective"]),
            iterations=summary["iterations"],
            solve_seconds=summary["solve_seconds"],
            rows=folders.read_history(folder / folders.HISTORY),
            metrics={name: float(value) for name, value in summary["metrics"].items()},
            warnings=summary["warnings"],
            notes=summary["notes"],
            info=summary["info"],
        )
        result.uncertainty = None
        if folders.UNCERTAINTY in summary["files"]:
            from wpcg.diagnostics.uncertainty import Uncertainty

            result.uncertainty = Uncertainty.from_arrays(_arrays(folder / folders.UNCERTAINTY))
        if (job := job_of(result.info)).archive and job.archive in summary["files"]:
            job.unpack(result, _read_archive(folder / job.archive))
    return result


def _archive_bytes(archive: Archive) -> bytes:
    if archive.arrays:
        return _npz(archive.arrays).getvalue()
    return pack(archive.marginals, archive.header)


def _read_archive(path: Path) -> Archive:
    with zipfile.ZipFile(path) as file:
        if folders.HEADER not in file.namelist():
            return Archive(_arrays(path))
    header, marginals, _ = read_marginals(path)
    return Archive(marginals=marginals, header=header)


def save(
    folder: Path, result: Result, record: Record, extras: Mapping[str, bytes]
) -> dict[str, str]:
    """Store a result with further files, by ``add_files``.

    An earlier result stays whole until all is written.
    """
    files = dict(extras)
    files[folders.HISTORY] = folders.history_csv(result.rows)
    files[folders.MARGINALS] = pack(list(result.marginals.values()))
    if result.uncertainty is not None:
        files[folders.UNCERTAINTY] = _npz(result.uncertainty.to_arrays()).getvalue()
    if (job := job_of(result.info)).archive and (archive := job.pack(result)):
        files[job.archive] = _archive_bytes(archive)
    plain = ("status", "message", "objective", "iterations", "solve_seconds", "metrics")
    summary: Record = (
        {"format_version": folders.FORMAT_VERSION}
        | {key: getattr(result, key) for key in (*plain, "warnings", "notes", "info")}
        | {"blocks": list(result.marginals), "last": folders.last_values(result.rows)}
        | {key: value for key, value in record.items() if key not in plain}
    )
    ended = result.status in ("converged", "diverged")
    listed = not ended and (folder / folders.CHECKPOINT).exists()
    summary["files"] = {folders.CHECKPOINT: checksum(folder / folders.CHECKPOINT)} if listed else {}
    kept = add_files(folder, summary, files)
    for name in (*[folders.CHECKPOINT] * ended, folders.WRITTEN, folders.PENDING):
        (folder / name).unlink(missing_ok=True)
    return kept


def add_files(folder: Path, summary: Record, files: Mapping[str, bytes]) -> dict[str, str]:
    """Write files, and then the summary with their checksums; drop those that it no longer lists.

    A file that someone has edited is first copied. Returns the names of the copies, by original.
    """
    listed = summary["files"] | {name: checksum(content) for name, content in files.items()}
    before: dict[str, str] = {}
    with suppress(InputError):
        before = folders.read_summary(folder)["files"]
    # Only what lies in the folder, whatever paths an edited summary may list.
    present = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    gone = present & before.keys() - listed.keys()
    kept, copies, own = {}, {}, _note_writing(folder, listed)
    for name in sorted(present & {*files, *gone, folders.SUMMARY}):
        content = (folder / name).read_bytes()
        if checksum(content) not in own and _is_edited(
            name, content, before.get(name), listed.get(name)
        ):
            stem, dot, suffix = name.rpartition(".")
            kept[name] = f"{stem}.edited-{checksum(content)[:8]}{dot}{suffix}"
            copies[kept[name]] = content
    sealed = folders.sealed(summary | {"files": listed})
    write_files(folder, {**copies, **files, folders.SUMMARY: sealed})
    for name in gone:
        (folder / name).unlink(missing_ok=True)
    return kept


def _note_writing(folder: Path, listed: Mapping[str, str]) -> set[str]:
    """Add to the checksums of this run's saves, any of which may be killed before its summary."""
    if not (folder / folders.PENDING).exists():
        return set()
    with (folder / folders.WRITTEN).open("a+", encoding="ascii") as journal:
        journal.write(f" {' '.join(listed.values())} ")
        journal.seek(0)
        return set(journal.read().split())


def _is_edited(name: str, content: bytes, before: str | None, after: str | None) -> bool:
    """Whether replacing a file would lose something that wpcg has not written."""
    if not content or name in (folders.LOG, folders.CHECKPOINT):  # the log only ever grows
        return False
    if name == folders.SUMMARY:
        return not folders.is_sealed(content)
    if before is None and name in (folders.HISTORY, folders.CONFIG, folders.PROVENANCE):
        return False  # a save that was cut short left it, and no two attempts write the same
    return checksum(content) not in (before, after)


def save_checkpoint(folder: Path, checkpoint: Checkpoint, attempt: str) -> None:
    header = {key: getattr(checkpoint, key) for key in ("iteration", "level", "rows", "warnings")}
    content = pack(checkpoint.marginals, header | {"attempt": attempt}, checkpoint.memory)
    write_files(folder, {folders.CHECKPOINT: content})


def load_checkpoint(folder: Path, attempt: str, device: str = "cpu") -> Checkpoint | None:
    """This attempt's checkpoint, if it has one. Raises InputError if it is damaged."""
    if not (path := folder / folders.CHECKPOINT).exists():
        return None
    header, marginals, memory = read_marginals(path, device)
    if header.get("attempt") != attempt:
        return None
    rows, warnings = tuple(header["rows"]), tuple(header["warnings"])
    return Checkpoint(header["iteration"], marginals, memory, header["level"], rows, warnings)


def pack(
    marginals: Sequence[Marginal],
    header: Mapping[str, Any] | None = None,
    memory: Mapping[str, Array] | None = None,
) -> bytes:
    """An .npz file with the arrays ``<block number>/<name>`` and ``memory/<name>``."""
    parts = {str(j): m.to_arrays() for j, m in enumerate(marginals)} | {"memory": memory or {}}
    stream = _npz({f"{p}/{name}": a for p, arrays in parts.items() for name, a in arrays.items()})
    text = json.dumps({"kinds": [m.kind for m in marginals], **(header or {})}, default=float)
    with zipfile.ZipFile(stream, "a") as archive:
        archive.writestr(zipfile.ZipInfo(folders.HEADER), text)  # undated, so that bytes repeat
    return stream.getvalue()


def read_marginals(
    path: Path, device: str = "cpu"
) -> tuple[Record, tuple[Marginal, ...], dict[str, Array]]:
    """The header, marginals and memory that ``pack`` was given."""
    with _reading(path):
        header = folders.read_header(path)
        parts: dict[str, dict[str, Array]] = {}
        for key, array in _arrays(path).items():
            part, _, name = key.partition("/")
            parts.setdefault(part, {})[name] = array
        marginals = tuple(
            KINDS[kind].from_arrays(parts[str(j)], device) for j, kind in enumerate(header["kinds"])
        )
    return header, marginals, parts.get("memory", {})


def _npz(arrays: Mapping[str, Array]) -> io.BytesIO:
    stream = io.BytesIO()
    np.savez(stream, allow_pickle=False, **arrays)
    return stream


def _arrays(path: Path) -> dict[str, Array]:
    with np.load(path, allow_pickle=False) as archive:
        return {key: archive[key] for key in archive.files if key != folders.HEADER}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}).") from error
