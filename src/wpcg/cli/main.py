"""The ``wpcg`` command. Each subcommand imports what it needs, so that ``--help`` is instant."""

import argparse
import importlib
import sys
from collections.abc import Sequence

import wpcg
from wpcg.core.errors import InputError, WorkerError
from wpcg.pipeline import console, signals, startup, streams

COMMANDS = {  # each is the function `main` of the module of its name
    "run": "solve a problem, or with -m a sweep of them",
    "fit": "fit a regression formula to a table",
    "ui": "open the MLflow dashboard on the run charts",
    "report": "write an HTML report of the stored sweeps",
    "reproduce": "run the paper's experiments and report them",
    "open-problems": "study three open problems of the paper",
    "verify": "rerun a stored run and compare",
    "sync": "mirror run folders into MLflow",
}
EXAMPLES = """examples:
  wpcg run
  wpcg fit my.csv "outcome ~ age + sex"
  wpcg run -m problem=gaussian scheme=parallel,sequential step=constant step.tau=0.05,0.5

`wpcg COMMAND --help` explains a command."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 128 + n after signal n."""
    words = list(sys.argv[1:] if argv is None else argv)
    streams.protect()
    parser = _parser()
    if not words:
        parser.print_help()
        return 0
    command = parser.parse_args(words[:1]).command
    signals.received.clear()
    try:
        with startup.uncollected():
            module = importlib.import_module(f"wpcg.cli.{command.replace('-', '_')}")
        with signals.unmasked():
            return int(module.main(words[1:]))
    except InputError as error:
        console.say(f"Error: {error}", error=True)
        return 2
    except WorkerError as error:
        console.say(f"Error: {error}", error=True)
        return 1
    except OSError as error:
        console.say(f"Error: {console.explain(error)}", error=True)
        return 1
    except KeyboardInterrupt:
        console.say("Interrupted.", error=True)
        return signals.exit_status()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="wpcg",
        description="Minimise a functional of several distributions by Wasserstein Proximal\n"
        "Coordinate Gradient.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"wpcg {wpcg.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser
