"""Hydra's command line, for one run or a sweep."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig

from wpcg.core.errors import InputError
from wpcg.driver.workers.launch import CLAIMED, launch, variable
from wpcg.pipeline import console, startup
from wpcg.pipeline.config.compose import compose, plain, plain_errors
from wpcg.pipeline.config.help import help_text
from wpcg.pipeline.config.hydra_internals import Hydra, get_args_parser
from wpcg.pipeline.config.overrides import is_sweep, prepare
from wpcg.pipeline.config.settings import Destination
from wpcg.pipeline.config.sources import create_hydra, import_path
from wpcg.pipeline.config.sweep_loader import master_config
from wpcg.pipeline.single import SingleRun
from wpcg.pipeline.tracking.tracker import Trackers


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
        config = master_config(hydra, name, overrides, args.multirun)
        many = args.multirun or config.hydra.mode == RunMode.MULTIRUN
        if not many and (swept := next(filter(is_sweep, overrides), None)):
            raise InputError(
                f"{swept} lists several values. Add -m to sweep over them, or write [a,b] for a "
                "list and \"'a,b'\" for text."
            )
        with plain_errors():
            destination = Destination.parse(plain(config, keys=("output_dir", "tracking")))
        origin |= {"overrides": overrides}

        def work() -> CommandResult:
            if not many:
                return CommandResult(*SingleRun(config, destination, origin, trackers).run())
            tracker = trackers.to(destination)  # now, so that MLflow loads while torch does
            startup.load_library()
            from wpcg.pipeline.sweep import run_sweep

            return CommandResult(*run_sweep(hydra, config, destination, origin, tracker))

        return _on_first_rank(work, config)


def _on_first_rank(work: Callable[[], CommandResult], config: DictConfig) -> CommandResult:
    """Of several ranks, one does the work and keeps the record. The others are its workers.

    srun also starts tasks that have nothing to do with each other, so there ``workers`` must ask.
    """
    if (ranks := launch()) is None:
        return work()
    with plain_errors():
        workers = config.get("workers")
    if workers == 1 or (workers is None and ranks.launcher == "srun"):
        with variable(CLAIMED, "1"):
            return work()
    from wpcg.driver.workers.ranks import together

    # The others end with 0, or the launcher would kill rank 0 while it logs a failure.
    return together(ranks, work, lambda _: CommandResult(0))


@contextmanager
def _session(args: argparse.Namespace) -> Iterator[tuple[Hydra, dict[str, Any]]]:
    """Hydra, and where the command was typed. The user's modules can be imported meanwhile."""
    given = {"--config-dir": args.config_dir, "--config-path": args.config_path}
    homes = [Path(name).expanduser().resolve() for name in given.values() if name]
    flags = [word for pair in given.items() if pair[1] for word in pair]  # as typed: they may move
    flags += ["--config-name", args.config_name] if args.config_name else []
    places = list(dict.fromkeys([str(Path.cwd()), *import_path(homes)]))
    before = sys.path[:]
    sys.path.extend(places)  # last, so that a user's random.py hides nothing
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    try:
        hydra = create_hydra(args.config_dir, args.config_path)
        yield hydra, {"cwd": str(Path.cwd()), "import_path": places, "flags": flags}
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
        console.say(help_text(hydra, compose(hydra, name, overrides)))
    elif args.hydra_help:
        hydra.hydra_help(name, parser, args)
    elif args.cfg:
        if args.resolve:
            compose(hydra, name, overrides)  # which refuses references without end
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
