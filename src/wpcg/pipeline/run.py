"""Hydra's command line, for one run or a sweep."""

import argparse
import gc
import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig

from wpcg.core.errors import InputError
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.compose import choices_of, compose, plain, plain_errors, settings_of
from wpcg.pipeline.config.hydra_internals import Hydra, get_args_parser
from wpcg.pipeline.config.overrides import is_sweep, prepare
from wpcg.pipeline.config.settings import Destination
from wpcg.pipeline.config.sources import create_hydra
from wpcg.pipeline.record import folders
from wpcg.pipeline.tracking.tracker import Tracker, Trackers


@dataclass(frozen=True)
class CommandResult:
    """A command's exit status, and the run folder or sweep folder that it wrote."""

    status: int
    folder: Path | None = None


def run(argv: Sequence[str], trackers: Trackers) -> CommandResult:
    """Do what ``wpcg run`` does with these arguments. Raises InputError for a bad config."""
    parser = get_args_parser()
    parser.prog, parser.usage = "wpcg run", "wpcg run [-m] [--config-dir DIR] [KEY=VALUE ...]"
    args = parser.parse_intermixed_args(list(argv))
    if args.experimental_rerun:
        raise InputError("To repeat a stored run, use `wpcg verify RUN_DIR`.")
    name = args.config_name or "config"
    overrides = [prepare(override, args.multirun) for override in args.overrides]
    with _session(args) as (hydra, origin):
        with plain_errors(hydra, name, overrides):
            if _print_only(hydra, name, overrides, args, parser):
                return CommandResult(0)
        config = compose(hydra, name, overrides)
        many = args.multirun or config.hydra.mode == RunMode.MULTIRUN
        if not many and (swept := next(filter(is_sweep, overrides), None)):
            raise InputError(
                f"{swept} lists several values. Add -m to sweep over them, or write [a,b] for a "
                "list and \"'a,b'\" for text."
            )
        with plain_errors():
            destination = Destination.parse(plain(config, keys=("output_dir", "tracking")))
        tracker = trackers.to(destination)  # now, so that MLflow loads while torch does
        _load_library()
        origin |= {"overrides": overrides}
        if many:
            from wpcg.pipeline.sweep import run_sweep

            return CommandResult(*run_sweep(hydra, config, destination, origin, tracker))
        return _single(config, origin, tracker)


def _load_library() -> None:
    """Import torch and the solvers without the garbage collector scanning them, now or at exit."""
    if "torch" not in sys.modules:
        gc.disable()
        try:
            with signals.caught():  # torch does not survive an interrupted import
                importlib.import_module("wpcg.pipeline.job")
        finally:
            gc.freeze()
            gc.enable()
    if signals.received:
        raise KeyboardInterrupt


@contextmanager
def _session(args: argparse.Namespace) -> Iterator[tuple[Hydra, dict[str, Any]]]:
    """Hydra, and where the command was typed. The user's modules can be imported meanwhile."""
    given = {"--config-dir": args.config_dir, "--config-path": args.config_path}
    homes = {flag: Path(name).expanduser().resolve() for flag, name in given.items() if name}
    flags = [str(word) for pair in homes.items() for word in pair]
    flags += ["--config-name", args.config_name] if args.config_name else []
    places = [Path.cwd(), *(p for h in homes.values() for p in (h, h / "problem", h.parent))]
    import_path = list(dict.fromkeys(map(str, places)))
    before = sys.path[:]
    sys.path.extend(import_path)  # last, so that a user's random.py hides nothing
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    try:
        hydra = create_hydra(args.config_dir, args.config_path)
        yield hydra, {"cwd": str(Path.cwd()), "import_path": import_path, "flags": flags}
    finally:
        GlobalHydra.instance().clear()
        sys.path[:] = before


def _print_only(
    hydra: Hydra,
    name: str,
    overrides: list[str],
    args: argparse.Namespace,
    parser: argparse.ArgumentParser,
) -> bool:
    """Serve Hydra's flags that only print. False if none was given."""
    args.overrides = overrides
    if args.help:
        hydra.app_help(name, parser, args)
    elif args.hydra_help:
        hydra.hydra_help(name, parser, args)
    elif args.cfg:
        hydra.show_cfg(name, overrides, args.cfg, args.package, args.resolve)
    elif args.info:
        hydra.show_info(args.info, name, overrides)
    elif args.shell_completion:
        raise InputError("wpcg has no shell completion.")
    elif args.resolve:
        raise InputError("--resolve goes with --cfg, as in `wpcg run --cfg job --resolve`.")
    else:
        return False
    return True


def _single(config: DictConfig, origin: dict[str, Any], tracker: Tracker) -> CommandResult:
    from wpcg.pipeline.job import Job

    with signals.caught():
        with signals.interruptible():
            settings = settings_of(config)
        tracker.destination.create()
        outcome = Job(settings, choices_of(config.hydra), origin, on_folder=tracker.watch).run()
        if outcome.skipped:
            console.say("Skipped: this run is already finished. force=true reruns it.")
        if outcome.result:
            console.show_result(outcome.result)
        else:
            label = "Error" if outcome.status == "failed" else outcome.status
            console.say(f"{label}: {outcome.message}", error=True)
        if outcome.status == "max_iterations":
            console.warn(f"Not converged. {outcome.message}")
        if outcome.folder:
            log = f" (details in {folders.LOG})" if outcome.status == "failed" else ""
            console.say(f"\nRun folder: {console.near(outcome.folder)}{log}")
        if outcome.status == "interrupted":
            console.say("Repeat the command to continue.")
    if outcome.status == "interrupted":
        return CommandResult(signals.exit_status(), outcome.folder)
    failure = 2 if outcome.bad_input else 1
    return CommandResult(0 if outcome.status in folders.USABLE else failure, outcome.folder)
