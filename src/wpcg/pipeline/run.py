"""``wpcg run``: Hydra's command line, for one run or a sweep."""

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
from wpcg.pipeline.tracking.link import Link, Links


@dataclass(frozen=True)
class Ending:
    """A command's exit status, and the run folder or sweep folder that it wrote."""

    status: int
    folder: Path | None = None


def main(argv: Sequence[str]) -> int:
    with Links() as links:
        return run(argv, links).status


def run(argv: Sequence[str], links: Links) -> Ending:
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
            if _answer(hydra, name, overrides, args, parser):
                return Ending(0)
        config = compose(hydra, name, overrides)
        many = args.multirun or config.hydra.mode == RunMode.MULTIRUN
        if not many and (swept := next(filter(is_sweep, overrides), None)):
            raise InputError(
                f"{swept} lists several values. Add -m to sweep over them, or write [a,b] for a "
                "list and \"'a,b'\" for text."
            )
        with plain_errors():
            destination = Destination.parse(plain(config, keys=("output_dir", "tracking")))
        link = links.to(destination)  # now, so that MLflow loads while torch does
        _load_library()
        origin |= {"overrides": overrides}
        if many:
            from wpcg.pipeline.sweep import run_sweep

            return Ending(*run_sweep(hydra, config, destination, origin, link))
        return _single(config, origin, link)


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
    homes = [Path(d).expanduser().resolve() for d in (args.config_dir, args.config_path) if d]
    places = [Path.cwd(), *(p for home in homes for p in (home, home / "problem", home.parent))]
    import_path = list(dict.fromkeys(map(str, places)))
    before = sys.path[:]
    sys.path.extend(import_path)  # last, so that a user's random.py hides nothing
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    try:
        hydra = create_hydra(args.config_dir, args.config_path)
        yield hydra, {"cwd": str(Path.cwd()), "import_path": import_path}
    finally:
        GlobalHydra.instance().clear()
        sys.path[:] = before


def _answer(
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


def _single(config: DictConfig, origin: dict[str, Any], link: Link) -> Ending:
    from wpcg.pipeline.job import Job

    with signals.caught():
        with signals.interruptible():
            settings = settings_of(config)
        link.destination.create()
        outcome = Job(settings, choices_of(config.hydra), origin, on_folder=link.watch).run()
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
        return Ending(signals.exit_status(), outcome.folder)
    failure = 2 if outcome.bad_input else 1
    return Ending(0 if outcome.status in folders.USABLE else failure, outcome.folder)
