"""``wpcg open-problems``, behind ``make open-problems``: three studies, and their page."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from wpcg.core.errors import check_choice
from wpcg.pipeline import console
from wpcg.report import open_problems


def main(argv: Sequence[str]) -> int:
    names = tuple(open_problems.STUDIES)
    parser = argparse.ArgumentParser(
        prog="wpcg open-problems", description="Study three open problems of the paper."
    )
    parser.add_argument("--output-dir", type=Path, default=Path("outputs"), metavar="DIR")
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"default: all of {', '.join(names)}"
    )
    args = parser.parse_intermixed_args(argv)
    for name in args.studies:
        check_choice("A study", name, names)
    folder = args.output_dir / "open-problems"
    folder.mkdir(parents=True, exist_ok=True)  # fail before the work, not after it
    for name in args.studies or names:
        console.say(f"{name}: {open_problems.STUDIES[name].TITLE}")
        started = time.process_time()
        open_problems.run(name, folder)
        console.say(f"  took {time.process_time() - started:.0f} CPU-seconds")
    console.say(f"Wrote {open_problems.write(folder)}")
    return 0
