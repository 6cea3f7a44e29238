"""``wpcg reproduce``, behind ``make reproduce``: the paper's experiments, then the report."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from wpcg.report.paper import PRESETS, STUDIES
from wpcg.report.reproduce import reproduce


def main(argv: Sequence[str]) -> int:
    names = ", ".join(study.name for study in STUDIES)
    parser = argparse.ArgumentParser(
        prog="wpcg reproduce", description="Run the paper's experiments, then write the report."
    )
    parser.add_argument("--preset", choices=PRESETS, default="full")
    parser.add_argument("--output-dir", type=Path, default=Path("outputs"), metavar="DIR")
    choose = f"the studies to run (default: all of {names}), and overrides for all runs"
    parser.add_argument("words", nargs="*", metavar="STUDY | KEY=VALUE", help=choose)
    args = parser.parse_intermixed_args(argv)
    return reproduce(args.output_dir, args.preset, args.words)
