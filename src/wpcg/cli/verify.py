"""``wpcg verify``: rerun stored runs in a scratch folder, and say what differs."""

import argparse
import contextlib
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from wpcg.core.errors import InputError, check_positive
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.config.size import check_yaml
from wpcg.pipeline.config.sources import config_folder
from wpcg.pipeline.jobs import job_of
from wpcg.pipeline.record import folders
from wpcg.pipeline.record.files import digest, flatten, read_json
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.study import Study

if TYPE_CHECKING:
    from wpcg.pipeline.runner import Ending

MOST_LINES = 8  # of differences in one part, so that the verdict stays on the screen
TOLERANCE = 1e-9  # leaves room for the rounding of another processor, and no more
SAME_ANSWER = 0.01  # in sds: what two converged runs of different code may differ by


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        "wpcg verify",
        description="Rerun a run from its stored config and compare. The config names Python code "
        "to run, so verify only folders that you trust.",
    )
    parser.add_argument("run_dir", help="a run's folder, or a sweep's or an output folder for all")
    parser.add_argument("moved", nargs="*", metavar="problem.KEY=PATH", help="a file's new place")
    parser.add_argument("--tolerance", type=float, help=f"relative, for every number ({TOLERANCE})")
    parser.add_argument("--config-dir", "-cd", metavar="DIR", help="where your modules are")
    args = parser.parse_intermixed_args(argv)
    if args.tolerance is not None:
        check_positive("--tolerance", args.tolerance, zero=True)
    if args.config_dir is not None:
        args.config_dir = config_folder(args.config_dir)
    folder = Path(args.run_dir).expanduser().resolve()
    runs = {} if (folder / folders.SUMMARY).is_file() else _runs_in(folder)
    if runs and folder not in runs:
        return _verify_all(runs, args)
    return _verify(folder, args)


def _runs_in(root: Path) -> dict[Path, str]:
    """The runs at or below a folder, and those that its sweeps name, each with a name."""
    runs: dict[Path, str] = {}
    for folder in folders.find_folders(root) if root.is_dir() else ():
        if not (folder / folders.SWEEP).is_file():
            runs.setdefault(folder, folder.name)
            continue
        for job in folders.read_versioned(folder / folders.SWEEP)["jobs"]:
            run = folders.read_job(folder, job["number"])["folder"]
            runs[run or folders.job_folder(folder, job["number"])] = job["name"]
    return runs


def _verify_all(runs: Mapping[Path, str], args: argparse.Namespace) -> int:
    failed = []
    for number, (folder, name) in enumerate(runs.items(), 1):
        console.say(f"[{number}/{len(runs)}] {name} ({console.near(folder)})")
        try:
            status = _verify(folder, args)
        except InputError as error:
            console.say(f"Not verified: {error}")
            status = 1
        failed += [name] * status
        console.say("")
    console.say(f"{len(runs) - len(failed)} of {len(runs)} runs verified.")
    if failed:
        _show("failed", failed, "")
    return int(bool(failed))


def _verify(folder: Path, args: argparse.Namespace) -> int:
    stored = folders.read_summary(folder)
    faults = {"files": [*folders.changed_files(folder), *stored.get("missing", {}).values()]}
    _show("files", faults["files"], f"intact{_unlisted(folder, stored)}")
    with tempfile.TemporaryDirectory() as scratch, signals.caught():
        try:
            with _own_streams(stored):
                ending = _rerun(folder, stored, args, scratch)
            if signals.received or (ending.status == "interrupted" and not ending.result):
                raise KeyboardInterrupt
            if ending.status == "failed" or not ending.folder:
                raise InputError(ending.message)
            faults |= _compare(folder, ending.folder, args.tolerance)
        except (InputError, FileNotFoundError, yaml.YAMLError) as error:
            faults["results"] = [f"not checked. {' '.join(str(error).split())}"]
            _show("results", faults["results"], "")
    if failed := [part for part, lines in faults.items() if lines]:
        console.say(f"Not verified: see {', '.join(failed)} above.")
        return 1
    console.say("Verified.")
    return 0


