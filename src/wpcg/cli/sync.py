"""``wpcg sync``: mirror run folders into an MLflow store."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from wpcg.core.errors import InputError
from wpcg.pipeline import console
from wpcg.pipeline.config.credentials import hide
from wpcg.pipeline.config.settings import Destination, Tracking
from wpcg.pipeline.record import folders
from wpcg.pipeline.tracking.tracker import Tracker


def main(argv: Sequence[str]) -> int:
    about = "Mirror run folders into an MLflow store, and repair it after a move."
    destination = destination_of(parser_for("sync", about).parse_intermixed_args(argv).words)
    if not (found := list(folders.find_folders(destination.root))):
        raise InputError(f"{console.near(destination.root)} holds no runs.")
    if (tracker := mirror(destination, found)) is None:
        return 1
    counts = tracker.report["counts"]
    new = counts.get("new", 0)
    changed = max(0, counts.get("changed", 0) - new)
    if deleted := counts.get("deleted"):
        console.say(f"{deleted} deleted in MLflow, and left so. Its Deleted list can restore them.")
    console.say(f"{new} new, {changed} updated, {counts.get('unchanged', 0)} already there.")
    console.say(f"Dashboard: {tracker.report['url'] or tracker.command('ui')}")
    return 1 if counts.get("unreadable") else 0


def mirror(
    destination: Destination, found: Sequence[Path], thorough: bool = True
) -> Tracker | None:
    """None if the store failed, which the tracker has then said."""
    with Tracker(destination, thorough) as tracker:
        for folder in found:
            tracker.watch(folder)
        tracker.flush()
    return tracker if tracker.report else None


def parser_for(name: str, about: str) -> argparse.ArgumentParser:
    usage = f"wpcg {name} [OUTPUT_DIR] [tracking.uri=URI] [options]"
    parser = argparse.ArgumentParser(f"wpcg {name}", usage, about)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="OUTPUT_DIR",
        help="the folder of the runs (outputs). The store is tracking.uri, else "
        "MLFLOW_TRACKING_URI, else mlflow.db in that folder",
    )
    return parser


def destination_of(words: Sequence[str]) -> Destination:
    """Takes the keys as ``wpcg run`` does, and a bare folder too."""
    values: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (equals and key in ("output_dir", "tracking.uri")):
            key, value = "tracking.uri" if "://" in word else "output_dir", word
        if key in values:
            raise InputError(f"{hide(word)} was not expected: give one folder and one URI at most.")
        values[key] = value
    tracking = Tracking(uri=values.get("tracking.uri"))
    destination = Destination(values.get("output_dir", Destination.output_dir), tracking)
    if not destination.root.is_dir():
        raise InputError(f"There is no folder {console.near(destination.root)}.")
    if folders.read_record(destination.root) and not destination.uri:
        raise InputError("That is one run or sweep. Name the output_dir that holds it.")
    return destination
