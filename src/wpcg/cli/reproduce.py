"""``wpcg reproduce``, behind ``make reproduce``: the paper's experiments, then the report."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from wpcg.cli.report import report
from wpcg.core.errors import InputError, check_choice
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.overrides import quote
from wpcg.pipeline.run import run
from wpcg.pipeline.tracking.tracker import Trackers
from wpcg.report.paper import PRESETS, STUDIES
from wpcg.report.runs import read_all


def main(argv: Sequence[str]) -> int:
    """0 if every run finished, whatever the verdicts. Some runs are meant to diverge."""
    names = tuple(study.name for study in STUDIES)
    parser = argparse.ArgumentParser(
        prog="wpcg reproduce", description="Run the paper's experiments, then write the report."
    )
    parser.add_argument("--preset", choices=PRESETS, default="full")
    parser.add_argument("--output-dir", type=Path, default=Path("outputs"), metavar="DIR")
    parser.add_argument(
        "words",
        nargs="*",
        metavar="STUDY | KEY=VALUE",
        help=f"the studies to run (default: all of {', '.join(names)}), and overrides for all runs",
    )
    args = parser.parse_intermixed_args(argv)
    overrides = [word for word in args.words if "=" in word]
    chosen = [word for word in args.words if "=" not in word] or names
    for name in chosen:
        check_choice("A study", name, names)
    if any(word.startswith("output_dir=") for word in overrides):
        raise InputError("Name the folder with OUTPUT_DIR=DIR (or --output-dir DIR).")

    started, unfinished = time.monotonic(), []
    overrides.append(f"output_dir={quote(str(args.output_dir))}")
    plan = [
        (study, name) for study in STUDIES if study.name in chosen for name in study.experiments
    ]
    with Trackers() as trackers:
        for number, (study, name) in enumerate(plan, 1):
            console.say(f"\n== {name} (experiment {number} of {len(plan)}) ==")
            ending = run([*study.overrides(name, args.preset), *overrides], trackers)
            if signals.received or ending.folder is None:
                return ending.status or signals.exit_status()
            sweeps = read_all(ending.folder)[0]
            if not (sweeps and all(job.finished for job in sweeps[0].runs)):
                unfinished.append(name)
    console.say("\n== report ==")
    report(args.output_dir)
    console.say(f"Took {(time.monotonic() - started) / 60:.1f} minutes.")
    if unfinished:
        console.say(f"Error: runs failed in {', '.join(unfinished)}.", error=True)
    return 1 if unfinished else 0