def _show(part: str, differences: Sequence[str], otherwise: str) -> None:
    lines = list(differences[:MOST_LINES]) or [otherwise]
    if len(differences) > MOST_LINES:
        lines.append(f"and {len(differences) - MOST_LINES} more")
    console.say(f"{part + ':':13}" + f"\n{'':13}".join(lines))


def _unlisted(folder: Path, stored: Record) -> str:
    """A remark on the files that have no checksum, such as a user's own notes."""
    names = {p.relative_to(folder).as_posix() for p in folder.glob("**/[!.]*") if p.is_file()}
    names -= {*stored["files"], folders.SUMMARY, folders.PENDING}
    shown = sorted(name for name in names if name[0] != ".")
    return f"; not checked, having no checksum: {', '.join(shown)}" if shown else ""


@contextlib.contextmanager
def _own_streams(stored: Record) -> Iterator[None]:
    """Repeat a run that gave its blocks no random streams of their own as it was, and say so."""
    from wpcg.driver.workers.step import one_stream

    solvers: set[str] = set()
    token = one_stream.set(None if "streams" in stored["info"] else solvers)
    try:
        yield
    finally:
        one_stream.reset(token)
    for name in solvers:
        older = (
            f"this run is older than `workers`, and its {name} solver drew from one stream for all "
            "blocks. The rerun does the same; a new run with this seed draws other numbers"
        )
        _show("seed", [], older)


def _rerun(folder: Path, stored: Record, args: argparse.Namespace, scratch: str) -> "Ending":
    from wpcg.pipeline.runner import Runner, enter

    check_yaml(text := (folder / folders.CONFIG).read_bytes(), folders.CONFIG)
    config = yaml.safe_load(text)
    if digest(config) != digest(stored["config"]):
        raise InputError(f"{folders.CONFIG} and {folders.SUMMARY} hold different configs.")
    origin, before = read_json(folder / folders.PROVENANCE), sys.path[:]
    study = Study.around(folder, origin, config["output_dir"], args.config_dir)
    config["problem"] |= study.files(config["problem"])
    for word in args.moved:
        key, equals, path = word.removeprefix("problem.").partition("=")
        if not (equals and isinstance(config["problem"].get(key), str)):
            raise InputError(f"{word} does not name a file of the problem, as problem.data=PATH.")
        config["problem"][key] = str(Path(path).expanduser().resolve())
    # The first release understated the limit of a run with a set step.
    needed = stored["iterations"] + (stored["status"] == "diverged")
    limit = needed if stored["status"] == "interrupted" else max(needed, stored["iteration_limit"])
    try:
        with contextlib.chdir(Path.cwd()):
            enter(study.places())
            settings = replace(
                _settings(config),
                iterations=limit,
                threads=stored["threads"],
                workers=1,
                output_dir=scratch,
                figures=False,
                # Frames that are not iterates are further work, which can change the numbers.
                animate=not job_of(stored["info"]).iterative and config["animate"],
            )
            until = stored["info"] if stored["status"] == "interrupted" else {}
            quiet: dict[str, Any] = {"show_warning": lambda text: None}
            return Runner(settings, stored["choices"], {}, until=until, **quiet).run()
    finally:
        sys.path[:] = before


def _settings(config: Record) -> Settings:
    try:
        return Settings.parse(config)
    except InputError as error:
        if not isinstance(missing := error.__cause__, ModuleNotFoundError):
            raise
        raise InputError(
            f"{error} If {missing.name} is a module of the study, name its folder with "
            "--config-dir DIR; if it is a package, install it."
        ) from error


def _compare(folder: Path, again: Path, tolerance: float | None) -> dict[str, list[str]]:
    """Show every difference, and return those that fail the check."""
    then, now = folders.read_summary(folder), folders.read_summary(again)
    before, after = (flatten(read_json(f / folders.PROVENANCE)) for f in (folder, again))
    data = _changes(then, now, ["data_hash"])
    code = _changes(before, after, ["code"])
    if code:
        code += _changes(before, after, ["versions.wpcg", "commit", "dirty"])
    libraries = [key for key in before if key.startswith("versions.") and key != "versions.wpcg"]
    environment = _changes(before, after, [*libraries, "platform", "processor"])
    _show("data", data, "unchanged" if then["data_hash"] else "none")
    _show("code", code, "unchanged")
    _show("environment", environment, "unchanged")

    finished = then["status"] != "interrupted"
    results = _changes(then, now, ["blocks", "iterations", *(["status"] if finished else [])])
    (old, old_history), (new, new_history) = _numbers(folder, then), _numbers(again, now)
    if code:  # another version may not record every column of the history
        old_history = {name: v for name, v in old_history.items() if name in new_history}
    old, new = old | old_history, new | new_history
    gaps = {name: _gap(values, new.get(name)) for name, values in old.items()}
    results += [
        f"{name} differs" + (f" by {gap:.3g}" if gap < np.inf else "")
        for name, gap in gaps.items()
        if gap > (TOLERANCE if tolerance is None else tolerance)
    ]
    if lacking := _only_in_rerun(then, now, bool(code)) * finished:
        _show("results", results := lacking + results, "")
        return {"data": data, "results": results}
    if results and code and tolerance is None and (shift := _shift(folder, again)) <= SAME_ANSWER:
        _show("results", [], f"the new code takes another path to the same answer ({shift:.1g} sd)")
        return {"data": data}
    worst = max(gaps.values())
    if not (results or worst or code or environment):  # then the tables must repeat too
        results = [
            f"{name} differs"
            for name, checksum in then["files"].items()
            if name.endswith(".csv")
            and name != folders.HISTORY
            and now["files"].get(name) != checksum
        ]
    _show("results", results, f"agree to {worst:.3g}" if worst else "identical")
    return {"data": data, "results": results}


def _only_in_rerun(then: Record, now: Record, other_code: bool) -> list[str]:
    """Other code may store more, so then they count only if the run warned of a loss."""
    from wpcg.pipeline.record.outputs import NOT_MADE

    if other_code and not any(NOT_MADE in warning for warning in then["warnings"]):
        return []
    names = now["files"].keys() - then["files"].keys() - {folders.LOG, folders.CHECKPOINT}
    return [f"{name} is missing: the rerun has it" for name in sorted(names)]


def _shift(folder: Path, again: Path) -> float:
    """How far two runs' answers lie apart, in sds; infinite if their objectives differ."""
    from wpcg.pipeline.record.storage import load

    then, now = load(folder), load(again)
    if _gap(then.objective, now.objective) > SAME_ANSWER:
        return np.inf
    return job_of(then.info).distance(then, now)


def _changes(then: Mapping[str, Any], now: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    return [
        f"{key.removeprefix('versions.')} changed from {then[key]} to {now.get(key)}"
        for key in keys
        if key in then and then[key] != now.get(key)
    ]


def _numbers(folder: Path, summary: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    """Every stored number but the times, by a name for the report: the answer's, the history's."""
    from wpcg.pipeline.record.storage import load

    result = load(folder)
    figures: dict[str, Any] = {"objective": result.objective, **result.metrics}
    for block, marginal in result.marginals.items():
        figures[f"the mean of {block}"] = marginal.mean
        figures[f"the covariance of {block}"] = marginal.cov
        figures |= {f"{block}'s array {k}": v for k, v in marginal.to_arrays().items()}
    columns = result.history.drop(columns="seconds")
    history = {f"last {name}": v for name, v in summary["last"].items() if name != "seconds"}
    history |= {f"the history of {name}": columns[name] for name in columns}
    return figures | job_of(result.info).numbers(result), history


def _gap(stored: Any, rerun: Any) -> float:
    """The largest difference, as a share of the largest value if that is above 1."""
    if rerun is None or np.shape(stored) != np.shape(rerun):
        return np.inf
    a, b = np.asarray(stored, dtype=float), np.asarray(rerun, dtype=float)
    finite = np.isfinite(a) & np.isfinite(b)
    if not np.array_equal(a[~finite], b[~finite], equal_nan=True):
        return np.inf
    return float(np.abs(a[finite] - b[finite]).max(initial=0) / np.abs(a[finite]).max(initial=1))
