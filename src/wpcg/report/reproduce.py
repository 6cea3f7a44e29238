"""Running the paper's experiments, then writing the report."""

import time
from collections.abc import Sequence
from pathlib import Path

from wpcg.core.errors import InputError, check_choice
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.overrides import quote
from wpcg.pipeline.run import run
from wpcg.pipeline.tracking.link import Links
from wpcg.report.command import report
from wpcg.report.paper import STUDIES
from wpcg.report.runs import read_all


def reproduce(folder: Path, preset: str, words: Sequence[str]) -> int:
    """Run the studies in ``words`` with its overrides; 0 if all finish, whatever the verdicts."""
    names = tuple(study.name for study in STUDIES)
    overrides = [word for word in words if "=" in word]
    chosen = [word for word in words if "=" not in word] or names
    for name in chosen:
        check_choice("A study", name, names)
    if any(word.startswith("output_dir=") for word in overrides):
        raise InputError("Name the folder with OUTPUT_DIR=DIR (or --output-dir DIR).")

    started, unfinished = time.monotonic(), []
    overrides.append(f"output_dir={quote(str(folder))}")
    plan = [(s, name) for s in STUDIES if s.name in chosen for name in s.experiments]
    with Links() as links:
        for number, (study, name) in enumerate(plan, 1):
            console.say(f"\n== {name} (experiment {number} of {len(plan)}) ==")
            ending = run([*study.overrides(name, preset), *overrides], links)
            if signals.received or ending.folder is None:
                return ending.status or signals.exit_status()
            sweeps = read_all(ending.folder)[0]
            if not (sweeps and all(job.finished for job in sweeps[0].runs)):
                unfinished.append(name)
    console.say("\n== report ==")
    report(folder)
    console.say(f"Took {(time.monotonic() - started) / 60:.1f} minutes.")
    if unfinished:
        console.say(f"Error: runs failed in {', '.join(unfinished)}.", error=True)
    return 1 if unfinished else 0
