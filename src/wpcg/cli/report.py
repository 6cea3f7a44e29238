"""``wpcg report``: one page from everything that an output folder holds."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from wpcg.core import printing
from wpcg.core.errors import InputError
from wpcg.pipeline import console

if TYPE_CHECKING:
    from wpcg.report.page import Section


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="wpcg report",
        description="Write DIR/report/index.html, with claims.json and the figures beside it: "
        "verdicts on the paper's experiments, curves and a table for every other sweep, "
        "and the answer of each fit and flow.",
    )
    parser.add_argument(
        "folder",
        nargs="?",
        default="outputs",
        metavar="DIR",
        help="an output_dir (default: outputs), or the folder of one sweep or run",
    )
    report(Path(parser.parse_args(argv).folder.removeprefix("output_dir=")))
    return 0


def report(folder: Path) -> list["Section"]:
    """Write the report of the runs at or below ``folder``, and print where it is."""
    if not (root := folder.expanduser().resolve()).is_dir():
        raise InputError(f"There is no folder {folder}. `wpcg run` makes one.")

    from wpcg.report import answers, page, runs, sweeps
    from wpcg.report.paper import sections as paper

    found, singles, unread = runs.read_all(root)
    if not (found or singles):
        raise InputError(unread[0] if unread else f"{folder} holds no runs.")
    sections = paper.sections(found, root)
    own = [sweep for sweep in reversed(found) if paper.preset_of(sweep) in (None, "altered")]
    sections += answers.sections([run for run in singles if answers.has_table(run)])
    for sweep in own:
        sections.append(section := sweeps.of_sweep(sweep, root))
        section.tables += answers.tables(sweep.runs)
    sections += sweeps.of_singles(runs.Runs(r for r in singles if not answers.has_table(r)), root)
    warnings = [f"Left out: {message}" for message in unread]
    path = page.write(root / "report", sections, warnings)

    for warning in (*warnings, *(w for section in sections for w in section.warnings)):
        console.warn(warning)
    if claims := [claim for section in sections for claim in section.claims]:
        for source, sentence in page.counts(claims).items():
            rows = [[c.verdict, c.claim] for c in claims if c.source == source]
            console.say(f"{printing.table(['verdict', 'claim'], rows)}\n{sentence}\n")
        if any(claim.preset == "quick" for claim in claims):
            console.say("This is a smoke run: it cannot judge, so every claim is inconclusive.")
    console.say(f"Report: {console.near(path)}")
    return sections
